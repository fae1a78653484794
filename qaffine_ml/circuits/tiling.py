"""A dense step as many small ones, whose outputs add up to y.

Each tile of A multiplies a piece of x, and gives its share of a few neighbouring outputs. The tiles
that serve the same outputs form a block row, and their results are added classically.

There are two ways to cut x into pieces. By default a piece is a run of neighbouring entries, so all
rows of x use the same tiles. With `gather`, each row gets pieces of its own, which need fewer shots
if many of its entries are zero.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, padded, promoted
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import Step
from qaffine_ml.encodings.dense.tiles import TileSet

# A gathered row runs each of its pieces this many times on average. On MNIST, three times would
# save 3% more shots, and take half as many circuits again.
_MEAN_REPEATS = 2


@dataclass(frozen=True)
class TileOptions:
    """How to cut a matrix.

    Attributes:
        shape: The rows and columns of a tile.
        gather: Whether each row of x chooses which of its entries share a tile.
    """

    shape: tuple[int, int]
    gather: bool = False

    def fitted(self, matrix: tuple[int, int]) -> "TileOptions | None":
        """The options for a matrix of this shape, or `None` if one tile would hold all of it."""
        shape = (min(self.shape[0], matrix[0]), min(self.shape[1], matrix[1]))
        return None if shape == matrix else replace(self, shape=shape)

    def transposed(self) -> "TileOptions":
        """The options for the adjoint matrix."""
        return replace(self, shape=(self.shape[1], self.shape[0]))

    def counts(self, matrix: tuple[int, int]) -> tuple[int, int]:
        """How many tiles it takes to cover the height and the width of a matrix of this shape."""
        return math.ceil(matrix[0] / self.shape[0]), math.ceil(matrix[1] / self.shape[1])


@dataclass(frozen=True, eq=False)
class Tiles(Problem):
    """A problem whose rows are pieces of x, each of which is multiplied by a tile of its own.

    Its `steps` hold the first tile, which shows the size of all.

    Attributes:
        tile_set: The matrices of the tiles.
        tile_biases: The bias of each tile, of shape (tiles, outputs of a tile), or `None`.
        has_bias: For each tile, whether its circuit loads its bias. The others have a bias of zero.
        tile_index: For each row, the index of its tile.
    """

    tile_set: TileSet = field(kw_only=True)
    tile_biases: Tensor | None = field(kw_only=True)
    has_bias: Tensor = field(kw_only=True)
    tile_index: Tensor = field(kw_only=True)

    def with_rows(self, x: Tensor, tile_index: Tensor) -> "Tiles":
        """The same tiles on other pieces."""
        return replace(self, x=x, tile_index=tile_index)

    def with_equal_gates(self) -> "Tiles":
        """The same problem, in which a tile without a bias loads one of zeros."""
        return replace(self, has_bias=torch.ones_like(self.has_bias))

    def row(self, index: int) -> Problem:
        tile = int(self.tile_index[index])
        bias = None
        if self.tile_biases is not None and self.has_bias[tile]:
            bias = self.tile_biases[tile]
        return Problem(self.x[index : index + 1], (Step(self.tile_set.block(tile), bias),))

    def fullness(self) -> Tensor:
        entries = self.tile_set.matrices.count_nonzero((1, 2))
        if self.tile_biases is not None:
            entries = entries + self.tile_biases.count_nonzero(1)
        return super().fullness() + entries[self.tile_index]

    def output(self) -> Tensor:
        return self.through(self.tile_set.matrices, self.tile_biases)

    def through(self, matrices: Tensor, biases: Tensor | None) -> Tensor:
        """The rows through these matrices and biases, one of each for each tile."""
        matrices, x = promoted(matrices, self.x)
        own_matrices = matrices.contiguous().index_select(0, self.tile_index)
        y = torch.bmm(own_matrices, x[:, :, None])[:, :, 0]
        return y if biases is None else y + biases.index_select(0, self.tile_index)

    @cached_property
    def terms(self) -> Tensor:
        terms = [self.tile_set.norms[self.tile_index] * norm(self.x)]
        if self.tile_biases is not None:
            terms.append(norm(self.tile_biases)[self.tile_index])
        return torch.stack(terms, dim=1)


class Tiling:
    """The tiles of a problem, and the way back from their outputs to y.

    A tile with nothing to multiply and nothing to add is left out.

    Attributes:
        tiles: What is to run.
        tiles_per_row: The most that one row of x can take. Its shots are split this many ways.
    """

    def __init__(self, problem: Problem, options: TileOptions) -> None:
        (step,) = problem.affine_steps
        self._rows, self._width = len(problem.x), problem.width
        self._block_rows, self._block_columns = options.counts(step.block.shape)
        self.tiles_per_row = self._block_rows * self._block_columns
        cut = (_gathered if options.gather else _in_order)(step, problem.x, options)

        scales = cut.tile_set.norms[cut.tile_index] * norm(cut.pieces)[:, None]
        if cut.biases is not None:
            scales = scales + norm(cut.biases)[cut.tile_index]
        self._scales = scales * cut.used[:, None]
        row, block_row, piece = self._scales.nonzero(as_tuple=True)
        self._row, self._sum_of = row, row * self._block_rows + block_row

        first = Step(cut.tile_set.block(0), None if cut.biases is None else cut.biases[0])
        self.tiles = Tiles(
            cut.pieces[row, piece],
            (first,),
            tile_set=cut.tile_set,
            tile_biases=cut.biases,
            has_bias=cut.has_bias,
            tile_index=cut.tile_index.expand_as(scales)[row, block_row, piece],
        )

    def summed(self, values: Tensor) -> Tensor:
        """Add a row of values for each of `tiles` into the rows and outputs that they belong to."""
        sums = values.new_zeros(self._rows * self._block_rows, self.tiles.width)
        return sums.index_add(0, self._sum_of, values).reshape(self._rows, -1)[:, : self._width]

    def mean(self, values: Tensor) -> Tensor:
        """The mean for each row of one value for each of `tiles`; zero where none ran."""
        sums = values.new_zeros(self._rows).index_add(0, self._row, values)
        return sums / torch.bincount(self._row, minlength=self._rows).clamp(min=1)

    def noise_scale(self) -> Tensor:
        """For each row, the λ of one circuit that would be as noisy as its tiles together."""
        return self._block_columns**0.5 * norm(self._scales.flatten(1))


class _Cut(NamedTuple):
    """The pieces of every row of x, and the tile that each piece meets in each block row.

    Attributes:
        pieces: Shape (rows, pieces, columns of a tile).
        used: Shape (rows, pieces). A row with fewer pieces than others is filled with unused ones.
        tile_index: Shape (rows, block rows, pieces), as indices into `tile_set`.
        tile_set: The tiles.
        biases: As in `Tiles`.
        has_bias: As in `Tiles`.

    `used` and `tile_index` have a single row if it holds for all.
    """

    pieces: Tensor
    used: Tensor
    tile_index: Tensor
    tile_set: TileSet
    biases: Tensor | None
    has_bias: Tensor


def _in_order(step: Step, x: Tensor, options: TileOptions) -> _Cut:
    """Neighbouring entries of x share a tile. The first tile of each block row takes the bias."""
    (height, width), (down, across) = options.shape, options.counts(step.block.shape)

    def tile_set() -> TileSet:
        matrix = _block_rows(step, options).reshape(down, height, across, width)
        return TileSet(matrix.transpose(1, 2).reshape(-1, height, width))

    biases = None
    if step.bias is not None:
        bias = padded(step.bias, down * height).reshape(down, height)
        biases = padded(bias, across * height).reshape(-1, height)
    index = torch.arange(down * across, device=x.device)
    return _Cut(
        pieces=padded(x, across * width).reshape(len(x), across, width),
        used=index.new_ones(1, across, dtype=torch.bool),
        tile_index=index.reshape(1, down, across),
        tile_set=step.block.cached(("tiles", options), tile_set),
        biases=biases,
        has_bias=index % across == 0,
    )


def _gathered(step: Step, x: Tensor, options: TileOptions) -> _Cut:
    """Sort the entries of each row by size, so that its zeros take no tile at all.

    The error of a sum is least when each term has shots in proportion to its size. A job gives all
    its circuits the same shots, so a large piece instead runs r times, with 1/r of its values each
    time. The bias is shared among the pieces in the same proportion.
    """
    (height, width), (down, across) = options.shape, options.counts(step.block.shape)
    x = padded(x, across * width)
    order = x.detach().abs().argsort(dim=1, descending=True, stable=True)
    values = x.gather(1, order).reshape(len(x), across, width)
    shares = _shares(norm(values.detach()))
    repeats = _repeats(shares)

    # The pieces that are not empty, of all rows in one list. Each meets a column of tiles.
    full = repeats > 0
    columns = order.reshape(values.shape)[full]
    matrices = _block_rows(step, options)[:, :, columns] * (values[full] != 0)
    tile_set = TileSet(matrices.permute(2, 0, 1, 3).reshape(-1, height, width))
    biases = None
    if step.bias is not None:
        bias = padded(step.bias, down * height).reshape(down, height)
        biases = ((shares[full] / repeats[full])[:, None, None] * bias).reshape(-1, height)

    # Each row lists a piece as often as it repeats.
    ends = repeats.cumsum(1)
    runs = torch.arange(int(ends.max()), device=x.device).repeat(len(x), 1)
    used = runs < ends[:, -1:]
    listed = (full.flatten().cumsum(0) - 1).reshape(full.shape)
    piece = listed.gather(1, torch.searchsorted(ends, runs * used, right=True))
    return _Cut(
        pieces=(values[full] / repeats[full][:, None])[piece],
        used=used,
        tile_index=piece[:, None] * down + torch.arange(down, device=x.device)[:, None],
        tile_set=tile_set,
        biases=biases,
        has_bias=used.new_ones(len(tile_set)),
    )


def _shares(lengths: Tensor) -> Tensor:
    """Each piece's share of its row's total length. A row of zeros keeps one piece for the bias."""
    total = lengths.sum(1, keepdim=True)
    is_first = torch.arange(lengths.shape[1], device=lengths.device) == 0
    return lengths / nonzero(total) + (total == 0) * is_first


def _repeats(shares: Tensor) -> Tensor:
    """How often each piece runs: about in proportion to its share, and once at least if it has any.

    No row takes more runs than it has pieces, counting the empty ones. So gathering never takes
    more shots than the user allowed.
    """
    once = (shares > 0).long()
    full = once.sum(1, keepdim=True)
    runs = (_MEAN_REPEATS * full).clamp(max=shares.shape[1])
    wanted = (runs * shares.double() - 1).clamp(min=0).cumsum(1)
    # Rounding the running total, and not each piece, hands out exactly the spare runs.
    given = ((runs - full) * wanted / nonzero(wanted[:, -1:])).round().long()
    return once + given.diff(dim=1, prepend=torch.zeros_like(full))


def _block_rows(step: Step, options: TileOptions) -> Tensor:
    """A, filled up with zeros to whole tiles, of shape (block rows, rows of a tile, columns)."""
    (height, width), (down, across) = options.shape, options.counts(step.block.shape)
    matrix = padded(step.block.parameters["weight"], across * width)
    return padded(matrix.T, down * height).T.reshape(down, height, -1)
