"""Neither the type of a wire label nor the container of an array changes a result."""

import os
from fractions import Fraction

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import scipy.sparse
import torch
from helpers import assert_close, leaves, normal, result, unitary

import qaffine_ml as qa

CASES = int(os.environ.get("QAFFINE_CASES", "60"))
FIRST = int(os.environ.get("QAFFINE_FIRST_CASE", "0"))

LABELS = [
    list,
    np.array,
    lambda labels: [np.uint8(label) for label in labels],
    lambda labels: [float(label) for label in labels],
    lambda labels: qml.numpy.array(labels, requires_grad=False),
    lambda labels: [qml.numpy.array(label, requires_grad=False) for label in labels],
]
CONTAINERS = [
    np.ndarray.tolist,
    np.asfortranarray,
    lambda array: array[::-1].copy()[::-1],
    lambda array: array.astype(object),
    lambda array: np.frompyfunc(Fraction, 1, 1)(array) if np.isrealobj(array) else array,
    lambda array: (pd.Series if array.ndim == 1 else pd.DataFrame)(array),
    scipy.sparse.coo_array,
    lambda array: scipy.sparse.csr_matrix(array) if array.ndim == 2 else array,
    torch.tensor,
    lambda array: torch.tensor(array).to_sparse(),
    lambda array: torch.tensor(array).to_sparse().requires_grad_(),
    lambda array: qml.numpy.array(array, requires_grad=False),
]


def pick(rng, options):
    return options[rng.integers(len(options))]


def inputs_case(rng):
    x, a, b = (normal(rng, *s, complex_=rng.random() < 0.3) for s in [(4,), (4, 4), (4,)])
    a, b = (values * (rng.random(values.shape) < 0.7) for values in (a, b))
    order = rng.permutation(12)[:2].tolist()
    retyped, angle = pick(rng, LABELS), rng.normal()

    def operators(wires):
        first, second = qml.wires.Wires(wires)
        return (
            qml.CRY(angle, wires),
            qml.X(first) + 2 * qml.Z(second),
            qml.BasisState([1, 0], wires),
        )

    *unitaries, source = operators(order)
    turn, paulis = (qml.matrix(operator, wire_order=sorted(order)) for operator in unitaries)
    source = source.state_vector(sorted(order)).ravel()
    expected = paulis @ turn @ (a @ x + b) + 0.5 * source

    x, a, b = (pick(rng, CONTAINERS)(values) for values in (x, a, b))
    turn, paulis, source = operators(retyped(order))
    steps = [(a, b), (turn, None), (paulis, 0.5 * source)]
    wires = pick(rng, [None, *[[*range(12, 16), *sorted(order)]] * 2])
    op = qa.Affine(x, steps, wires and pick(rng, [*LABELS, torch.tensor])(wires))
    with torch.no_grad():
        device = qml.device("default.qubit", wires=wires or op.wires)
        state = qml.QNode(lambda: qml.apply(op) and qml.state(), device)()
        assert_close(float(op.scale) * np.asarray(state[:4]), expected)


def test_labels_and_containers_change_nothing():
    for case in range(FIRST, FIRST + CASES):
        try:
            inputs_case(np.random.default_rng(case))
        except Exception as error:
            raise AssertionError(f"QAFFINE_FIRST_CASE={case} fails.") from error


@pytest.mark.parametrize("retyped", [*LABELS, torch.tensor])
def test_whole_numbers_of_any_type_are_taken_in_ascending_order(retyped):
    op = qa.Affine([1, 2, 3, 4], [(qml.CNOT(retyped([1, 0])), None)])
    assert_close(result(op, 4), [1, 4, 3, 2])


def test_a_sparse_tensor_gets_its_gradient():
    (dense,) = leaves([[1.0, 0.0], [0.0, 2.0]])
    op = qa.Affine([3.0, 4.0], [(dense.to_sparse(), None)])
    state = qml.QNode(lambda: qml.apply(op) and qml.state(), qml.device("default.qubit"))()
    (op.scale * state[:2].real.sum()).backward()
    assert_close(dense.grad.diagonal(), np.array([3, 4]))


def test_sparse_operators(rng):
    matrix, x = unitary(rng, 4), np.array([0.6, 0, 0, -0.8])
    preparation = qml.StatePrep(scipy.sparse.csr_matrix(x), [0, 1])
    a = qml.QubitUnitary(scipy.sparse.csr_matrix(matrix), [0, 1])
    assert_close(result(qa.Affine(preparation, [(a, 2 * preparation)]), 4), matrix @ x + 2 * x)


def test_the_evolution_of_commuting_terms_on_four_qubits(rng):
    def evolution(time, weight):
        words = [qml.Z(0) @ qml.Z(1), qml.X(2) @ qml.Y(3), qml.I(0)]
        return qml.evolve(qml.Hamiltonian([weight, -0.4, 0.3], words), time)

    x, (time, weight) = normal(rng, 16), leaves(0.7, 1.0)
    op = qa.Affine(x, [(evolution(time, weight), None)])
    state = qml.QNode(lambda: qml.apply(op) and qml.state(), qml.device("default.qubit"))()

    def expected(time, weight):
        return qml.matrix(evolution(time, weight), wire_order=range(4)) @ x

    assert_close(op.scale * state, expected(0.7, 1.0))
    assert_close(result(qa.Affine(x, [(evolution(0.7, 1.0), None)]), 16), expected(0.7, 1.0))
    slopes = [
        (expected(0.7 + t, 1 + w) - expected(0.7 - t, 1 - w))[5].real / 2e-6
        for t, w in 1e-6 * np.eye(2)
    ]
    assert_close(torch.autograd.grad(op.scale * state[5].real, [time, weight]), slopes, 1e-7)


@pytest.mark.parametrize(("qubits", "time"), [(4, 0.3), (2, *leaves(0.3))])
def test_any_other_evolution_names_the_trotter_product(qubits, time):
    hamiltonian = qml.X(0) + qml.prod(*map(qml.Z, range(qubits)))
    with pytest.raises(ValueError, match=r"qml\.TrotterProduct"):
        qa.Affine(np.ones(2**qubits), [(qml.evolve(hamiltonian, time), None)]).decomposition()
