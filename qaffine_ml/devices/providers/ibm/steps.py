"""The experiments that run as a signed step on a line of four qubits, all rows at once."""

from functools import cache

import numpy as np
from torch import Tensor

from qaffine_ml._tensors import to_numpy
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import Tiles
from qaffine_ml.devices.providers.ibm.line import OUTCOMES, line_step
from qaffine_ml.devices.providers.ibm.seating import Reading
from qaffine_ml.devices.providers.ibm.stack import Pattern, Stack

_SIDE = 4


def fits_line(experiment: Experiment) -> bool:
    """Whether it is one real dense step with a probe, of a size for which the line is best."""
    problem = experiment.problem
    plain = experiment.schedules is None and not experiment.variants and not experiment.basis
    if not plain or experiment.probe is None or not is_dense_step(problem) or problem.is_complex:
        return False
    block = problem.steps[0].block
    if isinstance(problem, Tiles):
        return 2 < max(block.shape) <= _SIDE
    return all(2 < side <= _SIDE for side in block.shape) and block.ancillas == 1


def is_dense_step(problem: Problem) -> bool:
    """Whether it is just Ax + b, with A as U Σ V† at α = ‖A‖₂ and a vector for b."""
    if len(problem.steps) != 1:
        return False
    (step,) = problem.steps
    plain = problem.embedding is None and problem.weighting == "optimal" and step.source is None
    factored = step.block.factored
    return plain and factored is not None and not factored.floor


@cache
def line_pattern() -> Pattern:
    zeros = np.zeros((1, _SIDE))
    gates = line_step(np.eye(_SIDE)[None], np.array([0]), zeros, zeros, zeros)
    return Stack(_SIDE, 1, gates).pattern


def line_stack(experiment: Experiment) -> tuple[Stack, Reading]:
    """The gates of an experiment that `fits_line`, and how to read them."""
    problem = experiment.problem
    if isinstance(problem, Tiles):
        matrices, biases, which = problem.grid.matrices, problem.offsets, to_numpy(problem.which)
    else:
        block, bias, _ = problem.steps[0]
        assert block.factored is not None
        matrices, biases = block.factored.entries[None], None if bias is None else bias[None]
        which = np.zeros(len(problem.x), dtype=int)
    assert experiment.probe is not None
    x, probe = _padded(problem.x), _padded(experiment.probe)
    offsets = np.zeros_like(x) if biases is None else _padded(biases)[which]
    gates = line_step(_padded(matrices), which, x, offsets, probe)
    outcomes = OUTCOMES[: problem.width] + OUTCOMES[_SIDE : _SIDE + problem.width]
    return Stack(_SIDE, len(x), gates), Reading(tuple(range(_SIDE)), outcomes)


def _padded(tensor: Tensor) -> np.ndarray:
    """With zeros, up to four along each axis but the first."""
    return np.pad(to_numpy(tensor), [(0, 0), *((0, _SIDE - size) for size in tensor.shape[1:])])
