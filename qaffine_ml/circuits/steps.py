"""The steps of a network, their closed form, and the names of their tensors."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar, cast

from torch import Tensor

from qaffine_ml.blocks.block import Block


class Step(NamedTuple):
    """An affine step, h ↦ A h + b.

    Attributes:
        block: The block encoding of A.
        bias: The vector b, if there is one.
        source: A circuit that prepares the direction of b. With it, `bias` holds only a factor.
    """

    block: Block
    bias: Tensor | None = None
    source: Block | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The lengths of the output and of the input."""
        return self.block.shape

    @property
    def is_complex(self) -> bool:
        if self.bias is not None and self.bias.is_complex():
            return True
        return self.block.is_complex or (self.source is not None and self.source.is_complex)

    def apply(self, rows: Tensor) -> Tensor:
        """The output for each row, in closed form."""
        rows = self.block.apply(rows)
        if self.bias is None:
            return rows
        if self.source is None:
            return rows + self.bias
        return rows + self.source.apply(self.bias[None])


class GatedStep(NamedTuple):
    """The product of two affine steps, entry by entry: h ↦ (A h + b) ⊙ (C h + d)."""

    value: Step
    gate: Step

    @property
    def shape(self) -> tuple[int, int]:
        """The lengths of the output and of the input."""
        return self.value.shape

    @property
    def is_complex(self) -> bool:
        return self.value.is_complex or self.gate.is_complex

    def apply(self, rows: Tensor) -> Tensor:
        """The output for each row, in closed form."""
        return self.value.apply(rows) * self.gate.apply(rows)


AnyStep = Step | GatedStep
S = TypeVar("S", bound=AnyStep)


def trajectory(rows: Tensor, steps: Sequence[AnyStep]) -> Iterator[Tensor]:
    """The rows before the first step and after each step, in closed form."""
    yield rows
    for step in steps:
        rows = step.apply(rows)
        yield rows


def affine_parts(steps: Sequence[AnyStep]) -> list[Step]:
    """Every affine step among `steps`. A gated step gives its value and then its gate."""
    return [part for step in steps for part in (step if isinstance(step, GatedStep) else [step])]


class Segment(NamedTuple):
    """A run of affine steps, and the gated step that ends it. The last segment has no such end."""

    steps: tuple[Step, ...]
    end: GatedStep | None

    @property
    def paths(self) -> list[tuple[Step, ...]]:
        """The affine maps whose product is the segment's output: two, or one for the last."""
        return [self.steps] if self.end is None else [(*self.steps, side) for side in self.end]


def segments(steps: Sequence[AnyStep]) -> list[Segment]:
    """Cut the steps after each gated one. A segment may have no affine steps."""
    found = []
    affine: list[Step] = []
    for step in steps:
        if isinstance(step, GatedStep):
            found.append(Segment(tuple(affine), step))
            affine = []
        else:
            affine.append(step)
    return [*found, Segment(tuple(affine), None)]


def last_factors(steps: Sequence[AnyStep]) -> list[tuple[AnyStep, ...]]:
    """The steps that lead to the value, and those that lead to the gate, of the last gated step."""
    position = max(i for i, step in enumerate(steps) if isinstance(step, GatedStep))
    return [(*steps[:position], side) for side in affine_parts([steps[position]])]


class TensorNames:
    """Names for the tensors of some steps, such as `"A0.weight"` and `"b2"`.

    The number is a position among the `affine_parts`. A block or a bias that several steps share
    is named after its first use, so that it counts once and its gradients add up.
    """

    def __init__(self, steps: Sequence[AnyStep]) -> None:
        self.blocks: dict[Block, str] = {}
        self.biases: dict[Tensor, str] = {}
        for i, (block, bias, source) in enumerate(affine_parts(steps)):
            self.blocks.setdefault(block, f"A{i}")
            if source is not None:
                self.blocks.setdefault(source, f"source{i}")
            if bias is not None:
                self.biases.setdefault(bias, f"b{i}")

    def parameter(self, block: Block, key: str) -> str:
        """The name of `block.parameters[key]`."""
        return f"{self.blocks[block]}.{key}"

    def tensors(self) -> dict[str, Tensor]:
        """The parameters of all blocks and then all biases, by name."""
        parameters = {
            self.parameter(block, key): tensor
            for block in self.blocks
            for key, tensor in block.parameters.items()
        }
        return parameters | {name: bias for bias, name in self.biases.items()}


def tensors_of(steps: Sequence[AnyStep]) -> list[Tensor]:
    """The parameters of all blocks and then all biases. What steps share counts once."""
    return list(TensorNames(steps).tensors().values())


def with_tensors(steps: Sequence[S], tensors: Iterable[Tensor]) -> tuple[S, ...]:
    """The same steps with other values, which are given in the order of `tensors_of`."""
    names, values = TensorNames(steps), iter(tensors)
    blocks = {
        block: block.with_parameters({key: next(values) for key in block.parameters})
        for block in names.blocks
    }
    biases = {bias: next(values) for bias in names.biases}

    def affine(step: Step) -> Step:
        bias = None if step.bias is None else biases[step.bias]
        return Step(blocks[step.block], bias, None if step.source is None else blocks[step.source])

    def renewed(step: AnyStep) -> AnyStep:
        return GatedStep(*map(affine, step)) if isinstance(step, GatedStep) else affine(step)

    return cast(tuple[S, ...], tuple(map(renewed, steps)))
