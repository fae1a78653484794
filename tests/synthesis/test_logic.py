import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, cnots, contraction, decomposed, recursion, state, unit

import qaffine_ml as qa
from qaffine_ml.synthesis.logic import bits, clear_flag, rotate_on, rotation_cnots
from qaffine_ml.synthesis.lowering import inverse, lower


def after(gates, start):
    wires = range(len(start).bit_length() - 1)
    return state([qml.StatePrep(start, wires), *gates], wires)


@pytest.mark.parametrize("axis", ["Y", "Z"])
@pytest.mark.parametrize(("count", "expected"), [(0, 0), (4, 16), (5, 24), (7, 48), (10, 96)])
def test_a_rotation_on_one_pattern(rng, count, expected, axis):
    code, start = int(rng.integers(2**count)), unit(rng, 2 ** (count + 1), complex_=True)
    gates = rotate_on(range(count), code, 0.7, count, axis)
    end = start.reshape(-1, 2).copy()
    end[code] = getattr(qml, f"R{axis}").compute_matrix(0.7) @ end[code]
    assert_close(after(gates, start), end.ravel(), 1e-13)
    assert cnots(gates) == rotation_cnots(count) == expected


def test_clearing_a_flag_is_the_same_whole_as_gates_moved_and_undone(rng):
    start, ops = unit(rng, 64), clear_flag(range(5), 11, 5, [])
    stock = qml.ctrl(qml.RY(-np.pi, 0), [5, 1, 2, 3, 4], bits(11, 5))
    moved = [op.map_wires({0: 5, 5: 0}) for op in ops]
    for form in (list, lower):
        assert_close(after(form(moved), start), after([stock], start))
        assert_close(after(form(ops + inverse(ops)), start), start)
    assert cnots(lower(inverse(moved))) == 24


def test_thirty_one_dense_steps(rng):
    x, steps = unit(rng, 4), [(contraction(rng, 4), unit(rng, 4)) for _ in range(31)]
    op = qa.Affine(x, steps)
    gates = decomposed(op)
    assert len(op.wires) == 14
    assert cnots(gates) == qa.resources(op).cnots <= 2900
    assert_close(op.scale * state(gates, op.wires)[:4], recursion(x, steps))
