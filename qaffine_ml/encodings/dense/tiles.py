"""The tiles of a dense matrix, each of which is a block of its own."""

from functools import cached_property

import torch
from torch import Tensor

from qaffine_ml.blocks.block import Block
from qaffine_ml.encodings.base import block_of
from qaffine_ml.encodings.dense.block import DenseBlock, DenseEncoding


def can_tile(block: Block) -> bool:
    return isinstance(block, DenseBlock)


class TileSet:
    """Small matrices of one shape, with their norms and their blocks.

    Attributes:
        matrices: Shape (tiles, rows, columns), with the gradient of the matrix that they came from.
        tile: The rows and columns of each.
    """

    def __init__(self, matrices: Tensor) -> None:
        self.matrices, self.tile = matrices, (matrices.shape[1], matrices.shape[2])
        self._blocks: dict[int, Block] = {}

    def __len__(self) -> int:
        return len(self.matrices)

    @cached_property
    def norms(self) -> Tensor:
        """The α of each tile."""
        return torch.linalg.svdvals(self.matrices)[:, 0]

    def block(self, index: int) -> Block:
        """One tile. It keeps its gates for all the rows."""
        if index not in self._blocks:
            self._blocks[index] = block_of(DenseEncoding(self.matrices[index]))
        return self._blocks[index]
