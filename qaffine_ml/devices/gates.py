"""A device that takes a circuit for each row, as rotations and CNOTs."""

from abc import ABC
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._limits import check_limit
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.forms import as_gates
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.base import Device
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.replies import read_frequencies
from qaffine_ml.devices.tapes import make_tape, transformed


class GateDevice(Device, ABC):
    """`submit` gets PennyLane tapes. A result may be probabilities, counts or samples."""

    def accept(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        circuits = [circuit for experiment in experiments for circuit in experiment.circuits()]
        self.check_qubits(max(circuit.qubits for circuit in circuits))

        def replies(results: Sequence[Any]) -> list[Tensor]:
            rows = map(read_frequencies, results, circuits)
            return [torch.stack(list(islice(rows, len(experiment)))) for experiment in experiments]

        return self.native(circuits, experiments[0].shots).then(replies)

    def native(self, circuits: Sequence[Circuit], shots: int | None) -> Batch[Sequence[Any]]:
        """The circuits as `submit` takes them, and the way back to a result for each."""
        return self.tapes(circuits, shots)

    def tapes(
        self,
        circuits: Sequence[Circuit],
        shots: int | None,
        kind: Callable[..., Any] = qml.probs,
        wires: Any = None,
    ) -> Batch[Sequence[Any]]:
        """The circuits on the first of `wires`, after the user's transforms."""
        tapes = [
            make_tape(self.operations(circuit), kind(wires=circuit.measured), shots, wires)
            for circuit in circuits
        ]
        return transformed(tapes, self.options.transforms)

    def operations(self, circuit: Circuit) -> list[Operator]:
        return as_gates(circuit)

    def count(self, experiments: Sequence[Experiment]) -> int:
        if not self.options.transforms:
            return super().count(experiments)
        return sum(len(self.tapes(e.circuits(), e.shots).items) for e in experiments)

    def check(self, problem: Problem) -> None:
        check_limit(
            "gates", sum(step.block.gate_estimate for step in problem.steps), "This circuit"
        )

    def check_qubits(self, qubits: int) -> None:
        if self.limits.qubits is not None and qubits > self.limits.qubits:
            raise ValueError(
                f"This circuit needs {qubits} wires, but the device {self.name} has "
                f"{self.limits.qubits}. Give the device more wires, or make the layer smaller."
            )
