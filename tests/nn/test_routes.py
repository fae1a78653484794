"""On every route that has a device, a faulty device makes the output wrong."""

import inspect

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
