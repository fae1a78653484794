import itertools

import numpy as np
import pennylane as qml
import pytest
from scipy.stats import ortho_group

from qaffine_ml.devices.providers.qiskit.circuits import line
from qaffine_ml.devices.providers.qiskit.circuits.line import OUTCOMES, line_step


def probabilities(gates):
    ops = [
        qml.CNOT(gate.wires) if gate.angles is None else qml.RY(gate.angles, gate.wires)
        for gate in gates
    ]
    tape = qml.tape.QuantumScript(ops, [qml.probs(range(4))])
    return qml.device("default.qubit").execute(tape)[:, OUTCOMES]


def expected(matrices, which, x, bias, probe):
    y = np.einsum("rij,rj->ri", matrices[which], x) + bias
    norms = np.linalg.norm(matrices, 2, axis=(1, 2))[which]
    scale = norms * np.linalg.norm(x, axis=1) + np.linalg.norm(bias, axis=1)
    total = 2 * (scale**2 + (probe**2).sum(1))
    return np.hstack([y + probe, y - probe]) ** 2 / total[:, None]


def random_rows(seed, rows=50, tiles=7):
    rng = np.random.default_rng(seed)
    return (
        rng.normal(size=(tiles, 4, 4)),
        rng.integers(tiles, size=rows),
        *rng.normal(size=(3, rows, 4)),
    )


def special_rows():
    rng = np.random.default_rng(1)
    vector, noise = rng.normal(size=4), rng.normal(size=(4, 4))
    matrices = [np.eye(4)[list(order)] for order in itertools.permutations(range(4))]
    matrices += [0 * noise, -np.eye(4), np.ones((4, 4)), np.diag([1, 1, 1, -1]), noise]
    matrices += [np.diag([0, 0, 2, 0]), np.outer(vector, noise[0]), np.eye(4, k=1)]
    matrices += [np.eye(4) + size * noise for size in (1e-4, 1e-8, 1e-12)]
    matrices += list(ortho_group.rvs(4, size=4, random_state=2))
    vectors = [np.zeros(4), -np.eye(4)[3], np.ones(4), vector, 1e-9 * noise[1]]
    rows = itertools.product(range(len(matrices)), vectors, vectors, vectors)
    rows = [(i, x, b, u) for i, x, b, u in rows if b.any() or u.any() or (matrices[i] @ x).any()]
    return np.array(matrices), *map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("rows", [random_rows(0), special_rows()], ids=["random", "special"])
def test_the_outcomes_hold_y_plus_and_minus_the_probe(rows):
    np.testing.assert_allclose(probabilities(line_step(*rows)), expected(*rows), rtol=0, atol=1e-13)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_units_do_not_matter(factor):
    matrices, which, *vectors = random_rows(3)
    gates = line_step(matrices, which, *(factor * vector for vector in vectors))
    wanted = expected(matrices, which, *vectors)
    np.testing.assert_allclose(probabilities(gates), wanted, rtol=0, atol=1e-13)


def test_every_step_has_the_same_18_cnots_between_neighbours():
    zeros = np.zeros((1, 4))
    empty = line_step(np.zeros((1, 4, 4)), np.array([0]), zeros, zeros, zeros)
    assert [gate[:2] for gate in empty] == [gate[:2] for gate in line_step(*random_rows(0))]
    assert [np.ptp(gate.wires) for gate in empty if gate.name == "CNOT"] == [1] * 18
    assert all(np.isfinite(gate.angles).all() for gate in empty if gate.name != "CNOT")


def test_the_load_sees_only_the_norm_of_the_matrix():
    matrices, which, x, bias, _ = random_rows(4)
    turned = ortho_group.rvs(4, random_state=5) @ matrices @ ortho_group.rvs(4, random_state=6)
    for each in (matrices, turned):
        gates = line_step(each, which, x, 0 * bias, 0 * bias)
        fourth_cnot = [i for i, gate in enumerate(gates) if gate.name == "CNOT"][3]
        loaded = probabilities(gates[: fourth_cnot + 3])[:, :4]
        np.testing.assert_allclose(loaded, x**2 / (x**2).sum(1, keepdims=True), atol=1e-13)


def test_wrong_angles_are_caught_before_they_are_sent(monkeypatch):
    right_angles = line._euler_angles  # noqa: SLF001
    monkeypatch.setattr(line, "_euler_angles", lambda rows: right_angles(rows) + 1e-6)
    with pytest.raises(RuntimeError, match="do not make its matrix"):
        line_step(*random_rows(0))
