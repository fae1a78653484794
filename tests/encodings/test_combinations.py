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
    cnots,
    doubles,
    finite_differences,
    leaves,
    normal,
    recursion,
    result,
    state,
)

import qaffine_ml as qa
from qaffine_ml.encodings.base import block_of
from qaffine_ml.encodings.pauli import on_register
from qaffine_ml.synthesis.lowering import lower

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


def assert_encodes(encoding, matrix, rng):
    """The closed form, the adjoint, and both forms of the circuit: alone and under a control."""
    assert_close(encoding.matrix(), matrix)
    assert_close(encoding.adjoint().matrix(), matrix.conj().T)
    block, size = block_of(encoding), len(matrix)
    wires = list(range(1 + block.ancillas + block.qubits))
    start = np.zeros((2, 2 ** (len(wires) - 1)), complex)
    start[0, :size], start[1] = normal(rng, size, complex_=True), normal(rng, start.shape[1])
    start /= np.linalg.norm(start)
    for form in (block.gates, block.matrices):
        for control in (0, None):
            ops = form(wires[1 : -block.qubits], wires[-block.qubits :], control)
            end = state([qml.StatePrep(start.ravel(), wires), *ops], wires).reshape(2, -1)
            good = float(encoding.alpha) * end[0, : 2**block.qubits]
            assert_close(good, np.pad(matrix @ start[0, :size], (0, len(good) - size)))
            if control is not None:
                assert_close(end[1], start[1])


@pytest.mark.parametrize(("count", "complex_"), [(1, False), (1, True), (3, False), (9, True)])
def test_pauli_sums(rng, count, complex_):
    strings = ["".join(rng.choice(list("IXYZ"), 3)) for _ in range(count)]
    words = [qml.prod(*(getattr(qml, c)(w) for w, c in enumerate(s))) for s in strings]
    coefficients = -normal(rng, count, complex_=complex_)
    hamiltonian = qml.Hamiltonian(coefficients, words)
    encoding = qa.PauliEncoding(hamiltonian)
    assert float(encoding.alpha) == pytest.approx(abs(coefficients).sum())
    assert encoding.ancillas == max(1, np.ceil(np.log2(count)))
    assert_encodes(encoding, qml.matrix(hamiltonian, range(3)), rng)


def test_a_wire_that_few_of_many_terms_touch(rng):
    words = [qml.Z(0)] * 15 + [qml.X(0) @ qml.Y(1), qml.Z(1)]
    hamiltonian = qml.Hamiltonian(normal(rng, 17), words)
    assert_encodes(qa.PauliEncoding(hamiltonian), qml.matrix(hamiltonian, range(2)), rng)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("size", "offsets"),
    [(1, [0, 1]), (2, [1]), (5, [-1, 0, 1]), (7, [-6, 3, 3, 9, -7]), (8, [-8, -3, 0, 7])],
)
def test_bands(rng, size, offsets, periodic):
    coefficients = normal(rng, len(offsets), complex_=size == 7)
    encoding = qa.BandedEncoding(coefficients, offsets, size, periodic=periodic)
    assert float(encoding.alpha) == pytest.approx(abs(coefficients).sum())
    terms = [band(offset, size, periodic) for offset in offsets]
    assert_encodes(encoding, np.tensordot(coefficients, terms, 1), rng)


def test_a_simulator_takes_hundreds_of_bands(rng):
    coefficients, x = normal(rng, 300), torch.eye(2, dtype=F64)[:1]
    encoding = qa.BandedEncoding(coefficients, range(300), 2, periodic=True)
    y = qa.AffineLayer(2, 2, False, encoding=encoding, dtype=F64)(x)
    assert_close(y[0], np.array([coefficients[0::2].sum(), coefficients[1::2].sum()]))


@pytest.mark.parametrize(("periodic", "mode"), [(False, "zeros"), (True, "circular")])
def test_a_banded_layer_is_conv1d(periodic, mode):
    conv = torch.nn.Conv1d(1, 1, 5, padding=2, padding_mode=mode, bias=False, dtype=F64)
    encoding = qa.BandedEncoding(conv.weight[0, 0], range(-2, 3), 11, periodic=periodic)
    layer, x = qa.AffineLayer(11, 11, False, encoding=encoding, dtype=F64), doubles(3, 11)
    kernel = conv.weight.detach()[0, 0].requires_grad_()
    x.requires_grad_()
    expected = torch.func.functional_call(conv, {"weight": kernel[None, None]}, x[:, None])[:, 0]
    assert_same_function(layer(x), expected, [x, layer.coefficients], [x, kernel])


@pytest.mark.parametrize(
    ("hamiltonian", "coefficients"),
    [
        (qml.dot([2.0, 0.0, 1.0, -3.0], [qml.X(0), qml.Y(1), qml.X(0), qml.I(1)]), [2, 0, 1, -3]),
        (qml.Hamiltonian([0.0, 1.0, 1.0], [qml.Z(1), qml.Z(0), qml.Z(0)]), [0, 1, 1]),
        (2 * (qml.X(0) - 3 * qml.Z(1)) @ qml.Y(0), [2j, -6]),
        ((qml.X(1) @ qml.X(0) + 0.5 * qml.Z(0)).pauli_rep, [1, 0.5]),
        (qml.Y(1) @ qml.I(0), [1]),
    ],
)
def test_the_terms_keep_their_order_their_zeros_and_their_repeats(hamiltonian, coefficients):
    encoding = qa.PauliEncoding(hamiltonian)
    assert list(encoding.parameters) == ["coefficients"]
    assert_close(encoding.parameters["coefficients"], np.array(coefficients))
    assert_close(encoding.matrix(), qml.matrix(hamiltonian, [0, 1]))


def test_wire_labels():
    hamiltonian = qml.X("b") @ qml.Z(7) + 0.5 * qml.Y("a") @ qml.X(np.int64(2))
    encoding = qa.PauliEncoding(hamiltonian)
    assert_close(encoding.matrix(), qml.matrix(hamiltonian, [2, 7, "b", "a"]))
    register = ["a", "idle", 7, 2, "b"]
    assert_close(on_register(encoding, register).matrix(), qml.matrix(hamiltonian, register))
    with pytest.raises(ValueError, match=r"acts on \['b'\]"):
        on_register(encoding, register[:-1])


def test_a_coefficient_that_qml_dot_has_dropped_is_warned_of():
    with pytest.warns(UserWarning, match="qml.dot drops"):
        qa.PauliEncoding(qml.dot(*leaves([1.0, -0.3, 0.2]), WORDS))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: qa.PauliEncoding(np.eye(2)), TypeError, "got ndarray.*pauli_decompose"),
        (lambda: qa.PauliEncoding(qml.X(0) + qml.QFT([0, 1])), TypeError, "got QFT"),
        (lambda: qa.PauliEncoding(qml.Hamiltonian([], [])), ValueError, "at least one term"),
        (lambda: qa.PauliEncoding(qml.s_prod([1, 2], qml.X(0))), ValueError, "one number"),
        (lambda: qa.BandedEncoding([1, 2], [0], 4), ValueError, "offsets must be 2 integers"),
        (lambda: qa.BandedEncoding([1], [0.5], 4), TypeError, "offsets must be 1 integers"),
        (lambda: qa.BandedEncoding([1], 0, 4), TypeError, "offsets"),
        (lambda: qa.BandedEncoding([], [], 4), ValueError, "coefficients must be a vector"),
        (lambda: qa.BandedEncoding([1], [0], 0), ValueError, "size"),
        (lambda: qa.BandedEncoding([1], [0], 4, periodic="no"), TypeError, "periodic"),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()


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


def test_thirty_qubits_take_few_gates():
    periodic = qa.BandedEncoding([0.25, 0.5, 0.25], [-1, 0, 1], 2**30, periodic=True)
    op = qa.Affine(qml.BasisState([1] * 30, range(30)), [(periodic, None)])
    # Two Fourier transforms, and a multiplexer over two wires on each data wire.
    assert cnots(lower(op.decomposition())) <= 2 * 30 * 29 + 4 * 30 + 10
