"""A dense step as many small ones, whose outputs add up to y.

Each tile of A is a step of its own on its piece of x. The first tile of a strip takes the bias.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from qaffine_ml._tensors import norm, padded, promoted
from qaffine_ml.circuits.problem import Problem, Step
from qaffine_ml.encodings.dense.tiles import Grid, grid_of


@dataclass(frozen=True)
class TileOptions:
    """How to cut a matrix.

    Attributes:
        shape: The rows and columns of a tile.
    """

    shape: tuple[int, int]

    def fitted(self, matrix: tuple[int, int]) -> "TileOptions | None":
        """The options for a matrix of this shape, or `None` if one tile would hold all of it."""
        shape = (min(self.shape[0], matrix[0]), min(self.shape[1], matrix[1]))
        return None if shape == matrix else replace(self, shape=shape)

    def transposed(self) -> "TileOptions":
        """The options for the adjoint matrix."""
        return replace(self, shape=(self.shape[1], self.shape[0]))


@dataclass(frozen=True, eq=False)
class Tiles(Problem):
    """A problem whose rows are pieces of x, each with its own tile. `steps` holds the first tile,
    which stands for the size of all.

    Attributes:
        grid: The tiles.
        offsets: The bias of each tile, of shape (tiles, outputs of a tile), or `None`.
        which: The tile of each row.
        alike: Whether a tile without a bias loads one of zeros, so that all have the same gates.
    """

    grid: Grid = field(kw_only=True)
    offsets: Tensor | None = field(kw_only=True)
    which: Tensor = field(kw_only=True)
    alike: bool = field(default=False, kw_only=True)

    def on(self, x: Tensor, which: Tensor) -> "Tiles":
        """The same tiles on other pieces."""
        return replace(self, x=x, which=which)

    def row(self, index: int) -> Problem:
        tile = int(self.which[index])
        biased = self.alike or tile % self.grid.pieces == 0
        bias = self.offsets[tile] if biased and self.offsets is not None else None
        return Problem(self.x[index : index + 1], (Step(self.grid.block(tile), bias),))

    def fullness(self) -> Tensor:
        entries = self.grid.matrices.count_nonzero((1, 2))
        if self.offsets is not None:
            entries = entries + self.offsets.count_nonzero(1)
        return super().fullness() + entries[self.which]

    def output(self) -> Tensor:
        return self.through(self.grid.matrices, self.offsets)

    def through(self, matrices: Tensor, offsets: Tensor | None) -> Tensor:
        """The rows through these matrices and biases, one of each for each tile."""
        matrices, x = promoted(matrices, self.x)
        y = torch.bmm(matrices.contiguous().index_select(0, self.which), x[:, :, None])[:, :, 0]
        return y if offsets is None else y + offsets.index_select(0, self.which)

    @cached_property
    def terms(self) -> Tensor:
        terms = [self.grid.norms[self.which] * norm(self.x)]
        if self.offsets is not None:
            terms.append(norm(self.offsets)[self.which])
        return torch.stack(terms, dim=1)


class Tiling:
    """The tiles of a problem, and the way back. Those with nothing to multiply or add are left out.

    Attributes:
        tiles: What is to run.
        scales: λ of each tile for each row, of shape (rows, tiles), with its gradient.
    """

    def __init__(self, problem: Problem, options: TileOptions) -> None:
        (step,) = problem.steps
        grid = self._grid = grid_of(step.block, options.shape)
        self._rows, self._width = len(problem.x), problem.width
        outputs, inputs = grid.tile
        pieces = padded(problem.x, grid.pieces * inputs).reshape(self._rows, grid.pieces, inputs)
        self.scales = grid.norms * norm(pieces).repeat(1, grid.strips)
        offsets = None
        if step.bias is not None:
            strips = padded(step.bias, grid.strips * outputs).reshape(grid.strips, outputs)
            offsets = padded(strips, grid.pieces * outputs).reshape(-1, outputs)
            self.scales = self.scales + norm(offsets)
        self._row, which = self.scales.nonzero(as_tuple=True)
        first = Step(grid.block(0), None if offsets is None else offsets[0])
        x = pieces[self._row, which % grid.pieces]
        self.tiles = Tiles(x, (first,), grid=grid, offsets=offsets, which=which)

    def summed(self, values: Tensor) -> Tensor:
        """Add a row of values for each of `tiles` into the rows and outputs that they belong to."""
        grid = self._grid
        places = self._row * grid.strips + self.tiles.which // grid.pieces
        sums = values.new_zeros(self._rows * grid.strips, grid.tile[0]).index_add(0, places, values)
        return sums.reshape(self._rows, -1)[:, : self._width]

    def mean(self, values: Tensor) -> Tensor:
        """The mean for each row of one value for each of `tiles`; zero where none ran."""
        sums = values.new_zeros(self._rows).index_add(0, self._row, values)
        return sums / torch.bincount(self._row, minlength=self._rows).clamp(min=1)

    def noise_scale(self) -> Tensor:
        """For each row, the λ of one circuit that would be as noisy as its tiles together."""
        return self._grid.pieces**0.5 * norm(self.scales)

    @property
    def circuits_a_row(self) -> int:
        """Between how many tiles the shots of a row are split."""
        return len(self._grid)
