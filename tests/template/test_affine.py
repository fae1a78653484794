import numpy as np
import pennylane as qml
import pytest
import torch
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

import qaffine_ml as qa

WEIGHTINGS = ["optimal", "hadamard"]


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (4, 4), (5, 3), (3, 5), (1, 7), (8, 8)])
def test_amplitudes_are_y_over_scale_whole_and_as_gates(rng, shape, complex_, weighting):
    x, b = (3 * normal(rng, n, complex_=complex_) for n in shape[::-1])
    a = normal(rng, *shape, complex_=complex_)
    op = qa.Affine(x, [(a, b)], weighting=weighting)
    whole = state([op], op.wires, "default.qubit")
    size = 2 ** len(op.data_wires)
    assert_close(op.scale * whole[:size], np.pad(a @ x + b, (0, size - len(b))))
    assert_close(state(decomposed(op), op.wires), whole)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize(
    ("x", "a", "b"),
    [
        ([1, 1], 2 * np.eye(2), [1, -1]),
        ([3, 3], 2 * np.eye(2), [1, -1]),
        ([0, 0], 2 * np.eye(2), [1, -1]),
        ([1, 0], np.eye(2), [-1, 0]),
        ([1, 2], np.zeros((2, 2)), [1, -1]),
        ([1, 2], [[0, 1], [1, 0]], [0, 0]),
        ([0, 0], [[1, 2], [3, 4]], [0, 0]),
        ([0, 0], [[1, 2], [3, 4]], None),
        ([-2], [[-3]], [-1]),
        ([1, 2], [[1j, 0], [0, 2]], [1, 0]),
        ([1j, 2], [[1, 0], [1, 2]], [1, 0]),
    ],
)
def test_degenerate_values(x, a, b, weighting):
    op = qa.Affine(x, [(a, b)], weighting=weighting)
    expected = recursion(np.array(x), [(np.array(a), b)])
    assert_close(result(op, len(x)), expected)
    assert_close(op.scale * state(decomposed(op), op.wires)[: len(x)], expected)


def test_optimal_scale_is_the_norm_bound(rng):
    x, steps = normal(rng, 4), [(normal(rng, 3, 4), normal(rng, 3))]
    assert qa.Affine(x, steps).scale == pytest.approx(optimal_scale(x, steps), rel=1e-13)


@pytest.mark.parametrize("length", [1, 5])
def test_hadamard_has_the_sum_on_branch_0_and_the_difference_on_branch_1(rng, length):
    x, a, b = unit(rng, 4), contraction(rng, 4), length * unit(rng, 4)
    op = qa.Affine(x, [(a, b)], weighting="hadamard")
    branches = op.scale * state([op], op.wires).reshape(2, -1)[:, :4]
    assert_close(branches, np.stack([a @ x + b, a @ x - b]))
    assert (op.scale == pytest.approx(2)) == (length == 1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_ancilla_for_a_unitary_and_no_branch_without_b(rng, dtype):
    x, b = unit(rng, 4), unit(rng, 4)
    u, a = unitary(rng, 4).astype(dtype), contraction(rng, 4).astype(dtype)
    counts = [len(qa.Affine(x, [s]).ancilla_wires) for s in [(u, None), (u, b), (a, None), (a, b)]]
    assert counts == [0, 1, 1, 2]


@pytest.mark.parametrize(("size", "most"), [(2, 4), (4, 15), (8, 56), (16, 211)])
def test_cnots_of_a_real_step(rng, size, most):
    op = qa.Affine(normal(rng, size), [(normal(rng, size, size), normal(rng, size))])
    assert cnots(decomposed(op)) <= most


@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-9])
def test_gates_are_exact_near_the_identity_also_under_control(rng, distance):
    from scipy.linalg import expm

    skew = normal(rng, 4, 4)
    x, a, b = unit(rng, 4), expm(distance * (skew - skew.T)), unit(rng, 4)
    op = qa.Affine(x, [(a, b)])
    assert_close(op.scale * state(decomposed(op), op.wires)[:4], a @ x + b, 1e-10)
    ops = [qml.X("c"), *decomposed(qml.ctrl(op, "c"))]
    assert_close(op.scale * state(ops, ["c", *op.wires]).reshape(2, -1)[1, :4], a @ x + b, 1e-10)


@pytest.mark.parametrize("wires", [[2, 0, 1], ["a", "b", "c"], [("q", 1), 0, "z"]])
def test_any_wire_labels(rng, wires):
    x, a, b = normal(rng, 2), normal(rng, 2, 2), normal(rng, 2)
    op = qa.Affine(x, [(a, b)], wires)
    assert (op.ancilla_wires.tolist(), op.data_wires.tolist()) == (wires[:2], wires[2:])
    assert_close(result(op, 2), a @ x + b)


def test_torch_inputs_give_what_numpy_inputs_give(rng):
    x, a, b = normal(rng, 3), normal(rng, 2, 3), normal(rng, 2)
    op = qa.Affine(torch.tensor(x), [(torch.tensor(a), torch.tensor(b))])
    assert op == qa.Affine(x, [(a, b)])
    assert op != qa.Affine(x, [(a, b + 1e-12)])
    assert_close(result(op, 2), a @ x + b)


def test_changing_an_array_afterwards_changes_nothing():
    x = np.array([1.0, 2.0])
    op = qa.Affine(x, [(np.eye(2), None)])
    x[:] = 0
    assert_close(result(op, 2), [1, 2])


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("lowered", [False, True])
def test_adjoint_undoes_it_and_control_keeps_its_phase(rng, device, lowered):
    x, a, b = (normal(rng, *shape, complex_=True) for shape in [(2,), (2, 2), (2,)])
    op = qa.Affine(x, [(a, b)])
    expand = decomposed if lowered else lambda op: [op]
    assert_close(state([op, *expand(qml.adjoint(op))], op.wires, device), np.eye(8)[0])
    both = state([qml.Hadamard("c"), *expand(qml.ctrl(op, "c"))], ["c", *op.wires], device)
    expected = np.concatenate([np.eye(8)[0], state([op], op.wires)]) / np.sqrt(2)
    assert_close(both, expected, 1e-8)


def test_its_matrix_is_that_of_its_gates(rng):
    op = qa.Affine(normal(rng, 3), [(normal(rng, 3, 3), normal(rng, 3))])
    gates = qml.tape.QuantumScript(decomposed(op))
    assert_close(qml.matrix(gates, wire_order=op.wires), qml.matrix(op))


@pytest.mark.parametrize(
    "options", [{}, {"weighting": "hadamard"}, {"amplification": "final"}, {"wires": "abcdef"}]
)
def test_assert_valid(rng, options):
    options = {**options, "wires": list(options["wires"])[:4]} if "wires" in options else options
    steps = [(unitary(rng, 2), normal(rng, 2)), (normal(rng, 2, 2), normal(rng, 2))]
    qml.ops.functions.assert_valid(qa.Affine(normal(rng, 2), steps, **options))


def test_assert_valid_with_trainable_arrays_compares_two_gradients(rng):
    x, a, b = (qml.numpy.array(normal(rng, *s)) for s in [(2,), (2, 2), (2,)])
    op = qa.Affine(x, [(a, b)])
    assert op.num_params == 3
    qml.ops.functions.assert_valid(op)


def test_graph_based_decomposition(rng):
    x, a, b = normal(rng, 4), normal(rng, 4, 4), normal(rng, 4)
    op = qa.Affine(x, [(a, b)])
    qml.decomposition.enable_graph()
    try:
        gates = decomposed(op)
    finally:
        qml.decomposition.disable_graph()
    assert_close(op.scale * state(gates, op.wires)[:4], a @ x + b)


def test_it_draws_as_one_box():
    def circuit():
        qa.Affine(qml.Hadamard(0), [(np.diag([1.0, 0.5]), [1.0, 0.0])])

    lines = qml.draw(circuit)().splitlines()
    assert [line.count("Affine") for line in lines] == [1, 1, 1]
    assert "H" not in "".join(lines)


@pytest.mark.parametrize(
    ("x", "steps", "options", "message"),
    [
        ([1, np.nan], [(np.eye(2), None)], {}, "x must be finite"),
        ([1, 0], [([[np.inf, 0], [0, 1]], None)], {}, r"A of steps\[0\] must be finite"),
        ([1, 0], [(np.eye(3), None)], {}, r"shape \(3, 3\).*2 entries"),
        ([1, 0], [(np.eye(2), [1, 2, 3])], {}, r"b of steps\[0\] has 3 entries"),
        ([[[1, 0]]], [(np.eye(2), None)], {}, r"x must be a vector.*got shape \(1, 1, 2\)"),
        ("ab", [(np.eye(2), None)], {}, "x must be a NumPy array"),
        ([1, 0], [], {}, "steps must be a list of pairs"),
        ([1, 0], (np.eye(2), None), {}, "steps must be a list of pairs"),
        ([1, 0], [(np.eye(2), [1, 0])], {"wires": [0]}, "2 wires.*got 1"),
        ([1, 0], [(np.eye(2), None)], {"weighting": "equal"}, "weighting must be.*'equal'"),
        ([1, 0], [(np.eye(2), None)], {"amplification": True}, "amplification must be"),
        ([1, 0], [(np.eye(2), None)], {"amplitude": 0.5}, "amplitude needs an amplification"),
        ([1, 0], [(1e200 * np.eye(2), None)] * 2, {}, "overflow"),
    ],
)
def test_bad_input_names_its_cause(x, steps, options, message):
    with pytest.raises((TypeError, ValueError, OverflowError), match=message):
        qa.Affine(x, steps, **options)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_wires_for_a_general_matrix_also_fit_a_unitary(device):
    op = qa.Affine([1.0, 2.0], zip([np.eye(2)], [[3.0, 0.0]], strict=True), range(3))
    assert op.ancilla_wires.tolist() == [0, 1]
    whole = state([op], None, device)
    assert len(whole) == 8
    assert_close(op.scale * whole[:2], [4, 2])
    with pytest.raises(ValueError, match="got 4"):
        qa.Affine([1.0, 2.0], [(np.eye(2), [3.0, 0.0])], range(4))
