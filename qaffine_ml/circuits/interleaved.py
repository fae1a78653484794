"""Interleaved amplitude amplification: Algorithm 1 of the paper, corrected.

The circuit is nested. Level j splits off a branch for bⱼ, runs the whole of level j − 1 and then
Aⱼ on the other branch, merges the two, and amplifies. Three things differ from the paper:

- the rounds and their phases fit the amplitude, which is not ½;
- a round undoes all levels so far, with their rounds, so the cost triples with each level;
- the weight of bⱼ follows the amplified scale of the level below.

Levels are told apart by a Gray code, so that a split or a merge rotates a single qubit.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, padded
from qaffine_ml.circuits.amplification import amplified
from qaffine_ml.circuits.ancillas import Ancillas
from qaffine_ml.circuits.circuit import Circuit, Stage, block_stage, source_stage
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.rounds import Rounds
from qaffine_ml.synthesis.logic import bits, flip, rotate_on
from qaffine_ml.synthesis.states import prepare


class _Level(NamedTuple):
    """One step and its amplification.

    Attributes:
        plain: The scale of the step's output before its rounds.
        after: The scale after them.
        split: The angle that splits off the branch of the bias.
        merge: The angle that adds that branch.
        rounds: The rounds of amplification.
    """

    plain: float
    after: float
    split: float
    merge: float
    rounds: Rounds


@dataclass(frozen=True)
class Interleaved:
    """Amplification after every step, for one row.

    Attributes:
        lengths: The estimated norm of the vector after each step.
    """

    lengths: tuple[float, ...]

    def circuit(self, problem: Problem, probe: Tensor | None) -> Circuit:
        levels = self._levels(problem)
        register = _Register(problem, len(problem.biases) + (probe is not None))
        stages = register.load("x", 0, problem.x)
        branch = 0
        for i, (level, block) in enumerate(zip(levels, problem.blocks, strict=True)):
            place = (register.ancillas.blocks[i], register.data)
            stages += register.on(branch, partial(block_stage, block, *place))
            stages += register.ancillas.count(i)
            if i in problem.biases:
                branch += 1
                bias = register.load("b", branch, problem.biases[i])
                if (source := problem.affine_steps[i].source) is not None:
                    bias += register.on(branch, partial(source_stage, source, register.data))
                stages = register.add(branch, stages + bias, level.split, level.merge)
            flags = range(register.data.start)
            code = register.code(branch) << (len(flags) - len(register.select))
            stages = amplified(stages, level.rounds, flags, code, range(register.data.stop))

        scale, probe_wire = levels[-1].after, None
        if probe is not None:
            split, merge, scale = _equal_weights(scale, float(norm(probe)))
            stages = register.add(
                branch + 1, stages + register.load("u", branch + 1, probe), split, merge
            )
            probe_wire = register.differing_wire(branch + 1)
        scales = torch.tensor([scale], dtype=torch.float64)
        return Circuit(
            stages, scales, register.data.start, len(register.data), problem.width, 0, probe_wire
        )

    def closed_form(self, problem: Problem, probe: Tensor | None) -> tuple[Tensor, float]:
        """The y that `circuit` really holds, and its scale.

        A wrong estimate of one level's norm changes that level's weight against every later bias.
        """
        y = problem.x
        levels = self._levels(problem)
        for level, step in zip(levels, problem.steps, strict=True):
            y = step.apply(y)
            real = level.rounds.factor(float(norm(y)) / (level.plain or 1))
            expected = level.rounds.factor(level.rounds.amplitude)
            y = y * (real / expected) if not cmath.isclose(real, expected) else y
        scale = levels[-1].after
        return y, scale if probe is None else _equal_weights(scale, float(norm(probe)))[2]

    def _levels(self, problem: Problem) -> list[_Level]:
        # A first step that only prepares x has no entry of its own.
        lengths = (1.0,) * (len(problem.steps) - len(self.lengths)) + self.lengths
        scale, calls = float(norm(problem.x)), 0
        levels = []
        for i, (block, length) in enumerate(zip(problem.blocks, lengths, strict=True)):
            kept = float(block.alpha) * scale
            split, merge, plain = 0.0, 0.0, kept
            if i in problem.biases:
                weights = _equal_weights if problem.weighting == "hadamard" else _optimal_weights
                split, merge, plain = weights(kept, float(norm(problem.biases[i])))
            # A vector that vanishes on the way is left as it is.
            amplitude = min(1, length / plain) if length > 1e-13 * plain > 0 else 1
            rounds = Rounds.matched(amplitude, calls + 1)
            calls = (2 * len(rounds.phases) + 1) * (calls + 1)
            after = plain / abs(rounds.factor(amplitude))
            levels.append(_Level(plain, after, split, merge, rounds))
            scale = after
        return levels


def _optimal_weights(running: float, bias: float) -> tuple[float, float, float]:
    """The angles that split and merge two terms with these bounds, and the scale of the sum."""
    angle = 2 * math.atan2(math.sqrt(running), math.sqrt(bias))
    return angle, angle, running + bias


def _equal_weights(running: float, bias: float) -> tuple[float, float, float]:
    """As `_optimal_weights`, for a merge by a Hadamard gate."""
    return 2 * math.atan2(running, bias), math.pi / 2, math.sqrt(2) * math.hypot(running, bias)


class _Register:
    """The wires of the circuit, and the stages that address one of the branches 0 to `last`."""

    def __init__(self, problem: Problem, last: int) -> None:
        self.last = last
        self.select = range(last.bit_length())
        self.flag = self.select.stop if last > 1 else None
        self.ancillas = Ancillas.after(self.select.stop + (last > 1), problem.blocks)
        qubits = max(block.qubits for block in problem.blocks)
        self.data = range(self.ancillas.stop, self.ancillas.stop + qubits)

    def code(self, branch: int) -> int:
        """The branch's Gray code. The last branch has 0, where the circuit starts and succeeds."""
        distance = self.last - branch
        return distance ^ (distance >> 1)

    def differing_wire(self, branch: int) -> int:
        """The wire in which a branch differs from the one before."""
        return self.select[-(self.code(branch) ^ self.code(branch - 1)).bit_length()]

    def on(self, branch: int, make: Callable[[int | None], Stage]) -> list[Stage]:
        """Apply a stage to one branch. `make` gives the stage that acts where a wire reads 0."""
        if not self.select:
            return [make(None)]
        values = bits(self.code(branch), len(self.select))
        if self.flag is None:
            control, ops = self.select[0], [qml.X(self.select[0])] * values[0]
        else:
            control = self.flag
            ops = [qml.X(control), flip(self.select, values, control, self.data)]
        point = Stage("select", [*self.select, self.flag], lambda: ops)
        return [point, make(control), point]

    def load(self, label: str, branch: int, vector: Tensor) -> list[Stage]:
        vector = vector.reshape(1, -1)
        data = self.data[-1:] if vector.shape[1] == 1 else self.data
        row = padded(vector / nonzero(norm(vector)), 2 ** len(data))

        def make(control: int | None) -> Stage:
            controls = [] if control is None else [control]
            table = torch.cat([row, 0 * row]) if controls else row
            gates = partial(prepare, table, controls, data, fresh=False)
            return Stage(label, [control, *data], gates, size=2 * table.numel())

        return self.on(branch, make)

    def add(self, branch: int, inner: list[Stage], split: float, merge: float) -> list[Stage]:
        """Split, run `inner` on this branch and the one before, and merge the two."""
        return [
            Stage("split", self.select, partial(self._rotate, branch, split)),
            *inner,
            Stage("merge", self.select, partial(self._rotate, branch, -merge)),
        ]

    def _rotate(self, branch: int, angle: float) -> list[Operator]:
        """Rotate from this branch towards the one before."""
        target = self.differing_wire(branch)
        values = dict(zip(self.select, bits(self.code(branch), len(self.select)), strict=True))
        sign = -1 if values.pop(target) else 1
        code = sum(bit << shift for shift, bit in enumerate(reversed(values.values())))
        return rotate_on(list(values), code, sign * angle, target)
