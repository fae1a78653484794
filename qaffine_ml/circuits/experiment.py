"""What a device is asked: the rows of a problem, and what to measure on each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, promoted, squared
from qaffine_ml.blocks.simulation import rotated
from qaffine_ml.circuits.amplification import Final
from qaffine_ml.circuits.builder import build
from qaffine_ml.circuits.circuit import BlockStage, Circuit, Stage
from qaffine_ml.circuits.interleaved import Interleaved
from qaffine_ml.circuits.problem import Problem

Schedule = Final | Interleaved


@dataclass(frozen=True, eq=False)
class Experiment:
    """A problem and what to measure on it.

    A device answers with one tensor, the reply, which has a row for each of `circuits`.

    Attributes:
        problem: What to compute.
        shots: The shots of each circuit, or `None` for an exact reply.
        probe: The known vector u that reveals the signs of y, for each row, if signs are wanted.
        basis: A Pauli word to measure the output in; empty for the plain outcomes.
        schedules: The amplification of each row, if any.
        variants: Stages that take the place of the block, such as those of the parameter-shift
            rule. They need a single step with a probe, and are on the wires of one row's circuit.
            Each row runs each of them in turn, and only the probe wire is measured.
        calibrates: For a calibration, the experiment on whose qubits and gates it must run.
        wants: `"frequencies"` of the surviving outcomes: |y|², or |y + u|² and then |y − u|², over
            the square of the scale. An exact device can also give the `"output"` y, or the
            `"response"` of a single step: the columns of A, and then any b.
    """

    problem: Problem
    shots: int | None = None
    probe: Tensor | None = None
    basis: str = ""
    schedules: Sequence[Schedule] | None = None
    variants: Sequence[Stage] = ()
    calibrates: "Experiment | None" = None
    wants: Literal["frequencies", "output", "response"] = "frequencies"

    def __len__(self) -> int:
        """How many circuits it takes on a device that runs each row by itself."""
        return len(self.problem.x) * (len(self.variants) or 1)

    def circuits(self) -> list[Circuit]:
        circuits = [self.circuit(row) for row in range(len(self.problem.x))]
        if not self.variants:
            return circuits
        return [varied for circuit in circuits for varied in with_blocks(circuit, self.variants)]

    def circuit(self, row: int) -> Circuit:
        """The circuit of one row, with the problem's own block and not a variant."""
        problem, probe = self.problem.row(row), self._probe(row)
        if self.schedules is None:
            circuit = build(problem, probe=probe)
        else:
            circuit = self.schedules[row].circuit(problem, probe)
        return replace(circuit, basis=self.basis)

    def scale(self) -> Tensor:
        """The scale of each row's circuit, with its probe and without amplification."""
        scale = self.problem.scale()
        return scale if self.probe is None else math.sqrt(2) * torch.hypot(scale, norm(self.probe))

    def frequencies(self, y: Tensor, scale: Tensor) -> Tensor:
        """The exact reply of circuits whose amplitudes are these rows of y over this scale."""
        if self.probe is not None:
            y = torch.cat([y + self.probe, y - self.probe], dim=1)
        return squared(rotated(y / nonzero(scale)[:, None], self.basis))

    def ideal(self) -> Tensor:
        """The reply of a perfect device, in closed form."""
        if self.wants == "output":
            return self.problem.output()
        if self.schedules is None:
            return self.frequencies(self.problem.output(), self.scale())
        results = [
            schedule.closed_form(self.problem.row(row), self._probe(row))
            for row, schedule in enumerate(self.schedules)
        ]
        y = torch.cat(promoted(*(output for output, _ in results)))
        return self.frequencies(y, y.real.new_tensor([scale for _, scale in results]))

    def _probe(self, row: int) -> Tensor | None:
        return None if self.probe is None else self.probe[row : row + 1]


def with_blocks(circuit: Circuit, variants: Sequence[Stage]) -> list[Circuit]:
    """Put each variant in the place of the block, in the circuit of one step without a bias."""
    load, _, hadamard = circuit.stages
    if circuit.index:
        variants = _beyond_index(variants, circuit)
    return [replace(circuit, stages=[load, v, hadamard], probe_only=True) for v in variants]


def _beyond_index(variants: Sequence[Stage], circuit: Circuit) -> list[Stage]:
    """Move the variants to the data wires of a circuit that has an index register before those."""
    wires = {wire - circuit.index: wire for wire in circuit.data_wires}
    moved: dict[int, Operator] = {}

    def move(stage: Stage) -> list[Operator]:
        if isinstance(stage, BlockStage):  # Making its gates anew is quicker than moving them.
            return stage.block.gates(stage.ancillas, circuit.data_wires, stage.control)
        for op in stage.ops:  # Variants share all their gates but one.
            if id(op) not in moved:
                moved[id(op)] = op.map_wires(wires)
        return [moved[id(op)] for op in stage.ops]

    return [Stage(stage.label, range(circuit.qubits), partial(move, stage)) for stage in variants]
