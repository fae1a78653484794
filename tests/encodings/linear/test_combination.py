"""Pauli sums and bands: the two linear combinations of unitaries."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import (
    assert_close,
    assert_same_function,
    doubles,
    finite_differences,
    leaves,
    normal,
    recursion,
    result,
)

import qaffine_ml as qa

F64 = torch.float64
WORDS = [qml.X(0) @ qml.Z(1), qml.Y(1), qml.Z(0)]
OFFSETS = [-1, 0, 2]
# A general point; a zero; one term alone; that term with the other sign; nothing; next to nothing.
POINTS = [[0.5, -0.3, 0.9], [0.5, 0, -0.5], [0, 1, 0], [0, -1, 0], [0, 0, 0], [1e-12, -1e-17, 0]]


def band(offset, size, periodic):
    return np.roll(np.eye(size), offset, 1) if periodic else np.eye(size, k=offset)


def pauli_sum(coefficients):
    return qa.PauliEncoding(qml.Hamiltonian(coefficients, WORDS))


def stencil(coefficients):
    return qa.BandedEncoding(coefficients, OFFSETS, 3)


TERMS = {
    pauli_sum: torch.tensor(np.array([qml.matrix(word, [0, 1]) for word in WORDS])),
    stencil: torch.tensor(np.array([band(offset, 3, False) for offset in OFFSETS])),
}
both = pytest.mark.parametrize("make", TERMS)


def spelled_out(make, coefficients):
    return (coefficients[:, None, None] * TERMS[make]).sum(0)


def layer_and_reference(make, coefficients, **options):
    size, dtype = TERMS[make].shape[-1], torch.as_tensor(coefficients).dtype
    layer = qa.AffineLayer(size, size, encoding=make(coefficients), dtype=dtype, **options)

    def reference(x):
        matrix = spelled_out(make, layer.coefficients)
        return x.to(matrix.dtype) @ matrix.T + layer.bias

    return layer, reference, torch.randn(2, size, dtype=dtype, requires_grad=True)


@both
@pytest.mark.parametrize(
    ("backend", "method"),
    [
        ("lightning.qubit", "best"),
        ("lightning.qubit", "parameter-shift"),
        ("lightning.qubit", "adjoint"),
        ("default.qubit", "backprop"),
        ("emulator", "best"),
    ],
)
@pytest.mark.parametrize("point", [[0.0, -1.0, 0.0], [0.0, 0.0, 0.0], [0.3j, 0, -1 + 1j]])
def test_layer_gradients(make, point, backend, method):
    layer, reference, x = layer_and_reference(
        make, np.array(point), backend=backend, diff_method=method
    )
    assert_same_function(layer(x), reference(x), [x, *layer.parameters()])


@both
@pytest.mark.parametrize("method", ["best", "parameter-shift"])
def test_layer_gradients_from_shots(make, method):
    shots = 200_000
    layer, reference, x = layer_and_reference(
        make, np.array([0.6, 0.0, -0.4]), shots=shots, seed=0, diff_method=method
    )
    x = x.detach()[:1] / x.detach()[:1].norm()
    # All norms are about 1, and an overlap is scaled up by at most 2 · 3 for its three terms.
    with torch.no_grad():
        assert_close(layer(x), reference(x), 5 * 6 / shots**0.5)
    grads = [torch.autograd.grad(f(x)[0, 0].real, layer.coefficients) for f in (layer, reference)]
    assert_close(*grads, 5 * 6 / shots**0.5)


@both
def test_a_gate_device_gives_the_output_and_the_gradient_in_x(make):
    shots, device = 100_000, Hardware()
    layer, reference, x = layer_and_reference(
        make, np.array([0.6, 0.0, -0.4]), backend=device, shots=shots
    )
    x = (x.detach()[0] / x.detach()[0].norm()).requires_grad_()
    ours, expected = layer(x), reference(x)
    # λ is at most 2, and a complex output spends half of the shots on each part.
    assert_close(ours, expected, 5 * 3 / shots**0.5)
    grads = [torch.autograd.grad(y[0].real, x) for y in (ours, expected)]
    assert_close(*grads, 5 * 3 / shots**0.5)
    assert len(device.batches) == 2


@both
def test_tiles_are_refused_by_name(make):
    encoding = make([1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match=f"only a dense matrix.*{type(encoding).__name__}"):
        qa.AffineLayer(*encoding.shape, encoding=encoding, tile=2)


@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
def test_a_sequence_with_tied_steps(weighting):
    band_layer = qa.AffineLayer(3, 3, encoding=stencil([0.2, 0.0, -0.5]), dtype=F64)
    real_sum = qa.PauliEncoding(0.3 * qml.Y(0) @ qml.Y(1) - 0.8 * qml.X(1))
    last = qa.AffineLayer(4, 4, encoding=real_sum, dtype=F64)
    layers = [band_layer, band_layer, qa.AffineLayer(3, 4, dtype=F64), last]
    sequence, x = qa.AffineSequence(*layers, weighting=weighting), doubles(3).requires_grad_()
    expected = recursion(x, [(layer.block_encoding().matrix(), layer.bias) for layer in layers])
    assert_same_function(sequence(x), expected, [x, *sequence.parameters()])
    for twin in (copy.deepcopy(sequence), pickle.loads(pickle.dumps(sequence))):
        assert_close(twin(x), expected)


def measured(op, measurement, device="default.qubit", method="backprop"):
    @qml.qnode(qml.device(device, wires=op.wires), diff_method=method)
    def circuit():
        qml.apply(op)
        return qml.apply(measurement)

    return circuit()


@both
@pytest.mark.parametrize("point", POINTS)
@pytest.mark.parametrize(
    ("phase", "weighting", "biased"),
    [(1.0, "optimal", True), (np.exp(0.7j), "hadamard", True), (1j, "optimal", False)],
)
def test_the_template_has_the_gradient_of_ax_plus_b(make, point, phase, weighting, biased):
    (c,), size = leaves(phase * np.array(point)), TERMS[make].shape[-1]
    x, b = doubles(size), doubles(size) * biased
    op = qa.Affine(x, [(make(c), b if biased else None)], weighting=weighting)
    y = op.scale * measured(op, qml.state())[:size]
    assert_same_function(y, spelled_out(make, c).to(y) @ x.to(y) + b, [c], tolerance=1e-7)


@both
@pytest.mark.parametrize("point", POINTS[:2])
def test_coefficients_from_pennylane_numpy(make, point):
    size = TERMS[make].shape[-1]
    x = np.arange(1.0, size + 1)

    def loss(c):
        op = qa.Affine(x, [(make(c), x)])
        return qml.math.real(op.scale * measured(op, qml.state())[0])

    actual = qml.grad(loss)(qml.numpy.array(point, dtype=float))
    assert_close(actual, (TERMS[make].numpy() @ x)[:, 0].real, 1e-7)


def failed_branches(make, c, weighting="optimal", **options):
    x = np.arange(1.0, TERMS[make].shape[-1] + 1)
    op = qa.Affine(x, [(make(c), x[::-1])], weighting=weighting)
    observable = qml.Z(op.wires[-1]) + qml.X(1) @ qml.X(op.wires[-2]) + qml.Z(2)
    return measured(op, qml.expval(observable), **options)


@pytest.mark.parametrize(
    ("make", "phase", "weighting", "device", "method"),
    [
        (pauli_sum, 1.0, "hadamard", "default.qubit", "backprop"),
        (stencil, 1.0, "optimal", "lightning.qubit", "parameter-shift"),
        (pauli_sum, 0.6 + 0.8j, "optimal", "lightning.qubit", "adjoint"),
    ],
)
def test_other_measurements_are_right_at_a_general_point(make, phase, weighting, device, method):
    inputs = leaves(phase * np.array([0.2, -0.3, 0.1]))
    loss = failed_branches(make, *inputs, weighting, device=device, method=method)
    expected = finite_differences(lambda: failed_branches(make, *inputs, weighting), inputs)
    assert_close(torch.autograd.grad(loss, inputs), expected, 1e-6)


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "adjoint"])
@pytest.mark.parametrize("point", POINTS[1:5:3])
def test_other_measurements_are_refused_at_a_zero(point, method):
    (c,) = leaves(np.array(point, float))
    loss = failed_branches(pauli_sum, c, method=method)
    with pytest.raises(NotImplementedError, match=r"not defined.*PauliEncoding.*zero"):
        loss.backward()


def test_amplification(rng):
    x, b, c = normal(rng, 3), normal(rng, 3), torch.tensor(POINTS[1], dtype=F64)
    op = qa.Affine(x, [(stencil(c), b)], amplification="final")
    assert_close(result(op, 3), spelled_out(stencil, c).numpy() @ x + b)
