"""`readout="amplitudes"`: y with its signs, from shots.

Counts give |yᵢ|² and lose the sign. So one more branch carries a known, uniform vector u, called
the probe. A last Hadamard gate leaves y + u on one outcome and y − u on another:

    P₊ᵢ − P₋ᵢ = 4 Re(ūᵢ yᵢ) / Λ²,    Λ² = 2(λ² + ‖u‖²).

That is linear in the frequencies, and so unbiased. With ‖u‖ = λ the mean square error of an entry
is at most (λ² + ‖y‖²) / (2 · shots). A second circuit with iu gives the imaginary part.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import Tiling
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, gather
from qaffine_ml.readout.base import Readout
from qaffine_ml.readout.calibration import Fit, calibrated, neighbours
from qaffine_ml.readout.estimate import FEW_SURVIVORS, Estimate, check_survivors, joined
from qaffine_ml.readout.pilot import Pilot


class Amplitudes(Readout):
    """The read-out that is y itself."""

    name = "amplitudes"
    signed = True

    def exact(self, y: Tensor, scale: Tensor | None = None) -> Tensor:
        return y

    def circuits(self, problem: Problem) -> int:
        return len(_phases(problem))

    def sensitivity(self, lengths: Tensor) -> Tensor:
        return torch.ones_like(lengths)

    def from_signed(self, y: Estimate) -> Estimate:
        return y

    def batch(
        self, backend: Backend, problem: Problem, shots: int | None, pilot: Pilot | None = None
    ) -> Batch[Estimate]:
        if pilot is None:
            return signed_batch(backend, problem, shots)
        return _amplified(backend, problem, shots, pilot)


AMPLITUDES = Amplitudes()


def signed_batch(
    backend: Backend, problem: Problem, shots: int | None, tiling: Tiling | None = None
) -> Batch[Estimate]:
    """The experiments that measure y without amplification.

    With a `tiling`, the rows of the problem are its tiles, and their outputs are added up.
    """
    scale = problem.scale()
    factor = scale[:, None] * problem.width**0.5
    summed = (lambda rows: rows) if tiling is None else tiling.summed

    def measure(phase: complex) -> Batch[tuple[Tensor, Fit | None]]:
        def experiment(rows: Problem) -> Experiment:
            return Experiment(rows, shots, _probe(rows, nonzero(rows.scale()), phase))

        return calibrated(backend, problem, experiment, _terms)

    def shot_noise(seen: Tensor) -> Tensor:
        # Even a y of zero leaves the probe's share on each pair of outcomes.
        total = _total(seen).clamp(min=0.5 / problem.width)
        return (total - _contrast(seen) ** 2).clamp(min=0) / (shots or torch.inf)

    def part(seen: Tensor, fit: Fit | None) -> tuple[Tensor, Tensor]:
        """The real or the imaginary part, and its standard error."""
        mean = _contrast(seen) if fit is None else fit.value
        variance = shot_noise(seen) if fit is None else fit.variance(shot_noise, seen)
        if tiling is None:
            stderr = factor * variance.sqrt()
        else:
            stderr = summed(factor**2 * variance).sqrt()
        if fit is not None:
            stderr = stderr.hypot(fit.own_error(lambda shift: summed(factor * shift)))
        return summed(factor * mean), stderr

    def read(parts: list[tuple[Tensor, Fit | None]]) -> Estimate:
        means, errors = zip(*(part(seen, fit) for seen, fit in parts), strict=True)
        kept = torch.stack([seen.sum(1) for seen, _ in parts]).mean(0)
        success = (2 * kept - 1).clamp(0, 1) * (scale > 0)
        success = success if tiling is None else tiling.mean(success)
        estimate = Estimate(joined(means), joined(errors), success)
        # The probe keeps half of the shots alive, so of many only a faulty device leaves few.
        if shots is None or shots >= 4 * FEW_SURVIVORS:
            check_survivors(kept, shots, backend.shots, estimate)
        return estimate

    return gather([measure(phase) for phase in _phases(problem)]).then(read)


def _amplified(
    backend: Backend, problem: Problem, shots: int | None, pilot: Pilot
) -> Batch[Estimate]:
    """y from amplified circuits, whose scale is known only as well as the pilot measured it.

    The probe supplies the scale instead. Among the survivors, (P₊ − P₋)/4u measures t = y/Z
    with Z = 2(‖y‖² + ‖u‖²) = 2(Z²‖t‖² + ‖u‖²). As long as the probe's length exceeds ‖y‖, Z is the
    smaller root of that quadratic. Below, all is in units of that length.
    """
    reference, schedules = pilot.reference(), pilot.schedules(problem)
    probes = [_probe(problem, reference, phase) for phase in _phases(problem)]

    def read(replies: Sequence[Tensor]) -> Estimate:
        seen = torch.stack(list(replies), dim=1)
        kept = seen.sum(2, keepdim=True)
        unit = problem.width**0.5 / 4
        t = unit * _contrast(seen / kept)
        trials = kept * (shots or torch.inf)
        second = unit**2 * _total(seen / kept).clamp(min=0.5 / problem.width)
        variance = (second - t**2).clamp(min=0) / trials
        length = (t**2 - variance).sum((1, 2), keepdim=True).clamp(min=0)
        margin = (1 - 16 * length).clamp(min=0.01).sqrt()
        z = 4 / (1 + margin)
        # The error of Z, to first order in those of t, whose covariance is multinomial.
        pull = (second * t - t * (t**2).sum(2, keepdim=True)) / trials
        slope = 4 * z / margin
        variance = variance + 2 * slope * t * pull
        variance = variance + (slope * t) ** 2 * (t * pull).sum((1, 2), keepdim=True)
        factor = z * reference[:, None, None]
        value, stderr = (joined((factor * v).unbind(1)) for v in (t, variance.clamp(min=0).sqrt()))
        estimate = Estimate(value, stderr, kept.mean((1, 2)).clamp(max=1))
        check_survivors(kept.amin((1, 2)), shots, backend.shots, estimate)
        return estimate

    return Batch([Experiment(problem, shots, probe, schedules=schedules) for probe in probes], read)


def _phases(problem: Problem) -> list[complex]:
    return [1, 1j] if problem.is_complex else [1]


def _probe(problem: Problem, length: Tensor, phase: complex) -> Tensor:
    return (length * phase / problem.width**0.5)[:, None].expand(-1, problem.width)


def _terms(frequencies: Tensor) -> list[Tensor]:
    """The contrast, and what a misread bit of the data or of the probe leaks into it."""
    contrast = _contrast(frequencies)
    return [contrast, *neighbours(contrast), _total(frequencies)]


def _contrast(frequencies: Tensor) -> Tensor:
    """P₊ − P₋ for each entry."""
    plus, minus = frequencies.chunk(2, dim=-1)
    return plus - minus


def _total(frequencies: Tensor) -> Tensor:
    """P₊ + P₋ for each entry."""
    plus, minus = frequencies.chunk(2, dim=-1)
    return plus + minus
