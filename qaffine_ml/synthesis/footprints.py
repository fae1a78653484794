"""The footprint of some gates: what they add to a circuit's CNOTs and depth.

Footprints compose, so a large circuit is counted without making its gates.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator
from pennylane.queuing import QueuingManager
from scipy.linalg import expm

from qaffine_ml.synthesis.multiplexers import Wires
from qaffine_ml.synthesis.orthogonal import orthogonal_gates
from qaffine_ml.synthesis.shannon import shannon_gates
from qaffine_ml.synthesis.two_qubit import gates_up_to_diagonal, magic_conjugate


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
        """The footprint of the same gates backwards."""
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
    """The footprint and the wires of each of some rotations and CNOTs."""
    return [(CNOT if gate.name == "CNOT" else ROTATION, gate.wires.labels) for gate in gates]


@cache
@QueuingManager.stop_recording()
def predicted_footprint(qubits: int, inputs: int, *, real: bool, controlled: bool) -> Footprint:
    """The footprint of an isometry from `inputs` to `qubits` qubits, from its size and kind alone.

    If the two are equal, it is that of a unitary. Any control is the first wire. `real` means a
    real dtype and determinants of +1.

    The CNOTs are exact for any matrix. The depth is an upper bound, since it counts the rotations
    by exactly zero that a multiplexer leaves out. The functions below follow the recursions of
    their namesakes in `orthogonal` and `shannon`, without the matrices.
    """
    wires = list(range(controlled + qubits))
    selects, low = len(wires) - inputs, wires[len(wires) - inputs :]
    parts: list[Placed] = []
    for level in range(controlled, selects + 1):
        used, last = [*wires[:level], *low], level == selects
        if inputs and real:
            parts.append((_orthogonal_sum(level, inputs), used))
        elif inputs:
            parts.append((_shannon_sum(level, inputs, last), used))
        elif last and not real:
            parts += [(_multiplexer(n, closed=True), wires[: n + 1]) for n in wires[::-1]]
        if not last:
            parts.append((_multiplexer(len(used), closed=controlled), [*used, level]))
    return chained(parts, wires)


@cache
def _multiplexer(controls: int, *, closed: bool) -> Footprint:
    """The footprint of a multiplexer, on its controls and then its target."""
    if controls == 0:
        return ROTATION
    wires = range(controls + 1)
    half, cnot = (_multiplexer(controls - 1, closed=False), wires[1:]), (CNOT, [0, controls])
    return chained([half, cnot, half, cnot] if closed else [half, cnot, half], wires)


@cache
def _orthogonal(qubits: int) -> Footprint:
    wires = range(qubits)
    if qubits <= 2:
        return _of_gates(orthogonal_gates(_generic(qubits, real=True), wires), wires)
    pair, rotation = (_orthogonal_sum(1, qubits - 1), wires), (ROTATION, [0])
    middle = (_multiplexer(qubits - 1, closed=False), [*wires[1:], 0])
    return chained([pair, rotation, middle, rotation, pair], wires)


@cache
def _orthogonal_sum(selects: int, qubits: int) -> Footprint:
    wires = range(selects + qubits)
    if selects == 0:
        return _orthogonal(qubits)
    if qubits == 1:
        return _multiplexer(selects, closed=True)
    if len(wires) == 3:
        outer = placed(magic_conjugate([], wires[1:]))
        into_basis, out_of_basis = outer[: len(outer) // 2], outer[len(outer) // 2 :]
        sums = [(_shannon_sum(1, 1, True), [0, wire]) for wire in wires[1:]]
        return chained([*into_basis, *sums, *out_of_basis], wires)
    half, cnot = (_orthogonal_sum(selects - 1, qubits), wires[1:]), (CNOT, [0, wires[-1]])
    middle = (_multiplexer(len(wires) - 2, closed=False), wires[1:])
    return chained([half, cnot, middle, cnot, half], wires)


@cache
def _shannon(qubits: int, last: bool) -> Footprint:
    """The footprint of a complex unitary. Only a synthesis's `last` 4×4 block has three CNOTs."""
    wires = range(qubits)
    if qubits == 2 and not last:
        return _of_gates(gates_up_to_diagonal(_generic(2, real=False), wires)[0], wires)
    if qubits <= 2:
        return _of_gates(shannon_gates(_generic(qubits, real=False), wires), wires)
    outer, rotation = _multiplexer(qubits - 1, closed=False), (ROTATION, [0])
    parts = [
        (_shannon(qubits - 1, False), wires[1:]),
        (outer, [*wires[1:], 0]),
        rotation,
        (_shannon_sum(1, qubits - 1, False), wires),
        rotation,
        (outer.reversed(), [*wires[1:], 0]),
        (_shannon(qubits - 1, last), wires[1:]),
    ]
    return chained(parts, wires)


@cache
def _shannon_sum(selects: int, qubits: int, last: bool) -> Footprint:
    if selects == 0:
        return _shannon(qubits, last)
    wires = range(selects + qubits)
    parts = [
        (_shannon_sum(selects - 1, qubits, False), wires[1:]),
        (_multiplexer(len(wires) - 1, closed=True), [*wires[1:], 0]),
        (_shannon_sum(selects - 1, qubits, last), wires[1:]),
    ]
    return chained(parts, wires)


def _of_gates(gates: list[Operator], wires: range) -> Footprint:
    return chained(placed(gates), wires)


def _generic(qubits: int, *, real: bool) -> np.ndarray:
    """A unitary with nothing special about it."""
    first, second = np.random.default_rng(0).normal(size=(2, 2**qubits, 2**qubits))
    generator = first if real else first + 1j * second
    return expm(generator - generator.conj().T)
