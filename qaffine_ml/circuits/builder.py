"""The one circuit builder. A single step is a sequence of length one.

    select  ─ load ───○───────────○─────────── merge ─  ⟨0|
    ancilla ─────────┤A₁├─ count ┤A₂├─ ⋯ ─────────────  ⟨0|
    data    ─ load ──┤  ├────────┤  ├─ ⋯ ─────────────  y/λ

The load puts x on one branch and each bias on another. Each block runs once, on the branches
that have entered by then. The merge adds the branches.
"""

import math
from dataclasses import replace
from functools import partial

import pennylane as qml
import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm
from qaffine_ml.circuits.ancillas import Ancillas
from qaffine_ml.circuits.circuit import Circuit, Stage, block_stage, source_stage
from qaffine_ml.circuits.loading import Branch, Load
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.weighting import Hadamard, Optimal


def build(problem: Problem, *, probe: Tensor | None = None, pooled: bool = False) -> Circuit:
    """The circuit of a problem without an embedding.

    Args:
        problem: One row, or for a simulator any number, which then share an index register.
        probe: A vector u for each row, to interfere with y at the end. See `Circuit`.
        pooled: Give all rows one scale, instead of equal shares of the norm.
    """
    return _Builder(problem, probe).circuit(pooled=pooled)


class _Builder:
    def __init__(self, problem: Problem, probe: Tensor | None) -> None:
        self.problem, self.probe = problem, probe
        self.weighting = (Hadamard if problem.weighting == "hadamard" else Optimal)(problem.terms)
        self.ancillas = Ancillas.after(self.weighting.stop, problem.blocks)
        self.stop = self.ancillas.stop

        # The last branch waits through the last biased step, so it finds that ancilla idle.
        last = max(problem.biases, default=-1)
        idle = (
            list(self.ancillas.blocks[last][:1]) if last >= 0 and not self.ancillas.counter else []
        )
        self.spare_wire = self._take(idle) if self.weighting.fill < 1 else None
        ends_biased = last == len(problem.steps) - 1
        self.probe_wire = None if probe is None else self._take(idle if ends_biased else [])

        rows = len(problem.x)
        self.index = range(self.stop, self.stop + (rows - 1).bit_length())
        qubits = max(block.qubits for block in problem.blocks)
        self.data = range(self.index.stop, self.index.stop + qubits)

    def circuit(self, *, pooled: bool) -> Circuit:
        branches, register, scale = self._branches()
        if self.index:
            shares = (
                scale / nonzero(norm(scale))
                if pooled
                else torch.full_like(scale, len(scale) ** -0.5)
            )
            branches = [replace(b, amplitude=b.amplitude * shares) for b in branches]
            scale = scale / nonzero(shares)
        thermometer = self.weighting.flag is None
        load = Load(branches, register, self.index, self.data, thermometer=thermometer)
        stages = [load, *self._sources(load), *self._steps(), *self._merge()]
        width = self.problem.width
        return Circuit(
            stages, scale, self.stop, len(self.data), width, len(self.index), self.probe_wire
        )

    def _take(self, idle: list[int]) -> int:
        """An idle wire, or else a new one."""
        if idle:
            return idle.pop()
        self.stop += 1
        return self.stop - 1

    def _branches(self) -> tuple[list[Branch], list[int], Tensor]:
        """The terms, then the probe, then the spare weight; their register; and the scale."""
        amplitudes, scale = self.weighting.loaded()
        vectors = [self.problem.x, *self.problem.biases.values()]
        waits = [0, *(step + 1 for step in self.problem.biases)]
        prepared = [False, *(self.problem.steps[i].source is not None for i in self.problem.biases)]
        terms = zip(amplitudes.unbind(1), vectors, waits, prepared, strict=True)
        branches = [Branch(self.weighting.code(i), *term) for i, term in enumerate(terms)]
        register = list(self.weighting.select)
        share = (scale > 0).double()
        if self.probe is not None and self.probe_wire is not None:
            length = norm(self.probe)
            total = torch.hypot(scale, length)
            share, scale = scale / nonzero(total), math.sqrt(2) * total
            branches = [replace(b, amplitude=b.amplitude * share) for b in branches]
            branches = _extended(
                branches, length / nonzero(total), self.probe, len(self.problem.steps)
            )
            register.append(self.probe_wire)
        if self.spare_wire is not None:
            spare = share * math.sqrt(1 - self.weighting.fill)
            branches = _extended(branches, spare, scale.new_zeros(1), 0)
            register.append(self.spare_wire)
        # With nothing to load, a state still has to be there.
        branches[0] = replace(branches[0], amplitude=branches[0].amplitude + (scale == 0))
        return branches, register, scale

    def _sources(self, load: Load) -> list[Stage]:
        """Prepare each bias that is a circuit, on its own branch."""
        stages = []
        for branch in load.branches[1 : 1 + len(self.problem.biases)]:
            if (source := self.problem.steps[branch.waits - 1].source) is not None:
                control, point = load.pointer(branch, self.weighting.flag)
                stages += [point, source_stage(source, self.data, control), point.inverse()]
        return stages

    def _steps(self) -> list[Stage]:
        weighting, biases = self.weighting, self.problem.biases
        stages = weighting.enter(0, self.data)
        term = 1
        for i, block in enumerate(self.problem.blocks):
            control = weighting.waiting(term) if term <= len(biases) else self.probe_wire
            stages.append(block_stage(block, self.ancillas.blocks[i], self.data, control))
            stages += self.ancillas.count(i)
            if i in biases:
                stages += weighting.enter(term, self.data)
                term += 1
        return stages

    def _merge(self) -> list[Stage]:
        weighting, probe = self.weighting, self.probe_wire
        stages = []
        if weighting.select:
            make, matrices = (
                partial(weighting.merge, probe),
                partial(weighting.merge_matrices, probe),
            )
            stages.append(Stage("merge", [*weighting.select, probe], make, matrices=matrices))
        if probe is not None:
            stages.append(Stage("H", [probe], lambda: [qml.Hadamard(probe)]))
        return stages


def _extended(
    branches: list[Branch], amplitude: Tensor, vector: Tensor, waits: int
) -> list[Branch]:
    """One more branch: it has the code of the last, and a 1 on one more wire."""
    shifted = [replace(branch, code=branch.code << 1) for branch in branches]
    return [*shifted, Branch(shifted[-1].code | 1, amplitude, vector, waits)]
