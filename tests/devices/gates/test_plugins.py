"""The real plugins, on local simulators and in-process stand-ins for clouds."""

# ruff: noqa: F811 (the fixtures are imported)

import copy
import io
import pickle

import pennylane as qml
import pytest
import requests
import torch
from braket.devices import LocalSimulator
from fake_clouds import KEY, aws, cloud  # noqa: F401
from helpers import assert_close, doubles, read
from pennylane_ionq import QPUDevice
from pennylane_ionq.api_client import JobExecutionError
from qiskit_aer import AerSimulator
from torch import nn

import qaffine_ml as qa
from qaffine_ml.devices.gates import plugin as plugins

SHOTS = 4000
# Braket's simulator takes no seed. Six standard errors are passed twice in 10⁹ draws.
SIGMAS = 6

NAMES = ["default.mixed", "qiskit.aer", "braket.local.qubit", "ionq.simulator", "ionq.qpu"]
PLUGINS = [*NAMES, "qiskit.remote"]


def make(plugin, wires=4):
    """A device object."""
    if plugin == "qiskit.remote":
        seeds = {"seed_transpiler": 1, "simulator": {"seed_simulator": 1}}
        return qml.device("qiskit.remote", wires=wires, backend=AerSimulator(), **seeds)
    options = {
        "default.mixed": {"seed": 1},
        "qiskit.aer": {"seed_simulator": 1},
        "braket.local.qubit": {},
        "ionq.qpu": {"api_key": KEY, "backend": "forte-1"},
    }
    return qml.device(plugin, wires=wires, **options.get(plugin, {"api_key": KEY}))


def lopsided(backend, shots=SHOTS, **options):
    """A layer, an x and their y, whose entries all differ in size so that bit order shows."""
    linear = nn.Linear(4, 4, dtype=torch.float64).requires_grad_(False)
    x, y = torch.tensor([[0.9, -0.3, 0.1, 0.5], [0.7, -2.0, 0.1, -1.2]], dtype=torch.float64)
    linear.weight.copy_(torch.linalg.qr(doubles(4, 4)).Q * torch.tensor([1, 0.8, 0.6, 0.9]))
    linear.bias.copy_(y - linear.weight @ x)
    return qa.AffineLayer.from_linear(linear, backend=backend, shots=shots, **options), x, y


def assert_agrees(actual, expected, stderr):
    """Within shot noise."""
    actual, expected = (
        torch.view_as_real(t.detach().to(torch.complex128)).ravel() for t in (actual, expected)
    )
    assert (actual - expected).abs().max() < SIGMAS * stderr


def scale(layer, x):
    """λ of the longest row."""
    return (torch.linalg.norm(layer.weight, 2) * x.norm(dim=-1).max() + layer.bias.norm()).item()


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
@pytest.mark.parametrize(
    ("plugin", "by_name"), [(p, False) for p in PLUGINS] + [(name, True) for name in NAMES]
)
def test_readouts(plugin, by_name, readout):
    observables = [qml.Z(0), qml.Z(1), qml.X(1)] if readout == "expval" else None
    backend = plugin if by_name else make(plugin)
    layer, x, y = lopsided(backend, readout=readout, observables=observables)
    estimate = layer.estimate(x)
    assert estimate.stderr.max() < 0.06
    assert_agrees(estimate.value, read(y, readout, observables), estimate.stderr.max())


@pytest.mark.parametrize("wires", [["d", "b", "a", "c", "spare"], [2, 0, 4, 1, 3]], ids=str)
@pytest.mark.parametrize("plugin", PLUGINS)
def test_labelled_and_spare_wires(plugin, wires):
    device = make(plugin, wires)
    layer, x, y = lopsided(device)
    with qml.Tracker(device) as tracker:
        assert_agrees(layer(x), y, scale(layer, x) / SHOTS**0.5)
    assert tracker.totals["executions"] == 1
    assert list(device.wires) == wires


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_complex_layer(plugin):
    layer = qa.AffineLayer(2, 2, dtype=torch.complex128)
    x = torch.tensor([1 + 0.5j, -0.3j], dtype=torch.complex128)
    y = layer(x)
    qa.set_backend(layer, make(plugin, 3), SHOTS)
    assert_agrees(layer(x), y, scale(layer, x) / (SHOTS / 2) ** 0.5)


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_training_step_is_one_batch_each_way(plugin, cloud):
    device, budget = make(plugin, 3), qa.Budget()
    layer = qa.AffineLayer(2, 2, dtype=torch.float64)
    x, g = doubles(2, 2).requires_grad_(), doubles(2, 2)
    qa.set_backend(layer, device, SHOTS, budget=budget)
    with qml.Tracker(device) as tracker:
        layer(x).backward(g)
    assert_agrees(x.grad, g @ layer.weight, scale(layer, g) / SHOTS**0.5)
    assert_close([layer.weight.grad, layer.bias.grad], [g.T @ x, g.sum(0)])
    assert tracker.totals["batches"] == 2
    assert tracker.totals["executions"] == budget.circuits_spent == 4
    assert tracker.totals["shots"] == budget.shots_spent == 4 * SHOTS
    assert len(cloud.jobs) == (2 if plugin.startswith("ionq") else 0)


@pytest.mark.parametrize("plugin", PLUGINS)
def test_parameter_shift_of_an_ansatz(plugin):
    layer = qa.AffineLayer(2, 2, bias=False, encoding="ansatz", depth=1, dtype=torch.float64)
    x, g = torch.tensor([[0.6, -0.8], [0.8, 0.6]], dtype=torch.float64)

    def gradient():
        return torch.cat([t.ravel() for t in torch.autograd.grad(layer(x), layer.parameters(), g)])

    exact, alpha = gradient(), torch.linalg.norm(layer(torch.eye(2).double()), 2).item()
    qa.set_backend(layer, make(plugin, 3), SHOTS, diff_method="parameter-shift")
    # A shifted circuit measures a mean of ±1 with the weight α‖x‖‖g‖, where α is about the norm.
    assert_agrees(gradient(), exact, 2 * alpha / SHOTS**0.5)


@pytest.mark.parametrize("plugin", [p for p in PLUGINS if p != "ionq.simulator"])
def test_each_batch_takes_its_own_shots(plugin):
    device = make(plugin)
    for shots in (307, 1009, 211):
        layer, x, _ = lopsided(device, shots, readout="probs")
        survivors = layer.estimate(x).success_probability * shots
        # No other number of shots gives a whole count when multiplied by this prime.
        assert 0 < survivors < shots
        assert_close(survivors, survivors.round())


def test_ionqs_simulator_is_asked_for_the_shots_but_answers_exactly(cloud):
    device = make("ionq.simulator")
    for shots in (300, 1000):
        layer, x, y = lopsided(device, shots)
        assert_close(layer(x), y, 1e-8)
    assert [job["shots"] for job in cloud.jobs] == [300, 1000]


@pytest.mark.parametrize("name", ["default.mixed", "braket.local.qubit"])
def test_exact_results_without_shots(name):
    layer, x, y = lopsided(name, None)
    assert_close(layer(x), y, 1e-8)


@pytest.mark.parametrize("plugin", PLUGINS)
def test_a_circuit_without_gates(plugin):
    layer = qa.AffineLayer(2, 2, bias=False, encoding="unitary", readout="probs")
    for parameter in layer.requires_grad_(False).parameters():
        parameter.zero_()
    x, merge = torch.tensor([1.0, 0.0]), qml.transforms.merge_rotations
    (merged,), _ = merge(*layer.tapes(x))
    assert not merged.operations
    qa.set_backend(layer, make(plugin, ["a", "b"]), 100, transforms=[merge])
    assert_close(layer(x), x)


@pytest.mark.parametrize("name", ["qiskit.aer", "default.mixed"])
def test_a_seed_repeats_a_run_whose_calls_and_rows_differ(name):
    layer, x, _ = lopsided(name)

    def run(seed):
        qa.set_backend(layer, name, 500, seed=seed)
        return torch.cat([layer(x.expand(2, 4)) for _ in range(2)])

    first = run(1)
    assert torch.equal(first, run(1))
    assert len(torch.cat([first, run(2)]).unique(dim=0)) == 8


@pytest.mark.parametrize("name", ["braket.local.qubit", "ionq.qpu"])
def test_a_seed_that_cannot_be_honoured_is_refused(name):
    with pytest.raises(ValueError, match="seed=1 cannot be handed"):
        lopsided(name, seed=1)


@pytest.mark.parametrize("name", ["ionq.simulator", "ionq.qpu"])
@pytest.mark.parametrize(
    ("fault", "rows", "error"),
    [
        ({"status": "failed"}, 2, JobExecutionError),
        ({"drop": True}, 2, requests.ConnectionError),
        ({"reply": lambda histograms: [{}]}, 1, RuntimeError),
        ({"reply": lambda histograms: []}, 2, RuntimeError),
        ({"reply": lambda histograms: histograms[1:]}, 2, RuntimeError),
        ({"reply": lambda histograms: [histograms[0], {}]}, 2, (RuntimeError, ValueError)),
    ],
    ids=["failed", "dropped", "empty", "all missing", "one missing", "one empty"],
)
def test_a_faulty_ionq_job_raises_and_is_not_posted_again(cloud, name, fault, rows, error):
    vars(cloud).update(fault)
    for posted, backend in enumerate([name, make(name)], 1):
        layer, x, _ = lopsided(backend)
        with pytest.raises(error):
            layer(x.expand(rows, 4))
        assert len(cloud.jobs) == posted


def test_ionq_retries_only_on_request_and_with_a_warning(cloud):
    cloud.drop = True
    device = qml.device("ionq.qpu", wires=4, backend="forte-1", max_retries=2, retry_delay=0)
    with pytest.warns(UserWarning, match="max_retries=2"):
        layer, x, _ = lopsided(device)
    with pytest.raises(requests.ConnectionError):
        layer(x)
    assert len(cloud.jobs) == 3


def test_an_ionq_dry_run_is_not_taken_for_a_result():
    layer, x, _ = lopsided(qml.device("ionq.qpu", wires=4, backend="forte-1", dry_run=True))
    with pytest.raises(RuntimeError, match=r"shape \(0,\)"):
        layer(x)


@pytest.mark.filterwarnings("ignore:Setting shots on device")
def test_the_results_of_a_shot_vector_are_not_taken_for_samples():
    class Subclass(QPUDevice):
        """It goes through the plugin's own `execute`, which answers for each part."""

    layer, x, _ = lopsided(Subclass(4, backend="forte-1", shots=[100, 100]), None)
    with pytest.raises(RuntimeError, match="not 4 bits"):
        layer(x)


@pytest.mark.parametrize(
    ("plugin", "owner", "failing"),
    [
        ("qiskit.aer", AerSimulator, 1),
        ("braket.local.qubit", LocalSimulator, 2),
    ],
)
def test_a_failed_job_ends_the_batch(monkeypatch, plugin, owner, failing):
    jobs, submit = [], owner.run

    def run(*args, **kwargs):
        jobs.append(args)
        if len(jobs) == failing:
            raise ConnectionError("the queue closed")
        return submit(*args, **kwargs)

    monkeypatch.setattr(owner, "run", run)
    layer, x, _ = lopsided(make(plugin), 100)
    with pytest.raises(ConnectionError, match="the queue closed"):
        layer(x.expand(3, 4))
    assert len(jobs) == failing


@pytest.mark.parametrize("plugin", ["ionq.qpu", "qiskit.remote", "braket.aws.qubit"])
def test_saved_models_hold_no_key(plugin, aws):
    device = aws.device() if plugin == "braket.aws.qubit" else make(plugin)
    device.token = KEY
    layer, x, y = lopsided(device, 200)
    layer(x)
    file = io.BytesIO()
    torch.save([layer, layer.state_dict()], file)
    saved = pickle.dumps(copy.deepcopy(layer))
    assert KEY.encode() not in file.getvalue() + saved
    loaded = pickle.loads(saved)
    with pytest.raises(RuntimeError, match="set_backend"):
        loaded(x)
    assert_close(qa.set_backend(loaded, "default.qubit")(x), y)


def test_a_model_saved_with_a_device_name_holds_no_key_and_runs_again():
    layer, x, y = lopsided("ionq.simulator")
    layer(x)
    saved = pickle.dumps(layer)
    assert KEY.encode() not in saved
    assert_close(pickle.loads(saved)(x), y, 1e-8)


def test_a_device_that_needs_arguments_asks_for_the_object():
    layer, x, _ = lopsided("qiskit.remote")
    with pytest.raises(TypeError, match=r"qml\.device"):
        layer(x)


@pytest.mark.parametrize(
    ("name", "package"),
    [
        ("qiskit.aer", "pennylane-qiskit"),
        ("braket.local.qubit", "amazon-braket-pennylane-plugin"),
        ("ionq.qpu", "pennylane-ionq"),
    ],
)
def test_a_missing_plugin_gives_the_install_command(monkeypatch, name, package):
    monkeypatch.setattr(plugins, "entry_points", lambda group: [])
    with pytest.raises(ImportError, match=f"pip install {package}"):
        lopsided(name)


class IdleAncilla(qa.Encoding):
    def __init__(self, angle):
        super().__init__((2, 2), ancillas=1, angle=angle)

    def gates(self, ancilla_wires, data_wires):
        qml.RY(self.parameters["angle"], data_wires)


@pytest.mark.parametrize("plugin", ["qiskit.aer", "braket.local.qubit", "ionq.simulator"])
def test_a_name_is_opened_with_the_wires_that_no_gate_touches(plugin, cloud):
    angle = torch.tensor(2.0, requires_grad=True)
    layer = qa.AffineLayer(2, 2, False, encoding=IdleAncilla(angle), backend=plugin, shots=SHOTS)
    layer(torch.tensor([1.0, 0.0]))[0].backward()
    # A quarter of the difference of two overlaps, each with an error of at most 1/√shots.
    assert_agrees(layer.angle.grad, -(angle / 2).sin() / 2, SHOTS**-0.5)
