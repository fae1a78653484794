"""Sequences of steps, through the template."""

import itertools
import math

import numpy as np
import pennylane as qml
import pytest
from helpers import (
    assert_close,
    cnots,
    contraction,
    decomposed,
    normal,
    optimal_scale,
    recursion,
    result,
    state,
    unit,
    unitary,
)
from scipy.sparse import csr_matrix

import qaffine_ml as qa


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 7, 8, 9, 16, 33])
@pytest.mark.parametrize("make", [contraction, unitary])
def test_optimal_sequences_within_their_qubits(rng, count, make):
    x, steps = normal(rng, 4), [(make(rng, 4), normal(rng, 4)) for _ in range(count)]
    op = qa.Affine(x, steps)
    log = math.ceil(math.log2(count + 1))
    assert len(op.ancilla_wires) <= (log + 1 if make is unitary else min(2 * count, 2 * log + 2))
    assert op.scale == pytest.approx(optimal_scale(x, steps))
    assert_close(result(op, 4), recursion(x, steps))


@pytest.mark.parametrize("count", [6, 7, 15, 31])
def test_the_counter_does_not_wrap_when_every_block_fails(count):
    """A rotation that flags the ancilla and back again would pass a counter that is too short."""
    steps = [(np.diag([1.0, 0.6]), None)] * count
    op = qa.Affine([1.0, 1.0], steps)
    assert result(op, 2) == pytest.approx([1, 0.6**count], rel=1e-9, abs=1e-15)


@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("biased", ["101010", "011111", "000000", "110000"])
def test_mixed_widths_and_missing_biases_whole_and_as_gates(rng, biased, complex_, weighting):
    widths = [3, 5, 2, 2, 1, 4, 3]
    x = normal(rng, 3, complex_=complex_)
    steps = [
        (normal(rng, m, n, complex_=complex_) / 2, normal(rng, m) if flag == "1" else None)
        for (n, m), flag in zip(itertools.pairwise(widths), biased, strict=True)
    ]
    op = qa.Affine(x, steps, weighting=weighting)
    assert_close(result(op, 3), recursion(x, steps))
    assert_close(op.scale * state(decomposed(op), op.wires)[:3], recursion(x, steps))


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("make", [contraction, unitary])
def test_hadamard_holds_every_sign_pattern(rng, count, make):
    x, steps = unit(rng, 4), [(make(rng, 4), unit(rng, 4)) for _ in range(count)]
    op = qa.Affine(x, steps, weighting="hadamard")
    assert op.scale == pytest.approx(2**count)
    assert len(op.ancilla_wires) <= (count + 1 if make is unitary else 2 * count)
    branches = state([op], op.wires).reshape(2**count, -1)[:, :4]
    for branch, signs in zip(branches, itertools.product([1, -1], repeat=count), strict=True):
        signed = [(a, sign * b) for (a, b), sign in zip(steps, signs, strict=True)]
        assert_close(op.scale * branch, recursion(x, signed))


@pytest.mark.parametrize(("count", "make"), [(100, contraction), (1000, unitary)])
def test_long_sequences(rng, count, make):
    x, steps = unit(rng, 4), [(make(rng, 4), unit(rng, 4)) for _ in range(count)]
    assert_close(result(qa.Affine(x, steps), 4), recursion(x, steps), 1e-8)


def test_cnots_grow_as_k_log_k(rng):
    def count(k):
        steps = [(contraction(rng, 4), unit(rng, 4)) for _ in range(k)]
        return cnots(decomposed(qa.Affine(unit(rng, 4), steps)))

    assert count(3) <= 90
    # Past the short registers, which have cheaper gates, the constant must stop growing.
    constants = [count(k) / (k * math.log2(k)) for k in (31, 63, 127)]
    assert max(constants) <= min(40, 1.2 * constants[0])


def test_operators_are_never_turned_into_matrices(rng, monkeypatch):
    hamiltonian = qml.dot([0.7, 0.4, 0.3], [qml.Z(1) @ qml.Z(2), qml.X(0), qml.Y(1)])
    operators = [qml.TrotterProduct(hamiltonian, 0.8, n=2, order=2), qml.QFT(range(3))]
    x = qml.AngleEmbedding([0.3, 1.1, 2.0], range(3))
    matrices = [qml.matrix(op, wire_order=range(3)) for op in (x, *operators)]
    biases = [normal(rng, 8), normal(rng, 8, complex_=True)]
    for kind in (qml.TrotterProduct, qml.QFT, qml.AngleEmbedding):
        monkeypatch.setattr(kind, "matrix", lambda *_, **__: pytest.fail("made a matrix"))

    op = qa.Affine(x, list(zip(operators, biases, strict=True)))
    expected = recursion(matrices[0][:, 0], list(zip(matrices[1:], biases, strict=True)))
    assert len(op.ancilla_wires) == 2
    assert_close(result(op, 8, "default.qubit"), expected)
    assert_close(op.scale * state(decomposed(op), op.wires)[:8], expected)


@pytest.mark.parametrize(
    ("x", "vector"),
    [
        (qml.BasisState([1, 0], [0, 1]), [0, 0, 1, 0]),
        (qml.BasisState([1, 0], [1, 0]), [0, 1, 0, 0]),
        (qml.StatePrep([0, -0.6, 0.8j, 0], [0, 1]), [0, -0.6, 0.8j, 0]),
        (qml.StatePrep(csr_matrix([[0, -0.6, 0.8, 0]]), [0, 1]), [0, -0.6, 0.8, 0]),
        (qml.StatePrep([0, -0.6, 0.8j, 0], [1, 0]), [0, 0.8j, -0.6, 0]),
        (qml.AmplitudeEmbedding([3, 4, 0, 0], ["a", "b"], normalize=True), [0.6, 0.8, 0, 0]),
    ],
)
def test_x_as_an_operator(rng, x, vector):
    a, b = normal(rng, 3, 4), normal(rng, 3)
    assert_close(result(qa.Affine(x, [(a, b)]), 3), a @ vector + b)


def test_an_operator_on_some_of_the_named_data_wires():
    op = qa.Affine([1.0, 2, 3, 4], [(qml.X("low"), [1.0, 0, 0, 0])], ["branch", "high", "low"])
    assert_close(result(op, 4), [3, 1, 4, 3])
    with pytest.raises(ValueError, match=r"wires \[0\], but the data has 2 qubits"):
        qa.Affine([1.0, 2, 3, 4], [(qml.X(0), None)])


@pytest.mark.parametrize("a", [2 * qml.H(0), qml.H(0) + qml.RY(0.2, 0), qml.BitFlip(0.1, 0)])
def test_an_operator_that_is_not_unitary_is_refused(a):
    with pytest.raises(ValueError, match="must be unitary"):
        result(qa.Affine([1.0, 0.0], [(a, None)]), 2)
