"""What a circuit is to compute, with its closed form and its norm bounds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from qaffine_ml._checks import is_finite
from qaffine_ml._tensors import norm
from qaffine_ml.blocks.block import Block
from qaffine_ml.blocks.features import Embedded
from qaffine_ml.blocks.gated import Gated

WEIGHTINGS = ("optimal", "hadamard")


class Step(NamedTuple):
    """h ↦ A h + b.

    Attributes:
        block: A.
        bias: b, if any.
        source: If given, it prepares the direction of b, and `bias` holds just the factor.
    """

    block: Block
    bias: Tensor | None = None
    source: Block | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The lengths of its output and of its input."""
        return self.block.shape

    def apply(self, rows: Tensor) -> Tensor:
        """The closed form."""
        rows = self.block.apply(rows)
        if self.bias is None:
            return rows
        if self.source is None:
            return rows + self.bias
        return rows + self.source.apply(self.bias[None])


@dataclass(frozen=True, eq=False)
class Problem:
    """y = Aₖ(⋯(A₁x + b₁)⋯) + bₖ for each row of x.

    Unrolled, y is a sum of terms: x after all the matrices, and each bias after the later ones.
    Gated steps cut it into affine stretches, and the product before each is the x of the next.

    Attributes:
        x: The inputs, of shape (rows, features).
        steps: The steps, first to last.
        weighting: How the terms are weighted in the circuit.
        embedding: If given, it maps a row of x to the state that the steps act on.
    """

    x: Tensor
    steps: tuple[Step, ...]
    weighting: str = "optimal"
    embedding: Callable[[Tensor], Block] | None = None

    @property
    def width(self) -> int:
        """The length of y."""
        return (self.steps[-1].block if self.steps else self._embedded.block(0)).shape[0]

    @cached_property
    def gated(self) -> list[int]:
        """The positions of the gated steps."""
        return [i for i, step in enumerate(self.steps) if isinstance(step.block, Gated)]

    @property
    def affine_steps(self) -> tuple[Step, ...]:
        """The steps, for code that handles no gated step."""
        return self.steps

    def named_tensors(self) -> dict[str, Tensor]:
        """The `tensors`, by name."""
        return {str(i): tensor for i, tensor in enumerate(self.tensors())}

    def stretches(self) -> list[tuple[tuple[Step, ...], ...]]:
        """The steps between the gated ones. Each stretch but the last comes twice: ending in the
        value side of the gated step after it, and in its gate side."""
        stretches, start = [], 0
        for position in self.gated:
            block = self.steps[position].block
            assert isinstance(block, Gated)
            stretches.append(tuple((*self.steps[start:position], Step(*s)) for s in block.sides))
            start = position + 1
        return [*stretches, (self.steps[start:],)]

    def factors(self, index: int = -1) -> list["Problem"]:
        """The two problems whose product is the output of a gated step, by default the last."""
        start = 0 if self.gated[index] == self.gated[0] else self.gated[index - 1] + 1
        endings = self.stretches()[:-1][index]
        return [replace(self, steps=(*self.steps[:start], *ending)) for ending in endings]

    def onwards(self, x: Tensor, steps: tuple[Step, ...]) -> "Problem":
        """A later stretch, from this x."""
        return Problem(x, steps, self.weighting)

    @cached_property
    def last_stretch(self) -> "Problem":
        """For a problem with gated steps, those after the last. For the product that they start
        from, its x has one entry a row: the bound λ_value · λ_gate."""
        first, *later = self.stretches()
        sides = [replace(self, steps=steps) for steps in first]
        for stretch in later:
            bound = sides[0].scale() * sides[1].scale()
            if not is_finite(bound):
                raise OverflowError(
                    f"The scale is squared by each of {len(self.gated)} gated layers, and "
                    "overflows. Use fewer, or scale the weights and the inputs down."
                )
            sides = [self.onwards(bound[:, None], steps) for steps in stretch]
        return sides[0]

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks as the circuit runs them. The paper's circuit never scales an A up."""
        blocks = [step.block for step in self.steps]
        return [b.loosened(1.0) for b in blocks] if self.weighting == "hadamard" else blocks

    @cached_property
    def biases(self) -> dict[int, Tensor]:
        """The biases that there are, by the position of their step."""
        return {i: step.bias for i, step in enumerate(self.steps) if step.bias is not None}

    @cached_property
    def is_complex(self) -> bool:
        if any(vector.is_complex() for vector in (self.x, *self.biases.values())):
            return True
        if self.embedding is not None and self._embedded.is_complex:
            return True
        return any(block.is_complex for block in _blocks_of(self.steps))

    def tensors(self) -> list[Tensor]:
        """All that a gradient can be asked of: x, then `tensors_of` the steps."""
        return [self.x, *tensors_of(self.steps)]

    def with_parameters(self, tensors: Iterable[Tensor]) -> "Problem":
        """The same problem around other values, given in the order of `tensors`."""
        x, *rest = tensors
        return replace(self, x=x, steps=with_tensors(self.steps, rest))

    def in_precision(self, dtype: torch.dtype, device: str | None = None) -> "Problem":
        """In at least this precision, with its gradients."""
        tensors = self.tensors()
        return self.with_parameters(
            t.to(device, torch.promote_types(t.dtype, dtype)) for t in tensors
        )

    def row(self, index: int) -> "Problem":
        """One row alone, with any embedding as a first step from |0…0⟩."""
        if self.embedding is None:
            return replace(self, x=self.x[index : index + 1])
        steps = (Step(self._embedded.block(index)), *self.steps)
        return Problem(self.x.real.new_ones(1, 1), steps, self.weighting)

    def loaded(self) -> "Problem":
        """The same map, with the states of any embedding as x."""
        if self.embedding is None:
            return self
        return replace(self, x=self._embedded.states(), embedding=None)

    def fullness(self) -> Tensor:
        """For each row, a count that grows with the gates of its circuit."""
        return self.x.count_nonzero(1)

    def prefix(self, length: int) -> "Problem":
        return replace(self, steps=self.steps[:length])

    def linear(self, x: Tensor) -> "Problem":
        """The same matrices on other rows, with no bias."""
        return Problem(x, tuple(Step(step.block) for step in self.steps))

    def trajectory(self) -> Iterator[Tensor]:
        """The closed form: the rows before the first step and after each."""
        rows = self.loaded().x
        yield rows
        for step in self.steps:
            rows = step.apply(rows)
            yield rows

    def output(self) -> Tensor:
        """y in closed form."""
        *_, last = self.trajectory()
        return last

    def gains(self) -> Tensor:
        """Entry j is the product of α over steps j, j + 1, …; the last entry is 1."""
        one = self.x.real.new_ones(())
        alphas = {block: block.alpha * one for block in dict.fromkeys(self.blocks)}
        factors = torch.stack([one, *(alphas[block] for block in reversed(self.blocks))])
        return factors.cumprod(0).flip(0)

    @cached_property
    def terms(self) -> Tensor:
        """The bound on the norm of each term, of shape (rows, 1 + biases)."""
        gains = self.gains()
        lengths = norm(self.x) if self.embedding is None else gains.new_ones(len(self.x))
        terms = (lengths * gains[0])[:, None]
        if self.biases:
            others = torch.stack([norm(bias) * gains[i + 1] for i, bias in self.biases.items()])
            terms = torch.cat([terms, others.expand(len(terms), -1)], dim=1)
        if not is_finite(terms):
            raise OverflowError(
                f"The product of ‖A‖ over {len(self.steps)} steps and the norms of the vectors "
                "overflow. Scale the matrices or the inputs down."
            )
        return terms

    def scale(self) -> Tensor:
        """λ for each row: the circuit leaves y/λ."""
        return self._scale

    @cached_property
    def _scale(self) -> Tensor:
        if self.gated:
            return self.last_stretch.scale()
        if self.weighting == "optimal":
            return self.terms.sum(1)
        count = len(self.biases)
        return norm(self.terms) * (2.0**count / (count + 1) ** 0.5)

    @cached_property
    def _embedded(self) -> Embedded:
        assert self.embedding is not None
        return Embedded(self.embedding, self.x)


def tensors_of(steps: Sequence[Step]) -> list[Tensor]:
    """The parameters and biases of the steps. A step that repeats counts once."""
    tensors: list[Tensor] = []
    for block in _blocks_of(steps):
        tensors += block.parameters.values()
    return tensors + _distinct(step.bias for step in steps)


def with_tensors(steps: Sequence[Step], tensors: Iterable[Tensor]) -> tuple[Step, ...]:
    """The same steps around other values, given in the order of `tensors_of`."""
    values = iter(tensors)
    blocks = {
        id(block): block.with_parameters({name: next(values) for name in block.parameters})
        for block in _blocks_of(steps)
    }
    biases = {id(bias): next(values) for bias in _distinct(step.bias for step in steps)}
    return tuple(
        Step(blocks[id(s.block)], biases.get(id(s.bias)), blocks.get(id(s.source))) for s in steps
    )


def _blocks_of(steps: Sequence[Step]) -> list[Block]:
    return _distinct(block for step in steps for block in (step.block, step.source))


def _distinct(items: Iterable[object]) -> list:
    return list({id(item): item for item in items if item is not None}.values())
