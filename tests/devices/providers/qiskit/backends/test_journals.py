"""What a journal replays on Qiskit's backends, and what it must not."""

import copy
import itertools
import shutil
from pathlib import Path

import pennylane as qml
import pytest
import torch
from chips import assert_right, fake
from fake_ibm import Cloud
from fake_qiskit import Vendor
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from torch import nn
from torch.testing import assert_close

import qaffine_ml as qa
from qaffine_ml.devices.jobs import polling

pytestmark = pytest.mark.both_clients

RELEASED = Path(__file__).with_name("journal-of-release.db")


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(polling, "sleep", lambda seconds: None)


@pytest.fixture
def restart(tmp_path):
    """Gives the journal under a new name each time, so that this process has not seen it."""
    numbers = itertools.count()

    def journal():
        number = next(numbers)
        if number:
            shutil.copy(tmp_path / str(number - 1), tmp_path / str(number))
        return tmp_path / str(number)

    return journal


@pytest.fixture
def model():
    layers = [qa.AffineLayer(4, 4), nn.Tanh(), qa.AffineLayer(4, 4), qa.AffineLayer(4, 4)]
    return nn.Sequential(*layers).requires_grad_(False)


def run(model, backend, x, journal, **options):
    """The output, and the jobs that were paid for."""
    meter = qa.Budget()
    moved = qa.set_backend(
        copy.deepcopy(model), backend, 8000, journal=journal, budget=meter, **options
    )
    return moved(x), meter.jobs_spent


def test_training_on_a_fake_chip_is_replayed(restart):
    def train():
        torch.manual_seed(0)
        model, budget = nn.Sequential(qa.AffineLayer(4, 2), qa.AffineLayer(2, 2)), qa.Budget()
        options = {"tile": 2, "pack": True, "budget": budget}
        qa.set_backend(model, fake("GuadalupeV2"), 1000, journal=restart(), **options)
        optimiser = torch.optim.SGD(model.parameters(), 0.1)
        for x in torch.randn(2, 2, 4):
            model(x).square().sum().backward()
            optimiser.step()
        return torch.cat([p.detach().ravel() for p in model.parameters()]), budget.jobs_spent

    (first, jobs), (again, paid) = train(), train()
    assert torch.equal(again, first)
    assert (jobs, paid) == (6, 0)


def noise(error):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cx")
    return model


def generic(seed):
    return GenericBackendV2(4, coupling_map=CouplingMap.from_line(4), seed=seed)


def noisier_manila(error):
    backend = FakeManilaV2()
    backend.set_options(noise_model=noise(error))
    return backend


def wrapped_remote(error):
    device = qml.device("qiskit.remote", wires=4, backend=AerSimulator(noise_model=noise(error)))
    return qml.transforms.merge_rotations(device)


def vendor(name):
    backend = Vendor()
    backend.set_options(noise=name)
    return backend


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (lambda error: AerSimulator(noise_model=noise(error)), 0.001, 0.3),
        (noisier_manila, 0.001, 0.3),
        (generic, 1, 2),
        pytest.param(wrapped_remote, 0.001, 0.3, marks=pytest.mark.old_client),
        (vendor, "none", "strong"),
    ],
)
def test_backends_of_one_name_are_told_apart_by_their_noise(make, one, other, model, restart):
    model, x, backend = model[:3], torch.randn(1, 4), make(one)
    first, jobs = run(model, backend, x, restart())
    assert jobs == run(model, make(other), x, restart())[1] == 2
    for same in (backend, make(one)):
        again, jobs = run(model, same, x, restart())
        assert (torch.equal(again, first), jobs) == (True, 0)


@pytest.mark.filterwarnings("ignore")
def test_a_noise_model_that_is_set_between_two_calls_counts(model, restart):
    def sweep(*errors):
        backend, meter = AerSimulator(), qa.Budget()
        layer = qa.set_backend(model[0], backend, 1000, journal=restart(), budget=meter)
        for error in errors:
            backend.set_options(noise_model=noise(error))
            layer(torch.ones(4))
        return meter.jobs_spent

    assert [sweep(0.01, 0.02), sweep(0.01, 0.3), sweep(0.01, 0.02)] == [2, 1, 0]


def test_a_vendors_queued_job_is_collected(model, restart):
    backend, x = Vendor(), torch.randn(2, 4)
    backend.polls = [KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt, match="vendor is vendor-1"):
        run(model, backend, x, restart())
    seen, jobs = run(model, backend, x, restart())
    assert (jobs, len(backend.jobs)) == (2, 3)
    assert_close(seen, model(x), atol=0.1, rtol=0)


def test_a_queued_job_is_collected_though_the_errors_have_drifted(model, restart):
    cloud, x = Cloud(), torch.randn(2, 4)
    cloud.polls = ["Completed", "Queued", KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        run(model, cloud.backend(), x, restart())
    cloud.report(4, "readout_error", 0.3)

    resumed, jobs = run(model, cloud.backend(), x, restart())
    assert_close(resumed, model(x), atol=0.1, rtol=0)
    assert (jobs, len(cloud.jobs)) == (1, 3)
    assert torch.equal(run(model, cloud.backend(), x, journal := restart())[0], resumed)
    assert cloud.token.encode() not in journal.read_bytes()

    run(model[0], cloud.backend(), x, None)
    assert [4 in job.qubits for job in cloud.jobs] == [True, True, True, False]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("packed", [False, True])
def test_after_a_qubit_fails_what_is_paid_is_replayed_and_the_rest_avoids_it(
    packed, model, restart
):
    cloud, x = Cloud("GuadalupeV2"), torch.randn(6, 4)
    options = {"pack": True, "mitigation": "calibrate"} if packed else {}
    options["sampler_options"] = {"twirling": {"num_randomizations": 2}}
    cloud.polls = ["Completed", KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        run(model, cloud.backend(), x, restart(), **options)
    faulty = min(cloud.jobs[0].qubits)
    cloud.report(faulty, "operational", 0)

    resumed, jobs = run(model, cloud.backend(), x, restart(), **options)
    assert_close(resumed, model(x), atol=0.1, rtol=0)
    assert (jobs, [faulty in job.qubits for job in cloud.jobs]) == (1, [True, True, False])

    cloud.report(faulty, "operational", 1)
    again, jobs = run(model, cloud.backend(), x, restart(), **options)
    assert (torch.equal(again, resumed), jobs) == (True, 0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_job_that_failed_with_its_qubit_is_not_sent_there_again(model, restart):
    cloud, x, meter = Cloud(), torch.randn(2, 4), qa.Budget()
    cloud.polls = [KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        run(model[0], cloud.backend(), x, restart())
    cloud.report(4, "operational", 0)
    cloud.polls = ["Failed", "Failed"]
    layer = qa.set_backend(model[0], cloud.backend(), 8000, journal=restart(), budget=meter)
    with pytest.raises(
        RuntimeError, match=r"has failed since\. Nothing was sent\. Repeat the call"
    ):
        layer(x)
    assert (meter.jobs_spent, len(cloud.jobs)) == (0, 1)
    assert_right(layer, x)
    assert cloud.jobs[1].qubits == {0, 1, 2, 3}


def test_a_job_that_the_service_has_lost_is_sent_again(model, restart):
    cloud, x = Cloud(), torch.randn(2, 4)
    cloud.polls = [KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        run(model[0], cloud.backend(), x, restart())
    cloud.jobs.clear()
    layer = qa.set_backend(model[0], cloud.backend(), 8000, journal=restart())
    with pytest.warns(UserWarning, match="job-1 of an earlier run cannot be collected"):
        assert_right(layer, x)
    assert len(cloud.jobs) == 1


def released_run(backend, journal):
    """What the previous release ran into `RELEASED`, on a mock of a real chip and on its fake."""
    layer = qa.AffineLayer(8, 4, dtype=torch.float64).requires_grad_(False)
    grid = torch.arange(1.0, 33.0, dtype=torch.float64).reshape(4, 8)
    layer.load_state_dict({"weight": grid.square().sin(), "bias": grid[:, 0].cos()})
    options = {"tile": 4, "pack": True, "mitigation": "calibrate", "journal": journal}
    return qa.set_backend(layer, backend, 4000, **options), (grid[:2] ** 3).cos()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_journal_of_the_previous_release_replays_on_a_real_chip(tmp_path):
    cloud = Cloud("GuadalupeV2")
    assert_right(*released_run(cloud.backend(), shutil.copy(RELEASED, tmp_path / "journal")))
    assert not cloud.jobs


def test_its_results_for_a_simulator_of_unknown_noise_are_not_replayed_in_silence(tmp_path):
    layer, x = released_run(fake("GuadalupeV2"), shutil.copy(RELEASED, tmp_path / "journal"))
    with pytest.warns(UserWarning, match="cannot be shown to come from"):
        layer(x)
