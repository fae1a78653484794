"""What a Qiskit target reports of a chip: its live qubits and couplers, and their errors.

Errors are held as losses, −log of a fidelity, so that those of a circuit add up.
"""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from qiskit.transpiler import Target

from qaffine_ml.devices.providers.ibm.routing import Cnot, Route, coupling
from qaffine_ml.devices.providers.ibm.stack import Pair

ENTANGLERS = ("cz", "ecr", "cx")
# IBM reports an error of 1 for a gate that could not be calibrated. Long before that, it is noise.
_DEAD_GATE = 0.25
_DEAD_READOUT = 0.4
# A slot takes up to two pulses, and one stands before each end of a CNOT. Some are empty.
_PULSES_A_SLOT = 1.5


class Qubit(NamedTuple):
    """The loss of reading it, of one pulse, and of each second that it waits."""

    readout: float
    pulse: float
    waiting: float


class Coupler(NamedTuple):
    """A two-qubit gate, in the direction that the chip offers it, with its loss and seconds."""

    name: str
    qubits: Pair
    loss: float
    duration: float


def survey(target: Target) -> dict[str, Any]:
    """The live qubits and couplers of a target, as plain data that a journal can keep."""
    qubits = [_qubit(target, index) for index in range(target.num_qubits)]
    couplers = [c for c in _couplers(target) if all(qubits[index] for index in c.qubits)]
    return {"qubits": qubits, "couplers": couplers}


class Chip:
    """The parts of a target that work, by its own `survey` or by an earlier one.

    Attributes:
        target: Qiskit's description of it.
        qubits: The live qubits.
        couplers: The live couplers between them, by (control, target) in both orders.
        is_featureless: Whether all its qubits are alike and coupled, as on a plain simulator.
    """

    def __init__(self, target: Target, surveyed: Mapping[str, Any] | None = None) -> None:
        self.target = target
        found = surveyed or survey(target)
        self.qubits = {i: Qubit(*qubit) for i, qubit in enumerate(found["qubits"]) if qubit}
        offered = [Coupler(name, (a, b), *rest) for name, (a, b), *rest in found["couplers"]]
        self.couplers: dict[Pair, Coupler] = {}
        # The best gate is written last. A cx serves best in its own direction.
        for coupler in sorted(offered, key=lambda coupler: -coupler.loss):
            self.couplers[coupler.qubits[::-1]] = coupler
        for coupler in sorted(offered, key=lambda coupler: -coupler.loss):
            self.couplers[coupler.qubits] = coupler
        losses = {coupler.loss for coupler in offered}
        alike = len(losses) <= 1 and len(set(self.qubits.values())) == 1
        self.is_featureless = alike and len(self.couplers) == math.perm(len(self.qubits), 2)
        durations = [coupler.duration for coupler in offered]
        self._layer_seconds = statistics.median(durations) if durations else 0.0

    def __eq__(self, other: object) -> bool:
        """Chips with the same errors are equal, so that they share their choice of qubits."""
        return isinstance(other, Chip) and self._figures == other._figures

    def __hash__(self) -> int:
        return hash(self._figures)

    @cached_property
    def _figures(self) -> tuple[frozenset[Any], ...]:
        return frozenset(self.qubits.items()), frozenset(self.couplers.items())

    @property
    def couplings(self) -> list[Pair]:
        return sorted({coupling(*pair) for pair in self.couplers})

    def loss(self, route: Route, qubits: Sequence[int]) -> float:
        """That of a whole circuit, with place i of its route on `qubits[i]`."""
        # A qubit waits about half of the time. The errors of its gates cover the rest.
        waited = route.depth * self._layer_seconds / 2
        places = [self.qubits[qubit] for qubit in qubits]
        loss = sum(place.readout + waited * place.waiting for place in places)
        for (one, other), uses in route.uses.items():
            slots = _PULSES_A_SLOT * (places[one].pulse + places[other].pulse)
            loss += uses * (self.couplers[qubits[one], qubits[other]].loss + slots)
        return loss

    def duration(self, route: Route, qubits: Sequence[int]) -> float:
        """The seconds that a routed circuit takes on these physical qubits, with its read-out."""
        pulses = [_PULSES_A_SLOT * _reported(self.target, "sx", (q,), "duration") for q in qubits]
        ready = list(pulses)
        for one, other in (step for step in route.steps if isinstance(step, Cnot)):
            coupler = self.couplers[qubits[one], qubits[other]]
            end = max(ready[one], ready[other]) + coupler.duration
            ready[one], ready[other] = end + pulses[one], end + pulses[other]
        return max(ready) + max(_reported(self.target, "measure", (q,), "duration") for q in qubits)


def _qubit(target: Target, index: int) -> Qubit | None:
    if not target.instruction_supported("measure", (index,)):
        return None
    if "sx" in target and not target.instruction_supported("sx", (index,)):
        return None
    readout, pulse = (_reported(target, name, (index,), "error") for name in ("measure", "sx"))
    if readout >= _DEAD_READOUT or pulse >= _DEAD_GATE:
        return None
    properties = target.qubit_properties[index] if target.qubit_properties else None
    t1, t2 = (getattr(properties, name, None) or math.inf for name in ("t1", "t2"))
    return Qubit(-math.log1p(-readout), _gate_loss(pulse, 2), 1 / (4 * t1) + 1 / (2 * t2))


def _couplers(target: Target) -> list[Coupler]:
    """A chip with none of the usual gates is given `cz`, for Qiskit to translate."""
    names = [name for name in ENTANGLERS if name in target] or [
        name
        for name in target.operation_names
        if getattr(target.operation_from_name(name), "num_qubits", None) == 2
    ]
    couplers = []
    for name in names:
        pairs = target.qargs_for_operation_name(name)
        if pairs is None:
            pairs = itertools.permutations(range(target.num_qubits), 2)
        for pair in sorted(pairs):
            error = _reported(target, name, pair, "error")
            if error < _DEAD_GATE:
                gate = name if name in ENTANGLERS else "cz"
                seconds = _reported(target, name, pair, "duration")
                couplers.append(Coupler(gate, pair, _gate_loss(error, 4), seconds))
    return couplers


def _reported(target: Target, name: str, qubits: tuple[int, ...], figure: str) -> float:
    """An error or a duration, or zero where the target gives none."""
    properties: Any = target[name].get(qubits) if name in target else None
    return getattr(properties, figure, None) or 0.0


def _gate_loss(error: float, dimension: int) -> float:
    """From the average infidelity that chips report, by way of the process fidelity."""
    return -math.log1p(-error * (dimension + 1) / dimension)
