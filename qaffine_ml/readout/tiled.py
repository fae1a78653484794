"""A tiled layer: every tile gives its signed output, and those are added classically.

All tiles get the same shots. Shots in proportion to a tile's λ would lower the error a little, but
most devices give one number to a whole job, and the statistics must not depend on the device.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import Tiling, tile_count
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, single
from qaffine_ml.readout.amplitudes import AMPLITUDES
from qaffine_ml.readout.base import Estimate, joined, parts_of


def tiled_batch(backend: Backend, problem: Problem) -> Batch[Estimate]:
    """y. The success probability of a row is the mean over its tiles."""
    tiling = Tiling(problem)
    tiles = tiling.tiles
    shots = backend.share(tile_count(problem) * AMPLITUDES.circuits(problem))

    def exactly(y: Tensor) -> Estimate:
        success = (norm(y) / nonzero(tiles.scale())).square().clamp(max=1)
        return Estimate(y, torch.zeros_like(y), success)

    def nothing(_: Sequence[Tensor]) -> Estimate:
        dtype = tiles.x.dtype.to_complex() if problem.is_complex else tiles.x.dtype
        return exactly(tiles.x.new_zeros(0, tiles.width, dtype=dtype))

    def added(estimate: Estimate) -> Estimate:
        errors = [tiling.summed(part**2).sqrt() for part in parts_of(estimate.stderr)]
        success = tiling.mean(estimate.success_probability)
        return Estimate(tiling.summed(estimate.value), joined(errors), success)

    if not len(tiles.x):
        return Batch([], nothing).then(added)
    if backend.exact:
        return single(Experiment(tiles, wants="output")).then(exactly).then(added)
    return AMPLITUDES.batch(backend, tiles, shots).then(added)
