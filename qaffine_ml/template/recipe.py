"""All of a template but its wires and its trainable values."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qaffine_ml._checks import check_choice
from qaffine_ml._interfaces import is_trainable
from qaffine_ml._tensors import as_tensor, norm, precise, to_numpy
from qaffine_ml.circuits.amplification import AMPLIFICATIONS, Final, check_nonzero
from qaffine_ml.circuits.builder import build
from qaffine_ml.circuits.circuit import Circuit, Stage
from qaffine_ml.circuits.forms import gate_stages
from qaffine_ml.circuits.interleaved import Interleaved
from qaffine_ml.circuits.problem import WEIGHTINGS, Problem, Step, tensors_of, with_tensors
from qaffine_ml.encodings.base import Encoding
from qaffine_ml.encodings.block import Block
from qaffine_ml.template.guards import refusing_tangent
from qaffine_ml.template.nudging import nudged


@dataclass(frozen=True, eq=False, repr=False)
class Recipe:
    """A constant problem, and the places in it that trainable values take.

    Attributes:
        problem: Every value as it was given, without gradients.
        slots: The positions of the trainable ones among x and `tensors_of` the steps.
        amplification: Its kind, if any.
        amplitudes: What the caller said of the amplitude: one value, or one for each step.
    """

    problem: Problem
    slots: tuple[int, ...]
    amplification: str | None
    amplitudes: tuple[float, ...] | None

    @classmethod
    def split(
        cls, x: Any, steps: list[Step], weighting: str, amplification: str | None, amplitude: Any
    ) -> tuple["Recipe", list[Any]]:
        """The recipe, and the trainable values."""
        check_choice("weighting", weighting, WEIGHTINGS)
        check_choice("amplification", amplification, AMPLIFICATIONS)
        values = [x, *tensors_of(steps)]
        slots = tuple(i for i, value in enumerate(values) if is_trainable(value))
        first, *rest = (precise(as_tensor("An input", value).detach()) for value in values)
        problem = Problem(first[None], with_tensors(steps, rest), weighting)
        count = sum(not step.block.prepares for step in steps)
        amplitudes = _read_amplitudes(amplitude, amplification, count)
        return cls(problem, slots, amplification, amplitudes), [values[i] for i in slots]

    def bound(self, tensors: Sequence[Tensor]) -> Problem:
        """The problem around the trainable values."""
        if not self.slots:
            return self.problem
        values = [self.problem.x[0], *tensors_of(self.problem.steps)]
        for slot, tensor in zip(self.slots, tensors, strict=True):
            values[slot] = precise(tensor)
        steps = with_tensors(self.problem.steps, values[1:])
        return replace(self.problem, x=values[0][None], steps=steps)

    def circuit(self, tensors: Sequence[Tensor]) -> Circuit:
        if not self.slots:
            return self.constant
        if self.amplification is None:
            problem = self.bound(tensors)
            values = [problem.x, *tensors_of(problem.steps)]
            return build(nudged(problem, {id(values[slot]) for slot in self.slots}))
        return self._built(self.bound([tensor.detach() for tensor in tensors]))

    def stages(self, circuit: Circuit, tensors: Sequence[Tensor]) -> list[Stage]:
        """Those of `circuit(tensors)`, as the template lays them down."""
        stages = gate_stages(circuit) if self.slots else self._constant_stages
        if self.amplification is None or not self.slots:
            return stages
        refusal = (
            "Affine has no gradient with amplification, whose phases depend on the result. "
            "Differentiate with amplification=None, or use AffineSequence."
        )
        tangent = Stage("∂", [0], lambda: [refusing_tangent(tensors, 0, refusal)])
        return [*stages, tangent]

    @cached_property
    def constant(self) -> Circuit:
        return self._built(self.problem)

    @cached_property
    def _constant_stages(self) -> list[Stage]:
        return gate_stages(self.constant)

    @property
    def knows_scale(self) -> bool:
        return self.amplification != "fixed-point" or self._plain

    def plan(self, problem: Problem) -> Final | Interleaved | None:
        """The amplification, with the caller's amplitude or else that of the vectors."""
        if self.amplification is None:
            return None
        scale = float(problem.scale())
        lengths = []
        if self._plain and (self.amplitudes is None or self.amplification == "fixed-point"):
            lengths = [float(norm(rows)) for rows in problem.trajectory()][1:]
            check_nonzero(lengths[-1], scale)
        elif self.amplitudes is None:
            raise ValueError(
                f"amplification={self.amplification!r} needs `amplitude` when x, A or b is a "
                "circuit; got None. Run the template without amplification, and pass the "
                "square root of the probability that every ancilla reads 0."
            )
        if self.amplitudes is None:
            given = lengths
        else:
            check_nonzero(scale, 0)
            first = len(problem.steps) - len(self.amplitudes) + 1
            given = [
                a * float(problem.prefix(n).scale()) for n, a in enumerate(self.amplitudes, first)
            ]
        if self.amplification == "interleaved":
            return Interleaved(tuple(given))
        if self.amplification == "final":
            return Final(given[-1])
        return Final((lengths or given)[-1], bound=given[-1])

    @property
    def _plain(self) -> bool:
        """Whether the result follows from arrays, without simulating a circuit."""
        return all(step.block.linear and step.source is None for step in self.problem.steps)

    def _built(self, problem: Problem) -> Circuit:
        plan = self.plan(problem)
        return build(problem) if plan is None else plan.circuit(problem, None)

    # PennyLane hashes, compares, prints and copies hyperparameters.

    @cached_property
    def _digest(self) -> str:
        problem = self.problem
        fields = (problem.x, problem.steps, problem.weighting, self.amplification, self.amplitudes)
        return hashlib.sha256(repr(_content((*fields, self.slots))).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Recipe({self._digest})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Recipe":
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "problem": replace(self.problem), "_digest": self._digest}
        state.pop("constant", None)
        state.pop("_constant_stages", None)
        return state


def _content(value: Any) -> Any:
    """`value` as something whose repr is exact and short."""
    if isinstance(value, Tensor | np.ndarray):
        array = to_numpy(value) if isinstance(value, torch.Tensor) else value
        return array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(value, qml.operation.Operator):
        return hash(value), _content(value.data)
    if isinstance(value, Block):
        return _content(value.encoding)
    if isinstance(value, Encoding):
        return type(value), _content(vars(value))
    if isinstance(value, dict):
        return _content(list(value.items()))
    if isinstance(value, list | tuple):
        return [_content(item) for item in value]
    return value


def _read_amplitudes(amplitude: Any, kind: str | None, steps: int) -> tuple[float, ...] | None:
    if amplitude is None:
        return None
    if kind is None:
        raise ValueError(f"amplitude needs an amplification to use it; got {amplitude!r} and None.")
    values = np.ravel(qml.math.unwrap([amplitude])[0]).tolist()
    wanted = steps if kind == "interleaved" else 1
    valid = all(isinstance(v, int | float) and 0 < v <= 1 + 1e-9 for v in values)
    if len(values) != wanted or not valid:
        count = f"{steps} numbers, one after each step," if wanted > 1 else "a number"
        raise ValueError(f"amplitude must be {count} above 0 and at most 1; got {amplitude!r}.")
    return tuple(values)
