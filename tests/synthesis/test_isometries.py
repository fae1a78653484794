from functools import partial

import numpy as np
import pytest
from gate_checks import awkward, both_fields, cnots, every_rotation, generic, matrix_of, nudge
from scipy.linalg import block_diag

from qaffine_ml.synthesis import isometries
from qaffine_ml.synthesis.footprints import predicted_footprint
from qaffine_ml.synthesis.isometries import Isometry
from qaffine_ml.synthesis.unitaries import cnot_bound, controlled_gates, unitary_gates

with_and_without_control = pytest.mark.parametrize("controlled", [False, True])


def checked_gates(unitary, inputs, controlled):
    isometry = Isometry.of(unitary, inputs, controlled=controlled)
    wires = list(range(controlled + len(unitary).bit_length() - 1))
    gates = isometry.gates(wires)
    wanted = block_diag(isometry.matrix, np.eye(controlled * len(unitary)))
    assert np.abs(matrix_of(gates, wires) - wanted).max() < 1e-11
    assert np.abs(isometry.matrix - unitary)[:, : 2**inputs].max() < 1e-12
    return isometry, gates


def longest_paths(gates, count):
    """Entry (i, j): the depth that wire i reaches if only wire j has a start."""
    paths = []
    for start in range(count):
        levels = [0 if wire == start else -np.inf for wire in range(count)]
        for gate in gates:
            level = 1 + max((levels[wire] for wire in gate.wires), default=0)
            for wire in gate.wires:
                levels[wire] = level
        paths.append(levels)
    return np.transpose(paths)


def assert_has_footprint(synthesise, footprint):
    """The footprint is exactly that of the gates, once their rotations by zero are put back."""
    gates = synthesise()
    with every_rotation():
        full = synthesise()
    assert without_zero_rotations(gates) == without_zero_rotations(full)
    assert footprint.cnots == len(cnots(gates))
    np.testing.assert_array_equal(footprint.paths, longest_paths(full, len(footprint.paths)))


def without_zero_rotations(gates):
    return [(gate.name, gate.wires, gate.data) for gate in gates if gate.data != (0,)]


@both_fields
@with_and_without_control
@pytest.mark.parametrize(
    ("qubits", "inputs"), [(1, 0), (2, 1), (3, 0), (3, 1), (3, 2), (4, 1), (4, 2), (4, 3)]
)
def test_gates_make_the_columns_with_the_declared_footprint(qubits, inputs, controlled, real):
    unitary = generic(2**qubits, real, np.random.default_rng(qubits))
    isometry, _ = checked_gates(unitary, inputs, controlled)
    assert_has_footprint(lambda: isometry.gates(range(controlled + qubits)), isometry.footprint())


@both_fields
@with_and_without_control
@pytest.mark.parametrize("qubits", range(1, 5))
def test_unitaries_have_the_declared_footprint(qubits, controlled, real):
    footprint = predicted_footprint(qubits, qubits, real=real, controlled=controlled)
    wires = range(1, qubits + 1) if controlled else range(qubits)
    gates_of = partial(controlled_gates, control=0) if controlled else unitary_gates
    identity = np.eye(2**qubits, dtype=float if real else complex)
    for matrix in (generic(2**qubits, real, np.random.default_rng(qubits)), identity):
        assert_has_footprint(partial(gates_of, matrix, wires=wires), footprint)


@both_fields
def test_outlines_of_large_unitaries_follow_the_closed_formulas(real):
    for qubits in range(1, 13):
        found = predicted_footprint(qubits, qubits, real=real, controlled=False)
        assert found.cnots == cnot_bound(qubits, real=real)


@both_fields
@pytest.mark.parametrize(
    ("qubits", "inputs", "controlled"), [(2, 0, True), (3, 1, False), (3, 2, False)]
)
def test_degenerate_columns_get_the_same_cnots(qubits, inputs, controlled, real):
    rng = np.random.default_rng(qubits)
    _, usual = checked_gates(generic(2**qubits, real, rng), inputs, controlled)
    for matrix in awkward(qubits, real, rng):
        for distance in (0, 1e-8):
            unitary = matrix @ nudge(2**qubits, distance, real, rng)
            assert cnots(checked_gates(unitary, inputs, controlled)[1]) == cnots(usual)


def test_real_costs():
    sizes = [(3, 0), (4, 1), (6, 4), (8, 1)]
    costs = [predicted_footprint(*size, real=True, controlled=False).cnots for size in sizes]
    assert costs == [4, 25, 629, 501]


def test_factors_that_miss_the_columns_give_way_to_the_whole_unitary(monkeypatch):
    exact = isometries.cossin

    def slightly_off(*args, **options):
        left, angles, right = exact(*args, **options)
        return left, angles + 1e-10, right

    monkeypatch.setattr(isometries, "cossin", slightly_off)
    isometry, gates = checked_gates(generic(16, True, np.random.default_rng(0)), 1, False)
    assert len(cnots(gates)) == isometry.footprint().cnots == cnot_bound(4, real=True)
