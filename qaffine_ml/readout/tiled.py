"""A tiled layer: every tile gives its signed output, and those are added classically.

All tiles get the same shots. Shots in proportion to a tile's λ would lower the error a little, but
most devices give one number to a whole job, and the statistics must not depend on the device.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import Tiling, tile_count
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, single
from qaffine_ml.readout.amplitudes import AMPLITUDES, signed_batch
from qaffine_ml.readout.base import Estimate


def tiled_batch(backend: Backend, problem: Problem) -> Batch[Estimate]:
    """y. The success probability of a row is the mean over its tiles."""
    tiling = Tiling(problem)
    # One calibration can serve all tiles only if they have the same gates.
    tiles = replace(tiling.tiles, alike=backend.mitigation is not None)
    shots = backend.share(tile_count(problem) * AMPLITUDES.circuits(problem))

    def exactly(y: Tensor) -> Estimate:
        success = (norm(y) / nonzero(tiles.scale())).square().clamp(max=1)
        total = tiling.summed(y)
        return Estimate(total, torch.zeros_like(total), tiling.mean(success))

    def nothing(_: Sequence[Tensor]) -> Estimate:
        dtype = tiles.x.dtype.to_complex() if problem.is_complex else tiles.x.dtype
        return exactly(tiles.x.new_zeros(0, tiles.width, dtype=dtype))

    if not len(tiles.x):
        return Batch([], nothing)
    if backend.exact:
        return single(Experiment(tiles, wants="output")).then(exactly)
    return signed_batch(backend, tiles, shots, tiling)
