"""Compile experiments for a chip: make their gates, choose groups of qubits, and pack the rows.

A real 4×4 step takes the circuit of line.py, for all rows at once. Any other circuit is lowered to
rotations and CNOTs row by row. An experiment and its calibration are compiled together, so that
they run on the same qubits with the same gates.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from torch import Tensor

from qaffine_ml._limits import check_amplitudes
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.forms import as_gates
from qaffine_ml.devices.base import Transform
from qaffine_ml.devices.batch import Batch, gather, single
from qaffine_ml.devices.gates.replies import read_frequencies
from qaffine_ml.devices.gates.tapes import make_tape, transformed
from qaffine_ml.devices.jobs.progress import counted
from qaffine_ml.devices.providers.qiskit.chips.chip import Chip
from qaffine_ml.devices.providers.qiskit.chips.groups import (
    Group,
    choose_groups,
    pinned_group,
    rerouted,
)
from qaffine_ml.devices.providers.qiskit.chips.routing import Pattern
from qaffine_ml.devices.providers.qiskit.circuits.broadcast import (
    Measurement,
    broadcast,
    concatenate,
    pattern_of,
)
from qaffine_ml.devices.providers.qiskit.circuits.line import (
    fits_line,
    is_dense_step,
    line_circuit,
    line_pattern,
)
from qaffine_ml.devices.providers.qiskit.circuits.packing import pack
from qaffine_ml.synthesis.lowering import lower, small_gates

# Below this fidelity, a circuit's error stays large however well it is calibrated.
_LEAST_FIDELITY = 0.25
# A complex tile takes about this many times the gates of a real one.
_COMPLEX_COST = 2.5


class _LoweredCircuit(NamedTuple):
    """A circuit of RX, RY, RZ and CNOT, for the row with this number in its experiment."""

    gates: Sequence[Operator]
    qubits: int
    measurement: Measurement
    number: int


@dataclass(eq=False)
class Compiler:
    """Compiles for one chip.

    Attributes:
        chip: The chip.
        name: What messages call it.
        wires: How many of its qubits a circuit may use.
        pack: Whether rows run side by side.
        transforms: The user's transforms.
        layout: The qubits on which the user wants the wires to start, if any.
        seed: The seed for routing.
    """

    chip: Chip
    name: str
    wires: int
    pack: bool = False
    transforms: Sequence[Transform] = ()
    layout: Sequence[int] | None = None
    seed: int = 0
    _warned_of: set[Group] = field(default_factory=set)
    _patterns: WeakKeyDictionary[Experiment, Pattern] = field(default_factory=WeakKeyDictionary)

    def compile(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        """The bound circuits, and the way from their counts to a reply for each experiment."""
        related = _with_calibrations(experiments)
        order = [member for members in related.values() for member in members]

        def in_order(replies: list[list[Tensor]]) -> list[Tensor]:
            found = dict(zip(order, (reply for some in replies for reply in some), strict=True))
            return [found[experiment] for experiment in experiments]

        return gather([self._compile_together(*pair) for pair in related.items()]).then(in_order)

    def count(self, experiments: Sequence[Experiment]) -> int:
        """How many circuits `compile` gives. No gates are made where the sizes alone decide it."""
        total = 0
        for main, members in _with_calibrations(experiments).items():
            if self._on_line(main) or not (self.pack or self.transforms):
                groups = self._checked_groups(main)
                total += _packed_count(members, groups)
            else:
                total += len(self._compile_together(main, members).items)
        return total

    def duration(self, experiments: Sequence[Experiment]) -> float:
        """The mean seconds of a circuit. Each takes as long as its slowest group of qubits."""
        durations, circuits = [], []
        for main, members in _with_calibrations(experiments).items():
            groups = self.groups(main)
            durations.append(max(self.chip.duration(g.route, g.qubits) for g in groups))
            circuits.append(_packed_count(members, groups))
        return float(np.average(durations, weights=circuits)) if experiments else 0.0

    def groups(self, experiment: Experiment) -> list[Group]:
        """The best groups for an experiment, and no more of them than the fewest circuits need."""
        offered = self._groups_for(self._pattern(experiment))
        circuits = math.ceil(len(experiment) / len(offered))
        return offered[: math.ceil(len(experiment) / circuits)]

    def _compile_together(
        self, main: Experiment, members: Sequence[Experiment]
    ) -> Batch[list[Tensor]]:
        """Compile an experiment and its calibrations for the groups of the `main` one."""
        groups, sizes = self._checked_groups(main), [len(member) for member in members]
        numbers = np.concatenate([np.arange(size) for size in sizes])
        batch: Batch[Any]
        if self._on_line(main):
            parts, measurements = zip(*map(line_circuit, members), strict=True)
            batch = pack(
                self.chip, concatenate(parts), measurements[0], groups, numbers % len(groups)
            )
        else:
            circuits = [circuit for member in members for circuit in member.circuits()]
            numbered = zip(counted(circuits), numbers, strict=True)
            rows = gather([self._lowered(*pair, main.shots) for pair in numbered])
            calibrated = any(member.calibrates is not None for member in members)
            batch = self._packed(rows.items, main, calibrated=calibrated).then(rows.read)
        return batch.then(lambda table: list(torch.from_numpy(np.array(table)).split(sizes)))

    def _lowered(self, circuit: Circuit, number: int, shots: int | None) -> Batch[Any]:
        """The rows that a circuit becomes under the user's transforms, read as its frequencies."""
        gates = as_gates(circuit)
        if not self.transforms:
            wires = cast(tuple[int, ...], tuple(circuit.measured))
            measurement = Measurement(wires, tuple(map(int, circuit.outcomes())))
            return single(_LoweredCircuit(gates, circuit.qubits, measurement, number))
        tape = make_tape(gates, qml.probs(wires=circuit.measured), shots, None)
        tapes = transformed([tape], self.transforms)
        rows = Batch([_row_of(tape, circuit.qubits, number) for tape in tapes.items], tapes.read)
        return rows.then(lambda results: read_frequencies(results[0], circuit).numpy())

    def _packed(
        self, rows: Sequence[_LoweredCircuit], main: Experiment, *, calibrated: bool
    ) -> Batch[Any]:
        """Build one parametrised circuit for each pattern of CNOTs.

        With calibration, row r runs on qubit group r mod g. Without, the groups are filled evenly.
        """
        alike = defaultdict(list)
        for index, row in enumerate(rows):
            alike[row.qubits, row.measurement].append(index)
        batches, order = [], []
        for (qubits, measurement), indices in alike.items():
            for members, circuit in broadcast([rows[i].gates for i in indices], qubits):
                taken = [indices[member] for member in members]
                groups = self._groups_like(main, circuit.pattern)
                numbers = [rows[i].number for i in taken] if calibrated else range(len(taken))
                group_of_row = np.array(numbers) % len(groups)
                batches.append(pack(self.chip, circuit, measurement, groups, group_of_row))
                order += taken

        def in_order(tables: list[np.ndarray]) -> list[np.ndarray]:
            frequencies = [row for table in tables for row in table]
            return [frequencies[index] for index in np.argsort(order)]

        return gather(batches).then(in_order)

    def _groups_like(self, main: Experiment, pattern: Pattern) -> list[Group]:
        """The groups for a pattern of CNOTs: on the qubits of an experiment, if it fits them."""
        chosen = self.groups(main)
        if pattern == self._pattern(main):
            return chosen
        if pattern.qubits == len(chosen[0].qubits) and self.layout is None:
            return [rerouted(self.chip, group, pattern, self.seed) for group in chosen]
        return self._groups_for(pattern)[: len(chosen)]

    def _groups_for(self, pattern: Pattern) -> list[Group]:
        """All the groups that a pattern may use at once."""
        self._check_width(pattern.qubits)
        if self.layout is not None:
            return [pinned_group(self.chip, pattern, self.layout, self.seed)]
        room = self.wires // pattern.qubits
        return choose_groups(self.chip, pattern, pack=self.pack and room > 1, seed=self.seed)[:room]

    def _on_line(self, experiment: Experiment) -> bool:
        return not self.transforms and fits_line(experiment)

    def _pattern(self, experiment: Experiment) -> Pattern:
        """The CNOTs of an experiment's first row, before any transform."""
        if self._on_line(experiment):
            return line_pattern()
        if experiment not in self._patterns:
            circuit = experiment.circuit(0)
            self._check_width(circuit.qubits)
            self._patterns[experiment] = pattern_of(as_gates(circuit), circuit.qubits)
        return self._patterns[experiment]

    def _check_width(self, qubits: int) -> None:
        if qubits > self.wires:
            raise ValueError(
                f"This circuit needs {qubits} wires, but the device {self.name} has {self.wires}. "
                "Give the device more wires, make the layer smaller, or cut it with tile=4."
            )

    def _checked_groups(self, experiment: Experiment) -> list[Group]:
        """An experiment's groups, with one warning if even the best keeps too little signal."""
        groups = self.groups(experiment)
        if (best := groups[0]).fidelity < _LEAST_FIDELITY and best not in self._warned_of:
            warnings.warn(
                f"The errors that {self.name} reports would drown this circuit: its "
                f"{best.route.uses.total():,} two-qubit gates leave about {best.fidelity:.0%} of "
                f"the signal. {self._advice(experiment)}",
                RuntimeWarning,
                stacklevel=2,
            )
            self._warned_of.add(best)
        return groups

    def _advice(self, experiment: Experiment) -> str:
        problem = experiment.problem
        try:
            (line,) = choose_groups(self.chip, line_pattern(), pack=False)
            fidelity = line.fidelity ** (_COMPLEX_COST if problem.is_complex else 1)
        except ValueError:  # The chip has no line of four.
            fidelity = 0.0
        tile = 4 if fidelity >= _LEAST_FIDELITY else 2
        if not is_dense_step(problem) or experiment.schedules is not None:
            return f"Use a plain dense AffineLayer with tile={tile}, or fewer gates."
        side = max(problem.affine_steps[0].block.shape)
        if side <= 2:
            return "No tile is smaller: use a better chip."
        return f"Pass tile={tile if side > tile else 2} to set_backend."


def _packed_count(experiments: Sequence[Experiment], groups: Sequence[Group]) -> int:
    """How many circuits these experiments take, if each circuit has a row on every group."""
    return sum(math.ceil(len(experiment) / len(groups)) for experiment in experiments)


def _with_calibrations(experiments: Sequence[Experiment]) -> dict[Experiment, list[Experiment]]:
    """Group experiments by the one whose qubits they run on: itself, or the one it calibrates."""
    related = defaultdict(list)
    for experiment in experiments:
        related[experiment if experiment.calibrates is None else experiment.calibrates].append(
            experiment
        )
    return related


def _row_of(tape: QuantumScript, qubits: int, number: int) -> _LoweredCircuit:
    """The row for a tape that a transform has made. The transform needs all its probabilities."""
    (first, *others), wires = tape.measurements, tape.wires.tolist()
    is_probs = isinstance(first, qml.measurements.ProbabilityMP) and first.obs is None
    if others or not is_probs or not all(isinstance(wire, int) for wire in wires):
        raise ValueError(
            "On a Qiskit backend, transforms must keep integer wires and one qml.probs; "
            f"got {tape.measurements} on the wires {wires}."
        )
    check_amplitudes(2 ** len(first.wires), "Giving a transform all probabilities")
    measurement = Measurement(tuple(first.wires), tuple(range(2 ** len(first.wires))))
    gates = lower(small_gates(tape.operations))
    return _LoweredCircuit(gates, max(qubits, max(wires) + 1), measurement, number)
