"""A device that takes a circuit for each row, as rotations and CNOTs."""

from abc import ABC
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from torch import Tensor

from qaffine_ml.circuits.builder import check_gates, least_qubits
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.forms import as_gates
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.base import Device, Size
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.gates import packing
from qaffine_ml.devices.gates.packing import Pack
from qaffine_ml.devices.gates.replies import count_shots, read_frequencies
from qaffine_ml.devices.gates.tapes import describe, make_tape, transformed
from qaffine_ml.devices.jobs.progress import counted
from qaffine_ml.devices.jobs.splitting import most_gates
from qaffine_ml.devices.journal.coding import key_of

Circuits = Sequence[Circuit] | Sequence[Pack]


class GateDevice(Device, ABC):
    """A device whose `submit` gets PennyLane tapes of RX, RY, RZ and CNOT on the wires 0, 1, …

    The result of a tape is the probabilities that it asks for, or else counts or samples of its
    measured wires, with the first wire as the leftmost bit. A packed tape has several measurements,
    and its result is a tuple with one part for each.
    """

    _machine_key: str

    @property
    def packs(self) -> bool:
        """Whether circuits run side by side, which needs a device of known width."""
        return self.options.pack and self.limits.qubits is not None

    @property
    def rewrites(self) -> bool:
        """Whether transforms may make several tapes of one, and compute with their results."""
        return bool(self.options.transforms)

    def accept(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        shots = experiments[0].shots
        if self.options.journal is not None:  # The user may have changed the device by now.
            self._machine_key = key_of(self.machine())
        if self.packs:
            packs = packing.packed(experiments, self.room(), most_gates(self, shots))
            circuits = [circuit for pack in packs for circuit in pack.circuits]
            self.check_qubits(max(pack.qubits for pack in packs))
            batch = self.native(packs, shots).then(lambda parts: list(chain(*parts)))
        else:
            circuits = [circuit for experiment in experiments for circuit in experiment.circuits()]
            self.check_qubits(max(circuit.qubits for circuit in circuits))
            batch = self.native(circuits, shots).then(list)

        def replies(results: Sequence[Any]) -> list[Tensor]:
            rows = map(read_frequencies, results, circuits)
            return [torch.stack(list(islice(rows, len(experiment)))) for experiment in experiments]

        return batch.then(replies)

    def native(self, circuits: Circuits, shots: int | None) -> Batch[Sequence[Any]]:
        """The circuits as `submit` takes them, and the way back to a result for each."""
        return self.tapes(circuits, shots)

    def tapes(
        self,
        circuits: Circuits,
        shots: int | None,
        kind: Callable[..., Any] = qml.probs,
        wires: Any = None,
    ) -> Batch[Sequence[Any]]:
        """A tape for each circuit or pack, with the user's transforms applied.

        The tapes use the first of the device's `wires`, and end in the measurement `kind`. The
        result of a pack is a list with the result of each of its circuits.
        """

        def tape(circuit: Any) -> QuantumScript:
            if isinstance(circuit, Pack):
                return make_tape(circuit.gates(), circuit.measurements(kind), shots, wires)
            return make_tape(self.operations(circuit), kind(wires=circuit.measured), shots, wires)

        tapes = list(map(tape, counted(circuits)))
        return transformed(tapes, self.options.transforms).then(partial(_unpacked, circuits, kind))

    def operations(self, circuit: Circuit) -> list[Operator]:
        """The gates that the device gets for a circuit: rotations and CNOTs."""
        return as_gates(circuit)

    def room(self) -> int:
        """How many wires a pack may fill."""
        assert self.limits.qubits is not None
        return self.limits.qubits

    def groups(self, experiment: Experiment) -> int:
        return packing.groups(experiment, self.room()) if self.packs else 1

    def count(self, experiments: Sequence[Experiment]) -> int:
        if self.rewrites:
            return len(self.accept(experiments).items)
        if self.packs:
            return len(packing.packed(experiments, self.room()))
        return super().count(experiments)

    def size(self, circuit: QuantumScript) -> Size:
        return Size(gates=len(circuit.operations))

    def returned_shots(self, circuit: Any, result: Any) -> int | None:
        return count_shots(result) if isinstance(circuit, QuantumScript) else None

    def fingerprint(self, circuit: QuantumScript) -> Any:
        return [self._machine_key, describe(circuit)]

    def machine(self) -> Any:
        """Which machine this is, among those of its name. It holds no credentials.

        It is part of every `fingerprint`, so a change in it loses the results of existing journals.
        It is kept for those journals. A new provider describes itself in `identity`.
        """
        return None

    def check(self, problem: Problem) -> None:
        if problem.gated:
            self.check_qubits(least_qubits(problem))
        check_gates(problem)


def _unpacked(circuits: Circuits, kind: Callable[..., Any], results: Sequence[Any]) -> list[Any]:
    return [
        circuit.unpack(kind, result) if isinstance(circuit, Pack) else result
        for circuit, result in zip(circuits, results, strict=True)
    ]
