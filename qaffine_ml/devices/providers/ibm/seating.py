"""Which row runs on which group of qubits in which circuit, and the way back from the counts."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.gates.replies import unusable
from qaffine_ml.devices.providers.ibm.chip import Chip
from qaffine_ml.devices.providers.ibm.groups import Group
from qaffine_ml.devices.providers.ibm.native import Packed, packed
from qaffine_ml.devices.providers.ibm.stack import Stack


class Reading(NamedTuple):
    """The wires that are measured, and the outcomes whose counts are wanted."""

    wires: tuple[int, ...]
    outcomes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Sheet:
    """Circuits with the same gates: one parametrised circuit, for a sampler to bind.

    Attributes:
        seats: Shape (circuits, groups): the row of the stack that each group runs.
    """

    chip: Chip
    stack: Stack
    groups: Sequence[Group]
    seats: np.ndarray
    reading: Reading

    @cached_property
    def packed(self) -> Packed:
        return packed(self.chip, self.stack, self.groups, self.seats, self.reading.wires)

    @cached_property
    def digest(self) -> str:
        """Of all but the angles that are bound, and the same in every process."""
        circuit = self.packed.circuit
        lines = [str(self.reading)]
        for gate in circuit.data:
            places = [circuit.find_bit(bit).index for bit in (*gate.qubits, *gate.clbits)]
            angles = [round(a, 9) if isinstance(a, float) else str(a) for a in gate.params]
            lines.append(f"{gate.name} {places} {angles}")
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()


class Bound(NamedTuple):
    """One circuit of a sheet. Its result has a row for each group: the counts of the wanted
    outcomes, and last the count of all others."""

    sheet: Sheet
    number: int


def seated(
    chip: Chip, stack: Stack, groups: Sequence[Group], places: np.ndarray, reading: Reading
) -> Batch[np.ndarray]:
    """The circuits that run row r on the group `places[r]`, read as each row's frequencies."""
    used, places = np.unique(places, return_inverse=True)
    queues = [np.flatnonzero(places == place) for place in range(len(used))]
    # A group that has run out of rows starts over, so that its neighbours see no change.
    seats = np.stack([np.resize(queue, max(map(len, queues))) for queue in queues], axis=1)
    turns = np.empty(stack.rows, dtype=int)
    for queue in queues:
        turns[queue] = range(len(queue))

    def frequencies(results: Sequence[np.ndarray]) -> np.ndarray:
        counts = np.asarray(results)[turns, places]
        totals = counts.sum(axis=1, keepdims=True)
        if not totals.all():
            raise unusable("no shots for a circuit")
        return counts[:, :-1] / totals

    sheet = Sheet(chip, stack, [groups[place] for place in used], seats, reading)
    return Batch([Bound(sheet, number) for number in range(len(seats))], frequencies)
