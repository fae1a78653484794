"""All of a template but its wires and its data."""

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
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.amplification import AMPLIFICATIONS, Final, check_nonzero
from qaffine_ml.circuits.builder import build, build_broadcast
from qaffine_ml.circuits.circuit import Circuit, Stage
from qaffine_ml.circuits.forms import gate_stages
from qaffine_ml.circuits.interleaved import Interleaved
from qaffine_ml.circuits.problem import WEIGHTINGS, Problem, Step, tensors_of, with_tensors
from qaffine_ml.encodings.base import Encoding
from qaffine_ml.template.arguments import read_amplitudes
from qaffine_ml.template.guards import refusing_tangent
from qaffine_ml.template.kinks import kinks
from qaffine_ml.template.nudging import nudged


@dataclass(frozen=True, eq=False, repr=False)
class Recipe:
    """A constant problem, and the places in it that the operator's data take.

    Attributes:
        problem: Every value as it was given, without gradients. Of a batch, the first row.
        slots: The positions of the data among x and `tensors_of` the steps.
        trained: Those of the slots that were trainable.
        amplification: Its kind, if any.
        amplitudes: What the caller said of the amplitude: one value, or one for each step.
        stays_unitary: Whether the caller's wires promise that each matrix will stay unitary.
    """

    problem: Problem
    slots: tuple[int, ...]
    trained: tuple[int, ...]
    amplification: str | None
    amplitudes: tuple[float, ...] | None
    stays_unitary: bool = False

    @classmethod
    def split(
        cls, x: Any, steps: list[Step], weighting: str, amplification: str | None, amplitude: Any
    ) -> tuple["Recipe", list[Any]]:
        """The recipe, and the data: the values that are trainable or hold a batch."""
        check_choice("weighting", weighting, WEIGHTINGS)
        check_choice("amplification", amplification, AMPLIFICATIONS)
        values, batched = [x, *tensors_of(steps)], _batched(x, steps[0].block)
        if batched and amplification is not None:
            raise ValueError(
                "Affine cannot amplify a batch, since each row needs its own rounds. Make an "
                "Affine for each row, or use AffineSequence."
            )
        trained = tuple(i for i, value in enumerate(values) if is_trainable(value))
        slots = tuple(sorted({*trained, *batched}))
        tensors = [precise(as_tensor("An input", value).detach()) for value in values]
        data = [values[i] if i in trained else tensors[i] for i in slots]
        first, *rest = (t[0].clone() if i in batched else t for i, t in enumerate(tensors))
        problem = Problem(first[None], with_tensors(steps, rest), weighting)
        count = sum(not step.block.prepares for step in steps)
        amplitudes = read_amplitudes(amplitude, amplification, count)
        return cls(problem, slots, trained, amplification, amplitudes), data

    def without_spare_wires(self) -> "Recipe":
        """For a caller who named no more wires than these values need."""
        blocks = self.problem.blocks
        # Among other ancillas, or beside the paper's padding, one more may take no more wire.
        shared = any(block.ancillas for block in blocks) or self.differences > 1
        promised = self.slots and any(block.spare_ancillas for block in blocks) and not shared
        return replace(self, stays_unitary=True) if promised else self

    @property
    def differences(self) -> int:
        """How many of the first wires flag no failure: at 1 they hold the paper's differences."""
        return len(self.problem.biases) if self.problem.weighting == "hadamard" else 0

    @property
    def ndims(self) -> tuple[int, ...]:
        """How many axes each of the data has without a batch."""
        values = [self.problem.x[0], *tensors_of(self.problem.steps)]
        return tuple(values[slot].ndim for slot in self.slots)

    def rows(self, tensors: Sequence[Tensor]) -> int | None:
        """The size of the batch in the data, if they hold one."""
        pairs = zip(tensors, self.ndims, strict=True)
        return next((len(tensor) for tensor, ndim in pairs if tensor.ndim > ndim), None)

    def with_parameters(self, tensors: Sequence[Tensor]) -> Problem:
        """The problem around the data."""
        if not self.slots:
            return self.problem
        values = self.problem.tensors()
        for slot, tensor in zip(self.slots, tensors, strict=True):
            values[slot] = precise(tensor)
        return self.problem.with_parameters([torch.atleast_2d(values[0]), *values[1:]])

    def circuit(self, tensors: Sequence[Tensor]) -> Circuit:
        if not self.slots:
            return self.constant
        if self.amplification is None:
            return build_broadcast(self._nudged(self.with_parameters(tensors)))
        return self._built(self.with_parameters([tensor.detach() for tensor in tensors]))

    def kinks(self, tensors: Sequence[Tensor]) -> dict[int, str]:
        """The positions of the data in which the circuit has no derivative, each with a reason."""
        if self.amplification is not None or not self.trained:
            return {}
        problem = self.with_parameters(tensors)
        values = problem.tensors()
        found = list(kinks(problem, self._nudged(problem), stays_unitary=self.stays_unitary))
        return {
            position: kink.reason
            for kink in reversed(found)
            for position, slot in enumerate(self.slots)
            if values[slot].requires_grad and any(values[slot] is t for t in kink.tensors)
        }

    def vanishes(self, tensors: Sequence[Tensor]) -> bool:
        """Whether y is zero in some row, as far as that shows without simulating a circuit."""
        problem = self.with_parameters([tensor.detach() for tensor in tensors])
        lengths = norm(problem.output()) if self._plain else problem.scale()
        return bool((lengths <= 1e-9 * problem.scale()).any())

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

    def _nudged(self, problem: Problem) -> Problem:
        values = problem.tensors()
        return nudged(problem, {id(values[slot]) for slot in self.trained})

    def _built(self, problem: Problem) -> Circuit:
        plan = self.plan(problem)
        return build(problem) if plan is None else plan.circuit(problem, None)

    # PennyLane hashes, compares, prints and copies hyperparameters.

    @cached_property
    def _digest(self) -> str:
        problem = self.problem
        fields = (problem.x, problem.steps, problem.weighting, self.amplification, self.amplitudes)
        content = _content((*fields, self.slots, self.trained, self.stays_unitary))
        return hashlib.sha256(repr(content).encode()).hexdigest()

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


def _batched(x: Any, first: Block) -> list[int]:
    """The positions of the values that hold a batch: x, or those of a block that prepares it."""
    if first.batched:
        return [i for i, name in enumerate(first.parameters, 1) if name in first.batched]
    return [0] if x.ndim > 1 else []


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
