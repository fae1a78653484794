"""The one step that is no matrix: h ↦ (A h + b) ⊙ (C h + d)."""

from collections.abc import Mapping
from typing import NamedTuple, NoReturn, Self

from torch import Tensor

from qaffine_ml.blocks.block import Block


class Side(NamedTuple):
    """One of the two affine factors."""

    block: Block
    bias: Tensor | None

    @property
    def is_complex(self) -> bool:
        return self.block.is_complex or (self.bias is not None and self.bias.is_complex())

    def apply(self, rows: Tensor) -> Tensor:
        rows = self.block.apply(rows)
        return rows if self.bias is None else rows + self.bias


class Gated(Block):
    """It takes a block's place in a step, with the tensors of both sides as its parameters.

    It has no α, no gates and no adjoint, so code that takes it for a matrix raises.
    `Problem.factors` takes it apart.
    """

    name = "GatedLayer"

    def __init__(self, value: Side, gate: Side) -> None:
        self.sides, self.shape = (value, gate), value.block.shape
        self.parameters, self._cache = {}, {}
        for i, (block, bias) in enumerate(self.sides):
            self.parameters |= {f"{i}.{name}": p for name, p in block.parameters.items()}
            self.parameters |= {} if bias is None else {f"{i}.bias": bias}

    @property
    def encoding(self) -> NoReturn:  # type: ignore[override]
        raise TypeError("A GatedLayer is not linear, so it has no block encoding.")

    @property
    def is_complex(self) -> bool:
        return any(side.is_complex for side in self.sides)

    def with_parameters(self, parameters: Mapping[str, Tensor]) -> Self:
        def side(i: int, block: Block) -> Side:
            own = {name: parameters[f"{i}.{name}"] for name in block.parameters}
            return Side(block.with_parameters(own), parameters.get(f"{i}.bias"))

        return type(self)(*(side(i, block) for i, (block, _) in enumerate(self.sides)))

    def apply(self, rows: Tensor) -> Tensor:
        value, gate = self.sides
        return value.apply(rows) * gate.apply(rows)


def matrices_in(block: Block) -> list[Block]:
    """The block itself, or those of its two sides."""
    return [side.block for side in block.sides] if isinstance(block, Gated) else [block]
