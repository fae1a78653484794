"""The one circuit builder. A single step is a sequence of length one.

    select  ─ load ───○───────────○─────────── merge ─  ⟨0|
    ancilla ─────────┤A₁├─ count ┤A₂├─ ⋯ ─────────────  ⟨0|
    data    ─ load ──┤  ├────────┤  ├─ ⋯ ─────────────  y/λ

The load puts x on one branch and each bias on another. Each block runs once, on the branches
that have entered by then. The merge adds the branches.

A gated step is two such circuits, each a copy of all that comes before it, and a product. With y on
one register and z on another, CNOTs leave Σ yᵢ zⱼ |i⟩|i ⊕ j⟩, which is y ⊙ z where the second reads
0 (arXiv:2112.12307). That stands in for the x of the steps after it:

    select  ─ load ───○─────────○─────────○───○─── merge ─  ⟨0|
    second  ──────────│────────┤gate├─────⊕───│───────────  ⟨0|
    data    ─ load ──┤value├──────────────●──┤A├──────────  y/λ
"""

import math
from dataclasses import replace
from functools import partial

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._limits import check_limit
from qaffine_ml._tensors import nonzero, norm, qubits_for
from qaffine_ml.circuits.ancillas import Ancillas
from qaffine_ml.circuits.circuit import Circuit, Stage, block_stage, source_stage
from qaffine_ml.circuits.loading import Branch, Load, conditional_load
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.weighting import Hadamard, Optimal
from qaffine_ml.synthesis.logic import rotate_on

_ONE = torch.ones(1, 1, dtype=torch.float64)
# About what the smallest step of a factor takes, with its load and its merge.
_GATES_A_STEP = 40


def build(problem: Problem, *, probe: Tensor | None = None, pooled: bool = False) -> Circuit:
    """The circuit of a problem without an embedding.

    Args:
        problem: One row, or for a simulator any number, which then share an index register.
        probe: A vector u for each row, to interfere with y at the end. See `Circuit`.
        pooled: Give all rows one scale, instead of equal shares of the norm.
    """
    if problem.gated:
        check_gates(problem)
    return _Builder(problem, probe).circuit(pooled=pooled)


def build_broadcast(problem: Problem) -> Circuit:
    """The circuit of each row at once, without an index: its gates have an angle for each row."""
    return _Builder(problem, broadcast=len(problem.x) > 1).circuit(pooled=False)


def least_qubits(problem: Problem) -> int:
    """A bound for any circuit of a problem, that builds nothing and factorises no large matrix.

    With gated steps it is the width of the plain circuit, which doubles with each.
    """
    if not problem.gated:
        return max(step.block.qubits for step in problem.steps)
    ancillas = data = 0  # Those of the product before a stretch.
    for stretch in problem.row(0).stretches():
        sides = [_Builder(problem.onwards(_ONE, steps)) for steps in stretch]
        widths = [max(side.data_qubits, data) for side in sides]
        ancillas = sum(side.stop + ancillas for side in sides) + sum(widths[1:])
        data = widths[0]
    return ancillas + data


def check_gates(problem: Problem) -> None:
    """Refuse a circuit that would pass the gate limit, from the shapes alone."""
    if not problem.gated:
        check_limit("gates", sum(s.block.gate_estimate for s in problem.steps), "This circuit")
        return
    gates = 0
    for stretch in problem.stretches():
        own = (_GATES_A_STEP + step.block.gate_estimate for steps in stretch for step in steps)
        gates = len(stretch) * gates + sum(own)
    check_limit("gates", gates, f"A circuit of {least_qubits(problem):,} qubits")


class _Builder:
    """Lays out its ancillas from the wire `start` on.

    A factor of a product may have a `control`. It then runs where that reads 0, and what is on the
    data wires elsewhere passes through it as a probe would.
    """

    data_qubits: int

    def __init__(
        self,
        whole: Problem,
        probe: Tensor | None = None,
        start: int = 0,
        control: int | None = None,
        *,
        broadcast: bool = False,
    ) -> None:
        self.whole, self.probe, self.broadcast = whole, probe, broadcast
        problem = self.problem = whole.last_stretch if whole.gated else whole
        optimal = partial(Optimal, broadcast=broadcast)
        kind = Hadamard if problem.weighting == "hadamard" else optimal
        self.weighting = kind(problem.terms, start)
        self.ancillas = Ancillas.after(self.weighting.stop, problem.blocks)
        self.stop = self.ancillas.stop

        # The last branch waits through the last biased step, so it finds that ancilla idle.
        last = max(problem.biases, default=-1)
        idle = (
            list(self.ancillas.blocks[last][:1]) if last >= 0 and not self.ancillas.counter else []
        )
        self.spare_wire = self._take(idle) if self.weighting.fill < 1 else None
        ends_biased = last == len(problem.steps) - 1
        self.probe_wire = control if probe is None else self._take(idle if ends_biased else [])

        self.factors: list[_Builder] = []
        for factor in whole.factors() if whole.gated else ():
            self.factors.append(_Builder(factor, None, self.stop, self._control(1)))
            self.stop = self.factors[-1].stop
        widths = [factor.data_qubits for factor in self.factors]
        self.second = range(self.stop, self.stop + sum(widths[1:]))
        self.stop = self.second.stop
        self.data_qubits = max(
            [*widths[:1], *(block.qubits for block in problem.blocks)], default=0
        )

    def circuit(self, *, pooled: bool) -> Circuit:
        rows = 1 if self.broadcast else len(self.problem.x)
        index = range(self.stop, self.stop + (rows - 1).bit_length())
        assert not (index and self.factors), "The rows of a gated problem have a circuit each."
        data = range(index.stop, index.stop + self.data_qubits)
        branches, register, scale = self._branches()
        if index:
            shares = (
                scale / nonzero(norm(scale))
                if pooled
                else torch.full_like(scale, len(scale) ** -0.5)
            )
            branches = [replace(b, amplitude=b.amplitude * shares) for b in branches]
            scale = scale / nonzero(shares)
        thermometer = self.weighting.flag is None
        load = Load(branches, register, index, data, thermometer=thermometer)
        stages = [load, *self._sources(load), *self._steps(data), *self._merge()]
        if (probe := self.probe_wire) is not None:
            stages.append(Stage("H", [probe], lambda: [qml.Hadamard(probe)]))
        return Circuit(stages, scale, self.stop, len(data), self.whole.width, len(index), probe)

    def as_factor(self, data: range) -> list[Stage]:
        """The stages that leave y/λ on `data`. The passes over a circuit leave them alone."""
        branches, register, _ = self._branches()
        if self.probe_wire is None:
            thermometer = self.weighting.flag is None
            first = Load(branches, register, range(0), data, thermometer=thermometer)
            # A simulator prepares a state at the start alone, so this load is gates.
            load = Stage("load", first.wires, lambda: first.ops, size=first.size)
        else:
            last = branches[len(self.problem.biases)]
            load = conditional_load(branches, register, data, self.probe_wire, last.code)
        return [stage.plain() for stage in (load, *self._steps(data), *self._merge())]

    def _control(self, term: int) -> int | None:
        """The wire that reads 1 on what still waits, once the terms before `term` have entered."""
        waits = term <= len(self.problem.biases)
        return self.weighting.waiting(term) if waits else self.probe_wire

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
                stages += [point, source_stage(source, load.data, control), point.inverse()]
        return stages

    def _steps(self, data: range) -> list[Stage]:
        stages = self.weighting.enter(0, data) + self._product(data)
        term = 1
        for i, block in enumerate(self.problem.blocks):
            stages.append(block_stage(block, self.ancillas.blocks[i], data, self._control(term)))
            stages += self.ancillas.count(i)
            if i in self.problem.biases:
                stages += self.weighting.enter(term, data)
                term += 1
        return stages

    def _product(self, data: range) -> list[Stage]:
        """The output of the last gated step, on the branch of x."""
        if not self.factors:
            return []
        value, gate = self.factors
        qubits, control = qubits_for(value.whole.width), self._control(1)
        pairs = list(zip(data[-qubits:], self.second[-qubits:], strict=True))
        wires = [control, *data[-qubits:], *self.second[-qubits:]]
        multiply = Stage("⊙", wires, partial(_multiply, pairs, control))
        return [*value.as_factor(data), *gate.as_factor(self.second), multiply]

    def _merge(self) -> list[Stage]:
        weighting, probe = self.weighting, self.probe_wire
        if not weighting.select:
            return []
        make, matrices = partial(weighting.merge, probe), partial(weighting.merge_matrices, probe)
        return [Stage("merge", [*weighting.select, probe], make, matrices=matrices)]


def _multiply(pairs: list[tuple[int, int]], control: int | None) -> list[Operator]:
    """Take each second wire to 0 where it equals the first, and `control` reads 0.

    Under a control, a half turn does that with fewer CNOTs than a Toffoli gate.
    """
    if control is None:
        return [qml.CNOT(pair) for pair in pairs]
    return [
        gate for one, other in pairs for gate in rotate_on([control, one], 0b01, -math.pi, other)
    ]


def _extended(
    branches: list[Branch], amplitude: Tensor, vector: Tensor, waits: int
) -> list[Branch]:
    """One more branch: it has the code of the last, and a 1 on one more wire."""
    shifted = [replace(branch, code=branch.code << 1) for branch in branches]
    return [*shifted, Branch(shifted[-1].code | 1, amplitude, vector, waits)]
