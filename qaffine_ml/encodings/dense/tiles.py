"""A dense matrix cut into tiles of one shape."""

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, padded, qubits_for, to_numpy
from qaffine_ml.blocks.block import Block, Placeholder, block_of
from qaffine_ml.encodings.dense.block import DenseEncoding
from qaffine_ml.synthesis.matrices import complement, dilation, multiplexed, where_zero
from qaffine_ml.synthesis.multiplexers import Wires

Shape = tuple[int, int]

# A simulator takes neighbouring tiles as one matrix on up to this many data wires.
_JOINED_QUBITS = 5


def can_tile(block: Block) -> bool:
    return isinstance(block.encoding, DenseEncoding)


def grid_of(block: Block, tile: Shape) -> "Grid":
    return block.cached(("grid", tile), lambda: Grid(block.parameters["weight"], tile))


class Grid:
    """The tiles, strip by strip. A strip holds those of the same outputs. Zeros fill the edges.

    Attributes:
        tile: The rows and columns of a tile.
        strips: How many strips there are.
        pieces: How many tiles there are in a strip: one for each piece of x.
        matrices: Shape (strips · pieces, *tile), with the gradient of the matrix.
    """

    def __init__(self, matrix: Tensor, tile: Shape) -> None:
        rows, columns = self.tile = tile
        self.strips = math.ceil(matrix.shape[0] / rows)
        self.pieces = math.ceil(matrix.shape[1] / columns)
        matrix = padded(padded(matrix, self.pieces * columns).T, self.strips * rows).T
        tiles = matrix.reshape(self.strips, rows, self.pieces, columns).transpose(1, 2)
        self.matrices = tiles.reshape(-1, rows, columns)
        self._blocks: dict[int, Block] = {}

    def __len__(self) -> int:
        return self.strips * self.pieces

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

    def __init__(self, grid: Grid) -> None:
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
