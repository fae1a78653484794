"""How a layer measures its output. What it computes is the `Problem`."""

import math
from dataclasses import dataclass

from torch import Tensor

from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import TileOptions, Tiling
from qaffine_ml.readout.base import Readout


@dataclass(frozen=True)
class Strategy:
    """The options that change a layer's circuits and its noise, but not the y that it computes.

    Attributes:
        readout: The function of y that the layer returns.
        tile: How a single dense step is cut into tiles, if it is.
        amplification: The kind of amplitude amplification, if any.
        balanced: Whether the steps are in the units that balancing chose.
    """

    readout: Readout
    tile: TileOptions | None = None
    amplification: str | None = None
    balanced: bool = False

    @property
    def measures_y(self) -> bool:
        """Whether the circuits give y with its signs, whatever the layer then makes of it."""
        return self.readout.signed or self.tile is not None

    def tiles_per_row(self, problem: Problem) -> int:
        """How many tiles one row can take: one, if the step is not cut."""
        return 1 if self.tile is None else math.prod(self.tile.counts(problem.steps[0].shape))

    def noise_scale(self, problem: Problem) -> Tensor:
        """The λ of each row that its shot noise follows.

        For a tiled step, it is the λ of one circuit that would be just as noisy.
        """
        return problem.scale() if self.tile is None else Tiling(problem, self.tile).noise_scale()
