"""A real IBM backend, with its own service, sampler and jobs, in front of a mock of the servers."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
import torch
from chips import assert_right, fake
from fake_ibm import Cloud
from helpers import doubles
from qiskit.primitives import StatevectorSampler
from qiskit_ibm_runtime import Batch, SamplerOptions, SamplerV2, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import (
    IBMRuntimeError,
    RuntimeInvalidStateError,
    RuntimeJobFailureError,
)
from qiskit_ibm_runtime.options import SamplerOptions as OldSamplerOptions
from torch import nn

import qaffine_ml as qa
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.jobs import polling
from qaffine_ml.devices.providers.qiskit.backends import fake_chip, ibm

pytestmark = [
    pytest.mark.both_clients,
    pytest.mark.filterwarnings("error::DeprecationWarning"),
    # The old client sets off these two by itself.
    pytest.mark.filterwarnings("ignore:Since backends now support:DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:The RuntimeOptions class:DeprecationWarning"),
]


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


REMOTE = pytest.param(remote, marks=pytest.mark.old_client)


def sizes(cloud):
    """The bindings of each PUB of each job."""
    return [job.bindings for job in cloud.jobs]


def spent(meter):
    return meter.jobs_spent, meter.circuits_spent, meter.shots_spent


@pytest.mark.parametrize("wrap", [lambda backend: backend, REMOTE])
def test_rows_and_calibration_are_one_circuit_in_one_job(wrap, cloud, layer):
    meter = qa.Budget()
    qa.set_backend(layer, wrap(cloud.backend()), 2000, mitigation="calibrate", budget=meter)
    assert_right(layer, doubles(5, 4))
    assert sizes(cloud) == [[5 + 8]]
    assert spent(meter) == (1, 13, 26_000) == (1, 13, cloud.executions)
    assert cloud.jobs[0].circuits[0].count_ops()["cx"] == 18


@pytest.mark.parametrize("name", ["Kingston", "Miami"])
@pytest.mark.current_client
def test_what_a_large_fake_chip_simulates_passes_through_the_client(name, monkeypatch):
    """The sampler gets the very circuit of the simulation, and the outputs come back right."""
    simulated, sent, simulate, run = [], [], fake_chip.FakeChip.simulate, SamplerV2.run
    monkeypatch.setattr(
        fake_chip.FakeChip, "simulate", lambda s, p, *a: simulated.extend(p) or simulate(s, p, *a)
    )
    monkeypatch.setattr(SamplerV2, "run", lambda s, p, **k: sent.extend(p) or run(s, p, **k))
    cloud, layer, x = Cloud(name), qa.AffineLayer(24, 24).requires_grad_(False), torch.randn(1, 24)
    options = {"shots": 36 * 1000, "tile": 4, "pack": True}
    options["sampler_options"] = {"twirling": {"num_randomizations": 4}}
    qa.set_backend(layer, fake(name), **options)(x)
    assert_right(qa.set_backend(layer, cloud.backend(), **options), x)

    (pub,), ((circuit, angles),) = simulated, sent
    assert len(pub.groups) >= 18
    assert [(g.name, g.qubits, str(g.params)) for g in circuit.data] == [
        (g.name, g.qubits, str(g.params)) for g in pub.circuit.data
    ]
    np.testing.assert_array_equal(angles, pub.angles)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("GuadalupeV2", lambda: qa.AffineLayer(2, 2, dtype=torch.complex128)),
        ("CairoV2", lambda: qa.AffineLayer(5, 3, dtype=torch.float64)),
    ],
)
def test_routed_circuits_pass_through_the_client(name, make):
    cloud, layer = Cloud(name), make().requires_grad_(False)
    x = torch.randn(2, layer.in_features, dtype=layer.weight.dtype)
    exact, estimate = layer(x), qa.set_backend(layer, cloud.backend(), 8000).estimate(x)
    assert ((estimate.value - exact).abs() < 4.5 * estimate.stderr.abs()).all()


def test_a_tiled_packed_calibrated_and_journalled_network_is_right(tmp_path):
    model = nn.Sequential(qa.AffineLayer(8, 7), nn.ReLU(), qa.AffineLayer(7, 3))
    cloud, meter, x = Cloud("GuadalupeV2"), qa.Budget(), torch.randn(3, 8)
    exact = model.requires_grad_(False)(x)
    options = {"tile": 4, "pack": True, "mitigation": "calibrate", "budget": meter}
    options["sampler_options"] = {"twirling": {"num_randomizations": 4}}  # For a quicker mock.

    qa.set_backend(model, cloud.backend(), 8200, journal=tmp_path / "first", **options)
    cost, seen = qa.resources(model, x), model(x)
    assert (seen - exact).norm() < 0.1 * exact.norm()
    assert all(len(job.circuits[0].cregs) > 1 for job in cloud.jobs)
    assert spent(meter) == (cost.jobs, cost.circuits, cost.shots)
    assert (meter.jobs_spent, meter.shots_spent) == (2, cloud.executions)

    (tmp_path / "second").write_bytes((tmp_path / "first").read_bytes())
    qa.set_backend(model, cloud.backend(), 8200, journal=tmp_path / "second", **options)
    assert torch.equal(model(x), seen)
    assert len(cloud.jobs) == meter.jobs_spent == 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("shots", "twirling", "randomisations", "executed"),
    [
        (10, {}, 1, 10),
        (200, {}, 4, 200),
        (1000, {}, 20, 1000),
        (1001, {}, 16, 1008),
        (100, {"num_randomizations": 3}, 3, 102),
        (100, {"shots_per_randomization": 64}, 2, 128),
        (4000, {"num_randomizations": 4, "shots_per_randomization": 25}, 4, 100),
        (1001, {"enable_gates": False, "enable_measure": False}, None, 1001),
    ],
)
def test_the_quote_the_bill_and_the_error_bars_have_the_shots_that_run(
    shots, twirling, randomisations, executed, cloud, layer
):
    x, meter = doubles(3, 4), qa.Budget()
    expected = qa.set_backend(copy.deepcopy(layer), "emulator", executed).estimate(x).stderr
    options = {"twirling": twirling}
    qa.set_backend(layer, cloud.backend(), shots, sampler_options=options, budget=meter)
    cost, stderr = qa.resources(layer, x), layer.estimate(x).stderr
    assert cost.shots == meter.shots_spent == cloud.executions == 3 * executed
    assert cloud.jobs[0].randomisations == randomisations
    assert stderr.mean() / expected.mean() == pytest.approx(1, abs=2 / executed**0.5)


def test_shots_are_rounded_up_by_less_than_two_percent_and_only_once(cloud):
    device = Backend(cloud.backend(), 100).device
    for shots in [*range(1, 2200), 10**5 + 1, 10**7]:
        executed = device.executed_shots(shots)
        assert shots <= executed == device.executed_shots(executed) < 1.02 * shots


def test_a_reply_with_fewer_shots_is_used_at_its_true_count(cloud, layer):
    x = doubles(3, 4)
    whole = assert_right(qa.set_backend(layer, cloud.backend(), 12_800), x)

    def first_quarter(bits):
        return bits[..., : max(1, bits.shape[-2] // 4), :]

    cloud.alter = lambda pubs: [{k: first_quarter(v) for k, v in pub.items()} for pub in pubs]
    with pytest.warns(RuntimeWarning, match="only 3,200 of the 12,800"):
        quarter = assert_right(layer, x)
    assert (quarter.stderr / whole.stderr).mean() == pytest.approx(2, rel=0.1)


def test_a_batch_is_split_at_ten_million_executions(cloud, layer):
    # The last two would pass the limit only by the rounding of their shots.
    cases = [(100, 10**5, 1), (101, 10**5, 2), (1, 10**7 + 2, 2), (9990, 1001, 2), (9920, 1001, 1)]
    for rows, shots, jobs in cases:
        qa.set_backend(layer, cloud.backend(), shots)
        assert qa.resources(layer, doubles(rows, 4)).jobs == jobs
    assert not cloud.jobs


def test_the_jobs_of_a_split_batch_are_joined(cloud, layer, monkeypatch):
    monkeypatch.setattr(ibm, "_EXECUTIONS_A_JOB", 4000)
    assert_right(qa.set_backend(layer, cloud.backend(), 2000), doubles(5, 4))
    assert sizes(cloud) == [[2], [2], [1]]


def test_a_circuit_with_too_many_shots_is_sent_again(cloud, layer, monkeypatch):
    monkeypatch.setattr(ibm, "_EXECUTIONS_A_JOB", 1000)
    assert_right(qa.set_backend(layer, cloud.backend(), 2000), doubles(1, 4))
    assert [job.shots for job in cloud.jobs] == [1000, 1000]


def test_a_circuit_that_is_too_wide_is_refused_before_it_is_charged(cloud):
    meter = qa.Budget()
    with pytest.raises(ValueError, match=r"needs 6 wires.* has 5.*tile=4"):
        qa.set_backend(qa.AffineLayer(16, 16), cloud.backend(), 99, budget=meter)(torch.ones(16))
    assert (meter.circuits_spent, cloud.jobs) == (0, [])


def test_twirling_and_decoupling_are_on_by_default(cloud, layer):
    qa.set_backend(layer, cloud.backend(), 500)(doubles(1, 4))
    options = cloud.jobs[0].options
    assert options["twirling"].items() >= {"enable_gates": True, "enable_measure": True}.items()
    decoupling = {"enable": True, "sequence_type": "XpXm"}
    assert options["dynamical_decoupling"].items() >= decoupling.items()


def by_attributes(**_):
    options = SamplerOptions()
    options.twirling.enable_gates, options.max_execution_time = False, 77
    options.execution.rep_delay, options.environment.job_tags = 1e-4, ["mine"]
    return options


@pytest.mark.parametrize(
    "kind", [dict, SamplerOptions, OldSamplerOptions, by_attributes, SamplerV2, REMOTE]
)
def test_an_option_changes_no_other_default(kind, cloud, layer):
    given = {"twirling": {"enable_gates": False}, "max_execution_time": 77}
    given |= {"execution": {"rep_delay": 1e-4}, "environment": {"job_tags": ["mine"]}}
    if kind is remote:
        qa.set_backend(layer, remote(cloud.backend(), **given), 500)
    elif kind is SamplerV2:
        qa.set_backend(layer, SamplerV2(cloud.backend(), given), 500)
    else:
        qa.set_backend(layer, cloud.backend(), 500, sampler_options=kind(**given))
    layer(doubles(1, 4))
    (job,) = cloud.jobs
    twirling = job.options["twirling"]
    assert (twirling["enable_gates"], twirling["enable_measure"]) == (False, True)
    assert job.options["dynamical_decoupling"]["enable"]
    assert job.options["execution"]["rep_delay"] == 1e-4
    assert (job.runtime["max_execution_time"], job.runtime["job_tags"]) == (77, ["mine"])


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"twirl": True}, ValueError),
        ({"twirling": True}, ValueError),
        ({"dynamical_decoupling": {"sequence_type": "ZZ"}}, ValueError),
        ({"execution": {"meas_type": "kerneled"}}, ValueError),
        ({"execution": {"rep_delay": 250}}, ValueError),
        ("twirling", TypeError),
    ],
)
def test_bad_options_are_refused_at_once(options, error, cloud, layer):
    with pytest.raises(error, match="sampler_options"):
        qa.set_backend(layer, cloud.backend(), 500, sampler_options=options)


@pytest.mark.parametrize("wrap", [Session, Batch, lambda backend: SamplerV2(Session(backend))])
def test_jobs_run_in_a_session_that_is_given_as_the_backend(wrap, cloud, layer):
    assert_right(qa.set_backend(layer, wrap(cloud.backend()), 2000), doubles(2, 4))
    assert cloud.jobs[0].runtime["session_id"] == "session-1"
    qa.set_backend(layer, wrap(fake("ManilaV2")), 2000, mitigation="calibrate", seed=0)
    assert_right(layer, doubles(2, 4))


def test_a_sampler_without_a_chip_is_told_what_to_pass(layer):
    with pytest.raises(TypeError, match="BackendV2"):
        qa.set_backend(layer, StatevectorSampler(), 500)


def test_a_real_chip_needs_shots_and_takes_no_seed(cloud, layer):
    with pytest.raises(ValueError, match="shots must be given"):
        qa.set_backend(layer, cloud.backend())
    with pytest.raises(ValueError, match="seed=1 cannot"):
        qa.set_backend(layer, cloud.backend(), 500, seed=1)


def test_a_budget_of_seconds_caps_each_job_and_takes_the_reported_usage(cloud, layer):
    budget, x = qa.Budget(seconds=60), doubles(2, 4)
    qa.set_backend(layer, cloud.backend(), 2000, budget=budget)
    estimate = qa.resources(layer, x).seconds
    assert 2 + 4000 * 250e-6 < estimate < 2 + 4000 * 280e-6
    layer(x)  # Its usage is still pending.
    assert budget.seconds_spent == pytest.approx(estimate)
    cloud.seconds = 7
    layer(x)
    assert budget.seconds_spent == pytest.approx(estimate + 7)
    options = {"max_execution_time": 20}
    qa.set_backend(layer, cloud.backend(), 2000, budget=budget, sampler_options=options)(x)
    assert [job.runtime["max_execution_time"] for job in cloud.jobs] == [60, 57, 20]


@pytest.mark.old_client
def test_a_remote_device_keeps_its_layout_and_its_tracker(cloud, layer):
    device = remote(cloud.backend(), initial_layout=[3, 2, 1, 0])
    with device.tracker as tracker:
        assert_right(qa.set_backend(layer, device, 2000), doubles(2, 4))
    assert cloud.jobs[0].qubits == {0, 1, 2, 3}
    assert tracker.totals == {"batches": 1, "executions": 2, "shots": 4000}
    with pytest.raises(ValueError, match="pack=True chooses its own"):
        qa.set_backend(layer, device, 2000, pack=True)
    with pytest.warns(UserWarning, match="routing_method.* no effect"):
        qa.set_backend(layer, remote(cloud.backend(), routing_method="basic"), 2000)


@pytest.mark.old_client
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
    monkeypatch.setattr(ibm, "_EXECUTIONS_A_JOB", 1000)
    cloud.submissions = [None, RequestsApiError("busy", 502)]
    with pytest.raises(IBMRuntimeError, match="busy") as caught:
        qa.set_backend(layer, cloud.backend(), 500)(doubles(5, 4))
    assert len(cloud.jobs) == 2
    assert [result is not None for result in caught.value.results] == [True] * 2 + [False] * 3


@pytest.mark.parametrize(("status", "jobs"), [(400, 0), (403, 0), (429, 0), (502, 1), (-1, 1)])
def test_a_submission_is_charged_only_if_ibm_may_have_it(status, jobs, cloud, layer):
    cloud.submissions, meter = [RequestsApiError("no", status)], qa.Budget()
    with pytest.raises(IBMRuntimeError):
        qa.set_backend(layer, cloud.backend(), 500, budget=meter)(doubles(1, 4))
    assert spent(meter) == (jobs, jobs, 500 * jobs)


def test_nothing_is_charged_for_a_job_that_the_client_refuses(cloud, layer):
    session, meter = Session(cloud.backend()), qa.Budget()
    qa.set_backend(layer, session, 500, budget=meter)
    session.close()
    with pytest.raises(IBMRuntimeError, match="closed"):
        layer(doubles(1, 4))
    assert (spent(meter), cloud.jobs) == ((0, 0, 0), [])


def test_results_that_do_not_fit_the_job_are_refused_with_their_data(cloud, layer):
    cloud.alter = lambda pubs: [{k: v[..., :1, :, :] for k, v in pub.items()} for pub in pubs]
    with pytest.raises(RuntimeError, match="do not fit the 2 circuits") as caught:
        qa.set_backend(layer, cloud.backend(), 500)(doubles(2, 4))
    assert caught.value.job_id == "job-1"
    assert caught.value.reply[0].data.g0.num_shots == 500


def test_a_refreshed_backend_loses_its_dead_qubit(cloud, layer):
    backend = cloud.backend()
    qa.set_backend(layer, backend, 500)(doubles(1, 4))
    cloud.report(4, "readout_error", 0.5)
    backend.refresh()
    layer(doubles(1, 4))
    assert [job.qubits for job in cloud.jobs] == [{1, 2, 3, 4}, {0, 1, 2, 3}]


def test_a_saved_layer_holds_no_credentials(cloud, layer):
    qa.set_backend(layer, cloud.backend(), 500)(doubles(1, 4))
    saved = pickle.dumps(layer)
    assert cloud.token.encode() not in saved
    with pytest.raises(RuntimeError, match="saved without its device"):
        pickle.loads(saved)(doubles(1, 4))
