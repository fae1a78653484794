"""A tiled layer: every tile gives its signed output, and those are added classically.

All tiles get the same shots, since most devices give one number to a whole job, and the statistics
must not depend on the device.
"""

import torch
from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import TileOptions, Tiling
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, single
from qaffine_ml.readout.amplitudes import AMPLITUDES, signed_batch
from qaffine_ml.readout.estimate import Estimate, success_of, zero_output


def tiled_batch(backend: Backend, problem: Problem, options: TileOptions) -> Batch[Estimate]:
    """The experiments that measure y in tiles. A row's success probability is its tiles' mean."""
    tiling = Tiling(problem, options)
    # One calibration can serve all tiles only if they have the same gates.
    tiles = tiling.tiles if backend.mitigation is None else tiling.tiles.with_equal_gates()
    shots = backend.shots_per_circuit(tiling.tiles_per_row * AMPLITUDES.circuits(problem))

    def exactly(y: Tensor) -> Estimate:
        success = success_of(y, tiles.scale())
        total = tiling.summed(y)
        return Estimate(total, torch.zeros_like(total), tiling.mean(success))

    if not len(tiles.x):
        return Batch([], lambda _: exactly(zero_output(tiles)))
    if backend.exact:
        return single(Experiment(tiles, wants="output")).then(exactly)
    return signed_batch(backend, tiles, shots, tiling)
