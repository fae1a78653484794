"""Block encodings as a simulator takes them: matrices, made in the quickest way."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._limits import check_amplitudes
from qaffine_ml._tensors import nonzero, qubits_for, to_numpy
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.circuit import block_stage
from qaffine_ml.encodings.dense.block import DenseBlock
from qaffine_ml.encodings.dense.tiles import TileSet
from qaffine_ml.synthesis.matrices import complement, dilation, matrix_op, multiplexed, where_zero

# On more rows, the singular value decomposition pays: it halves the simulator's multiplications.
_CHOLESKY_ROWS = 64
# A simulator takes neighbouring tiles as one matrix on up to this many data wires.
_JOINED_QUBITS = 5


class BlockMatrix(NamedTuple):
    """A unitary with A/α in its corner. It has no gates, so only a simulator can run it.

    Attributes:
        shape: The shape of A.
        qubits: How many data wires it acts on.
        ancillas: How many ancillas it needs.
        alpha: The α, which may be well above ‖A‖₂. That costs an exact simulator nothing.
        is_complex: Whether A is complex.
        operations: Its operations on these ancillas and data wires, where a control wire reads 0.
    """

    shape: tuple[int, int]
    qubits: int
    ancillas: int
    alpha: float
    is_complex: bool
    operations: Callable[[range, range, int | None], list[Operator]]


def most_ancillas(block: Block) -> int:
    """A bound on the ancillas of `block_matrix(block, rows)` that factorises nothing."""
    return 1 if isinstance(block, DenseBlock) else block.ancillas


def block_matrix(block: Block, rows: int) -> BlockMatrix:
    """The form of a block that a simulator has finished with soonest on this many rows."""
    if isinstance(block, DenseBlock) and not block.is_elongated:
        if rows <= _CHOLESKY_ROWS:
            alpha, unitary = _cached_dilation(block)
            operations = partial(_whole_unitary, unitary)
            return BlockMatrix(block.shape, block.qubits, 1, alpha, block.is_complex, operations)
        block.svd()  # Its α then comes from this decomposition, and not from a second one.

    def own(ancillas: range, data: range, control: int | None) -> list[Operator]:
        return block_stage(block, ancillas, data, control).matrices

    alpha = float(block.alpha)
    return BlockMatrix(block.shape, block.qubits, block.ancillas, alpha, block.is_complex, own)


def cholesky_dilation(matrix: Tensor) -> tuple[float, np.ndarray]:
    """α, and a unitary on one more qubit with A/α in its corner, without an SVD.

    α is twice √(‖A‖₁‖A‖∞), which bounds ‖A‖₂. The corner K = A/α is then completed by two Cholesky
    factors that are far from singular, L L† = 1 − K K† and R R† = 1 − K†K:

        ⎡ K        L     ⎤
        ⎣ R†   −R⁻¹ K† L ⎦
    """
    rows, columns = matrix.shape
    size = 2 ** qubits_for(max(rows, columns))
    check_amplitudes(size**2, f"Block-encoding a matrix of shape {(rows, columns)}")
    entries = to_numpy(matrix)
    magnitudes = abs(entries)
    alpha = 2 * math.sqrt(magnitudes.sum(0).max()) * math.sqrt(magnitudes.sum(1).max())
    unitary = np.zeros((2 * size, 2 * size), entries.dtype)
    unitary[:rows, :columns] = entries / (alpha or 1.0)

    # NumPy is quicker on small matrices. On large ones, its threads would compete with torch's.
    arrays: Any = np if size <= 32 else torch
    solve = np.linalg.solve if arrays is np else partial(torch.linalg.solve_triangular, upper=False)
    corner, eye = (arrays.asarray(a, device="cpu") for a in (unitary[:size, :size], np.eye(size)))
    adjoint = corner.conj().T
    left = arrays.linalg.cholesky(eye - corner @ adjoint)
    right = arrays.linalg.cholesky(eye - adjoint @ corner)
    unitary[:size, size:] = left
    unitary[size:, :size] = np.asarray(right).conj().T
    unitary[size:, size:] = -solve(right, adjoint @ left)
    return alpha, unitary


def _cached_dilation(block: DenseBlock) -> tuple[float, np.ndarray]:
    """The inverse of a dilation has A†/α in its corner, so a backward pass factorises nothing."""
    if block.adjoint_of is None:
        return block.cached("cholesky", lambda: cholesky_dilation(block.entries))
    alpha, unitary = _cached_dilation(block.adjoint_of)
    return alpha, unitary.conj().T


def _whole_unitary(
    unitary: np.ndarray, ancillas: range, data: range, control: Hashable | None
) -> list[Operator]:
    # It runs on few rows, so making a controlled operation takes longer than applying a larger one.
    return [matrix_op(unitary, [*ancillas, *data], where_zero(control), small=6)]


_stacks: WeakKeyDictionary[TileSet, BlockMatrix] = WeakKeyDictionary()


def tile_stack(tile_set: TileSet) -> BlockMatrix:
    """The direct sum of all tiles, each over its norm and padded to a square on whole qubits."""
    if tile_set not in _stacks:
        _stacks[tile_set] = _stacked(tile_set)
    return _stacks[tile_set]


def _stacked(tile_set: TileSet) -> BlockMatrix:
    side = 2 ** qubits_for(max(tile_set.tile))
    size = len(tile_set) * side
    qubits = qubits_for(size)
    low = min(qubits, max(_JOINED_QUBITS, qubits_for(side)))
    joined = 2**low // side
    tiles = to_numpy(tile_set.matrices / nonzero(tile_set.norms)[:, None, None])
    squares = np.zeros((math.ceil(len(tile_set) / joined) * joined, side, side), tiles.dtype)
    squares[: len(tile_set), : tile_set.tile[0], : tile_set.tile[1]] = tiles
    left, values, right = np.linalg.svd(squares)
    lost = left * complement(values)[:, None] @ right
    unitaries = dilation(_direct_sums(squares, joined), _direct_sums(lost, joined))

    def operations(ancillas: range, data: range, control: int | None) -> list[Operator]:
        return multiplexed(unitaries, data[:-low], [*ancillas, *data[-low:]], where_zero(control))

    return BlockMatrix((size, size), qubits, 1, 1.0, tile_set.matrices.is_complex(), operations)


def _direct_sums(squares: np.ndarray, count: int) -> np.ndarray:
    """Put each run of `count` matrices along the diagonal of one larger matrix."""
    side = squares.shape[-1]
    runs = squares.reshape(-1, count, side, 1, side)
    return (runs * np.eye(count)[:, None, :, None]).reshape(-1, count * side, count * side)
