"""Simulate groups of qubits under the noise of a fake chip, for many bindings at once.

The channels are those that Aer builds from a backend's properties: after each gate, depolarising
noise and then relaxation, which together give the reported error; and a bias in each read-out. Aer
takes a quarter of a second to multiply out one coupler's channel, so they are written out here.

Nothing joins two groups, in the circuit or in this noise, so each has a density matrix of its own.
It is held as the means of all Pauli words, and a channel as its Pauli transfer matrix. The Paulis
run I, X, Y, Z, and the first qubit is the most significant.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PTM, Operator
from qiskit_aer.noise import device

from qaffine_ml.devices.providers.qiskit.circuits.packing import Pub

MOST_QUBITS = 12
"""The widest group that is simulated here. Its state takes 134 MB."""

# Bindings are simulated together up to this many Pauli means, which then stay in the cache.
_CHUNK = 2**16


class ChipNoise:
    """The channels of a chip, from its `BackendProperties`."""

    def __init__(self, properties: Any) -> None:
        self._lifetimes = [times[:2] for times in device.thermal_relaxation_values(properties)]
        self._misreadings = device.readout_error_values(properties)
        self._gates = {
            (name, tuple(qubits)): (length or 0.0, error or 0.0)
            for name, qubits, length, error in device.gate_param_values(properties)
        }

    def initial(self, qubit: int) -> np.ndarray:
        """The means of the Paulis at the start of a shot. A fake chip's qubits start in |0⟩."""
        return np.array([1.0, 0.0, 0.0, 1.0])

    def gate(self, name: str, qubits: tuple[int, ...]) -> np.ndarray:
        """The channel of a gate without an angle, followed by its noise."""
        length, error = self._gates.get((name, qubits), (0.0, 0.0))
        relaxation = reduce(np.kron, [self._relaxation(qubit, length) for qubit in qubits])
        size = 2 ** len(qubits)
        fidelity = (np.trace(relaxation) / size + 1) / (size + 1)
        excess = max(0.0, min(error, size / (size + 1)) - (1 - fidelity))
        depolarised = min(size * excess / (size * fidelity - 1), size**2 / (size**2 - 1))
        kept = np.array([1.0, *[1 - depolarised] * (size**2 - 1)])
        return (relaxation * kept) @ _ideal(name)

    def readout(self, qubit: int) -> np.ndarray:
        """Shape (2, 4): the probabilities of reading 0 and 1, from the means of the Paulis."""
        up, down = self._misreadings[qubit] or (0.0, 0.0)
        confusion = np.array([[1 - up, down], [up, 1 - down]])
        return confusion @ np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2

    def _relaxation(self, qubit: int, length: float) -> np.ndarray:
        t1, t2 = (time or math.inf for time in self._lifetimes[qubit])
        decay, dephasing = math.exp(-length / t1), math.exp(-length / min(t2, 2 * t1))
        matrix = np.diag([1, dephasing, dephasing, decay])
        matrix[3, 0] = 1 - decay
        return matrix


class _Step(NamedTuple):
    """A channel on some qubits of the group, or an `rz` by the angles in a column of the PUB."""

    positions: tuple[int, ...]
    channel: np.ndarray | None = None
    column: int = 0


def probabilities(pub: Pub, noise: ChipNoise) -> Iterator[np.ndarray]:
    """For each group of a PUB, the distribution of its register in each binding."""
    steps, measured = _steps(pub, noise)
    for group, own_steps, positions in zip(pub.groups, steps, measured, strict=True):
        start = reduce(np.multiply.outer, map(noise.initial, group))
        # Of a qubit that is not measured, only the mean of I is needed.
        readouts = [
            noise.readout(q) if p in positions else np.eye(1, 4) for p, q in enumerate(group)
        ]
        size = max(1, _CHUNK // start.size)
        chunks = (pub.angles[first : first + size] for first in range(0, len(pub.angles), size))
        table = np.concatenate([_evolved(start, own_steps, readouts, chunk) for chunk in chunks])
        axes = [1 + position for position in positions]
        table = (
            np.moveaxis(table, axes, range(1, 1 + len(axes))).reshape(len(table), -1).clip(min=0)
        )
        yield table / table.sum(axis=1, keepdims=True)


def _steps(pub: Pub, noise: ChipNoise) -> tuple[list[list[_Step]], list[list[int]]]:
    """The steps of each group, and the positions in it that are measured, the high bit first."""
    circuit, noisy = pub.circuit, cache(noise.gate)
    indices = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    columns = {parameter: column for column, parameter in enumerate(circuit.parameters)}
    owners = {qubit: number for number, group in enumerate(pub.groups) for qubit in group}
    steps: list[list[_Step]] = [[] for _ in pub.groups]
    position_of_bit = {}
    for gate in (gate for gate in circuit.data if gate.name != "barrier"):
        qubits = tuple(indices[qubit] for qubit in gate.qubits)
        number = owners[qubits[0]]
        positions = tuple(map(pub.groups[number].index, qubits))
        if gate.name == "measure":
            position_of_bit[gate.clbits[0]] = positions[0]
        elif gate.name != "rz":
            steps[number].append(_Step(positions, noisy(gate.name, qubits)))
        elif (angle := gate.params[0]) in columns:
            steps[number].append(_Step(positions, column=columns[angle]))
        else:
            steps[number].append(_Step(positions, _rz(angle)))
    return steps, [[position_of_bit[bit] for bit in register[::-1]] for register in circuit.cregs]


def _evolved(
    start: np.ndarray, steps: Sequence[_Step], readouts: Sequence[np.ndarray], angles: np.ndarray
) -> np.ndarray:
    """The probabilities of what is read, with an axis for the bindings and one for each qubit."""
    state = np.broadcast_to(start, (len(angles), *start.shape))
    # One-qubit channels wait here, and join the next coupler or read-out of their qubit.
    waiting = [np.eye(4)] * start.ndim
    for positions, channel, column in steps:
        if channel is None:
            channel = _rz(angles[:, column])
        if len(positions) == 1:
            waiting[positions[0]] = channel @ waiting[positions[0]]
        else:
            one, other = positions
            state = _applied(channel @ _kron(waiting[one], waiting[other]), state, positions)
            waiting[one] = waiting[other] = np.eye(4)
    for position, readout in enumerate(readouts):
        state = _applied(readout @ waiting[position], state, [position])
    return state


def _applied(matrix: np.ndarray, state: np.ndarray, positions: Sequence[int]) -> np.ndarray:
    """Apply one matrix, or one for each binding, to some qubits of the state."""
    axes, front = [1 + position for position in positions], range(1, 1 + len(positions))
    moved = np.moveaxis(state, axes, front)
    product = matrix @ moved.reshape(len(state), matrix.shape[-1], -1)
    return np.moveaxis(product.reshape(len(state), -1, *moved.shape[2:]), front, axes)


def _rz(angles: np.ndarray | float) -> np.ndarray:
    """The channel of an `rz`, or one for each binding."""
    matrix = np.zeros((*np.shape(angles), 4, 4))
    matrix[..., 0, 0] = matrix[..., 3, 3] = 1
    matrix[..., 1, 1] = matrix[..., 2, 2] = np.cos(angles)
    matrix[..., 2, 1], matrix[..., 1, 2] = np.sin(angles), -np.sin(angles)
    return matrix


def _kron(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The Kronecker product of two 4×4 matrices, or of two for each binding."""
    product = one[..., :, None, :, None] * other[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], 16, 16)


@cache
def _ideal(name: str) -> np.ndarray:
    return PTM(Operator(get_standard_gate_name_mapping()[name]).reverse_qargs()).data.real
