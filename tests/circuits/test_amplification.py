import numpy as np
import pennylane as qml
import pytest
from helpers import (
    assert_close,
    contraction,
    decomposed,
    normal,
    recursion,
    state,
    success,
    unit,
    unitary,
)

import qaffine_ml as qa

KINDS = ["final", "interleaved", "fixed-point"]


def chain(rng, count, make=unitary, size=4, complex_=False):
    steps = [(make(rng, size, complex_), unit(rng, size, complex_)) for _ in range(count)]
    return unit(rng, size, complex_), steps


def assert_amplified(op, y):
    good = state([op], op.wires)[: len(y)]
    assert np.linalg.norm(good) ** 2 >= 0.99
    assert_close(op.scale * good, y)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize(
    ("count", "make"), [(1, contraction), (2, unitary), (3, contraction), (4, unitary)]
)
def test_the_result_stays_y_and_succeeds(rng, kind, weighting, count, make):
    x, steps = chain(rng, count, make, complex_=count == 2)
    op = qa.Affine(x, steps, weighting=weighting, amplification=kind)
    assert len(op.wires) <= len(qa.Affine(x, steps, weighting=weighting).wires) + 1
    assert_amplified(op, recursion(x, steps))


@pytest.mark.parametrize("kind", KINDS)
def test_amplified_circuits_lower_to_gates(rng, kind):
    x, steps = chain(rng, 2, contraction, size=2)
    op = qa.Affine(x, steps, amplification=kind)
    assert_close(op.scale * state(decomposed(op), op.wires)[:2], recursion(x, steps), 1e-8)


def test_interleaved_with_a_counter_missing_biases_and_a_zero_on_the_way(rng):
    x, (first, *rest) = chain(rng, 5, contraction, size=2)
    steps = [(first[0], -first[0] @ x), rest[0], (rest[1][0], None), *rest[2:]]
    op = qa.Affine(x, steps, amplification="interleaved")
    assert_amplified(op, recursion(x, steps))


def test_a_hundred_steps_take_at_most_2500_calls_in_the_median(rng):
    ops = [qa.Affine(*chain(rng, 100), amplification="final") for _ in range(9)]
    assert np.median([qa.resources(op).step_calls for op in ops]) <= 2500
    assert success(ops[0]) >= 0.99


@pytest.mark.parametrize("slack", [1.0, 0.5, 0.1])
def test_fixed_point_needs_only_a_lower_bound(rng, slack):
    prepare, a, b = qml.AngleEmbedding([0.4, 2.0], [0, 1]), contraction(rng, 4), unit(rng, 4)
    y = a @ qml.matrix(prepare)[:, 0] + b
    amplitude = np.linalg.norm(y) / qa.Affine(prepare, [(a, b)]).scale
    op = qa.Affine(prepare, [(a, b)], amplification="fixed-point", amplitude=slack * amplitude)
    assert abs(np.vdot(y / np.linalg.norm(y), state([op], op.wires)[:4])) ** 2 >= 0.99
    with pytest.raises(ValueError, match="scale is unknown"):
        _ = op.scale


@pytest.mark.parametrize("kind", ["final", "interleaved"])
def test_the_amplitude_from_a_pilot_run(rng, kind):
    _, steps = chain(rng, 2, contraction)
    prepare = qml.AngleEmbedding([0.4, 2.0], [0, 1])
    with pytest.raises(ValueError, match="needs `amplitude`"):
        qa.Affine(prepare, steps, amplification=kind)
    pilots = [success(qa.Affine(prepare, steps[:n])) ** 0.5 for n in (1, 2)]
    op = qa.Affine(
        prepare, steps, amplification=kind, amplitude=pilots if kind == "interleaved" else pilots[1]
    )
    assert_amplified(op, recursion(qml.matrix(prepare)[:, 0], steps))


@pytest.mark.parametrize("kind", KINDS)
def test_a_zero_result_is_refused(rng, kind):
    x, a = normal(rng, 4), normal(rng, 4, 4)
    with pytest.raises(ValueError, match="nothing to amplify"):
        qa.Affine(x, [(a, -a @ x)], amplification=kind)


@pytest.mark.parametrize("amplitude", [0, 1.5, np.nan, [0.5, 0.5], "high"])
def test_a_bad_amplitude_is_refused(rng, amplitude):
    with pytest.raises(ValueError, match="amplitude must be a number above 0"):
        qa.Affine(*chain(rng, 2), amplification="final", amplitude=amplitude)


@pytest.mark.parametrize(("kind", "weighting"), [("interleaved", "optimal"), ("final", "hadamard")])
def test_forty_steps_of_exponential_cost_are_refused(rng, kind, weighting):
    with pytest.raises(ValueError, match=r"step calls.*limits\.step_calls"):
        qa.Affine(*chain(rng, 40), weighting=weighting, amplification=kind)
