"""Choose disjoint groups of connected qubits for a circuit, by the chip's reported errors."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import rustworkx
from scipy import optimize

from qaffine_ml.devices.providers.qiskit.chips.chip import Chip
from qaffine_ml.devices.providers.qiskit.chips.routing import (
    Pattern,
    Route,
    Topology,
    own_topology,
    route,
    undirected,
)

# A group is left out if it needs over 1.5 times the shots of the best for the same error bar.
_MOST_SHOTS = 1.5
# Bounds on the search. A line of up to 12 qubits on a heavy-hexagon chip stays within them.
_MOST_PLACEMENTS = 20_000
_MOST_STATES = 200_000
_MOST_CANDIDATES = 500
_GROWN_TOPOLOGIES = 3


class Group(NamedTuple):
    """The physical qubits on which one circuit runs.

    Attributes:
        qubits: The chip's qubit for each position of the route.
        route: The circuit's CNOTs on those positions.
        neg_log_fidelity: The negative log fidelity of the circuit there, by the reported errors.
    """

    qubits: tuple[int, ...]
    route: Route
    neg_log_fidelity: float

    @property
    def fidelity(self) -> float:
        return math.exp(-self.neg_log_fidelity)


@lru_cache(maxsize=64)
def choose_groups(chip: Chip, pattern: Pattern, *, pack: bool, seed: int = 0) -> list[Group]:
    """The best group for a pattern, or with `pack` as many good ones as fit, the best first."""
    free = set(chip.qubits)
    if chip.is_uniform and pattern.qubits <= len(free):
        starts = range(len(free) - pattern.qubits + 1)[:: pattern.qubits] if pack else [0]
        return [pinned_group(chip, pattern, sorted(free)[start:]) for start in starts]
    candidates = _candidates(chip, pattern, free, seed)
    if not candidates:
        raise ValueError(
            f"This circuit needs {pattern.qubits} connected qubits, which the chip does not have "
            f"among its {len(free)} working ones. Make the layer smaller, or pass tile=4."
        )
    if not pack:
        return candidates[:1]
    worst = candidates[0].neg_log_fidelity + math.log(_MOST_SHOTS) / 2
    chosen: list[Group] = []
    # Where the search was cut short, the qubits that are left may hold more groups.
    while good := [group for group in candidates if group.neg_log_fidelity <= worst]:
        chosen += _disjoint(good[:_MOST_CANDIDATES])
        free -= {qubit for group in chosen for qubit in group.qubits}
        candidates = _candidates(chip, pattern, free, seed)
    return sorted(chosen, key=lambda group: group.neg_log_fidelity)


def pinned_group(chip: Chip, pattern: Pattern, layout: Sequence[int], seed: int = 0) -> Group:
    """The group in which wire i starts on the qubit `layout[i]`."""
    qubits = tuple(layout[: pattern.qubits])
    topology = _topology_of(chip, qubits)
    are_working = len(set(qubits) & chip.qubits.keys()) == pattern.qubits
    if not are_working or not rustworkx.is_connected(_graph(pattern.qubits, topology)):
        raise ValueError(
            f"initial_layout must begin with {pattern.qubits} working qubits that are connected; "
            f"got {list(layout)}. Leave it out, and the best ones are chosen."
        )
    found = route(pattern, topology, seed, pinned=True)
    return Group(qubits, found, chip.neg_log_fidelity(found, qubits))


def rerouted(chip: Chip, group: Group, pattern: Pattern, seed: int = 0) -> Group:
    """The group that runs another pattern on the same qubits."""
    found = route(pattern, _topology_of(chip, group.qubits), seed)
    return Group(group.qubits, found, chip.neg_log_fidelity(found, group.qubits))


def _candidates(chip: Chip, pattern: Pattern, free: set[int], seed: int) -> list[Group]:
    """The best placement on each set of free qubits that the search meets, the best first."""
    graph = rustworkx.PyGraph()
    # The search begins with the first nodes, so those are the good ones.
    order = sorted(free, key=lambda qubit: (chip.qubits[qubit].readout, qubit))
    nodes = {qubit: graph.add_node(qubit) for qubit in order}
    graph.add_edges_from_no_data([(nodes[a], nodes[b]) for a, b in chip.edges if {a, b} <= free])

    topology = own_topology(pattern)
    placements = {}
    if rustworkx.is_connected(_graph(pattern.qubits, topology)):
        placements[topology] = list(_placements(graph, pattern.qubits, topology))
    if not any(placements.values()):
        placements = _other_placements(chip, graph, pattern.qubits)

    groups = []
    for topology, layouts in placements.items():
        if layouts:
            found = route(pattern, topology, seed)
            groups += [
                Group(qubits, found, chip.neg_log_fidelity(found, qubits)) for qubits in layouts
            ]
    best: dict[frozenset[int], Group] = {}
    for group in sorted(groups, key=lambda group: (group.neg_log_fidelity, group.qubits)):
        best.setdefault(frozenset(group.qubits), group)
    return list(best.values())


def _other_placements(
    chip: Chip, graph: rustworkx.PyGraph, size: int
) -> dict[Topology, list[tuple[int, ...]]]:
    """Placements for a pattern that needs swaps: on lines, and like the chip's best patches."""
    line = frozenset(itertools.pairwise(range(size)))
    placements = {line: list(_placements(graph, size, line))}
    patches = filter(None, (_patch(chip, graph, start, size) for start in graph.node_indices()))
    for _, qubits in sorted(patches):
        topology = _topology_of(chip, qubits)
        drawn = _graph(size, topology)
        if not any(rustworkx.is_isomorphic(drawn, _graph(size, known)) for known in placements):
            placements[topology] = [qubits, *_placements(graph, size, topology)]
        if len(placements) > _GROWN_TOPOLOGIES:
            break
    return placements


def _patch(
    chip: Chip, graph: rustworkx.PyGraph, start: int, size: int
) -> tuple[float, tuple[int, ...]] | None:
    """Grow connected qubits along the best couplers. Return those couplers' loss and the qubits."""
    nodes, total = [start], 0.0
    while len(nodes) < size:
        frontier = [
            (chip.couplers[graph[node], graph[neighbour]].neg_log_fidelity, neighbour)
            for node in nodes
            for neighbour in graph.neighbors(node)
            if neighbour not in nodes
        ]
        if not frontier:
            return None
        loss, neighbour = min(frontier)
        nodes.append(neighbour)
        total += loss
    return total, tuple(graph[node] for node in nodes)


def _placements(
    graph: rustworkx.PyGraph, size: int, topology: Topology
) -> Iterator[tuple[int, ...]]:
    """The ways to lay a topology on a graph of qubits."""
    mappings = rustworkx.vf2_mapping(
        graph, _graph(size, topology), subgraph=True, induced=False, call_limit=_MOST_STATES
    )
    for mapping in itertools.islice(mappings, _MOST_PLACEMENTS):
        yield tuple(graph[node] for node in sorted(mapping, key=mapping.__getitem__))


def _disjoint(candidates: Sequence[Group]) -> list[Group]:
    """The disjoint groups that learn the most from a shot. What each learns goes as fidelity²."""
    qubits = sorted({qubit for group in candidates for qubit in group.qubits})
    holds = np.array([[qubit in group.qubits for group in candidates] for qubit in qubits], float)
    losses = np.array([group.neg_log_fidelity for group in candidates])
    best = optimize.milp(
        -np.exp(-2 * (losses - losses.min())),
        integrality=np.ones(len(candidates)),
        bounds=optimize.Bounds(0, 1),
        constraints=optimize.LinearConstraint(holds, ub=1),
        options={"mip_rel_gap": 0.02},
    )
    return [group for group, taken in zip(candidates, best.x, strict=True) if taken > 0.5]


def _topology_of(chip: Chip, qubits: Sequence[int]) -> Topology:
    pairs = itertools.combinations(range(len(qubits)), 2)
    return frozenset(undirected(i, j) for i, j in pairs if (qubits[i], qubits[j]) in chip.couplers)


def _graph(size: int, topology: Topology) -> rustworkx.PyGraph:
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(size))
    graph.add_edges_from_no_data(sorted(topology))
    return graph
