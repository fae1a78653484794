"""Fake chips, and rows of circuits for the tests of Qiskit's backends."""

import functools

import numpy as np
import pennylane as qml
from qiskit_ibm_runtime import fake_provider
from torch import nn

from qaffine_ml.devices.providers.qiskit.circuits.broadcast import BroadcastCircuit, Measurement
from qaffine_ml.devices.providers.qiskit.circuits.line import line_step
from qaffine_ml.devices.providers.qiskit.circuits.packing import PackedCircuit


@functools.cache
def fake(name):
    """One object for all tests, which must not change it: a large chip is slow to load."""
    return getattr(fake_provider, f"Fake{name}")()


def assert_right(layer, x):
    """A layer's output is within 4.5 of its error bars, and those are small."""
    estimate, exact = layer.estimate(x), nn.functional.linear(x, layer.weight, layer.bias)
    assert ((estimate.value - exact).abs() < 4.5 * estimate.stderr).all()
    assert estimate.stderr.mean() < exact.abs().mean() / 4
    return estimate


def packed(chip, rows, groups, assignment, measured):
    """The PUB in which group g of binding b runs the row `assignment[b, g]`."""
    return PackedCircuit(chip, rows, Measurement(tuple(measured), ()), groups, assignment).pub


def line_rows(rng, rows):
    """Signed 4×4 steps, with the probabilities of their first eight outcomes."""
    matrices, (x, bias, probe) = rng.normal(size=(rows, 4, 4)), rng.normal(size=(3, rows, 4))
    y = np.einsum("rij,rj->ri", matrices, x) + bias
    length = functools.partial(np.linalg.norm, axis=1)
    scale = np.linalg.norm(matrices, 2, axis=(1, 2)) * length(x) + length(bias)
    total = 2 * (scale**2 + length(probe) ** 2)
    gates = line_step(matrices, np.arange(rows), x, bias, probe)
    return BroadcastCircuit(4, rows, gates), np.hstack([y + probe, y - probe]) ** 2 / total[:, None]


def random_circuits(rng, cnots, qubits, rows):
    """Rows with these CNOTs and random rotations between them, some of which are missing."""

    def rotations(wires):
        gates = [(gate, wire) for wire in wires for gate in (qml.RX, qml.RY, qml.RZ)]
        return [gate(rng.uniform(-7, 7), wire) for gate, wire in gates if rng.random() < 0.7]

    return [
        [op for cnot in cnots for op in (*rotations(cnot), qml.CNOT(cnot))]
        + rotations(range(qubits))
        for _ in range(rows)
    ]


def ideal_probabilities(circuit, qubits, measured):
    tape = qml.tape.QuantumScript(circuit, [qml.probs(wires=measured)])
    return qml.device("default.qubit", wires=qubits).execute(tape)
