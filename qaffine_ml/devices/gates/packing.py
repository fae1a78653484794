"""Many circuits side by side in one, each on wires of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.forms import as_gates
from qaffine_ml.devices.gates.replies import one_each, read_histogram


@dataclass
class Pack:
    """Circuits that run side by side as one, and the first wire of each."""

    circuits: list[Circuit] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)

    @property
    def qubits(self) -> int:
        return self.starts[-1] + self.circuits[-1].qubits if self.circuits else 0

    @property
    def measured_groups(self) -> list[list[int]]:
        return [
            [start + wire for wire in range(circuit.qubits) if wire in circuit.measured]
            for circuit, start in zip(self.circuits, self.starts, strict=True)
        ]

    @property
    def measured(self) -> list[int]:
        return [wire for group in self.measured_groups for wire in group]

    def gates(self) -> list[Operator]:
        gates = []
        for circuit, start in zip(self.circuits, self.starts, strict=True):
            moves = {wire: start + wire for wire in range(circuit.qubits)}
            gates += [gate.map_wires(moves) if start else gate for gate in as_gates(circuit)]
        return gates

    def measurements(self, kind: Callable[..., Any]) -> list[MeasurementProcess]:
        """Counts or samples of all the wires, but probabilities only of one circuit's."""
        groups = self.measured_groups if kind is qml.probs else [self.measured]
        return [kind(wires=wires) for wires in groups]

    def unpack(self, kind: Callable[..., Any], result: Any) -> Sequence[Any]:
        """The result of each circuit, from that of `measurements(kind)`."""
        if kind is qml.probs:
            return one_each(result, len(self.circuits))
        histogram = read_histogram(result, self.measured)
        return [histogram.counts(wires) for wires in self.measured_groups]


def groups(experiment: Experiment, room: int) -> int:
    """On how many groups of wires an experiment runs, when a pack may fill `room` wires."""
    calibrated = experiment.calibrates or experiment
    return _groups(calibrated.circuits(), room)


def packed(
    experiments: Sequence[Experiment], room: int, most_gates: int | None = None
) -> list[Pack]:
    """Pack the circuits of the experiments, in order. Gates are made only to count them."""
    circuits = {experiment: experiment.circuits() for experiment in experiments}
    packs, gates = [Pack()], 0
    for experiment in experiments:
        starts = _fixed_starts(experiment, circuits, room)
        for circuit, fixed in zip(circuits[experiment], starts, strict=True):
            size = 0 if most_gates is None else len(as_gates(circuit))
            free = packs[-1].qubits
            start = free if fixed is None else fixed
            fits = free <= start <= room - circuit.qubits
            if free and not (fits and (most_gates is None or gates + size <= most_gates)):
                packs.append(Pack())
                start, gates = fixed or 0, 0
            packs[-1].circuits.append(circuit)
            packs[-1].starts.append(start)
            gates += size
    return packs


def _fixed_starts(
    experiment: Experiment, circuits: dict[Experiment, list[Circuit]], room: int
) -> Sequence[int | None]:
    """The first wire of each circuit, where a calibration fixes it. Others take the next free."""
    calibrated = experiment.calibrates or experiment
    known = [other for other in circuits if other.calibrates is calibrated]
    if not known:
        return [None] * len(experiment)
    own = circuits.get(calibrated) or calibrated.circuits()
    count = _groups(own, room)
    width = max(c.qubits for part in (own, *map(circuits.__getitem__, known)) for c in part)
    return [row % count * width for row in range(len(experiment))]


def _groups(circuits: Sequence[Circuit], room: int) -> int:
    return max(1, min(len(circuits), room // max(circuit.qubits for circuit in circuits)))
