"""The part of an `Affine` that never changes: everything but its wires and its data."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qaffine_ml._checks import check_choice
from qaffine_ml._interfaces import Formula, evaluated, is_trainable, leaves_of, with_leaves
from qaffine_ml._tensors import norm, precise, to_numpy
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.amplification import AMPLIFICATIONS, Final, check_nonzero
from qaffine_ml.circuits.builder import build, build_broadcast
from qaffine_ml.circuits.circuit import Circuit, Stage
from qaffine_ml.circuits.forms import gate_stages
from qaffine_ml.circuits.interleaved import Interleaved
from qaffine_ml.circuits.problem import WEIGHTINGS, Problem
from qaffine_ml.circuits.steps import tensors_of, with_tensors
from qaffine_ml.encodings.base import EncodedBlock, Encoding
from qaffine_ml.encodings.linear.base import LinearBlock
from qaffine_ml.template.arguments import Arguments, read_amplitudes
from qaffine_ml.template.gradient_checks import refusing_tangent
from qaffine_ml.template.singular_points import (
    batched_parameters,
    regularised,
    singular_points,
    spare_ancillas,
)


class _Datum(NamedTuple):
    """Stands for the entry of the operator's data at this position."""

    position: int


@dataclass(frozen=True, eq=False, repr=False)
class Definition:
    """A constant problem, and the places in it that the operator's data fill.

    PennyLane trains and broadcasts only an operator's data. So those are the user's trainable
    tensors themselves, and any array that holds a batch.

    Attributes:
        problem: Every value as it was given, without gradients. Of a batch it has the first row.
        slots: For each of the problem's tensors that depends on the data, its position among
            them. The value is the `_Datum` that fills it, or a `Formula` of such.
        trained: The slots that were trainable.
        ndims: How many axes each of the data has without a batch.
        amplification: The kind of amplification, if any.
        amplitudes: What the user said of the amplitude: one value, or one for each step.
        stays_unitary: Whether the user's wires promise that each matrix will stay unitary.
    """

    problem: Problem
    slots: dict[int, _Datum | Formula]
    trained: tuple[int, ...]
    ndims: tuple[int, ...]
    amplification: str | None
    amplitudes: tuple[float, ...] | None
    stays_unitary: bool = False

    @classmethod
    def split(
        cls, arguments: Arguments, weighting: str, amplification: str | None, amplitude: Any
    ) -> tuple["Definition", list[Any]]:
        """The definition and the data of a template with these arguments."""
        check_choice("weighting", weighting, WEIGHTINGS)
        check_choice("amplification", amplification, AMPLIFICATIONS)
        x, steps, given = arguments
        tensors = [x, *tensors_of(steps)]
        values = [given[tensor] for tensor in tensors]
        batched = _batched_slots(x, steps[0].block)
        if batched and amplification is not None:
            raise ValueError(
                "Affine cannot amplify a batch, since each row needs its own rounds. Make an "
                "Affine for each row, or use AffineSequence."
            )
        trained = tuple(i for i, value in enumerate(values) if is_trainable(value))
        data = _Data()
        slots = {
            i: data.add(values[i] if i in trained else tensors[i], tensors[i], i in batched)
            for i in sorted({*trained, *batched})
        }
        first, *rest = (t[0].clone() if i in batched else t for i, t in enumerate(tensors))
        problem = Problem(first[None], with_tensors(steps, rest), weighting)
        count = sum(not step.block.prepares for step in steps)
        amplitudes = read_amplitudes(amplitude, amplification, count)
        definition = cls(problem, slots, trained, tuple(data.ndims), amplification, amplitudes)
        return definition, data.values

    def without_spare_wires(self) -> "Definition":
        """The definition for a user who named no more wires than these values need."""
        blocks = self.problem.blocks
        # Beside other ancillas or several branch qubits, one more ancilla may need no more wires.
        # The number of wires then promises nothing.
        shared = any(block.ancillas for block in blocks) or self.differences > 1
        promised = self.slots and any(map(spare_ancillas, blocks)) and not shared
        return replace(self, stays_unitary=True) if promised else self

    @property
    def differences(self) -> int:
        """How many of the first wires are branch qubits of the paper's circuit.

        Where one reads 1, its bias was subtracted. That is a result and not a failure.
        """
        return len(self.problem.biases) if self.problem.weighting == "hadamard" else 0

    def rows(self, tensors: Sequence[Tensor]) -> int | None:
        """The size of the batch in the data, if they hold one."""
        pairs = zip(tensors, self.ndims, strict=True)
        return next((len(tensor) for tensor, ndim in pairs if tensor.ndim > ndim), None)

    def with_parameters(self, tensors: Sequence[Tensor]) -> Problem:
        """The problem with these values of the data."""
        if not self.slots:
            return self.problem

        def filled(leaf: Any) -> Any:
            return tensors[leaf.position] if isinstance(leaf, _Datum) else leaf

        values = self.problem.tensors()
        for slot, source in self.slots.items():
            values[slot] = precise(evaluated(with_leaves(source, filled)))
        return self.problem.with_parameters([torch.atleast_2d(values[0]), *values[1:]])

    def circuit(self, tensors: Sequence[Tensor]) -> Circuit:
        """The circuit at these values of the data."""
        if not self.slots:
            return self.constant
        if self.amplification is None:
            return build_broadcast(self._regularised(self.with_parameters(tensors)))
        return self._built(self.with_parameters([tensor.detach() for tensor in tensors]))

    def singular_data(self, tensors: Sequence[Tensor]) -> dict[int, str]:
        """The positions of the data in which the circuit has no derivative, each with a reason."""
        if self.amplification is not None or not self.trained:
            return {}
        problem = self.with_parameters(tensors)
        values, built = problem.tensors(), self._regularised(problem)
        reasons: dict[int, str] = {}
        for point in singular_points(problem, built, stays_unitary=self.stays_unitary):
            slots = [s for s in self.slots if any(values[s] is t for t in point.tensors)]
            for leaf in (leaf for slot in slots for leaf in leaves_of(self.slots[slot])):
                if isinstance(leaf, _Datum) and tensors[leaf.position].requires_grad:
                    reasons.setdefault(leaf.position, point.reason)
        return reasons if torch.is_grad_enabled() else {}

    def vanishes(self, tensors: Sequence[Tensor]) -> bool:
        """Whether y is zero in some row, as far as that shows without simulating a circuit."""
        problem = self.with_parameters([tensor.detach() for tensor in tensors])
        lengths = norm(problem.output()) if self._has_closed_form else problem.scale()
        return bool((lengths <= 1e-9 * problem.scale()).any())

    def stages(self, circuit: Circuit, tensors: Sequence[Tensor]) -> list[Stage]:
        """The stages of `circuit`, which is the circuit at `tensors`, ready to be applied."""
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
        """The circuit at the values that the template was made with."""
        return self._built(self.problem)

    @cached_property
    def _constant_stages(self) -> list[Stage]:
        return gate_stages(self.constant)

    @property
    def knows_scale(self) -> bool:
        return self.amplification != "fixed-point" or self._has_closed_form

    def plan(self, problem: Problem) -> Final | Interleaved | None:
        """The amplification, for the user's amplitude or else for one computed from the arrays."""
        if self.amplification is None:
            return None
        scale = float(problem.scale())
        lengths = []
        if self._has_closed_form and (
            self.amplitudes is None or self.amplification == "fixed-point"
        ):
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
    def _has_closed_form(self) -> bool:
        """Whether the result follows from arrays, without simulating a circuit."""
        steps = self.problem.affine_steps
        return all(isinstance(step.block, LinearBlock) and step.source is None for step in steps)

    def _regularised(self, problem: Problem) -> Problem:
        values = problem.tensors()
        return regularised(problem, {id(values[slot]) for slot in self.trained})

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
        return isinstance(other, Definition) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Definition({self._digest})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Definition":
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "problem": replace(self.problem), "_digest": self._digest}
        state.pop("constant", None)
        state.pop("_constant_stages", None)
        return state


class _Data:
    """Collects the operator's data, and how many axes each has without a batch."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.ndims: list[int] = []
        self._leaves: dict[int, _Datum] = {}

    def add(self, value: Any, tensor: Tensor, batched: bool) -> _Datum | Formula:
        """Take in a value that is now `tensor`, and return how to get it back from the data."""
        if not isinstance(value, Formula):
            return self._append(value, tensor.ndim - batched)
        formula = with_leaves(value, self._leaf)
        if not batched:
            return formula
        # PennyLane must see the batch in the data, so they also hold the numbers of its rows.
        rows = self._append(torch.arange(len(tensor), dtype=torch.float64), 0)
        return Formula(_take_rows, (formula, rows))

    def _leaf(self, leaf: Any) -> Any:
        if not is_trainable(leaf):
            return leaf.clone() if isinstance(leaf, Tensor) else copy.copy(leaf)
        if id(leaf) not in self._leaves:
            self._leaves[id(leaf)] = self._append(leaf, leaf.ndim)
        return self._leaves[id(leaf)]

    def _append(self, value: Any, ndim: int) -> _Datum:
        self.values.append(value)
        self.ndims.append(ndim)
        return _Datum(len(self.values) - 1)


def _take_rows(batch: Tensor, rows: Tensor) -> Tensor:
    return batch[rows.long()]


def _batched_slots(x: Tensor, first: Block) -> list[int]:
    """The positions of the tensors that hold a batch: x, or those of a block that prepares it."""
    if names := batched_parameters(first):
        return [i for i, name in enumerate(first.parameters, 1) if name in names]
    return [0] if x.ndim > 1 else []


def _content(value: Any) -> Any:
    """`value` as something whose repr is exact and short."""
    if isinstance(value, Tensor | np.ndarray):
        array = to_numpy(value) if isinstance(value, torch.Tensor) else value
        return array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(value, qml.operation.Operator):
        return hash(value), _content(value.data)
    if isinstance(value, EncodedBlock):
        return _content(value.encoding)
    if isinstance(value, Formula):
        return getattr(value.function, "__name__", None), _content(value.arguments)
    if isinstance(value, Encoding):
        return type(value), _content(vars(value))
    if isinstance(value, dict):
        return _content(list(value.items()))
    if isinstance(value, list | tuple):
        return [_content(item) for item in value]
    return value
