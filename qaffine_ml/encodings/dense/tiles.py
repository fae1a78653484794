"""The tiles of a dense matrix, each as a block of its own and all together as one block."""

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, qubits_for, to_numpy
from qaffine_ml.blocks.block import Block, Placeholder
from qaffine_ml.encodings.base import block_of
from qaffine_ml.encodings.dense.block import DenseBlock, DenseEncoding
from qaffine_ml.synthesis.matrices import complement, dilation, multiplexed, where_zero
from qaffine_ml.synthesis.multiplexers import Wires

# A simulator takes neighbouring tiles as one matrix on up to this many data wires.
_JOINED_QUBITS = 5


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

    @cached_property
    def stack(self) -> Block:
        """All the tiles at once, for a simulator."""
        return _Stack(self)


class _Stack(Placeholder):
    """The direct sum of the tiles, each over its norm and padded to a square on whole qubits."""

    def __init__(self, grid: TileSet) -> None:
        self._grid, self._side = grid, 2 ** qubits_for(max(grid.tile))
        size = len(grid) * self._side
        super().__init__((size, size), qubits_for(size), 1, grid.matrices.is_complex())

    def matrices(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        grid, side = self._grid, self._side
        low = min(len(data), max(_JOINED_QUBITS, qubits_for(side)))
        joined = 2**low // side
        tiles = to_numpy(grid.matrices / nonzero(grid.norms)[:, None, None])
        squares = np.zeros((math.ceil(len(grid) / joined) * joined, side, side), tiles.dtype)
        squares[: len(grid), : grid.tile[0], : grid.tile[1]] = tiles
        left, values, right = np.linalg.svd(squares)
        lost = left * complement(values)[:, None] @ right
        blocks = dilation(_direct_sums(squares, joined), _direct_sums(lost, joined))
        return multiplexed(blocks, data[:-low], [*ancillas, *data[-low:]], where_zero(control))


def _direct_sums(squares: np.ndarray, count: int) -> np.ndarray:
    """Each run of `count` matrices along one diagonal."""
    side = squares.shape[-1]
    runs = squares.reshape(-1, count, side, 1, side)
    return (runs * np.eye(count)[:, None, :, None]).reshape(-1, count * side, count * side)
