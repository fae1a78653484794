"""Simulate the circuit that would be sent, a group of qubits at a time, under a chip's noise.

Nothing joins two groups, in the circuit or in the noise model, so each has a density matrix of its
own. It is held as the means of all Pauli words, with a first axis for the circuits of the batch.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qaffine_ml.devices.providers.ibm.native import Packed
from qaffine_ml.devices.providers.ibm.noise import Noise

MOST_QUBITS = 12
"""In a group, whose state then takes 134 MB. Wider ones are left to Aer's trajectories."""

# Circuits are simulated together up to this many Pauli means, which then stay in the cache.
_CHUNK = 2**16
# The means of I, X, Y and Z in |0⟩.
_ZERO = np.array([1.0, 0.0, 0.0, 1.0])


class Part(NamedTuple):
    """One group's share of a packed circuit.

    Attributes:
        circuit: Its gates, on the same qubits of the chip, and its register.
        angles: The values of its parameters, of shape (circuits, parameters).
        qubits: The group.
    """

    circuit: QuantumCircuit
    angles: np.ndarray
    qubits: Sequence[int]


def parts(sent: Packed) -> Iterator[Part]:
    """A packed circuit, taken apart."""
    whole = sent.circuit
    circuits = [QuantumCircuit(whole.qubits, register) for register in whole.cregs]
    owners = {
        whole.qubits[qubit]: circuit
        for circuit, group in zip(circuits, sent.groups, strict=True)
        for qubit in group
    }
    for instruction in whole.data:
        if instruction.name != "barrier":
            owners[instruction.qubits[0]].append(instruction, copy=False)
    columns = {parameter: column for column, parameter in enumerate(whole.parameters)}
    for circuit, group in zip(circuits, sent.groups, strict=True):
        yield Part(circuit, sent.angles[:, [columns[p] for p in circuit.parameters]], group)


def probabilities(part: Part, noise: Noise) -> np.ndarray:
    """Shape (circuits, outcomes): the distribution of the register, read-out errors included."""
    step = max(1, _CHUNK // 4 ** len(part.qubits))
    chunks = [part.angles[start : start + step] for start in range(0, len(part.angles), step)]
    tables = [_simulated(part._replace(angles=chunk), noise) for chunk in chunks]
    table = np.concatenate(tables).clip(min=0)
    return table / table.sum(axis=1, keepdims=True)


def _simulated(part: Part, noise: Noise) -> np.ndarray:
    circuit, angles, group = part
    values = dict(zip(circuit.parameters, angles.T, strict=True))
    state = np.ones(len(angles))
    for _ in group:
        state = np.multiply.outer(state, _ZERO)
    # One-qubit channels wait here, and join the next coupler or reading of their qubit.
    waiting = dict.fromkeys(group, np.eye(4))
    readings = {}
    for gate in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in gate.qubits)
        first = qubits[0]
        if gate.name == "measure":
            readings[circuit.find_bit(gate.clbits[0]).index] = first
        elif gate.name == "rz":
            waiting[first] = _rz(values.get(gate.params[0], gate.params[0])) @ waiting[first]
        elif len(qubits) == 1:
            waiting[first] = noise.gate(gate.name, qubits) @ waiting[first]
        else:
            channel = noise.gate(gate.name, qubits) @ _kron(*(waiting[q] for q in qubits))
            state = _applied(channel, state, [1 + group.index(qubit) for qubit in qubits])
            waiting |= dict.fromkeys(qubits, np.eye(4))

    read = [readings[bit] for bit in sorted(readings, reverse=True)]
    for axis, qubit in enumerate(group, start=1):
        # Of a qubit that nobody reads, the mean of I is left.
        reading = noise.readout(qubit) @ waiting[qubit] if qubit in read else np.eye(1, 4)
        state = _applied(reading, state, [axis])
    axes = [1 + group.index(qubit) for qubit in read]
    return np.moveaxis(state, axes, range(1, 1 + len(axes))).reshape(len(angles), -1)


def _applied(matrix: np.ndarray, state: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """One matrix, or one for each circuit, on some axes of the state."""
    front = range(1, 1 + len(axes))
    moved = np.moveaxis(state, axes, front)
    product = matrix @ moved.reshape(len(state), matrix.shape[-1], -1)
    return np.moveaxis(product.reshape(len(state), -1, *moved.shape[2:]), front, axes)


def _rz(angles: np.ndarray | float) -> np.ndarray:
    matrix = np.tile(np.eye(4), (*np.shape(angles), 1, 1))
    matrix[..., 1, 1] = matrix[..., 2, 2] = np.cos(angles)
    matrix[..., 2, 1], matrix[..., 1, 2] = np.sin(angles), -np.sin(angles)
    return matrix


def _kron(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Unlike `np.kron`, it leaves an axis of circuits as it is."""
    product = one[..., :, None, :, None] * other[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], 16, 16)
