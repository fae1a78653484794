"""The paper's circuit for a problem. A single step is a sequence of length one.

    select  ─ load ───○───────────○─────────── merge ─  ⟨0|
    ancilla ─────────┤A₁├─ count ┤A₂├─ ⋯ ─────────────  ⟨0|
    data    ─ load ──┤  ├────────┤  ├─ ⋯ ─────────────  y/λ

The load puts x on one branch and each bias on another. Each block runs once, on the branches
that have entered by then. The merge adds the branches.

A gated step is two such circuits, each a copy of all that comes before it, and a product. With y on
one register and z on another, CNOTs leave Σ yᵢ zⱼ |i⟩|i ⊕ j⟩, which is y ⊙ z where the second reads
0 (arXiv:2112.12307). That product takes the place of x in the steps after it:

    select  ─ load ───○─────────○─────────○───○─── merge ─  ⟨0|
    gate    ──────────│────────┤gate├─────⊕───│───────────  ⟨0|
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
from qaffine_ml.circuits.steps import last_factors, segments
from qaffine_ml.circuits.weighting import Hadamard, Optimal
from qaffine_ml.synthesis.logic import rotate_on

_ONE = torch.ones(1, 1, dtype=torch.float64)
# Roughly the gates of the smallest step in a factor of a product, with its load and its merge.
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
    """The circuits of all rows as one, without an index: its gates have an angle for each row."""
    return _Builder(problem, broadcast=len(problem.x) > 1).circuit(pooled=False)


def least_qubits(problem: Problem) -> int:
    """A lower bound on the wires of a problem's circuits, which factorises no large matrix.

    With gated steps it is the width of a row's circuit without a probe, which doubles with each.
    """
    if not problem.gated:
        return max(step.block.qubits for step in problem.affine_steps)
    ancillas = data = 0  # The wires of the product that enters a segment.
    for segment in segments(problem.row(0).steps):
        sides = [_Builder(Problem(_ONE, steps, problem.weighting)) for steps in segment.paths]
        widths = [max(side.data_qubits, data) for side in sides]
        ancillas = sum(side.stop + ancillas for side in sides) + sum(widths[1:])
        data = widths[0]
    return ancillas + data


def check_gates(problem: Problem) -> None:
    """Refuse a circuit that would pass the gate limit, from the shapes alone."""
    if not problem.gated:
        gates = sum(step.block.gate_estimate for step in problem.affine_steps)
        check_limit("gates", gates, "This circuit")
        return
    gates = 0
    for segment in segments(problem.steps):
        steps = [step for path in segment.paths for step in path]
        own = sum(_GATES_A_STEP + step.block.gate_estimate for step in steps)
        gates = len(segment.paths) * gates + own
    check_limit("gates", gates, f"A circuit of {least_qubits(problem):,} qubits")


class _Builder:
    """Lay out the ancillas of a problem's circuit, and then make its stages.

    Args:
        whole: The problem. Each factor of its last gated step gets a builder of its own, and this
            builder makes the affine steps after that.
        probe: The probe vector of each row, if any.
        start: The first wire that it may take for ancillas.
        control: For a factor of a product, a wire that must read 0 for the factor to run. Where it
            reads 1, the data pass through unchanged, just as a probe does.
        broadcast: Whether each row gets angles of its own, in place of an index register.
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
        factors, problem = _split_at_last_product(whole)
        self.problem = problem
        optimal = partial(Optimal, broadcast=broadcast)
        kind = Hadamard if problem.weighting == "hadamard" else optimal
        self.weighting = kind(problem.terms, start)
        self.ancillas = Ancillas.after(self.weighting.stop, problem.blocks)
        self.stop = self.ancillas.stop

        # The last branch waits while the last step with a bias runs. That step's ancilla is idle on
        # this branch, so it can also mark the probe or the padding.
        last = max(problem.biases, default=-1)
        has_own_ancillas = last >= 0 and not self.ancillas.counter
        idle = list(self.ancillas.blocks[last][:1]) if has_own_ancillas else []
        self.padding_wire = self._take(idle) if self.weighting.fill < 1 else None
        ends_biased = last == len(problem.steps) - 1
        self.probe_wire = control if probe is None else self._take(idle if ends_biased else [])

        self.factors: list[_Builder] = []
        for factor in factors:
            self.factors.append(_Builder(factor, None, self.stop, self._control(1)))
            self.stop = self.factors[-1].stop
        widths = [factor.data_qubits for factor in self.factors]
        self.gate_data = range(self.stop, self.stop + sum(widths[1:]))
        self.stop = self.gate_data.stop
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
        """The stages that leave y/λ on `data`, in a form that `share_unitaries` leaves alone."""
        branches, register, _ = self._branches()
        if self.probe_wire is None:
            thermometer = self.weighting.flag is None
            first = Load(branches, register, range(0), data, thermometer=thermometer)
            # A simulator can only prepare a state at the very start, so this load must be gates.
            load = Stage("load", first.wires, lambda: first.ops, size=first.size)
        else:
            last = branches[len(self.problem.biases)]
            load = conditional_load(branches, register, data, self.probe_wire, last.code)
        return [stage.plain() for stage in (load, *self._steps(data), *self._merge())]

    def _control(self, term: int) -> int | None:
        """The wire that reads 1 on all waiting branches, once the earlier terms have entered."""
        waits = term <= len(self.problem.biases)
        return self.weighting.waiting(term) if waits else self.probe_wire

    def _take(self, idle: list[int]) -> int:
        """Take a wire from the idle ones, or else add a new one."""
        if idle:
            return idle.pop()
        self.stop += 1
        return self.stop - 1

    def _branches(self) -> tuple[list[Branch], list[int], Tensor]:
        """What to load: the branches, the wires that tell them apart, and the circuit's scale.

        The terms come first, then any probe, and then any padding of the Hadamard weighting.
        """
        amplitudes, scale = self.weighting.loaded()
        vectors = [self.problem.x, *self.problem.biases.values()]
        waits = [0, *(step + 1 for step in self.problem.biases)]
        steps = self.problem.affine_steps
        prepared = [False, *(steps[i].source is not None for i in self.problem.biases)]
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
        if self.padding_wire is not None:
            padding = share * math.sqrt(1 - self.weighting.fill)
            branches = _extended(branches, padding, scale.new_zeros(1), 0)
            register.append(self.padding_wire)
        # With nothing to load, a state still has to be there.
        branches[0] = replace(branches[0], amplitude=branches[0].amplitude + (scale == 0))
        return branches, register, scale

    def _sources(self, load: Load) -> list[Stage]:
        """Prepare each bias that is a circuit, on its own branch."""
        stages = []
        for branch in load.branches[1 : 1 + len(self.problem.biases)]:
            if (source := self.problem.affine_steps[branch.waits - 1].source) is not None:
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
        """The stages that leave the output of the last gated step on the branch of x."""
        if not self.factors:
            return []
        value, gate = self.factors
        qubits, control = qubits_for(value.whole.width), self._control(1)
        pairs = list(zip(data[-qubits:], self.gate_data[-qubits:], strict=True))
        wires = [control, *data[-qubits:], *self.gate_data[-qubits:]]
        multiply = Stage("⊙", wires, partial(_multiply, pairs, control))
        return [*value.as_factor(data), *gate.as_factor(self.gate_data), multiply]

    def _merge(self) -> list[Stage]:
        weighting, probe = self.weighting, self.probe_wire
        if not weighting.select:
            return []
        make, matrices = partial(weighting.merge, probe), partial(weighting.merge_matrices, probe)
        return [Stage("merge", [*weighting.select, probe], make, matrices=matrices)]


def _split_at_last_product(problem: Problem) -> tuple[list[Problem], Problem]:
    """The two factors of the last gated step, if there is one, and the affine steps after it.

    The product takes the place of x in those steps. So their x has one entry for each row: the
    product's scale, which is all that their branch weights need to know of it.
    """
    if not problem.gated:
        return [], problem
    factors = [replace(problem, steps=steps) for steps in last_factors(problem.steps)]
    product_scale = problem.prefix(problem.gated[-1] + 1).scale()
    after = segments(problem.steps)[-1].steps
    return factors, Problem(product_scale[:, None], after, problem.weighting)


def _multiply(pairs: list[tuple[int, int]], control: int | None) -> list[Operator]:
    """Take the second wire of each pair to 0 where it equals the first, and `control` reads 0.

    Under a control, a rotation by π does that with fewer CNOTs than a Toffoli gate.
    """
    if control is None:
        return [qml.CNOT(pair) for pair in pairs]
    return [
        gate for one, other in pairs for gate in rotate_on([control, one], 0b01, -math.pi, other)
    ]


def _extended(
    branches: list[Branch], amplitude: Tensor, vector: Tensor, waits: int
) -> list[Branch]:
    """The branches and one more, which has the code of the last and a 1 on one more wire."""
    shifted = [replace(branch, code=branch.code << 1) for branch in branches]
    return [*shifted, Branch(shifted[-1].code | 1, amplitude, vector, waits)]
