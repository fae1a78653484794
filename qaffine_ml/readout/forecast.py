"""The error that a call will have, worked out from the closed form before anything is sent.

Shot noise is known exactly: it is the error bar that the read-out gives to perfect frequencies.
A chip's own errors are modelled from the fidelity f that it reports for the circuit:

- The signal shrinks by the factor f. Calibration undoes that, and so magnifies shot noise by 1/f.
- A small error remains however many shots are taken, and grows as (1 − f)/f. One part of it is in
  proportion to the scale λ, just as shot noise is, and another to the output itself.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, squared
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch
from qaffine_ml.readout.calibration import CALIBRATION_ROWS, CALIBRATION_TILES, calibration_problem
from qaffine_ml.readout.estimate import FEW_SURVIVORS, success_of
from qaffine_ml.readout.forward import main_batch
from qaffine_ml.readout.pilot import PILOT_SHARE, pilot_batch, pilot_stops
from qaffine_ml.readout.strategy import Strategy

T = TypeVar("T")

# So many shots that no rounding of their shares, and no guard against few survivors, shows.
_PLENTY = 2**62
# Below this success probability, even those shots leave too few survivors.
_NO_SUCCESS = 1e-16
# The remaining error is (1 − f)/f times these shares of λ and of the output. Both were fitted to
# simulations of IBM's fake chips, and benchmarks/planning.py compares the result with them.
_SHARE_OF_SCALE, _SHARE_OF_OUTPUT = 0.065, 0.045
_LEAST_FIDELITY = 1e-6
# A forecast looks at a sample of the rows: as many as have this many tiles, but at least eight.
_SAMPLE_TILES, _SAMPLE_ROWS = 2**18, 8


class PerfectBackend(Backend):
    """The emulator without its noise: exact frequencies, with the error bars of plenty of shots."""

    def __init__(self) -> None:
        super().__init__("emulator", _PLENTY)

    def run(self, batch: Batch[T]) -> T:
        return batch.read([experiment.ideal() for experiment in batch.items])


class Sensitivity(NamedTuple):
    """How the output of one call bears on the output of the whole model.

    Attributes:
        weights: For each entry, the squared relative error of the model's output that an error of
            1 in this entry causes.
        share: If this call's output shrinks by 1%, the model's shrinks by this many percent.
        coherence: How many times more an error weighs if it is the same in every entry, than if
            each entry has an independent error of that size.
    """

    weights: Tensor
    share: float
    coherence: float = 1.0


@dataclass(frozen=True)
class ErrorTerms:
    """The parts of a relative error.

    Attributes:
        shot: Its square from shot noise, if each circuit had a single shot.
        floor: Its square from the device's errors, which no number of shots removes.
        shrinkage: The share of the output that an uncalibrated device loses.
    """

    shot: float = 0.0
    floor: float = 0.0
    shrinkage: float = 0.0

    def __add__(self, other: "ErrorTerms") -> "ErrorTerms":
        """The terms of two calls. Their noise is independent, and their losses multiply."""
        kept = (1 - self.shrinkage) * (1 - other.shrinkage)
        return ErrorTerms(self.shot + other.shot, self.floor + other.floor, 1 - kept)

    def at(self, shots: float | None) -> "ErrorTerms":
        """With the noise of this many shots for each circuit moved into the floor."""
        return ErrorTerms(0.0, self.floor + self.shot / (shots or math.inf), self.shrinkage)

    @property
    def error(self) -> float:
        return math.sqrt(self.shot + self.floor + self.shrinkage**2)


@dataclass(frozen=True)
class Forecast:
    """What a perfect device would give for one call.

    Attributes:
        value: The output.
        variance: That of each entry, if each circuit had a single shot.
        ways: How many ways the shots of a row are split.
        least_shots: The fewest shots a circuit at which enough of them survive post-selection.
        width: How many outputs one circuit has.
        register: How many entries the data wires of one circuit hold.
        summed: How many circuits' outputs are added up to give an entry, on average.
        known_rows: How many rows a calibration would add for each group of qubits.
        signed_problem: What the circuits run, if the output is y. Other read-outs are normalised,
            so that an error in the gain cancels.
    """

    value: Tensor
    variance: Tensor
    ways: float
    least_shots: int = 1
    width: int = 1
    register: int = 1
    summed: float = 1.0
    known_rows: int = CALIBRATION_ROWS
    signed_problem: Problem | None = None

    def row_shots(self, shots: int) -> int:
        """The `shots` option that gives each circuit this many."""
        if self.ways == round(self.ways):
            return shots * round(self.ways)
        return math.ceil(shots * self.ways) + 1  # A pilot run takes its share first.

    def terms(
        self, sensitivity: Sensitivity, fidelities: Sequence[float], *, calibrated: bool
    ) -> ErrorTerms:
        """The error of the model's output, if this call runs on groups with these fidelities."""
        shot = float((self.variance * sensitivity.weights).sum())
        if shot == math.inf:
            return ErrorTerms(floor=shot)
        fidelities = [max(fidelity, _LEAST_FIDELITY) for fidelity in fidelities]
        losses = [(1 - f) / f if calibrated else 1 - f for f in fidelities]
        mean_square = statistics.fmean(loss**2 for loss in losses)
        # One shot leaves a variance of about λ²/2 in each entry, which gives λ for the floor.
        floor = mean_square * _SHARE_OF_SCALE**2 * 2 * shot / self.register
        # What the model's output loses if each entry, by itself, is off by its own size.
        effect = float((squared(self.value) * sensitivity.weights).sum())
        if calibrated:
            floor += mean_square * _SHARE_OF_OUTPUT**2 * max(effect, sensitivity.share**2)
            # A fitted gain is wrong for all rows alike. So is the leak from each output qubit,
            # which the fit holds to about half of the gain's variance.
            leaks = math.log2(self.width) / 2
            common = self._gain_variance(fidelities) * (sensitivity.share**2 + leaks * effect)
            return ErrorTerms(
                shot * self.magnification(fidelities, sensitivity.coherence) + common, floor
            )
        # A part of the lost signal shrinks the model's output. The rest points elsewhere.
        loss = statistics.fmean(losses)
        elsewhere = loss**2 * max(0.0, effect - sensitivity.share**2)
        return ErrorTerms(shot, floor + elsewhere, loss * sensitivity.share)

    def magnification(self, fidelities: Sequence[float], coherence: float = 1.0) -> float:
        """By what factor a calibration on such groups raises the variance of the shot noise."""
        # The noise of a group's fitted offset is the same in all its circuits and all their
        # entries. So it adds up in a sum of tiles, and again in a later sum over the entries.
        on_one_group = self.summed / len(fidelities)
        offset = max(1.0, on_one_group * max(1.0, coherence))
        fit_noise = (offset + 2) / (self.known_rows * self.width)
        return statistics.fmean(max(f, _LEAST_FIDELITY) ** -2 for f in fidelities) * (1 + fit_noise)

    def _gain_variance(self, fidelities: Sequence[float]) -> float:
        """The relative variance of the mean of the groups' fitted gains, at a single shot.

        It does not average out over tiles or rows, so it counts for much in a very wide layer.
        """
        if self.signed_problem is None:
            return 0.0
        known = calibration_problem(self.signed_problem, len(fidelities))
        success = float(success_of(known.output(), known.scale()).mean())
        one_row = (1 + success) / (2 * max(success, _NO_SUCCESS))
        return one_row * statistics.fmean(f**-2 for f in fidelities) / len(known.x)


def forecast(strategy: Strategy, problem: Problem, *, signed: bool = False) -> Forecast:
    """The forecast for a call. With `signed`, its shots also have to measure y for a gradient."""
    if not strategy.readout.signed and _least_success(strategy, problem) < _NO_SUCCESS:
        unknown = torch.ones(len(problem.x), 1)
        return Forecast(unknown, math.inf * unknown, ways=1)
    perfect, pilot = PerfectBackend(), None
    if strategy.amplification is not None:
        pilot = perfect.run(pilot_batch(perfect, problem, strategy.amplification))
    batch = main_batch(perfect, strategy, problem, pilot, signed=signed)
    estimate = perfect.run(batch).estimate
    if not batch.items:  # No tile has anything to multiply.
        ways = strategy.tiles_per_row(problem) * (1 + problem.is_complex)
        return Forecast(estimate.value, estimate.stderr.real, ways)
    first = batch.items[0]
    ways = round(3 * _PLENTY / first.shots) / 3  # A pilot run leaves three quarters of the shots.
    return Forecast(
        value=estimate.value,
        variance=squared(estimate.stderr) * float(first.shots),
        ways=ways,
        least_shots=math.ceil(_shots_for_survivors(strategy, problem, ways)),
        width=first.problem.width,
        register=max(side for step in first.problem.steps for side in step.shape),
        summed=len(first) * first.problem.width / (len(problem.x) * problem.width),
        known_rows=CALIBRATION_ROWS if strategy.tile is None else CALIBRATION_TILES,
        signed_problem=first.problem if strategy.readout.signed else None,
    )


def sample_rows(
    rows: int, tiles: int, sensitivity: Sensitivity | None, most_tiles: int = _SAMPLE_TILES
) -> tuple[Tensor, Sensitivity | None]:
    """The indices of a few rows that stand for all, and their sensitivity.

    The more a row bears on the model's output, the likelier it is to be drawn. The weights of the
    drawn rows are scaled so that a sum over them estimates the sum over all the rows.

    Args:
        rows: How many rows there are.
        tiles: How many tiles a row has.
        sensitivity: The sensitivity of all the rows, if it is known.
        most_tiles: How many tiles the sample should have.
    """
    count = max(_SAMPLE_ROWS, most_tiles // tiles)
    if rows <= count:
        return torch.arange(rows), sensitivity
    importance = torch.ones(rows) if sensitivity is None else sensitivity.weights.sum(1)
    chances = importance.double() / importance.sum()
    # One draw from each of `count` equal parts of the total chance.
    jitter = torch.rand(count, generator=torch.Generator().manual_seed(0))
    quantiles = (torch.arange(count) + jitter).double() / count
    drawn = torch.searchsorted(chances.cumsum(0), quantiles, right=True).clamp(max=rows - 1)
    if sensitivity is None:
        return drawn, None
    weights = sensitivity.weights[drawn] / nonzero(count * chances[drawn, None])
    return drawn, sensitivity._replace(weights=weights)


def _shots_for_survivors(strategy: Strategy, problem: Problem, ways: float) -> float:
    """The shots a circuit that a pilot run or a post-selected read-out needs in its worst row."""
    if strategy.measures_y and strategy.amplification is None:
        return 1
    needed = 2 * FEW_SURVIVORS / _least_success(strategy, problem)
    if strategy.amplification is None:
        return needed
    return needed * PILOT_SHARE * len(pilot_stops(problem, strategy.amplification)) / ways


def _least_success(strategy: Strategy, problem: Problem) -> float:
    return float(success_of(problem.output(), strategy.noise_scale(problem)).min())
