"""The blocks that stay of their kind when the coordinates on either side change their units."""

from torch import Tensor

from qaffine_ml.blocks.block import Block
from qaffine_ml.encodings.dense.block import DenseBlock
from qaffine_ml.encodings.diagonal import DiagonalBlock


def takes_units(block: Block) -> bool:
    """Whether its one parameter is all of A, or all of its diagonal."""
    return isinstance(block, DenseBlock | DiagonalBlock)


def in_units(block: Block, after: Tensor, before: Tensor) -> Block:
    """diag(after) · A · diag(before)⁻¹, for a block that `takes_units`."""
    ((name, entries),) = block.parameters.items()
    ratios = after / before if entries.ndim == 1 else after[:, None] / before
    return block.with_parameters({name: entries * ratios})
