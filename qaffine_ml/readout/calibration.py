"""Undo the shrinkage that noise causes, by calibration circuits on the same device.

Noise pulls every measured statistic towards a constant: seen ≈ gain · ideal + offset. A few
extra rows, with inputs of our own whose answers are known, go through the same gates in the same
batch, and a least-squares line through them gives the two numbers. The user's rows take no part
in the fit, and two numbers cannot stand in for the circuit: a faulty device stays faulty.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, single

CALIBRATION_ROWS = 8


@dataclass(frozen=True)
class Line:
    """seen = gain · ideal + offset, with the variances and the covariance of the two."""

    gain: float = 1.0
    offset: float = 0.0
    covariance: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def corrected(self, seen: Tensor) -> Tensor:
        return (seen - self.offset) / self.gain

    def variance(self, corrected: Tensor, variance: Tensor) -> Tensor:
        """That of a corrected statistic, from that of the one seen and the doubt in the line."""
        gain, both, offset = self.covariance
        return (variance + gain * corrected**2 + 2 * both * corrected + offset) / self.gain**2


def calibrated(
    backend: Backend,
    problem: Problem,
    make: Callable[[Problem], Experiment],
    statistic: Callable[[Tensor], Tensor],
) -> Batch[tuple[Tensor, Line]]:
    """The frequencies of `make(problem)`, and the line that noise has put their statistic on."""
    experiment = make(problem)
    if backend.mitigation is None:
        return single(experiment).then(lambda seen: (seen, Line()))
    known = replace(make(calibration_problem(problem)), like=experiment)
    return Batch([experiment, known], lambda seen: (seen[0], fit(known, seen[1], statistic)))


def calibration_problem(problem: Problem) -> Problem:
    """The same steps on fixed pseudo-random rows, about as long as the user's."""
    generator = torch.Generator().manual_seed(2412_09714)
    shape = (CALIBRATION_ROWS // 2, problem.x.shape[1])
    if problem.embedding is not None:
        rows = math.pi * torch.rand(shape, dtype=torch.float64, generator=generator)
    else:
        rows = torch.randn(shape, dtype=problem.x.dtype, generator=generator)
        rows = rows * (nonzero(norm(problem.x).median()) / norm(rows))[:, None]
    return replace(problem, x=torch.cat([rows, -rows]))


def fit(experiment: Experiment, seen: Tensor, statistic: Callable[[Tensor], Tensor]) -> Line:
    """The line through a linear `statistic` of the calibration rows, seen against ideal."""
    ideal, seen = statistic(experiment.ideal()).reshape(-1), statistic(seen).reshape(-1)
    mean = float(ideal.mean())
    spread = float((ideal - mean).square().sum())
    if spread <= 1e-20:
        raise RuntimeError(
            "mitigation='calibrate' has nothing to fit: this layer gives every calibration row the "
            "same statistics. Use mitigation=None."
        )
    gain = float((ideal - mean) @ seen) / spread
    offset = float(seen.mean()) - gain * mean
    noise = float((seen - gain * ideal - offset).square().sum()) / (len(ideal) - 2)
    doubt = noise / spread
    if not gain > max(0.02, 3 * math.sqrt(doubt)):
        raise RuntimeError(
            f"Calibration found almost no signal: a gain of {gain:.2g} ± {math.sqrt(doubt):.2g}, "
            "where a perfect device has 1. Use more shots, a smaller layer or a better device."
        )
    return Line(gain, offset, (doubt, -mean * doubt, noise / len(ideal) + mean**2 * doubt))
