"""Many circuits with the same CNOTs, held as one array of angles for each rotation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from qaffine_ml.devices.providers.ibm.line import Gate
from qaffine_ml.devices.providers.ibm.turns import IDENTITY, Turn, rotation

Pair = tuple[int, int]


class Pattern(NamedTuple):
    """All that routing needs to know of a circuit: its wires and its CNOTs.

    The one-qubit gates fall into slots. Slots 2k and 2k + 1 stand before the control and the
    target of CNOT k, and the rest stand at the ends of the wires.
    """

    qubits: int
    cnots: tuple[Pair, ...]


@dataclass(frozen=True)
class Stack:
    """`rows` circuits on the wires 0 to `qubits` − 1, which differ only in their angles."""

    qubits: int
    rows: int
    gates: Sequence[Gate]

    @property
    def pattern(self) -> Pattern:
        cnots = [(gate.wires[0], gate.wires[1]) for gate in self.gates if gate.angles is None]
        return Pattern(self.qubits, tuple(cnots))

    def slots(self, rows: np.ndarray) -> list[Turn]:
        """The product of the rotations in each slot, for some of the rows."""
        filled, waiting = [], [IDENTITY] * self.qubits
        for name, wires, angles in self.gates:
            if angles is not None:
                waiting[wires[0]] = waiting[wires[0]].then(rotation(name, angles[rows]))
                continue
            for wire in wires:
                filled.append(waiting[wire])
                waiting[wire] = IDENTITY
        return filled + waiting


def pattern_of(circuit: Sequence[Operator], qubits: int) -> Pattern:
    return Pattern(qubits, tuple((op.wires[0], op.wires[1]) for op in circuit if op.name == "CNOT"))


def stacks(circuits: Sequence[Sequence[Operator]], qubits: int) -> list[tuple[list[int], Stack]]:
    """Lists of RX, RY, RZ and CNOT as a stack for each pattern, with the positions of its rows."""
    positions: dict[Pattern, list[int]] = {}
    slots = []
    for position, circuit in enumerate(circuits):
        row = Stack(qubits, 1, [_gate(op) for op in circuit])
        positions.setdefault(row.pattern, []).append(position)
        slots.append(np.array(row.slots(np.array(0)), dtype=complex))
    return [
        (rows, _from_slots(pattern, np.stack([slots[row] for row in rows], axis=-1)))
        for pattern, rows in positions.items()
    ]


def _gate(op: Operator) -> Gate:
    angles = None if op.name == "CNOT" else np.array([float(op.data[0])])
    return Gate(op.name, tuple(op.wires), angles)


def _from_slots(pattern: Pattern, slots: np.ndarray) -> Stack:
    """From an array of shape (slots, 2, rows), which holds a `Turn` for each slot."""
    rows = slots.shape[2]
    turns = iter(slots)

    def next_slot(wire: int) -> list[Gate]:
        angles = Turn(*next(turns)).euler_angles()
        return [
            Gate(name, (wire,), np.broadcast_to(angle, rows))
            for name, angle in zip(("RZ", "RY", "RZ"), angles, strict=True)
        ]

    gates = []
    for control, target in pattern.cnots:
        gates += [*next_slot(control), *next_slot(target), Gate("CNOT", (control, target), None)]
    for wire in range(pattern.qubits):
        gates += next_slot(wire)
    return Stack(pattern.qubits, rows, gates)


def joined(parts: Sequence[Stack]) -> Stack:
    """The rows of stacks that have the same gates, one after another."""
    gates = [
        first if first.angles is None else first._replace(angles=_angles([first, *others]))
        for first, *others in zip(*(part.gates for part in parts), strict=True)
    ]
    return Stack(parts[0].qubits, sum(part.rows for part in parts), gates)


def _angles(gates: Sequence[Gate]) -> np.ndarray:
    return np.concatenate([gate.angles for gate in gates if gate.angles is not None])
