"""On every route that has a device, a faulty device makes the output wrong."""

import inspect
from typing import NamedTuple

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, doubles, read

import qaffine_ml as qa
from qaffine_ml.devices.simulators.emulator import Emulator
from qaffine_ml.nn import module, routes

F64 = torch.float64
SHOTS = 200_000

# The options of a layer that take each route on an exact simulator.
EXACT = {
    "measured": {"tile": 2},
    "measured_exactly": {"diff_method": "transpose"},
    "measured_response": {},
    "measured_on_states": {"embedding": qml.AngleEmbedding},
    "measured_forward": {"diff_method": "closed-form"},
}


@pytest.fixture
def taken(monkeypatch):
    """The names of the routes that layers have taken."""
    names = []

    def choose(settings, problem):
        route = routes.choose_route(settings, problem)
        names.append(route.__name__)
        return route

    monkeypatch.setattr(module, "choose_route", choose)
    return names


def in_torch(layer, x):
    if x.shape[1] == 1:  # One angle, embedded as RX(x)|0⟩.
        x = torch.cat([torch.cos(x / 2), -1j * torch.sin(x / 2)], dim=1)
    return x @ layer.weight.T.to(x.dtype) + layer.bias


def input_gradient(y, x):
    return torch.autograd.grad(y.real.sum() + (y.imag.sum() if y.is_complex() else 0), x)[0]


def test_every_route_is_tested_here():
    functions = dict(inspect.getmembers(routes, inspect.isfunction))
    like_a_route = inspect.signature(routes.measured)
    found = {name for name, f in functions.items() if inspect.signature(f) == like_a_route}
    assert found == {*EXACT, "emulated", "closed_form"}


@pytest.mark.parametrize("route", EXACT)
def test_a_simulator_that_halves_its_amplitudes_halves_the_output(route, taken, monkeypatch):
    features = 1 if route == "measured_on_states" else 3
    layer = qa.AffineLayer(max(features, 2), 3, dtype=F64, **EXACT[route])
    x = doubles(5, features).requires_grad_()
    right = in_torch(layer, x)
    assert_close(layer(x), right)

    kind = type(qml.device("lightning.qubit"))
    execute = kind.execute
    monkeypatch.setattr(kind, "execute", lambda *a: [0.5 * state for state in execute(*a)])
    faulty = layer(x)
    assert taken == [route, route]
    assert_close(faulty, 0.5 * right)
    share = 1 if route == "measured_forward" else 0.5  # Its gradient is the closed form's.
    assert_close(input_gradient(faulty, x), share * input_gradient(right, x))


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
@pytest.mark.parametrize(
    ("route", "method"), [("measured", "best"), ("measured_forward", "closed-form")]
)
def test_hardware_that_flips_the_last_wire_swaps_the_outputs(route, method, readout, taken):
    def flipped(tape):
        return tape.copy(operations=[*tape.operations, qml.X(max(tape.wires))])

    layer = qa.AffineLayer(2, 2, dtype=F64, readout=readout)
    layer.weight.data = torch.tensor([[0.9, 0.1], [-0.2, 0.1]], dtype=F64)
    layer.bias.data = torch.tensor([0.3, 0.1], dtype=F64)
    x = torch.tensor([[1.0, 0.5]], dtype=F64, requires_grad=True)
    y = in_torch(layer, x)
    # λ is below 2 and most shots survive, so no entry has a standard error above 2/√shots.
    tolerance = 5 * 2 / SHOTS**0.5
    for noise, expected in ((None, y), (flipped, y.flip(1))):
        qa.set_backend(layer, Hardware(noise=noise), SHOTS, diff_method=method)
        assert_close(layer(x), read(expected, readout), tolerance)
    assert taken == [route, route]


def test_the_emulators_output_comes_from_its_counts(taken, monkeypatch):
    """Swapping the counts of y + u with those of y − u changes the sign of y."""
    layer = qa.AffineLayer(3, 2, dtype=F64, backend="emulator", shots=10**12)
    x, submit = doubles(5, 3), Emulator.submit

    def swapped(*arguments):
        ticket = submit(*arguments)
        ticket.handle[:] = [counts.roll(2, dims=1) for counts in ticket.handle]
        return ticket

    monkeypatch.setattr(Emulator, "submit", swapped)
    assert_close(layer(x), -in_torch(layer, x), 1e-4)
    assert taken == ["emulated"]


def test_the_closed_form_is_only_for_the_emulator_and_for_no_rows(taken):
    layer, x = qa.AffineLayer(3, 2, dtype=F64), doubles(5, 3)
    assert layer(x[:0]).shape == (0, 2)
    assert_close(qa.set_backend(layer, "emulator")(x), in_torch(layer, x))
    assert taken == ["closed_form", "closed_form"]


@pytest.mark.parametrize("route", EXACT)
def test_torch_func_may_differentiate_in_something_that_the_layer_never_sees(route):
    features = 1 if route == "measured_on_states" else 3
    layer = qa.AffineLayer(max(features, 2), 3, dtype=F64, **EXACT[route])
    x = doubles(5, features)
    slope = torch.func.grad(lambda factor: factor * layer(x).real.sum())(torch.ones((), dtype=F64))
    assert_close(slope, in_torch(layer, x).real.sum())


# Each kind of layer, on each way to run it, with a fault that halves whatever is read out.


class Kind(NamedTuple):
    """A model, and how many read-outs are multiplied to give each of its gradients.

    Attributes:
        make: Makes the model.
        read_outs: For x and then each parameter. The cotangent and x itself are known, so a last
            bias and a lone dense weight need none.
        if_shared: The same where rows share runs, if it differs. There an overlap of gate angles
            counts twice, since it is a probability, and the state of a feature map is loaded.
        options: For `set_backend`.
    """

    make: object
    read_outs: tuple
    if_shared: tuple = ()
    options: tuple = ()


def affine(inputs=2, outputs=2, **options):
    return qa.AffineLayer(inputs, outputs, dtype=F64, **options)


def sequence(**options):
    return qa.AffineSequence(affine(), affine(), **options)


def unbalanced_sequence():
    """Its first matrix has one large entry, which balancing scales away."""
    model = sequence(balance=True)
    model[0].weight.data[0, 1] = 5
    return model


KINDS = {
    "dense": Kind(affine, (1, 0, 0), options=(("diff_method", "transpose"),)),
    "diagonal": Kind(lambda: affine(encoding="diagonal"), (1, 0, 0)),
    "tiles": Kind(lambda: affine(3, 3), (1, 0, 0), options=(("tile", 2),)),
    "gathered tiles": Kind(
        lambda: affine(3, 3), (1, 0, 0), options=(("tile", 2), ("gather", True))
    ),
    "angles": Kind(
        lambda: affine(encoding="ansatz", depth=1),
        (1, 1, 1, 1, 1, 0),
        if_shared=(1, 2, 2, 2, 2, 0),
        options=(("diff_method", "parameter-shift"),),
    ),
    "feature map": Kind(
        lambda: affine(embedding=qml.AngleEmbedding),
        (2, 1, 0),
        if_shared=(3, 0, 0),
        options=(("diff_method", "parameter-shift"),),
    ),
    "sequence": Kind(sequence, (1, 1, 1, 1, 0)),
    "balanced sequence": Kind(unbalanced_sequence, (1, 1, 1, 1, 0)),
    "gated": Kind(lambda: qa.GatedLayer(2, 2, dtype=F64), (2, 1, 1, 1, 1)),
}


class Fault:
    """A fault that can be switched on. It halves every signed read-out.

    Where rows share runs, it halves the simulator's amplitudes. Where each row is a circuit of
    gates, it makes half of all shots uniformly random.
    """

    def __init__(self, monkeypatch):
        self.is_on = False
        kind = type(qml.device("lightning.qubit"))
        execute = kind.execute

        def faulty(device, tapes, *config):
            results = execute(device, tapes, *config)
            return list(map(self._spoiled, tapes, results)) if self.is_on else results

        monkeypatch.setattr(kind, "execute", faulty)

    @staticmethod
    def _spoiled(tape, result):
        if isinstance(tape.measurements[0], qml.measurements.StateMP):
            return result / 2
        return (result + 1 / len(result)) / 2


# The options of each way. A transform makes a simulator take a circuit of gates for each row.
WAYS = {
    "exact": {},
    "sampled": {"shots": 10**16},
    "gates": {"transforms": [qml.transforms.remove_barrier]},
}
# These scales are below 20, so an entry errs by less than 20/√shots = 2e-7 for each read-out.
TOLERANCE = 1e-5


def gradients(y, x, model):
    cotangent = torch.linspace(1, 2, y.numel(), dtype=F64).reshape(y.shape).to(y.dtype)
    return torch.autograd.grad(y, [x, *model.parameters()], cotangent)


def model_and_truth(name, way):
    """The model on the simulator, its input, and the closed form's output and gradients."""
    model = KINDS[name].make()
    x = doubles(2, 1 if name == "feature map" else model.in_features).requires_grad_()
    y = qa.set_backend(model, "emulator")(x)
    truth = y.detach(), gradients(y, x, model)
    qa.set_backend(model, "lightning.qubit", **WAYS[way], **dict(KINDS[name].options))
    return model, x, *truth


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", KINDS)
def test_a_fault_in_the_forward_pass_reaches_the_output(name, way, monkeypatch):
    (model, x, y, _), fault = model_and_truth(name, way), Fault(monkeypatch)
    assert y.norm() > 1000 * TOLERANCE
    assert_close(model(x), y, TOLERANCE)
    fault.is_on = True
    assert_close(model(x), y / 2, TOLERANCE)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", KINDS)
def test_a_fault_in_the_backward_pass_reaches_the_gradients(name, way, monkeypatch):
    (model, x, _, right), fault = model_and_truth(name, way), Fault(monkeypatch)
    assert min(grad.norm() for grad in right) > 1000 * TOLERANCE
    y, kind = model(x), KINDS[name]
    halvings = kind.read_outs if way == "gates" else kind.if_shared or kind.read_outs
    fault.is_on = True
    expected = [grad / 2**count for grad, count in zip(right, halvings, strict=True)]
    assert_close(gradients(y, x, model), expected, TOLERANCE)


@pytest.mark.parametrize("way", ["exact", "gates"])
@pytest.mark.parametrize("amplification", ["final", "fixed-point", "interleaved"])
def test_a_fault_reaches_an_amplified_output(amplification, way, monkeypatch):
    """A gate after the last round flips the data wire, which leaves the pilot's norms right."""
    model, x = sequence(amplification=amplification), doubles(1, 2)
    y = in_torch(model[1], in_torch(model[0], x))
    kind = type(qml.device("lightning.qubit"))
    execute = kind.execute

    def flipped(device, tapes, *config):
        tapes = [tape.copy(operations=[*tape.operations, qml.X(max(tape.wires))]) for tape in tapes]
        return execute(device, tapes, *config)

    monkeypatch.setattr(kind, "execute", flipped)
    assert_close(qa.set_backend(model, "lightning.qubit", **WAYS[way])(x), y.flip(1))


@pytest.mark.parametrize(
    ("backend", "method"), [("lightning.qubit", "adjoint"), ("default.qubit", "backprop")]
)
def test_a_fault_reaches_the_gradient_that_a_simulator_finds_itself(backend, method, monkeypatch):
    """Flipping the probe wire before it is measured changes the sign of the overlap."""
    layer, x = affine(encoding="ansatz", depth=1), doubles(3, 2)
    right = gradients(qa.set_backend(layer, "emulator")(x.requires_grad_()), x, layer)[1]
    y = qa.set_backend(layer, backend, diff_method=method)(x)
    kind = type(qml.device(backend))
    entry = "execute_and_compute_derivatives" if method == "adjoint" else "execute"
    run = getattr(kind, entry)

    def flipped(device, tapes, *config, **keywords):
        def faulty(tape):
            (measurement,) = tape.measurements
            operations = [*tape.operations, *map(qml.X, measurement.wires)]
            return tape.copy(operations=operations, trainable_params=tape.trainable_params)

        return run(device, list(map(faulty, tapes)), *config, **keywords)

    monkeypatch.setattr(kind, entry, flipped)
    assert right.norm() > 0.01
    assert_close(gradients(y, x, layer)[1], -right)
