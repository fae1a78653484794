"""From experiments to the circuits of a chip.

An experiment and its calibration are planned as one family, so they share qubits and gates.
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
from qaffine_ml.devices.batch import Batch, gather, single
from qaffine_ml.devices.gates.replies import read_frequencies
from qaffine_ml.devices.gates.tapes import Transform, make_tape, transformed
from qaffine_ml.devices.jobs.progress import counted
from qaffine_ml.devices.providers.ibm.chip import Chip
from qaffine_ml.devices.providers.ibm.groups import Group, choose_groups, pinned_group, rerouted
from qaffine_ml.devices.providers.ibm.seating import Reading, seated
from qaffine_ml.devices.providers.ibm.stack import Pattern, joined, pattern_of, stacks
from qaffine_ml.devices.providers.ibm.steps import (
    fits_line,
    is_dense_step,
    line_pattern,
    line_stack,
)
from qaffine_ml.synthesis.lowering import lower, small_gates

# With less of its signal left, a circuit's error stays large however well it is calibrated.
_DROWNED = 0.25
# A complex tile takes about this many times the gates of a real one.
_COMPLEX_COST = 2.5


class _Row(NamedTuple):
    """A circuit of RX, RY, RZ and CNOT, for the row with this number in its experiment."""

    gates: Sequence[Operator]
    qubits: int
    reading: Reading
    number: int


@dataclass(eq=False)
class Planner:
    """Plans for one chip. It keeps the groups that it has chosen for each pattern.

    Attributes:
        chip: The chip.
        name: What messages call it.
        wires: How many of its qubits a circuit may use.
        pack: Whether rows run side by side.
        transforms: The user's transforms.
        layout: The qubits on which the user wants the wires to start, if any.
        seed: For routing.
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

    def groups(self, experiment: Experiment) -> list[Group]:
        """The best groups, and no more of them than the fewest circuits need."""
        offered = self._offered(self._pattern(experiment))
        circuits = math.ceil(len(experiment) / len(offered))
        return offered[: math.ceil(len(experiment) / circuits)]

    def plan(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        """The circuits, and the way from their counts to a reply for each experiment."""
        families = _families(experiments)

        def in_order(replies: list[list[Tensor]]) -> list[Tensor]:
            pairs = (zip(*both, strict=True) for both in zip(families, replies, strict=True))
            found = {member: reply for family in pairs for member, reply in family}
            return [found[experiment] for experiment in experiments]

        return gather([self._family(family) for family in families]).then(in_order)

    def count(self, experiments: Sequence[Experiment]) -> int:
        """The length of `plan`, without making gates where the sizes alone decide it."""
        total = 0
        for family in _families(experiments):
            head = _head(family[0])
            if self._on_line(head) or not (self.pack or self.transforms):
                groups = self._checked_groups(head)
                total += sum(math.ceil(len(member) / len(groups)) for member in family)
            else:
                total += len(self._family(family).items)
        return total

    def duration(self, experiments: Sequence[Experiment]) -> float:
        """The mean seconds of a circuit. Each takes as long as its slowest group of qubits."""
        durations, circuits = [], []
        for experiment in experiments:
            groups = self.groups(_head(experiment))
            durations.append(max(self.chip.duration(g.route, g.qubits) for g in groups))
            circuits.append(math.ceil(len(experiment) / len(groups)))
        return float(np.average(durations, weights=circuits)) if experiments else 0.0

    def _family(self, family: Sequence[Experiment]) -> Batch[list[Tensor]]:
        head = _head(family[0])
        groups, sizes = self._checked_groups(head), [len(member) for member in family]
        numbers = np.concatenate([np.arange(size) for size in sizes])
        batch: Batch[Any]
        if self._on_line(head):
            parts, readings = zip(*map(line_stack, family), strict=True)
            batch = seated(self.chip, joined(parts), groups, numbers % len(groups), readings[0])
        else:
            circuits = [circuit for member in family for circuit in member.circuits()]
            numbered = zip(counted(circuits), numbers, strict=True)
            rows = gather([self._rows(*pair, head.shots) for pair in numbered])
            calibrated = any(member.like is not None for member in family)
            batch = self._routed(rows.items, head, in_turn=calibrated).then(rows.read)
        return batch.then(lambda table: list(torch.from_numpy(np.array(table)).split(sizes)))

    def _rows(self, circuit: Circuit, number: int, shots: int | None) -> Batch[Any]:
        """What one circuit becomes under the user's transforms, read as its frequencies."""
        gates = as_gates(circuit)
        if not self.transforms:
            wires = cast(tuple[int, ...], tuple(circuit.measured))
            reading = Reading(wires, tuple(map(int, circuit.outcomes())))
            return single(_Row(gates, circuit.qubits, reading, number))
        tape = make_tape(gates, qml.probs(wires=circuit.measured), shots, None)
        tapes = transformed([tape], self.transforms)
        rows = Batch([_row_of(tape, circuit.qubits, number) for tape in tapes.items], tapes.read)
        return rows.then(lambda results: read_frequencies(results[0], circuit).numpy())

    def _routed(self, rows: Sequence[_Row], head: Experiment, *, in_turn: bool) -> Batch[Any]:
        """A sheet for each pattern. If `in_turn`, a row's number decides its group."""
        alike = defaultdict(list)
        for position, row in enumerate(rows):
            alike[row.qubits, row.reading].append(position)
        main, chosen = self._pattern(head), self.groups(head)
        sheets, order = [], []
        for (qubits, reading), positions in alike.items():
            for members, stack in stacks([rows[p].gates for p in positions], qubits):
                taken, pattern = [positions[member] for member in members], stack.pattern
                groups = chosen if pattern == main else self._in_place_of(chosen, pattern)
                turns = [rows[p].number for p in taken] if in_turn else range(len(taken))
                places = np.array(turns) % len(groups)
                sheets.append(seated(self.chip, stack, groups, places, reading))
                order += taken

        def in_order(tables: list[np.ndarray]) -> list[np.ndarray]:
            frequencies = [row for table in tables for row in table]
            return [frequencies[position] for position in np.argsort(order)]

        return gather(sheets).then(in_order)

    def _in_place_of(self, chosen: list[Group], pattern: Pattern) -> list[Group]:
        """Groups for a row with other CNOTs than the first: the same qubits, if it fits them."""
        if pattern.qubits == len(chosen[0].qubits) and self.layout is None:
            return [rerouted(self.chip, group, pattern, self.seed) for group in chosen]
        return self._offered(pattern)[: len(chosen)]

    def _on_line(self, experiment: Experiment) -> bool:
        return not self.transforms and fits_line(experiment)

    def _pattern(self, experiment: Experiment) -> Pattern:
        """That of its first row, before any transform."""
        if self._on_line(experiment):
            return line_pattern()
        if experiment not in self._patterns:
            circuit = experiment.circuit(0)
            self._check_width(circuit.qubits)
            self._patterns[experiment] = pattern_of(as_gates(circuit), circuit.qubits)
        return self._patterns[experiment]

    def _offered(self, pattern: Pattern) -> list[Group]:
        self._check_width(pattern.qubits)
        if self.layout is not None:
            return [pinned_group(self.chip, pattern, self.layout, self.seed)]
        room = self.wires // pattern.qubits
        return choose_groups(self.chip, pattern, pack=self.pack and room > 1, seed=self.seed)[:room]

    def _check_width(self, qubits: int) -> None:
        if qubits > self.wires:
            raise ValueError(
                f"This circuit needs {qubits} wires, but the device {self.name} has {self.wires}. "
                "Give the device more wires, make the layer smaller, or cut it with tile=4."
            )

    def _checked_groups(self, experiment: Experiment) -> list[Group]:
        groups = self.groups(experiment)
        if (best := groups[0]).fidelity < _DROWNED and best not in self._warned_of:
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
            kept = line.fidelity ** (_COMPLEX_COST if problem.is_complex else 1)
        except ValueError:  # The chip has no line of four.
            kept = 0.0
        tile = 4 if kept >= _DROWNED else 2
        if not is_dense_step(problem) or experiment.schedules is not None:
            return f"Use a plain dense AffineLayer with tile={tile}, or fewer gates."
        side = max(problem.steps[0].block.shape)
        if side <= 2:
            return "No tile is smaller: use a better chip."
        return f"Pass tile={tile if side > tile else 2} to set_backend."


def _head(experiment: Experiment) -> Experiment:
    return experiment if experiment.like is None else experiment.like


def _families(experiments: Sequence[Experiment]) -> list[list[Experiment]]:
    families = defaultdict(list)
    for experiment in experiments:
        families[_head(experiment)].append(experiment)
    return list(families.values())


def _row_of(tape: QuantumScript, qubits: int, number: int) -> _Row:
    """A tape that a transform has made. Its way back wants a probability for every outcome."""
    (first, *others), wires = tape.measurements, tape.wires.tolist()
    plain = isinstance(first, qml.measurements.ProbabilityMP) and first.obs is None
    if others or not plain or not all(isinstance(wire, int) for wire in wires):
        raise ValueError(
            "On an IBM backend, transforms must keep integer wires and one qml.probs; "
            f"got {tape.measurements} on the wires {wires}."
        )
    check_amplitudes(2 ** len(first.wires), "Giving a transform all probabilities")
    reading = Reading(tuple(first.wires), tuple(range(2 ** len(first.wires))))
    return _Row(lower(small_gates(tape.operations)), max(qubits, max(wires) + 1), reading, number)
