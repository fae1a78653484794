"""A new encoding is one file. The toy here is registered nowhere, and everything takes it."""

import numpy as np
import pennylane as qml
import pytest
import torch
from custom_encodings import Combination
from fake_devices import Hardware
from helpers import assert_close, assert_same_function, doubles, leaves

import qaffine_ml as qa


class Wave(qa.Encoding):
    """A = diag(cos ωj)."""

    def __init__(self, size, omega):
        super().__init__((size, size), ancillas=1, omega=omega)

    def gates(self, ancilla_wires, data_wires):
        for place, wire in enumerate(reversed(data_wires)):
            qml.CRY(2 * self.parameters["omega"] * 2**place, [wire, ancilla_wires[0]])


def wave(size, omega):
    return torch.cos(omega * torch.arange(size, dtype=torch.float64))


def layer_of(size, **options):
    return qa.AffineLayer(size, size, encoding=Wave(size, 0.7), dtype=torch.float64, **options)


def state_by_backprop(op):
    tape = qml.tape.QuantumScript([op], [qml.state()])
    device = qml.device("default.qubit", wires=op.wires)
    return op.scale * qml.execute([tape], device, "backprop")[0].real


def test_in_the_template():
    x, b, (omega,) = doubles(8), doubles(8), leaves(0.7)
    y = state_by_backprop(qa.Affine(x, [(Wave(8, omega), b)]))[:8]
    assert_same_function(y, wave(8, omega) * x + b, [omega])


@pytest.mark.parametrize("backend", ["lightning.qubit", "default.qubit", "emulator"])
def test_in_a_layer_of_any_size(backend):
    layer, x = layer_of(5, backend=backend), doubles(3, 5).requires_grad_()
    expected = wave(5, layer.omega) * x + layer.bias
    assert_same_function(layer(x), expected, [x, *layer.parameters()])
    assert list(layer.state_dict()) == ["omega", "bias", "encoding_structure"]


def test_in_an_amplified_sequence():
    layer, x = layer_of(4), doubles(4)
    expected = wave(4, layer.omega) * (wave(4, layer.omega) * x + layer.bias) + layer.bias
    sequence = qa.AffineSequence(layer, layer, amplification="final")
    assert_same_function(sequence(x), expected, list(layer.parameters()))


def test_from_the_shots_of_a_gate_device():
    shots = 100_000
    layer, x = layer_of(4, bias=False, backend=Hardware(), shots=shots), torch.ones(4).double() / 2
    y, expected = layer(x), wave(4, layer.omega) * x
    assert_close(y, expected, 5 / shots**0.5)
    # An overlap of unit vectors has an error of 1/√shots, and the two angles are 2ω and 4ω.
    slopes = [torch.autograd.grad(output[3], layer.omega) for output in (y, expected)]
    assert_close(*slopes, 5 * 6 / shots**0.5)


def test_it_is_counted_without_a_vector():
    start = qml.BasisState(np.ones(30, int), range(30))
    assert qa.resources(qa.Affine(start, [(Wave(2**30, 0.7), None)])).cnots == 2 * 30


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_coefficient_of_one_keeps_its_gradient_through_qml_dot(backend, dtype):
    encoding = Combination([1.0, -0.3, 0.5, 1.0])
    layer = qa.AffineLayer(4, 4, False, encoding=encoding, backend=backend, dtype=dtype)
    x = torch.randn(4, dtype=dtype)
    matrix = Combination(layer.coefficients.double()).reference().to(dtype)
    assert_same_function(layer(x), matrix @ x, [layer.coefficients], None, 1e-5)


def test_and_in_the_template():
    x, (c,) = doubles(4), leaves([1.0, -0.3, 0.5, 0.2])
    y = state_by_backprop(qa.Affine(x, [(Combination(c), None)]))[:4]
    assert_same_function(y, Combination(c).reference() @ x, [c])


def test_an_angle_without_a_derivative_at_one_is_still_refused():
    class Damped(qa.Encoding):
        def gates(self, ancilla_wires, data_wires):
            qml.RY(2 * qml.math.arccos(self.parameters["factor"]), ancilla_wires)

    layer = qa.AffineLayer(2, 2, encoding=Damped((2, 2), ancillas=1, factor=1.0), shots=1000)
    with pytest.raises(FloatingPointError, match="no finite derivative"):
        layer(torch.ones(2)).sum().backward()
