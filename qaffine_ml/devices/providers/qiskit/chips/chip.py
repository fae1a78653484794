"""The working qubits and couplers of a Qiskit target, with the errors that it reports.

An error is held as the negative log of a fidelity, here called a loss for short. It has nothing to
do with a training loss. The losses of a circuit's parts add up.
"""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from qiskit.transpiler import Target

from qaffine_ml.devices.providers.qiskit.chips.routing import Cnot, Edge, Route, undirected

Part = TypeVar("Part")

_ENTANGLERS = ("cz", "ecr", "cx")
# IBM reports an error of 1 for a gate that could not be calibrated. Long before that, it is noise.
_DEAD_GATE = 0.25
_DEAD_READOUT = 0.4
# A one-qubit gate takes up to two pulses, and one stands before each end of a CNOT.
_PULSES_A_GATE = 1.5
# The qubits of a target that states no number. It is the most that BasicSimulator takes.
_DEFAULT_QUBITS = 24


class Qubit(NamedTuple):
    """The losses of a qubit: for its read-out, for one pulse, and for each second that it waits."""

    readout: float
    pulse: float
    waiting: float


class Coupler(NamedTuple):
    """A two-qubit gate, in the direction that the chip offers it, with its loss and seconds."""

    name: str
    qubits: Edge
    neg_log_fidelity: float
    duration: float


class Chip:
    """The parts of a target that work, by its present `error_report` or by an earlier one.

    Attributes:
        target: Qiskit's description of the chip.
        report: The `error_report` that is used.
        qubits: The working qubits, by their indices.
        couplers: The working couplers between them, by (control, target) in both orders.
        is_uniform: Whether all qubits are alike and coupled, as on a plain simulator.
    """

    def __init__(self, target: Target, report: Mapping[str, Any] | None = None) -> None:
        self.target, self.report = target, report or error_report(target)
        self.qubits = {i: Qubit(*qubit) for i, qubit in enumerate(self.report["qubits"]) if qubit}
        offered = [Coupler(name, (a, b), *rest) for name, (a, b), *rest in self.report["couplers"]]
        # The best gate is written last, and one in the wanted direction beats a reversed one.
        worst_first = sorted(offered, key=lambda coupler: -coupler.neg_log_fidelity)
        self.couplers = {coupler.qubits[::-1]: coupler for coupler in worst_first}
        self.couplers |= {coupler.qubits: coupler for coupler in worst_first}
        losses = {coupler.neg_log_fidelity for coupler in offered}
        are_alike = len(losses) <= 1 and len(set(self.qubits.values())) == 1
        self.is_uniform = are_alike and len(self.couplers) == math.perm(len(self.qubits), 2)
        durations = [coupler.duration for coupler in offered]
        self._coupler_seconds = statistics.median(durations) if durations else 0.0

    def __eq__(self, other: object) -> bool:
        """Chips with the same errors are equal, so that they share their choice of qubits."""
        return isinstance(other, Chip) and self._figures == other._figures

    def __hash__(self) -> int:
        return hash(self._figures)

    @cached_property
    def _figures(self) -> tuple[frozenset[Any], ...]:
        return frozenset(self.qubits.items()), frozenset(self.couplers.items())

    @property
    def edges(self) -> list[Edge]:
        """The coupled pairs of qubits, each once."""
        return sorted({undirected(*pair) for pair in self.couplers})

    def has_all_parts_of(self, other: "Chip") -> bool:
        """Whether every qubit and coupler that works on the other chip works on this one."""
        has_qubits = self.qubits.keys() >= other.qubits.keys()
        return has_qubits and self.couplers.keys() >= other.couplers.keys()

    def can_run(self, route: Route, qubits: Sequence[int]) -> bool:
        """Whether these physical qubits work, and the couplers that a route needs between them."""
        edges = {(qubits[one], qubits[other]) for one, other in route.uses}
        return self.qubits.keys() >= set(qubits) and self.couplers.keys() >= edges

    def neg_log_fidelity(self, route: Route, qubits: Sequence[int]) -> float:
        """The negative log fidelity of a routed circuit on these physical qubits."""
        # A qubit waits about half of the time. The errors of its gates cover the rest.
        waited = route.depth * self._coupler_seconds / 2
        used = [self.qubits[qubit] for qubit in qubits]
        loss = sum(qubit.readout + waited * qubit.waiting for qubit in used)
        for (one, other), uses in route.uses.items():
            pulses = _PULSES_A_GATE * (used[one].pulse + used[other].pulse)
            loss += uses * (self.couplers[qubits[one], qubits[other]].neg_log_fidelity + pulses)
        return loss

    def duration(self, route: Route, qubits: Sequence[int]) -> float:
        """The seconds that a routed circuit takes on these physical qubits, with its read-out."""
        pulses = [_PULSES_A_GATE * _reported(self.target, "sx", (q,), "duration") for q in qubits]
        ready = list(pulses)
        for one, other in (step for step in route.steps if isinstance(step, Cnot)):
            coupler = self.couplers[qubits[one], qubits[other]]
            end = max(ready[one], ready[other]) + coupler.duration
            ready[one], ready[other] = end + pulses[one], end + pulses[other]
        return max(ready) + max(_reported(self.target, "measure", (q,), "duration") for q in qubits)


def qubit_count(target: Target) -> int:
    return target.num_qubits or _DEFAULT_QUBITS


def error_report(target: Target) -> dict[str, Any]:
    """The working qubits and couplers of a target as plain data. Journals store this format."""
    indices = range(qubit_count(target))
    readout = {q: _reported(target, "measure", (q,), "error") for q in indices}
    pulse = {q: _reported(target, "sx", (q,), "error") for q in indices}
    working = [
        q
        for q in indices
        if _is_offered(target, q) and readout[q] < _DEAD_READOUT and pulse[q] < _DEAD_GATE
    ]
    losses = [
        _with_unknown_ones({q: -math.log1p(-readout[q]) for q in working}),
        _with_unknown_ones({q: _gate_loss(pulse[q], 2) for q in working}),
        _with_unknown_ones({q: _waiting_loss(target, q) for q in working}),
    ]
    qubits = [Qubit(*(kind[q] for kind in losses)) if q in working else None for q in indices]
    couplers = [c for c in _couplers(target) if all(qubits[index] for index in c.qubits)]
    return {"qubits": qubits, "couplers": couplers}


def _is_offered(target: Target, qubit: int) -> bool:
    """Whether the target has instructions for a qubit. IBM removes those of a faulty one."""
    needed = ["measure", "sx"] if "sx" in target else ["measure"]
    return all(target.instruction_supported(name, (qubit,)) for name in needed)


def _couplers(target: Target) -> list[Coupler]:
    """The working couplers. A chip with none of the usual gates gets `cz`, which is translated."""
    names = [name for name in _ENTANGLERS if name in target] or [
        name
        for name in target.operation_names
        if getattr(target.operation_from_name(name), "num_qubits", None) == 2
    ]
    all_pairs = list(itertools.permutations(range(qubit_count(target)), 2))
    losses = {}
    for name in names:
        pairs = target.qargs_for_operation_name(name)
        for pair in all_pairs if pairs is None else sorted(pairs):
            if (error := _reported(target, name, pair, "error")) < _DEAD_GATE:
                losses[name, pair] = _gate_loss(error, 4)
    couplers = []
    for (name, pair), loss in _with_unknown_ones(losses).items():
        seconds = _reported(target, name, pair, "duration")
        couplers.append(Coupler(name if name in _ENTANGLERS else "cz", pair, loss, seconds))
    return couplers


def _with_unknown_ones(losses: dict[Part, float]) -> dict[Part, float]:
    """Give a part that reports no error twice the loss of the worst that does, so it comes last."""
    unknown = 2 * max(losses.values(), default=0.0)
    return {part: loss or unknown for part, loss in losses.items()}


def _reported(target: Target, name: str, qubits: tuple[int, ...], figure: str) -> float:
    """The error or the duration of an instruction, or zero where the target gives none."""
    if name not in target:
        return 0.0
    properties = target[name].get(qubits) or target[name].get(None)  # None stands for all qubits.
    return getattr(properties, figure, None) or 0.0


def _waiting_loss(target: Target, qubit: int) -> float:
    properties = target.qubit_properties[qubit] if target.qubit_properties else None
    t1, t2 = (getattr(properties, name, None) or math.inf for name in ("t1", "t2"))
    return 1 / (4 * t1) + 1 / (2 * t2)


def _gate_loss(error: float, dimension: int) -> float:
    """The loss of a gate's process fidelity, from the average infidelity that chips report."""
    return -math.log1p(-error * (dimension + 1) / dimension)
