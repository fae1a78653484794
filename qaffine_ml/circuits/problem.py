"""What a circuit is to compute."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from qaffine_ml._tensors import norm
from qaffine_ml.blocks.block import Block
from qaffine_ml.blocks.features import Embedded
from qaffine_ml.circuits import bounds
from qaffine_ml.circuits.steps import (
    AnyStep,
    GatedStep,
    Step,
    TensorNames,
    tensors_of,
    trajectory,
    with_tensors,
)

WEIGHTINGS = ("optimal", "hadamard")


@dataclass(frozen=True, eq=False)
class Problem:
    """y = Aₖ(⋯(A₁x + b₁)⋯) + bₖ for each row of x, where any step may be a gated one.

    A problem only holds its inputs. The closed form is in `steps.py`, the scale in `bounds.py` and
    the circuit in `builder.py`.

    Attributes:
        x: The inputs, of shape (rows, features).
        steps: The steps, first to last.
        weighting: How the circuit weights the terms that it adds. One of `WEIGHTINGS`.
        embedding: If given, it maps a row of x to the state that the steps act on.
    """

    x: Tensor
    steps: tuple[AnyStep, ...]
    weighting: str = "optimal"
    embedding: Callable[[Tensor], Block] | None = None

    @property
    def width(self) -> int:
        """The length of y."""
        return (self.steps[-1] if self.steps else self._embedded.block(0)).shape[0]

    @cached_property
    def is_complex(self) -> bool:
        """Whether y is complex."""
        if self.x.is_complex() or (self.embedding is not None and self._embedded.is_complex):
            return True
        return any(step.is_complex for step in self.steps)

    @cached_property
    def gated(self) -> list[int]:
        """The positions of the gated steps."""
        return [i for i, step in enumerate(self.steps) if isinstance(step, GatedStep)]

    @property
    def affine_steps(self) -> tuple[Step, ...]:
        """The steps, for code that handles no gated step."""
        if self.gated:
            raise TypeError("A GatedLayer is not linear, so it has no block encoding.")
        return cast(tuple[Step, ...], self.steps)

    @cached_property
    def blocks(self) -> list[Block]:
        """The block of each affine step, as the circuit runs it."""
        return bounds.circuit_blocks(self.affine_steps, self.weighting)

    @cached_property
    def biases(self) -> dict[int, Tensor]:
        """The biases of the affine steps that have one, by the position of the step."""
        return {i: step.bias for i, step in enumerate(self.affine_steps) if step.bias is not None}

    def fullness(self) -> Tensor:
        """For each row, a count that grows with the gates of its circuit."""
        return self.x.count_nonzero(1)

    # Its tensors.

    def named_tensors(self) -> dict[str, Tensor]:
        """Every tensor that can have a gradient: `"x"`, and then those of `TensorNames`."""
        return {"x": self.x, **TensorNames(self.steps).tensors()}

    def tensors(self) -> list[Tensor]:
        """The `named_tensors` in their order, without the names."""
        return [self.x, *tensors_of(self.steps)]

    def with_parameters(self, tensors: Iterable[Tensor]) -> "Problem":
        """The same problem with other values, which are given in the order of `tensors`."""
        x, *rest = tensors
        return replace(self, x=x, steps=with_tensors(self.steps, rest))

    def in_precision(self, dtype: torch.dtype, device: str | None = None) -> "Problem":
        """The same problem in at least this precision. Its tensors keep their gradients."""
        return self.with_parameters(
            tensor.to(device, torch.promote_types(tensor.dtype, dtype)) for tensor in self.tensors()
        )

    # Problems that are parts of it.

    def row(self, index: int) -> "Problem":
        """The problem of one row. Any embedding becomes a first step, which starts from |0…0⟩."""
        if self.embedding is None:
            return replace(self, x=self.x[index : index + 1])
        steps = (Step(self._embedded.block(index)), *self.steps)
        return Problem(self.x.real.new_ones(1, 1), steps, self.weighting)

    def loaded(self) -> "Problem":
        """The same problem without an embedding: its x holds the states that one prepares."""
        if self.embedding is None:
            return self
        return replace(self, x=self._embedded.states(), embedding=None)

    def prefix(self, length: int) -> "Problem":
        """The problem of the first `length` steps."""
        return replace(self, steps=self.steps[:length])

    def linear(self, x: Tensor) -> "Problem":
        """The problem of the same matrices on other rows, with no bias."""
        return Problem(x, tuple(Step(step.block) for step in self.affine_steps))

    # Its closed form and its bounds.

    def trajectory(self) -> Iterator[Tensor]:
        """The rows before the first step and after each step, in closed form."""
        return trajectory(self.loaded().x, self.steps)

    def output(self) -> Tensor:
        """y in closed form."""
        *_, last = self.trajectory()
        return last

    def gains(self) -> Tensor:
        """Entry j is the product of α over steps j, j + 1, …, and the last entry is 1."""
        return bounds.gains(self.blocks, self.x.real)

    @cached_property
    def terms(self) -> Tensor:
        """A bound on the norm of each term that the circuit adds, of shape (rows, 1 + biases)."""
        return bounds.term_bounds(self._lengths(), self.affine_steps, self.weighting)

    def scale(self) -> Tensor:
        """λ for each row: the circuit leaves y/λ."""
        return self._scale

    @cached_property
    def _scale(self) -> Tensor:
        if self.gated:
            return bounds.gated_scale(self._lengths(), self.steps, self.weighting)
        return bounds.scale_of_terms(self.terms, self.weighting)

    def _lengths(self) -> Tensor:
        """The norm of the vector that enters the first step, for each row."""
        return norm(self.x) if self.embedding is None else self.x.real.new_ones(len(self.x))

    @cached_property
    def _embedded(self) -> Embedded:
        assert self.embedding is not None
        return Embedded(self.embedding, self.x)
