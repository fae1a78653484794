import itertools

import numpy as np
import pennylane as qml
import pytest
from gate_checks import awkward, both_fields, cnots, generic, matrix_of, nudge
from scipy.linalg import block_diag, polar

from qaffine_ml.synthesis import two_qubit, unitaries
from qaffine_ml.synthesis.unitaries import cnot_bound, controlled_gates, unitary_gates


def assert_equals(gates, matrix):
    wires = list(range(len(matrix).bit_length() - 1))
    assert np.abs(matrix_of(gates, wires) - matrix).max() < 1e-11


def assert_exact_at_the_declared_cost(matrix):
    qubits = len(matrix).bit_length() - 1
    gates = unitary_gates(matrix, range(qubits))
    assert_equals(gates, matrix)
    real = np.isrealobj(matrix) and np.linalg.det(matrix) > 0
    assert len(cnots(gates)) == cnot_bound(qubits, real=real)


@both_fields
@pytest.mark.parametrize("qubits", range(1, 7))
def test_generic_matrices(qubits, real):
    assert_exact_at_the_declared_cost(generic(2**qubits, real, np.random.default_rng(qubits)))


def test_declared_costs():
    assert [cnot_bound(n, real=True) for n in range(6)] == [0, 0, 2, 15, 77, 341]
    assert [cnot_bound(n, real=False) for n in range(6)] == [0, 0, 3, 19, 95, 423]
    with pytest.raises(ValueError, match="qubits"):
        cnot_bound(-1, real=True)


@pytest.mark.parametrize("qubits", range(1, 5))
def test_reflections(qubits):
    matrix = generic(2**qubits, True, np.random.default_rng(qubits))
    matrix[0] *= -1
    assert_exact_at_the_declared_cost(matrix)
    assert_equals(
        controlled_gates(matrix, 0, range(1, qubits + 1)), block_diag(matrix, np.eye(2**qubits))
    )


@both_fields
@pytest.mark.parametrize("qubits", range(1, 5))
def test_near_the_identity(qubits, real):
    rng = np.random.default_rng(qubits)
    for exponent in range(3, 16):
        assert_exact_at_the_declared_cost(nudge(2**qubits, 10.0**-exponent, real, rng))


@both_fields
@pytest.mark.parametrize("distance", [0, 1e-12, 1e-8, 1e-4])
@pytest.mark.parametrize("qubits", range(1, 5))
def test_at_and_near_degenerate_matrices(qubits, distance, real):
    rng = np.random.default_rng(qubits)
    for matrix in awkward(qubits, real, rng):
        assert_exact_at_the_declared_cost(matrix @ nudge(2**qubits, distance, real, rng))


@pytest.mark.parametrize("dtype", [int, complex])
def test_every_two_qubit_permutation(dtype):
    for order in itertools.permutations(range(4)):
        assert_exact_at_the_declared_cost(np.eye(4, dtype=dtype)[list(order)])


@both_fields
def test_the_cnot_pattern_ignores_the_values(real):
    rng = np.random.default_rng(0)
    matrices = [generic(16, real, rng), nudge(16, 0, real, rng), nudge(16, 1e-6, real, rng)]
    assert len({tuple(cnots(unitary_gates(matrix, range(4)))) for matrix in matrices}) == 1


@pytest.mark.parametrize(("real", "costs"), [(True, [2, 6, 35, 163]), (False, [2, 9, 45, 205])])
def test_controlled_matrices_act_where_the_control_reads_zero(real, costs):
    rng = np.random.default_rng(0)
    for qubits, cost in enumerate(costs, start=1):
        size = 2**qubits
        for matrix in [generic(size, real, rng), nudge(size, 1e-7, real, rng)]:
            gates = controlled_gates(matrix, 0, range(1, qubits + 1))
            assert_equals(gates, block_diag(matrix, np.eye(size)))
            assert len(cnots(gates)) == cost


@both_fields
@pytest.mark.parametrize("qubits", range(1, 4))
def test_controlled_degenerate_matrices(qubits, real):
    for matrix in awkward(qubits, real, np.random.default_rng(qubits)):
        gates = controlled_gates(matrix, 0, range(1, qubits + 1))
        assert_equals(gates, block_diag(matrix, np.eye(2**qubits)))


@both_fields
def test_pennylane_agrees_on_any_wire_labels(real):
    matrix, wires = generic(8, real, np.random.default_rng(0)), qml.wires.Wires(["top", 7, 0])
    plain = qml.tape.QuantumScript(unitary_gates(matrix, wires))
    assert np.abs(qml.matrix(plain, wire_order=wires) - matrix).max() < 1e-11
    controlled = qml.tape.QuantumScript(controlled_gates(matrix, "if", wires))
    found = qml.matrix(controlled, wire_order=["if", *wires])
    assert np.abs(found - block_diag(matrix, np.eye(8))).max() < 1e-11


@pytest.mark.parametrize("scalar", [1.0, -1.0, 1j])
def test_no_wires(scalar):
    assert_equals(unitary_gates(np.array([[scalar]]), []), np.array([[scalar]]))
    assert_equals(controlled_gates(np.array([[scalar]]), 0, []), np.diag([scalar, 1]))


@both_fields
def test_single_precision_gives_the_nearest_unitary(real):
    matrix = generic(8, real, np.random.default_rng(0))
    rounded = matrix.astype(np.float32 if real else np.complex64)
    gates = unitary_gates(rounded, range(3))
    assert_equals(gates, polar(rounded.astype(matrix.dtype))[0])
    assert len(cnots(gates)) == cnot_bound(3, real=real)


@pytest.mark.parametrize(
    ("matrix", "wires", "message"),
    [
        (1.01 * np.eye(2), [0], "distance of 1.0e-02"),
        (np.ones((2, 2)), [0], "must be unitary"),
        (np.full((2, 2), np.nan), [0], "not finite"),
        (np.eye(3), [0, 1], r"shape \(4, 4\) on 2 wires, got \(3, 3\)"),
        (np.eye(4), [0, 0], "distinct"),
    ],
)
def test_bad_input_is_refused(matrix, wires, message):
    with pytest.raises(ValueError, match=message):
        unitary_gates(matrix, wires)
    with pytest.raises(ValueError, match=message):
        controlled_gates(matrix, "control", wires)


def test_a_block_that_keeps_its_yy_term_gets_a_third_cnot(monkeypatch):
    monkeypatch.setattr(two_qubit, "_zz_angle", lambda magic: 0.1)
    matrix = generic(8, False, np.random.default_rng(0))
    gates = unitary_gates(matrix, range(3))
    assert_equals(gates, matrix)
    assert len(cnots(gates)) == cnot_bound(3, real=False) + 3


def test_methods_that_fail_give_way_to_the_next(monkeypatch):
    matrix, exact = generic(8, True, np.random.default_rng(0)), unitaries.orthogonal_gates

    def slightly_off(matrix, wires):
        return [*exact(matrix, wires), qml.RZ(2e-10, 0)]

    def diverges(matrix, wires):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(unitaries, "orthogonal_gates", slightly_off)
    assert len(cnots(unitary_gates(matrix, range(3)))) == cnot_bound(3, real=False)
    monkeypatch.setattr(unitaries, "shannon_gates", diverges)
    assert_equals(unitary_gates(matrix, range(3)), matrix)
    monkeypatch.setattr(unitaries, "_cosine_sine_gates", lambda blocks, wires: [])
    with pytest.raises(ArithmeticError, match="No decomposition"):
        unitary_gates(matrix, range(3))


def test_the_last_method_is_exact_on_degenerate_matrices(monkeypatch):
    monkeypatch.setattr(unitaries, "shannon_gates", lambda matrix, wires: [])
    for matrix in awkward(3, False, np.random.default_rng(0)):
        assert_equals(unitary_gates(matrix, range(3)), matrix)
