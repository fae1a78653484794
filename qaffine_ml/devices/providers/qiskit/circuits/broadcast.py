"""Many circuits with the same CNOTs, held as one circuit with an array of angles in each rotation.

PennyLane calls this parameter broadcasting. Each row of a batch is one of the circuits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from qaffine_ml.devices.providers.qiskit.chips.routing import Pattern

# Far above the rounding of a few products, and far below anything that a chip can resolve.
_TOLERANCE = 1e-10


class SU2(NamedTuple):
    """The one-qubit gate [[a, −b̄], [b, ā]]. An entry is a number, or has one for each row."""

    a: np.ndarray
    b: np.ndarray

    def then(self, later: "SU2") -> "SU2":
        """The product of this gate and one that acts after it."""
        return SU2(
            later.a * self.a - later.b.conjugate() * self.b,
            later.b * self.a + later.a.conjugate() * self.b,
        )

    def euler_angles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The angles of RZ, RY and RZ, in the order that they act.

        The middle one takes the signs where that leaves the outer two the same for all rows.
        """
        (cosine, phase_a), (sine, phase_b) = _polar(self.a), _polar(self.b)
        return -phase_a - phase_b, 2 * np.arctan2(sine, cosine), phase_b - phase_a


def rotation(name: str, angles: float | np.ndarray) -> SU2:
    """The gate RX, RY or RZ."""
    cosine, sine = np.cos(angles / 2), np.sin(angles / 2)
    if name == "RZ":
        return SU2(cosine - 1j * sine, 0 * sine)
    return SU2(cosine, {"RX": -1j, "RY": 1}[name] * sine)


IDENTITY = rotation("RZ", 0.0)
HADAMARD = rotation("RZ", math.pi).then(rotation("RY", math.pi / 2))


class Gate(NamedTuple):
    """A rotation, with an angle for each row, or a CNOT on (control, target), with none."""

    name: str
    wires: tuple[int, ...]
    angles: np.ndarray | None


class Measurement(NamedTuple):
    """The wires that are measured, and the outcomes whose counts are wanted."""

    wires: tuple[int, ...]
    outcomes: tuple[int, ...]


@dataclass(frozen=True)
class BroadcastCircuit:
    """`rows` circuits on the wires 0 to `qubits` − 1, which differ only in their angles."""

    qubits: int
    rows: int
    gates: Sequence[Gate]

    @property
    def pattern(self) -> Pattern:
        cnots = [(gate.wires[0], gate.wires[1]) for gate in self.gates if gate.angles is None]
        return Pattern(self.qubits, tuple(cnots))

    def one_qubit_gates(self, rows: np.ndarray) -> list[SU2]:
        """For some of the rows, the products of the rotations between CNOTs, as in `Pattern`."""
        merged, waiting = [], [IDENTITY] * self.qubits
        for name, wires, angles in self.gates:
            if angles is not None:
                waiting[wires[0]] = waiting[wires[0]].then(rotation(name, angles[rows]))
                continue
            for wire in wires:
                merged.append(waiting[wire])
                waiting[wire] = IDENTITY
        return merged + waiting


def pattern_of(circuit: Sequence[Operator], qubits: int) -> Pattern:
    """The CNOTs among some PennyLane gates."""
    return Pattern(qubits, tuple((op.wires[0], op.wires[1]) for op in circuit if op.name == "CNOT"))


def broadcast(
    circuits: Sequence[Sequence[Operator]], qubits: int
) -> list[tuple[list[int], BroadcastCircuit]]:
    """Join lists of RX, RY, RZ and CNOT that have the same CNOTs. Each result comes with the
    indices of the lists that are its rows."""
    indices: dict[Pattern, list[int]] = {}
    merged = []
    for index, circuit in enumerate(circuits):
        row = BroadcastCircuit(qubits, 1, [_gate(op) for op in circuit])
        indices.setdefault(row.pattern, []).append(index)
        merged.append(np.array(row.one_qubit_gates(np.array(0)), dtype=complex))
    return [
        (rows, _with_gates(pattern, np.stack([merged[row] for row in rows], axis=-1)))
        for pattern, rows in indices.items()
    ]


def concatenate(parts: Sequence[BroadcastCircuit]) -> BroadcastCircuit:
    """The rows of circuits that have the same gates, one after another."""
    gates = []
    for alike in zip(*(part.gates for part in parts), strict=True):
        angles = [gate.angles for gate in alike if gate.angles is not None]
        gates.append(alike[0]._replace(angles=np.concatenate(angles) if angles else None))
    return BroadcastCircuit(parts[0].qubits, sum(part.rows for part in parts), gates)


def is_zero(values: np.ndarray) -> bool:
    """Whether all the values are zero, but for rounding."""
    return bool(abs(values).max() < _TOLERANCE)


def _gate(op: Operator) -> Gate:
    angles = None if op.name == "CNOT" else np.array([float(op.data[0])])
    return Gate(op.name, tuple(op.wires), angles)


def _with_gates(pattern: Pattern, entries: np.ndarray) -> BroadcastCircuit:
    """A pattern with its one-qubit gates, given as `SU2` entries of shape (gates, 2, rows)."""
    rows, remaining = entries.shape[2], iter(entries)

    def next_gate(wire: int) -> list[Gate]:
        angles = SU2(*next(remaining)).euler_angles()
        return [
            Gate(name, (wire,), np.broadcast_to(angle, rows))
            for name, angle in zip(("RZ", "RY", "RZ"), angles, strict=True)
        ]

    gates = []
    for control, target in pattern.cnots:
        gates += [*next_gate(control), *next_gate(target), Gate("CNOT", (control, target), None)]
    for wire in range(pattern.qubits):
        gates += next_gate(wire)
    return BroadcastCircuit(pattern.qubits, rows, gates)


def _polar(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moduli and phases. Numbers on one line through zero get signed moduli and a single phase."""
    phase = np.angle(np.sum(numbers**2)) / 2
    rotated = numbers * np.exp(-1j * phase)
    if is_zero(rotated.imag):
        return rotated.real, phase
    return abs(numbers), np.angle(numbers)
