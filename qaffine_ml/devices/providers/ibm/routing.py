"""Route a pattern of CNOTs on a shape of coupled qubits. Angles play no part, so once is enough."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import SabreLayout, SabreSwap

from qaffine_ml.devices.providers.ibm.stack import Pair, Pattern

Shape = frozenset[Pair]
"""The couplings among the places 0, 1, … of a group, each with its lower place first."""

# Sabre is tried from several seeds, as many as keep the CNOTs routed below this number.
_EFFORT = 4000
_MOST_TRIES = 24


class Slot(NamedTuple):
    """The one-qubit gates of a slot of the pattern, and the place where their wire then is."""

    number: int
    place: int


class Cnot(NamedTuple):
    control: int
    target: int


@dataclass(frozen=True)
class Route:
    """A pattern on the places of a shape.

    Attributes:
        steps: The slots, and CNOTs between coupled places.
        ends: The place where each wire ends.
    """

    steps: tuple[Slot | Cnot, ...]
    ends: tuple[int, ...]

    @cached_property
    def uses(self) -> Counter[Pair]:
        """How many CNOTs each coupling takes."""
        return Counter(coupling(*step) for step in self.steps if isinstance(step, Cnot))

    @cached_property
    def depth(self) -> int:
        """In CNOTs."""
        depths = [0] * len(self.ends)
        for step in self.steps:
            if isinstance(step, Cnot):
                depths[step.control] = depths[step.target] = 1 + max(depths[p] for p in step)
        return max(depths)


def coupling(one: int, other: int) -> Pair:
    return min(one, other), max(one, other)


def own_shape(pattern: Pattern) -> Shape:
    """The shape on which a pattern needs no swap."""
    return frozenset(coupling(*cnot) for cnot in pattern.cnots)


@lru_cache(maxsize=64)
def route(pattern: Pattern, shape: Shape, seed: int = 0, *, pinned: bool = False) -> Route:
    """The shortest route found. If `pinned`, wire i starts on place i."""
    if own_shape(pattern) <= shape:
        moves = list(enumerate(pattern.cnots))
        return _followed(pattern, range(pattern.qubits), moves)
    tries = min(_MOST_TRIES, 1 + _EFFORT // len(pattern.cnots))
    routes = (_by_sabre(pattern, shape, seed + offset, pinned) for offset in range(tries))
    return min(routes, key=lambda found: (found.uses.total(), found.depth))


def _by_sabre(pattern: Pattern, shape: Shape, seed: int, pinned: bool) -> Route:
    # Each CNOT stands as an RZZ whose angle is its number, so that it can be found again.
    skeleton = QuantumCircuit(pattern.qubits)
    for number, cnot in enumerate(pattern.cnots):
        skeleton.rzz(number, *cnot)
    couplings = CouplingMap(sorted(shape))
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
    return _followed(pattern, starts, moves)


def _followed(
    pattern: Pattern, starts: Sequence[int], moves: Sequence[tuple[int | None, Pair]]
) -> Route:
    """The route of some moves: each a CNOT of the pattern by its number, or `None` for a swap."""
    places = list(starts)
    steps: list[Slot | Cnot] = []
    for number, (one, other), swaps in _fused(moves):
        if number is None:
            steps += [Cnot(one, other), Cnot(other, one), Cnot(one, other)]
        else:
            control, target = (places[wire] for wire in pattern.cnots[number])
            steps += [Slot(2 * number, control), Slot(2 * number + 1, target)]
            # The first CNOT of a swap cancels the one before it.
            steps += [Cnot(target, control)] * swaps + [Cnot(control, target)]
        if swaps:
            places = [{one: other, other: one}.get(place, place) for place in places]
    steps += [Slot(2 * len(pattern.cnots) + wire, place) for wire, place in enumerate(places)]
    return Route(tuple(steps), tuple(places))


def _fused(moves: Sequence[tuple[int | None, Pair]]) -> Iterator[tuple[int | None, Pair, bool]]:
    """Each move and whether it swaps, with a swap joined to a CNOT beside it on the same places."""
    fused: list[tuple[int | None, Pair, bool]] = []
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
