"""Matrices whose short side takes fewer qubits, as gates, against NumPy."""

import itertools

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import (
    assert_close,
    decomposed,
    leaves,
    normal,
    optimal_scale,
    recursion,
    state,
)

import qaffine_ml as qa
from qaffine_ml.circuits.amplification import Final
from qaffine_ml.circuits.builder import build
from qaffine_ml.circuits.forms import as_gates
from qaffine_ml.template.affine import as_experiment

both_fields = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
CHAINS = [(2, 1), (8, 1), (4, 2), (7, 2), (9, 3), (1, 5), (2, 6), (3, 9), (8, 2, 8), (2, 7, 1, 3)]


def chain(sizes, complex_=False, biased=True):
    rng = np.random.default_rng(sum(sizes))
    steps = [
        (
            normal(rng, m, n, complex_=complex_),
            normal(rng, m, complex_=complex_) if biased else None,
        )
        for n, m in itertools.pairwise(sizes)
    ]
    return normal(rng, sizes[0], complex_=complex_), steps


def signed(x, steps, probe, plan=None):
    problem = as_experiment(qa.Affine(x, steps)).problem
    probe = torch.tensor(probe)[None]
    return build(problem, probe=probe) if plan is None else plan.circuit(problem, probe)


def assert_interferes(circuit, y, probe):
    amplitudes = state(as_gates(circuit), circuit.qubits)[circuit.outcomes()]
    assert_close(abs(amplitudes) * float(circuit.scale), abs(np.hstack([y + probe, y - probe])))


def assert_holds_y_and_zeros(x, steps):
    op, y = qa.Affine(x, steps), recursion(x, steps)
    good = state(decomposed(op), op.wires)[: 2 ** len(op.data_wires)]
    assert_close(good * optimal_scale(x, steps), np.pad(y, (0, len(good) - len(y))))


@pytest.mark.parametrize(
    ("columns", "rows", "cnots"), [(8, 1, 17), (16, 2, 55), (64, 10, 858), (2, 16, 83)]
)
def test_a_signed_step_pays_for_its_rank(columns, rows, cnots):
    layer = qa.AffineLayer(columns, rows, shots=100)
    assert qa.resources(layer, torch.randn(columns)).cnots == cnots


@both_fields
@pytest.mark.parametrize("biased", [True, False])
@pytest.mark.parametrize("sizes", CHAINS, ids=str)
def test_the_template_and_the_signed_circuit(sizes, biased, complex_):
    x, steps = chain(sizes, complex_, biased)
    assert_holds_y_and_zeros(x, steps)
    probe = np.full(sizes[-1], 1j if complex_ else 1.0)
    assert_interferes(signed(x, steps, probe), recursion(x, steps), probe)


def test_amplification_flags_what_a_wide_block_leaves_behind():
    x, steps = chain((8, 2))
    y, probe = recursion(x, steps), np.ones(2)
    circuit = signed(x, steps, probe, Final(np.linalg.norm(y)))
    assert_interferes(circuit, y, probe)
    assert_close(float(circuit.scale), np.sqrt(2 * (y @ y + probe @ probe)))


@pytest.mark.parametrize("shape", [(1, 8), (2, 7), (7, 2), (3, 9)])
def test_special_matrices_get_the_same_cnots(shape):
    x, [(generic, b)] = chain(shape[::-1])
    probe, patterns = np.ones(shape[0]), set()
    for a in (generic, 0 * generic, np.eye(*shape), -np.eye(*shape)[::-1], np.ones(shape)):
        assert_holds_y_and_zeros(x, [(a, b)])
        circuit = signed(x, [(a, b)], probe)
        assert_interferes(circuit, a @ x + b, probe)
        patterns.add(tuple(gate.wires for gate in as_gates(circuit) if gate.name == "CNOT"))
    assert len(patterns) == 1


@both_fields
@pytest.mark.parametrize("sizes", [(8, 1), (7, 2), (1, 5), (2, 6), (8, 2, 5, 2)], ids=str)
def test_gradients_of_the_template(sizes, complex_):
    x, steps = chain(sizes, complex_)
    tensors = leaves(x, *(array for step in steps for array in step))
    x, steps = tensors[0], list(zip(tensors[1::2], tensors[2::2], strict=True))
    op = qa.Affine(x, steps)

    @qml.qnode(qml.device("default.qubit", wires=op.wires), diff_method="backprop")
    def circuit():
        qml.apply(op)
        return qml.state()

    outputs = op.scale * circuit()[: sizes[-1]], recursion(x, steps)
    weights = torch.tensor(normal(np.random.default_rng(0), sizes[-1], complex_=True))
    assert_close(*(torch.autograd.grad((weights * y).sum().real, tensors) for y in outputs))


@pytest.mark.parametrize("a", [np.eye(5, 2), np.eye(3, 1), np.arange(10.0).reshape(2, 5)])
def test_parameter_shift_in_a_bias(a):
    x, [(_, b)] = chain(a.shape[::-1])
    (b,) = leaves(b)
    op = qa.Affine(x, [(a, b)])

    @qml.qnode(qml.device("default.qubit", wires=op.wires), diff_method="parameter-shift")
    def circuit():
        qml.apply(op)
        return qml.probs()

    losses = op.scale**2 * circuit()[0], (torch.tensor(a @ x) + b)[0] ** 2
    assert_close(*(torch.autograd.grad(loss, b) for loss in losses), 1e-7)
