"""Undo the shrinkage that noise causes, by calibration circuits on the same qubits.

Noise pulls every measured statistic towards a constant, and a misread bit moves a little of it into
a neighbouring outcome. That read-out error is called a leak here. So

    ideal ≈ measured / gain + offset + small multiples of the neighbouring outcomes.

A few extra rows, with inputs of our own whose answers are known, go through the same gates in the
same batch, and give these numbers for each group of qubits. The user's rows take no part in the
fit, and a handful of numbers cannot stand in for the circuit: a faulty device stays faulty.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, padded, qubits_for
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import Tiles
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, single

# For each group of qubits. Tiles take more, since each has its own matrix.
CALIBRATION_ROWS = 8
CALIBRATION_TILES = 16
# How large a leak is expected to be. One that the known rows cannot tell stays near zero.
_LEAK = 0.1
# Qubits that keep less of the signal than this count as dead, unless their gain is clearly known.
_USABLE_GAIN = 0.25
# How far from 1 a gain is expected to be, where the known rows have too few shots to tell.
_GAIN_SPREAD = 0.3

# From frequencies to a linear statistic of them, and then whatever may leak into it.
Terms = Callable[[Tensor], list[Tensor]]


@dataclass(frozen=True)
class Fit:
    """The corrected statistic of the user's rows. Row r ran on the group r % `groups`.

    Attributes:
        value: The statistic, of shape (rows, entries).
        gain: For each row, the share of the signal that its group kept, of shape (rows, 1).
        scatter: For each row, the variance of its group's known rows about the fit.
        shifts: Shape (terms, rows, entries): how `value` moves with each independent error of
            the fit, by one standard deviation. The rows of a group move together.
        known: The frequencies of the known rows.
        groups: How many groups there are.
    """

    value: Tensor
    gain: Tensor
    scatter: Tensor
    shifts: Tensor
    known: Tensor
    groups: int

    def variance(self, shot_noise: Callable[[Tensor], Tensor], seen: Tensor) -> Tensor:
        """The variance of `value` from shot noise and from what the fit cannot explain.

        The uncertainty of the fitted numbers themselves is in `own_error`.
        """
        expected = _by_group(shot_noise(self.known), self.groups).mean(1)
        expected = expected[torch.arange(len(seen)) % self.groups, None] / self.gain**2
        return shot_noise(seen) / self.gain**2 + (self.scatter - expected).clamp(min=0)

    def own_error(self, summed: Callable[[Tensor], Tensor]) -> Tensor:
        """The standard error that the fitted numbers give to sums of the rows of `value`."""
        group_of = torch.arange(len(self.value))[:, None] % self.groups
        error = torch.zeros_like(summed(self.value))
        for group in range(self.groups):
            for shift in self.shifts:
                error = error.hypot(summed(shift * (group_of == group)))
        return error


def calibrated(
    backend: Backend, problem: Problem, make: Callable[[Problem], Experiment], terms: Terms
) -> Batch[tuple[Tensor, Fit | None]]:
    """The frequencies of `make(problem)`, and their corrected statistic if the user asks for it."""
    experiment = make(problem)
    if backend.mitigation is None:
        return single(experiment).then(lambda seen: (seen, None))
    groups = backend.device.groups(experiment)
    rows = calibration_problem(problem, groups)
    _check_features(rows)
    known = replace(make(rows), calibrates=experiment)
    ideal = known.ideal()
    if _by_group(terms(ideal)[0], groups).var(1).min() <= 1e-22:
        raise RuntimeError(
            "mitigation='calibrate' has nothing to fit: this layer gives every calibration row the "
            "same statistics. Nothing was sent. Use mitigation=None."
        )

    def read(replies: tuple[Tensor, Tensor]) -> tuple[Tensor, Fit]:
        try:
            return replies[0], fit(ideal, replies[1], replies[0], terms, groups, known.shots)
        except RuntimeError as error:
            vars(error)["frequencies"] = replies[0]
            error.add_note("error.frequencies holds what was measured for your rows, uncorrected.")
            raise

    return Batch([experiment, known], tuple).then(read)


def neighbours(statistic: Tensor) -> list[Tensor]:
    """For each bit of the outcome, the statistic of the outcomes that differ in just that bit."""
    width = statistic.shape[1]
    bits, outcomes = qubits_for(width), torch.arange(width)
    whole = padded(statistic, 2**bits)
    return [whole[:, outcomes ^ (1 << bit)] for bit in range(bits)]


def calibration_problem(problem: Problem, groups: int) -> Problem:
    """The same steps on fixed pseudo-random rows, about as long as the user's."""
    generator = torch.Generator().manual_seed(2412_09714)
    if isinstance(problem, Tiles):
        rows = _random_rows(problem, groups * CALIBRATION_TILES, generator)
        drawn = torch.randint(len(problem.x), (len(rows),), generator=generator)
        return problem.with_rows(rows, problem.tile_index[drawn])
    rows = _random_rows(problem, groups * (CALIBRATION_ROWS // 2), generator)
    return replace(problem, x=torch.cat([rows, -rows]))


def fit(
    ideal: Tensor, known: Tensor, seen: Tensor, terms: Terms, groups: int, shots: int | None
) -> Fit:
    """Correct the frequencies of the user's rows by those of the calibration rows.

    The terms that were measured carry shot noise, which would bias least squares towards zero. So
    they are first projected on the ideal terms: this is two-stage least squares.

    Args:
        ideal: The frequencies that a perfect device gives the calibration rows.
        known: The frequencies that were measured for the calibration rows.
        seen: The frequencies that were measured for the user's rows.
        terms: The statistic to correct, and the terms of the read-out error.
        groups: How many groups of qubits the rows ran on.
        shots: The shots of each circuit.
    """
    exact, measured = (_by_group(_design(rows, terms), groups) for rows in (ideal, known))
    wanted = exact[..., :1]
    # No entry's variance is above its frequency over the shots, and frequencies add up to 1.
    shot_noise = 1 / (terms(ideal)[0].shape[1] * (shots or math.inf))
    gains, stderrs = _gains(wanted, measured[..., :1], shot_noise)
    if not _is_clear(gains, stderrs).all():
        return _rough_fit(wanted, measured[..., :1], shot_noise, terms(seen)[0], known)
    projected = exact @ (torch.linalg.pinv(exact, rtol=1e-9) @ measured)
    _, count, size = exact.shape
    is_leak = torch.diag(wanted.new_tensor([0, *[1] * (size - 2), 0]))

    # The scatter sets how firmly the leaks are held, and falls as they are fitted.
    scatter = (measured[..., :1] / gains - wanted).var(1, keepdim=True)
    least = 1e-12 * wanted.square().sum(1, keepdim=True)
    for _ in range(3):
        precision = projected.mT @ projected + is_leak * (scatter / _LEAK**2 + least)
        weights = torch.linalg.solve(precision, projected.mT @ wanted)
        scatter = (measured @ weights - wanted).square().sum(1, keepdim=True) / (count - size)
    errors = scatter.sqrt() * torch.linalg.inv(torch.linalg.cholesky(precision)).mT

    design, group_of = _design(seen, terms), torch.arange(len(seen)) % groups
    return Fit(
        value=(design @ weights[group_of])[..., 0],
        gain=1 / weights[group_of, 0],
        scatter=scatter[group_of, 0],
        shifts=(design @ errors[group_of]).movedim(2, 0),
        known=known,
        groups=groups,
    )


def _check_features(known: Problem) -> None:
    """Refuse an embedding that cannot load the random rows of a calibration."""
    try:
        known.loaded()
    except ValueError as error:
        raise ValueError(
            "mitigation='calibrate' needs rows of its own, and the embedding refuses random "
            "features. Use one that takes any numbers, or mitigation=None."
        ) from error


def _random_rows(problem: Problem, count: int, generator: torch.Generator) -> Tensor:
    """Random angles for an embedding, or else random rows of the median length of the user's."""
    shape = (count, problem.x.shape[1])
    if problem.embedding is not None:
        return math.pi * torch.rand(shape, dtype=torch.float64, generator=generator)
    rows = torch.randn(shape, dtype=problem.x.dtype, generator=generator)
    return rows * (nonzero(norm(problem.x).median()) / norm(rows))[:, None]


def _gains(ideal: Tensor, seen: Tensor, shot_noise: float) -> tuple[Tensor, Tensor]:
    """For each group, the slope of seen against ideal and its standard error.

    It raises for a group that has no signal to restore, unless shot noise may be hiding one.
    """
    ideal, seen = (values - values.mean(1, keepdim=True) for values in (ideal, seen))
    spread = ideal.mT @ ideal
    gains = ideal.mT @ seen / spread
    scatter = (seen - gains * ideal).square().sum(1, keepdim=True) / (ideal.shape[1] - 2)
    stderrs = (scatter / spread).sqrt()
    may_be_usable = gains + 3 * (shot_noise / spread).sqrt() > _USABLE_GAIN
    lacks_shots = may_be_usable & (scatter < 4 * shot_noise)
    if dead := (~_is_clear(gains, stderrs) & ~lacks_shots).ravel().nonzero().ravel().tolist():
        gain, stderr = float(gains[dead[0]]), float(stderrs[dead[0]])
        where = f" on group {dead[0] + 1} of {len(gains)}" if len(gains) > 1 else ""
        raise RuntimeError(
            f"Calibration found almost no signal{where}: a gain of {gain:.2g} ± {stderr:.2g}, "
            "where a perfect device has 1. Use a smaller layer or a better device."
        )
    return gains, stderrs


def _is_clear(gains: Tensor, stderrs: Tensor) -> Tensor:
    """Which gains are known well enough to divide by."""
    return gains > (3 * stderrs).clamp(min=0.02)


def _rough_fit(
    ideal: Tensor, measured: Tensor, shot_noise: float, statistic: Tensor, known: Tensor
) -> Fit:
    """One gain for all the groups and nothing else, where the shots are too few for a full fit.

    The less the known rows tell about the gain, the nearer it stays to 1, which corrects nothing.
    """
    ideal, measured = ideal.reshape(1, -1, 1), measured.reshape(1, -1, 1)
    found, _ = _gains(ideal, measured, shot_noise)
    evidence = float((ideal - ideal.mean()).square().sum()) / shot_noise
    precision = evidence + _GAIN_SPREAD**-2
    gain = max(_USABLE_GAIN, 1 + (float(found) - 1) * evidence / precision)
    value, each_row = statistic / gain, statistic.new_ones(len(statistic), 1)
    return Fit(
        value=value,
        gain=gain * each_row,
        scatter=(measured / gain - ideal).square().mean() * each_row,
        shifts=value[None] / (gain * precision**0.5),
        known=known,
        groups=1,
    )


def _design(frequencies: Tensor, terms: Terms) -> Tensor:
    """Shape (rows, entries, terms): the statistic, its leaks, and a one for the offset."""
    columns = terms(frequencies)
    return torch.stack([*columns, torch.ones_like(columns[0])], dim=2)


def _by_group(values: Tensor, groups: int) -> Tensor:
    """Reshape (rows, entries, …) to (groups, the entries of all the rows of a group, …)."""
    return values.unflatten(0, (-1, groups)).transpose(0, 1).flatten(1, 2)
