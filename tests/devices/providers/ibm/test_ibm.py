"""A real IBM backend, with its own sampler and jobs, in front of a mock of the service."""

import copy
import pickle
import shutil

import pennylane as qml
import pytest
import torch
from chips import Cloud, fake
from helpers import doubles
from qiskit_ibm_runtime import SamplerOptions
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError, RuntimeJobFailureError
from torch import nn
from torch.testing import assert_close

import qaffine_ml as qa
from qaffine_ml.devices.jobs import polling
from qaffine_ml.devices.providers.ibm import device as ibm

pytestmark = pytest.mark.filterwarnings("ignore:Since backends now support:DeprecationWarning")


@pytest.fixture
def cloud():
    return Cloud()


@pytest.fixture
def layer():
    return qa.AffineLayer(4, 4, dtype=torch.float64).requires_grad_(False)


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(polling, "sleep", taken.append)
    return taken


def remote(backend, **options):
    return qml.device("qiskit.remote", wires=4, backend=backend, **options)


def assert_right(layer, x):
    estimate, exact = layer.estimate(x), nn.functional.linear(x, layer.weight, layer.bias)
    assert ((estimate.value - exact).abs() < 4.5 * estimate.stderr).all()
    assert estimate.stderr.mean() < exact.abs().mean() / 4


def sizes(cloud):
    """The circuits in each pub of each job."""
    return [[len(angles) for _, angles, _ in job.pubs] for job in cloud.jobs]


def qubits_of(circuit):
    return {circuit.find_bit(qubit).index for gate in circuit.data for qubit in gate.qubits}


@pytest.mark.parametrize("wrap", [lambda backend: backend, remote])
def test_rows_and_calibration_are_one_circuit_in_one_job(wrap, cloud, layer):
    meter = qa.Budget()
    qa.set_backend(layer, wrap(cloud.backend()), 2000, mitigation="calibrate", budget=meter)
    assert_right(layer, doubles(5, 4))
    assert sizes(cloud) == [[5 + 8]]
    assert (meter.jobs_spent, meter.circuits_spent, meter.shots_spent) == (1, 13, 26_000)
    ((circuit, _, shots),) = cloud.jobs[0].pubs
    assert shots == 2000
    assert sum(gate.operation.num_qubits == 2 for gate in circuit.data) <= 21


def test_packed_tiles_come_back_to_their_rows():
    cloud, layer = Cloud("GuadalupeV2"), qa.AffineLayer(8, 7).requires_grad_(False)
    assert_right(qa.set_backend(layer, cloud.backend(), 8000, tile=4, pack=True), torch.randn(3, 8))
    ((circuit, angles, shots),) = cloud.jobs[0].pubs
    assert len(circuit.cregs) > 1
    assert (len(circuit.cregs) * len(angles), shots) == (3 * 4, 2000)


def test_a_batch_is_split_at_ten_million_executions(cloud, layer):
    for rows, shots, jobs in [(100, 10**5, 1), (101, 10**5, 2), (1, 10**7 + 2, 2)]:
        qa.set_backend(layer, cloud.backend(), shots)
        assert qa.resources(layer, doubles(rows, 4)).jobs == jobs
    assert not cloud.jobs


def test_the_jobs_of_a_split_batch_are_joined(cloud, layer, monkeypatch):
    monkeypatch.setattr(ibm, "_EXECUTIONS", 4000)
    assert_right(qa.set_backend(layer, cloud.backend(), 2000), doubles(5, 4))
    assert sizes(cloud) == [[2], [2], [1]]


def test_a_circuit_with_too_many_shots_is_sent_again(cloud, layer, monkeypatch):
    monkeypatch.setattr(ibm, "_EXECUTIONS", 1000)
    assert_right(qa.set_backend(layer, cloud.backend(), 2000), doubles(1, 4))
    assert [job.pubs[0][2] for job in cloud.jobs] == [1000, 1000]


def test_a_circuit_that_is_too_wide_is_refused_before_it_is_charged(cloud):
    meter = qa.Budget()
    with pytest.raises(ValueError, match=r"needs 6 wires.* has 5.*tile=4"):
        qa.set_backend(qa.AffineLayer(16, 16), cloud.backend(), 99, budget=meter)(torch.ones(16))
    assert (meter.circuits_spent, cloud.jobs) == (0, [])


def test_twirling_and_decoupling_are_on_by_default(cloud, layer):
    qa.set_backend(layer, cloud.backend(), 500)(doubles(1, 4))
    assert cloud.jobs[0].options == {
        "twirling": {"enable_gates": True, "enable_measure": True},
        "dynamical_decoupling": {"enable": True, "sequence_type": "XpXm"},
    }


@pytest.mark.parametrize("kind", [dict, SamplerOptions, remote])
def test_an_option_changes_no_other_default(kind, cloud, layer):
    given = {"twirling": {"enable_gates": False}, "max_execution_time": 77}
    if kind is remote:
        qa.set_backend(layer, remote(cloud.backend(), **given), 500)
    else:
        qa.set_backend(layer, cloud.backend(), 500, sampler_options=kind(**given))
    layer(doubles(1, 4))
    (job,) = cloud.jobs
    assert job.options["twirling"] == {"enable_gates": False, "enable_measure": True}
    assert job.options["dynamical_decoupling"]["enable"]
    assert job.runtime["max_execution_time"] == 77


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"twirl": True}, ValueError),
        ({"dynamical_decoupling": {"sequence_type": "ZZ"}}, ValueError),
        ({"execution": {"meas_type": "kerneled"}}, ValueError),
        ("twirling", TypeError),
    ],
)
def test_bad_options_are_refused_at_once(options, error, cloud, layer):
    with pytest.raises(error, match="sampler_options"):
        qa.set_backend(layer, cloud.backend(), 500, sampler_options=options)


def test_a_real_chip_needs_shots_and_takes_no_seed(cloud, layer):
    with pytest.raises(ValueError, match="shots must be given"):
        qa.set_backend(layer, cloud.backend())
    with pytest.raises(ValueError, match="seed=1 cannot"):
        qa.set_backend(layer, cloud.backend(), 500, seed=1)


def test_a_remote_device_keeps_its_layout_and_its_tracker(cloud, layer):
    device = remote(cloud.backend(), initial_layout=[3, 2, 1, 0])
    with device.tracker as tracker:
        assert_right(qa.set_backend(layer, device, 2000), doubles(2, 4))
    assert qubits_of(cloud.jobs[0].pubs[0][0]) == {0, 1, 2, 3}
    assert tracker.totals == {"batches": 1, "executions": 2, "shots": 4000}
    with pytest.raises(ValueError, match="pack=True chooses its own"):
        qa.set_backend(layer, device, 2000, pack=True)
    with pytest.warns(UserWarning, match="routing_method.* no effect"):
        qa.set_backend(layer, remote(cloud.backend(), routing_method="basic"), 2000)


def test_a_remote_device_with_its_own_execute_is_not_bypassed(layer):
    def execute(*_, **__):
        raise LookupError("ours")

    device = remote(fake("ManilaV2"))
    device.execute = execute
    with pytest.raises(LookupError, match="ours"):
        qa.set_backend(layer, device, 500)(doubles(1, 4))


def test_failed_polls_are_repeated_with_back_off(cloud, layer, pauses):
    cloud.polls = ["Queued", *(RequestsApiError("busy", code) for code in (502, -1, 429))]
    assert_right(qa.set_backend(layer, cloud.backend(), 2000), doubles(2, 4))
    assert len(cloud.jobs) == 1
    assert pauses[1:] == [1, 2, 4]


@pytest.mark.parametrize(
    ("poll", "error"),
    [
        ("Failed", RuntimeJobFailureError),
        ("Cancelled", RuntimeInvalidStateError),
        (RequestsApiError("no access", 401), RequestsApiError),
    ],
)
def test_an_error_carries_the_id_of_its_job(poll, error, cloud, layer, pauses):
    cloud.polls = [poll]
    with pytest.raises(error) as caught:
        qa.set_backend(layer, cloud.backend(), 500)(doubles(2, 4))
    assert (caught.value.job_id, len(cloud.jobs), pauses) == ("job-1", 1, [])


def test_a_failed_submission_is_not_repeated_and_loses_no_other_job(cloud, layer, monkeypatch):
    monkeypatch.setattr(ibm, "_EXECUTIONS", 1000)
    cloud.submissions = [None, RequestsApiError("busy", 502)]
    with pytest.raises(RequestsApiError) as caught:
        qa.set_backend(layer, cloud.backend(), 500)(doubles(5, 4))
    assert len(cloud.jobs) == 2
    assert [result is not None for result in caught.value.results] == [True] * 2 + [False] * 3


def test_results_that_do_not_fit_the_job_are_refused(cloud, layer):
    cloud.alter = lambda results: []
    with pytest.raises(RuntimeError, match="do not fit the 2 circuits") as caught:
        qa.set_backend(layer, cloud.backend(), 500)(doubles(2, 4))
    assert caught.value.job_id == "job-1"


def test_a_journal_collects_a_queued_job_though_the_errors_have_drifted(cloud, layer, tmp_path):
    model, x = nn.Sequential(layer, nn.Tanh(), copy.deepcopy(layer)), doubles(3, 4)
    exact = model(x)

    def run(name):
        """A journal under a new name is one that this process has not seen."""
        journal = tmp_path / name
        for earlier in sorted(tmp_path.glob("?"))[-1:]:
            shutil.copy(earlier, journal)
        return qa.set_backend(model, cloud.backend(), 8000, journal=journal)(x)

    cloud.polls = ["Completed", "Queued", KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        run("a")
    used = qubits_of(cloud.jobs[0].pubs[0][0])
    cloud.misread(4 if 4 in used else 0, 0.3)

    resumed = run("b")
    assert_close(resumed, exact, atol=0.1, rtol=0)
    assert torch.equal(run("c"), resumed)
    assert len(cloud.jobs) == 2
    assert cloud.token.encode() not in (tmp_path / "c").read_bytes()

    qa.set_backend(layer, cloud.backend(), 500)(x)
    assert qubits_of(cloud.jobs[2].pubs[0][0]) != used


def test_a_refreshed_backend_loses_its_dead_qubit(cloud, layer):
    backend = cloud.backend()
    qa.set_backend(layer, backend, 500)(doubles(1, 4))
    cloud.misread(4, 0.5)
    backend.refresh()
    layer(doubles(1, 4))
    assert [qubits_of(job.pubs[0][0]) for job in cloud.jobs] == [{1, 2, 3, 4}, {0, 1, 2, 3}]


def test_a_job_that_the_service_has_lost_is_sent_again(cloud, layer, tmp_path):
    x, cloud.polls = doubles(2, 4), [KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        qa.set_backend(layer, cloud.backend(), 2000, journal=tmp_path / "a")(x)
    cloud.jobs.clear()
    qa.set_backend(
        layer, cloud.backend(), 2000, journal=shutil.copy(tmp_path / "a", tmp_path / "b")
    )
    with pytest.warns(UserWarning, match="job-1 of an earlier run cannot be collected"):
        assert_right(layer, x)
    assert len(cloud.jobs) == 1


def test_a_saved_layer_holds_no_credentials(cloud, layer):
    qa.set_backend(layer, cloud.backend(), 500)(doubles(1, 4))
    saved = pickle.dumps(layer)
    assert cloud.token.encode() not in saved
    with pytest.raises(RuntimeError, match="saved without its device"):
        pickle.loads(saved)(doubles(1, 4))
