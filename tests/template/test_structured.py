"""b as a circuit, a sum of Paulis as A, and templates too wide to write down."""

import tracemalloc

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import (
    ROTATIONS_AND_CNOTS,
    assert_close,
    assert_same_function,
    decomposed,
    finite_differences,
    leaves,
    normal,
    recursion,
    result,
    state,
)
from torch.utils._python_dispatch import TorchDispatchMode

import qaffine_ml as qa


def preparation(angles):
    return qml.prod(qml.CNOT([0, 1]), qml.RY(angles[0], 0), qml.RX(angles[1], 1))


def column(operator):
    return qml.matrix(operator, wire_order=[0, 1])[:, 0]


def amplitudes(op, size):
    device = qml.device("default.qubit", wires=op.wires)
    return op.scale * qml.QNode(lambda: qml.apply(op) and qml.state(), device)()[:size]


@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize("pattern", ["c", "cv", "vnc", "ccc", "cvccvc"])
def test_circuits_among_vectors_as_biases(rng, pattern, weighting):
    """Each letter is the b of a step: a circuit, a vector or none."""
    x, steps, plain = normal(rng, 4), [], []
    for kind, factor in zip(pattern, [-0.4, 0.3j, 2.0, 0.0, 1.0, 0.5 - 1j], strict=False):
        a, vector, circuit = normal(rng, 4, 4) / 3, normal(rng, 4), preparation(normal(rng, 2))
        steps.append((a, {"c": factor * circuit, "v": vector, "n": None}[kind]))
        plain.append((a, {"c": factor * column(circuit), "v": vector, "n": None}[kind]))
    op = qa.Affine(x, steps, weighting=weighting)
    assert_close(result(op, 4), recursion(x, plain))
    assert op.scale == pytest.approx(qa.Affine(x, plain, weighting=weighting).scale)


@pytest.mark.parametrize(
    ("b", "vector"),
    [
        (lambda: qml.X(1), [0, 1, 0, 0]),
        (lambda: 0.5 * qml.X(0) @ qml.H(1) * -(8**0.5), [0, 0, -1, -1]),
        (lambda: 3 * qml.BasisState([1, 0], [1, 0]), [0, 3, 0, 0]),
        (lambda: -2j * qml.StatePrep([0.6, 0.8], [0]), [-1.2j, 0, -1.6j, 0]),
        (lambda: 2 * qml.GlobalPhase(np.pi / 2), [-2j, 0, 0, 0]),
    ],
)
def test_ways_to_write_a_source_in_a_queue_and_as_gates(b, vector):
    with qml.queuing.AnnotatedQueue() as queue:
        op = qa.Affine(-2 * qml.BasisState([1, 1], [0, 1]), [(np.diag([1, 2, 3, 4]), b())])
    assert queue.queue == [op]
    expected = np.array([0, 0, 0, -8]) + vector
    assert_close(op.scale * state(decomposed(op), op.wires)[:4], expected)


def test_circuits_on_vectors_of_two_sizes(rng):
    a = normal(rng, 4, 2)
    op = qa.Affine(qml.X(0), [(a, qml.BasisState([1, 0], [0, 1])), (a.T, 0.5 * qml.X(0))])
    assert_close(result(op, 2), a.T @ (a[:, 1] + [0, 0, 1, 0]) + [0, 0.5])


@pytest.mark.parametrize("amplification", ["final", "interleaved"])
def test_a_source_is_amplified(rng, amplification):
    x, a, b = normal(rng, 4), normal(rng, 4, 4), -0.7 * preparation([0.4, 1.0])
    y = a @ x + column(b)
    amplitude = np.linalg.norm(y) / qa.Affine(x, [(a, b)]).scale
    op = qa.Affine(x, [(a, b)], amplification=amplification, amplitude=amplitude)
    assert_close(result(op, 4), y)
    assert op.scale == pytest.approx(np.linalg.norm(y))


@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize("factor", [0.3, -1.0, 0.0, 0.2 - 0.5j, 0j])
def test_gradients_in_the_factor_and_the_angles(rng, factor, weighting):
    factor, angles, a = inputs = leaves(factor, [0.7, 0.0], normal(rng, 4, 4))
    x, b = torch.tensor(normal(rng, 4)), factor * preparation(angles)
    op = qa.Affine(x, [(a, b)] * 2, weighting=weighting)
    cos, sin = (angles / 2).cos(), (angles / 2).sin()
    first, second = torch.stack([cos[0], sin[0]]), torch.stack([cos[1] + 0j, -1j * sin[1]])
    prepared = torch.outer(first, second).reshape(4)[[0, 1, 3, 2]]
    expected = recursion(x + 0j, [(a + 0j, factor * prepared)] * 2)
    assert_same_function(amplitudes(op, 4), expected, inputs, tolerance=1e-7)


@pytest.mark.parametrize("method", ["adjoint", "parameter-shift"])
def test_gradients_of_a_source_and_a_pauli_sum_on_lightning(method):
    factor, angles, weights = inputs = leaves(-0.4 + 0.2j, [0.7, 0.0], [1.0, -0.3])

    def circuit():
        hamiltonian = qml.Hamiltonian(weights, [qml.X(0), qml.Z(0) @ qml.Y(1)])
        qa.Affine(qml.H(0), [(hamiltonian, factor * preparation(angles))])
        return qml.expval(qml.X(0) @ qml.Y(3) + qml.Z(2) + qml.X(1))

    actual = qml.QNode(circuit, qml.device("lightning.qubit", wires=4), diff_method=method)()
    reference = qml.QNode(circuit, qml.device("default.qubit", wires=4))
    assert_close(torch.autograd.grad(actual, inputs), finite_differences(reference, inputs), 1e-6)


def test_a_factor_under_autograd():
    def loss(factor, scaled):
        op = qa.Affine([1.0, 2.0], [(np.eye(2), scaled(factor, qml.RY(1.0, 0)))])
        return qml.math.real(amplitudes(op, 2)[1])

    factor = qml.numpy.array(-0.3)
    assert_close(qml.grad(loss)(factor, qml.s_prod), np.sin(0.5))
    with pytest.raises(TypeError, match=r"qml\.s_prod"):
        qml.grad(loss)(factor, lambda factor, operator: factor * operator)


@pytest.mark.parametrize(
    ("b", "message"),
    [
        (qml.X(0) @ qml.X(1), r"4 entries, but A has shape \(3, 3\)"),
        (qml.X(0), "data has 2 qubits"),
        (np.nan * qml.X(0) @ qml.X(1), "must be finite"),
        (qml.s_prod(np.ones(2), qml.CNOT([0, 1])), "one number"),
    ],
)
def test_a_source_that_does_not_fit(b, message):
    with pytest.raises(ValueError, match=message):
        qa.Affine(np.ones(3), [(np.eye(3), b)])


@pytest.mark.parametrize(
    ("a", "ancillas"),
    [
        (qml.Hamiltonian([0.5, -1.0, 2j], [qml.Z(1) @ qml.X(0), qml.Y(1), qml.I(0)]), 2),
        (qml.X(1) + qml.Z(1), 1),
        (0.5 * qml.Y(0) @ qml.X(1), 1),
        ((qml.X(1) - 2 * qml.Z(0)).pauli_rep, 1),
        (0.6 * qml.X(0) + 0.8 * qml.Z(0), 0),
        (qml.X(1) @ qml.Z(0), 0),
    ],
)
def test_a_sum_of_paulis_as_a(a, ancillas):
    x = qml.StatePrep([0.1, 0.7, -0.5, 0.5], [0, 1])
    op = qa.Affine(x, [(a, None)])
    assert len(op.ancilla_wires) == ancillas
    assert_close(result(op, 4), qml.matrix(a, wire_order=[0, 1]) @ x.data[0])


@pytest.mark.parametrize("weights", [[0.6, 0.8], [0.6, 0.7]])
def test_a_sum_of_paulis_stays_on_the_wires_it_names(weights):
    a, x = qml.Hamiltonian(weights, [qml.X("p"), qml.Z("p")]), np.arange(4.0)
    op = qa.Affine(x, [(a, None)], ["a", "q", "p"])
    assert_close(result(op, 4), qml.matrix(a, wire_order=["q", "p"]) @ x)


class Largest(TorchDispatchMode):
    """The most entries of any tensor that is made."""

    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        made = function(*args, **(kwargs or {}))
        self.entries = max(self.entries, made.numel() if torch.is_tensor(made) else 0)
        return made


def heat(qubits, stencil=(0.2, 0.6, 0.2), strength=0.1):
    wires = range(qubits)
    band = qa.BandedEncoding(stencil, [-1, 0, 1], 2**qubits, periodic=True)
    source = strength * qml.AngleEmbedding(np.linspace(0.1, 1, qubits), wires, rotation="Y")
    return qa.Affine(qml.BasisState(np.arange(qubits) % 2, wires), [(band, source)] * 3)


def test_three_steps_of_a_stencil_on_30_qubits():
    op = heat(30)
    cost = qa.resources(op)
    assert len(op.data_wires) == 30
    assert op.scale == pytest.approx(1.3)
    assert cost.cnots <= 15_000
    assert str(cost).endswith("–")


@pytest.mark.parametrize("kind", ["band", "paulis"])
def test_nothing_of_size_n(kind):
    """On 22 qubits a vector would fit in memory, so only its size gives it away."""
    qubits = 22

    def make():
        if kind == "band":
            band = qa.BandedEncoding([1.0, -2.0], [0, 1], 2**qubits, periodic=True)
            return qa.Affine(qml.BasisState([1] * qubits, range(qubits)), [(band, qml.H(3))])
        weights, strength = leaves([1.0, 0.0], 0.0)
        words = [qml.prod(*map(qml.Z, range(qubits))), qml.X(0)]
        source = strength * qml.StatePrep([0.6, 0.8], [2])
        return qa.Affine(qml.H(0), [(qml.Hamiltonian(weights, words), source)])

    circuit = qml.QNode(lambda: make() and qml.expval(qml.Z(0)), qml.device("default.qubit"))
    lowered = qml.transforms.decompose(circuit, gate_set=ROTATIONS_AND_CNOTS | {"GlobalPhase"})
    with Largest() as largest:
        tracemalloc.start()
        op = make()
        op.decomposition()
        assert "data 21" in qa.draw(op)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert "Affine" in qml.draw(circuit)()
        counted = qa.resources(op).cnots
        specified = qml.specs(lowered)().resources.gate_types["CNOT"]
        exported = qml.to_openqasm(lowered)().count("\ncx ")
    assert 0 < counted <= specified == exported
    assert largest.entries < 2**16
    assert peak < 4 * 2**qubits
