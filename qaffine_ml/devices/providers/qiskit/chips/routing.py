"""Route the CNOTs of a circuit on coupled qubits. Angles play no part, so once serves all rows.

The qubits are numbered 0, 1, … here. Such a number is a position, which a `Group` later gives to a
physical qubit of the chip.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import SabreLayout, SabreSwap

Edge = tuple[int, int]
Topology = frozenset[Edge]
"""The coupled pairs of positions, each with its lower position first."""

# Sabre is tried from several seeds, as many as keep the CNOTs routed below this number.
_EFFORT = 4000
_MOST_TRIES = 24


class Pattern(NamedTuple):
    """All that routing needs to know of a circuit: how many wires it has, and its CNOTs.

    The rotations between CNOTs are merged into one-qubit gates. Gates 2k and 2k + 1 stand before
    the control and the target of CNOT k, and the rest stand at the ends of the wires.
    """

    qubits: int
    cnots: tuple[Edge, ...]


class OneQubitGate(NamedTuple):
    """The number of a one-qubit gate of the pattern, and the position where its wire then is."""

    number: int
    position: int


class Cnot(NamedTuple):
    control: int
    target: int


@dataclass(frozen=True)
class Route:
    """A pattern of CNOTs on a topology, with the swaps that it needs there.

    Attributes:
        steps: The one-qubit gates, and CNOTs between coupled positions.
        ends: The position where each wire ends.
    """

    steps: tuple[OneQubitGate | Cnot, ...]
    ends: tuple[int, ...]

    @cached_property
    def uses(self) -> Counter[Edge]:
        """How many CNOTs each edge takes."""
        return Counter(undirected(*step) for step in self.steps if isinstance(step, Cnot))

    @cached_property
    def depth(self) -> int:
        """The depth of the circuit in CNOTs."""
        depths = [0] * len(self.ends)
        for step in self.steps:
            if isinstance(step, Cnot):
                depths[step.control] = depths[step.target] = 1 + max(depths[p] for p in step)
        return max(depths)


def undirected(one: int, other: int) -> Edge:
    return min(one, other), max(one, other)


def own_topology(pattern: Pattern) -> Topology:
    """The topology on which a pattern needs no swap."""
    return frozenset(undirected(*cnot) for cnot in pattern.cnots)


@lru_cache(maxsize=64)
def route(pattern: Pattern, topology: Topology, seed: int = 0, *, pinned: bool = False) -> Route:
    """The shortest route that Sabre finds. If `pinned`, wire i starts on position i."""
    if own_topology(pattern) <= topology:
        moves = list(enumerate(pattern.cnots))
        return _route_of(pattern, range(pattern.qubits), moves)
    tries = min(_MOST_TRIES, 1 + _EFFORT // len(pattern.cnots))
    routes = (_by_sabre(pattern, topology, seed + offset, pinned) for offset in range(tries))
    return min(routes, key=lambda found: (found.uses.total(), found.depth))


def _by_sabre(pattern: Pattern, topology: Topology, seed: int, pinned: bool) -> Route:
    # Each CNOT stands as an RZZ whose angle is its number, so that it can be found again.
    skeleton = QuantumCircuit(pattern.qubits)
    for number, cnot in enumerate(pattern.cnots):
        skeleton.rzz(number, *cnot)
    couplings = CouplingMap(sorted(topology))
    couplings.make_symmetric()
    # Left to itself, Sabre would make a trial for each core, and routes would vary by machine.
    if pinned:
        sabre = SabreSwap(couplings, "decay", seed=seed, trials=2)
    else:
        sabre = SabreLayout(couplings, seed=seed, swap_trials=2, layout_trials=2)
    routed = PassManager([sabre]).run(skeleton)
    moves = []
    for gate in routed.data:
        one, other = (routed.find_bit(qubit).index for qubit in gate.qubits)
        moves.append((None if gate.name == "swap" else round(gate.params[0]), (one, other)))
    starts = range(pattern.qubits) if pinned else routed.layout.initial_index_layout()
    return _route_of(pattern, starts, moves)


def _route_of(
    pattern: Pattern, starts: Sequence[int], moves: Sequence[tuple[int | None, Edge]]
) -> Route:
    """The route that Sabre's moves make. A move is the number of a CNOT, or `None` for a swap."""
    positions = list(starts)
    steps: list[OneQubitGate | Cnot] = []
    for number, (one, other), swaps in _fused(moves):
        if number is None:
            steps += [Cnot(one, other), Cnot(other, one), Cnot(one, other)]
        else:
            control, target = (positions[wire] for wire in pattern.cnots[number])
            steps += [OneQubitGate(2 * number, control), OneQubitGate(2 * number + 1, target)]
            # The first CNOT of a swap cancels the one before it.
            steps += [Cnot(target, control)] * swaps + [Cnot(control, target)]
        if swaps:
            positions = [{one: other, other: one}.get(position, position) for position in positions]
    steps += [
        OneQubitGate(2 * len(pattern.cnots) + wire, position)
        for wire, position in enumerate(positions)
    ]
    return Route(tuple(steps), tuple(positions))


def _fused(moves: Sequence[tuple[int | None, Edge]]) -> Iterator[tuple[int | None, Edge, bool]]:
    """Each move and whether it swaps. A swap is joined to a CNOT beside it on the same edge."""
    fused: list[tuple[int | None, Edge, bool]] = []
    latest: dict[int, int] = {}
    for number, (one, other) in moves:
        swaps = number is None
        if one in latest and latest[one] == latest.get(other):
            earlier, _, swapped = fused[latest[one]]
            if swaps != swapped and (swaps or earlier is None):
                fused[latest[one]] = (earlier if swaps else number, (one, other), True)
                continue
        latest[one] = latest[other] = len(fused)
        fused.append((number, (one, other), swaps))
    return iter(fused)
