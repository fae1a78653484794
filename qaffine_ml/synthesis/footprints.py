"""What a run of gates adds to a circuit's counts and depth, in a form that composes."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator

from qaffine_ml.synthesis.multiplexers import Wires


class Footprint(NamedTuple):
    """The size of some rotations and CNOTs.

    Attributes:
        cnots: How many CNOTs there are.
        paths: Entry (i, j) is the most gates on a path from the start of wire j to the end of
            wire i, or −∞ without a path. Such matrices multiply with max for + and + for ×.
    """

    cnots: int
    paths: np.ndarray

    @property
    def depth(self) -> int:
        return int(self.paths.max(initial=0))

    def reversed(self) -> "Footprint":
        """That of the same gates backwards."""
        return Footprint(self.cnots, self.paths.T)


ROTATION = Footprint(0, np.ones((1, 1)))
CNOT = Footprint(1, np.ones((2, 2)))

# A footprint, and the wires that it stands on.
Placed = tuple[Footprint, Wires]


def chained(parts: Iterable[Placed], wires: Wires) -> Footprint:
    """The footprint on `wires` of the parts, one after another."""
    # For each wire, the longest path to its present end from the start of every wire.
    ends = dict(zip(wires, np.where(np.eye(len(wires)), 0, -np.inf), strict=True))
    cnots = 0
    for part, used in parts:
        cnots += part.cnots
        if part is ROTATION:  # Single gates are most of the parts, and need no matrix.
            ends[used[0]] = ends[used[0]] + 1
        elif part is CNOT:
            ends[used[0]] = ends[used[1]] = np.maximum(ends[used[0]], ends[used[1]]) + 1
        elif used:
            through = part.paths[:, :, None] + [ends[wire] for wire in used]
            ends.update(zip(used, through.max(axis=1), strict=True))
    return Footprint(cnots, np.array([ends[wire] for wire in wires]).reshape(len(ends), len(ends)))


def placed(gates: Sequence[Operator]) -> list[Placed]:
    """Each of some rotations and CNOTs as a part."""
    return [(CNOT if gate.name == "CNOT" else ROTATION, gate.wires.labels) for gate in gates]
