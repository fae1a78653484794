"""Counts from footprints against the gates themselves."""

import itertools
from collections import Counter

import numpy as np
import pennylane as qml
import pytest
import torch
from gate_checks import every_rotation
from helpers import cnots, normal

import qaffine_ml as qa
from qaffine_ml.circuits.circuit import Circuit, Stage
from qaffine_ml.circuits.forms import as_gates
from qaffine_ml.cost import counting
from qaffine_ml.synthesis import isometries, operations
from qaffine_ml.synthesis.logic import flip
from qaffine_ml.template.affine import as_experiment


def assert_counts_its_gates(circuit):
    gates, levels = as_gates(circuit), Counter()
    for gate in gates:
        level = 1 + max(levels[wire] for wire in gate.wires)
        for wire in gate.wires:
            levels[wire] = level
    assert counting.cnots(circuit) == cnots(gates)
    assert counting.depth(circuit) == max(levels.values())


@pytest.mark.parametrize(
    ("sizes", "complex_", "amplification"),
    [
        ([16, 16], False, None),
        ([16, 16], True, None),
        ([32, 8], False, None),
        ([16, 2, 16, 3], True, None),
        ([4, 16, 3], False, "final"),
        ([2] * 18, False, None),
    ],
)
def test_counts_equal_those_of_the_gates(sizes, complex_, amplification):
    rng = np.random.default_rng(0)
    steps = [
        (normal(rng, m, n, complex_=complex_), normal(rng, m)) for n, m in itertools.pairwise(sizes)
    ]
    op = qa.Affine(normal(rng, sizes[0]), steps, amplification=amplification)
    with every_rotation():
        (circuit,) = as_experiment(op).circuits()
        assert_counts_its_gates(circuit)


@pytest.mark.parametrize("idle", [0, 1, 3])
@pytest.mark.parametrize("values", [[0], [0, 1], [1, 0, 0], [0, 1, 1, 0, 1]])
def test_flips_on_any_pattern_forwards_and_backwards(values, idle):
    ops = [flip(range(len(values), 0, -1), values, 0, range(6, 6 + idle)), qml.Hadamard(1)]
    stage = Stage("flip", range(9), lambda: ops)
    assert_counts_its_gates(Circuit([stage, stage.inverse(), stage], torch.ones(1), 8, 1, 2))


@pytest.mark.parametrize("shape", [(256, 64), (16, 128), (64, 64)])
def test_large_unitaries_are_not_synthesised(shape, monkeypatch):
    monkeypatch.delattr(operations, "unitary_gates")
    monkeypatch.delattr(isometries.Isometry, "gates")
    cost = qa.resources(qa.AffineLayer(*shape, shots=100), torch.randn(shape[0]))
    assert 1000 < cost.cnots < cost.depth
