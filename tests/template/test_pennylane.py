"""PennyLane's tools on the template, and the ways round those that fail."""

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import (
    ROTATIONS_AND_CNOTS,
    assert_close,
    assert_same_function,
    cnots,
    decomposed,
    leaves,
    normal,
)

import qaffine_ml as qa

A = np.array([[0.3, 0.5], [-0.1, 0.9]])


@pytest.mark.parametrize("bias", [None, [0.2, -0.4]])
def test_the_two_metric_tensors_agree(bias):
    @qml.qnode(qml.device("default.qubit", wires=4))
    def circuit(a):
        qa.Affine([0.6, 0.8], [(a, bias)])
        return qml.expval(qml.Z(1))

    a = qml.numpy.array(A)
    assert_close(qml.metric_tensor(circuit)(a), qml.adjoint_metric_tensor(circuit)(a), 1e-7)


def test_no_gate_object_is_used_twice(rng):
    op = qa.Affine(normal(rng, 8), [(normal(rng, 8, 8), normal(rng, 8))] * 2)
    blocks = op.decomposition() + op.decomposition()
    gates = [
        gate for block in blocks if block.name == "BlockEncode" for gate in block.decomposition()
    ]
    assert len({id(gate) for gate in blocks + gates}) == len(blocks) + len(gates)


@pytest.mark.parametrize("wrap", [lambda op: op, qml.adjoint])
def test_compile_where_a_trainable_rotation_meets_a_constant_one(wrap):
    (angle,) = inputs = leaves(0.4)

    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        wrap(qa.Affine([0.6, 0.8], [(qml.RY(angle, 0), None), (qml.RY(0.2, 0), None)]))
        return qml.expval(qml.Z(0))

    assert_same_function(qml.compile(circuit)(), circuit(), inputs)


def test_noise_reaches_every_cnot_after_a_decomposition(rng):
    op = qa.Affine(normal(rng, 4), [(normal(rng, 4, 4), normal(rng, 4))])
    circuit = qml.QNode(lambda: qml.apply(op) and qml.probs(), qml.device("default.mixed", wires=4))
    model = qml.NoiseModel(
        {qml.noise.op_eq(qml.CNOT): lambda gate, **_: qml.BitFlip(0.01, gate.wires[1])}
    )
    gates = qml.transforms.decompose(circuit, gate_set=ROTATIONS_AND_CNOTS | {"GlobalPhase"})
    tape = qml.workflow.construct_tape(qml.add_noise(gates, model))()
    assert sum(gate.name == "BitFlip" for gate in tape.operations) == cnots(decomposed(op)) > 0


def test_a_ratio_of_probabilities_postselects_under_parameter_shift():
    (a,) = inputs = leaves(A)
    x, b = torch.tensor([0.6, 0.8], dtype=torch.float64), torch.tensor([0.2, -0.4]).double()

    @qml.qnode(qml.device("default.qubit", wires=3), diff_method="parameter-shift")
    def circuit():
        qa.Affine(x, [(a, b)])
        return qml.probs()

    good, y = circuit()[:2], a @ x + b
    assert_same_function(good / good.sum(), y**2 / y.square().sum(), inputs)
