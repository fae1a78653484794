"""What a forward pass would send, from the very batches that it would send."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from qaffine_ml._tensors import nonzero, squared
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment, Schedule
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import Tiling
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.jobs.budget import Bill
from qaffine_ml.devices.jobs.dispatch import price
from qaffine_ml.readout.estimate import success_of
from qaffine_ml.readout.forecast import (
    ErrorTerms,
    PerfectBackend,
    Sensitivity,
    forecast,
    sample_rows,
)
from qaffine_ml.readout.forward import main_batch
from qaffine_ml.readout.pilot import Pilot, known_pilot, pilot_batch, pilot_stops
from qaffine_ml.readout.strategy import Strategy


@dataclass(frozen=True)
class Quote:
    """The price of one call of one layer.

    Amplification depends on what a pilot run measures. Here the closed form stands in for that.

    Attributes:
        backend: Where the call would run.
        strategy: How it would measure its output.
        problem: What it would compute.
        signed: Whether it would also measure y for a gradient.
        given: The schedule of amplification for each row, where a template has fixed it.
    """

    backend: Backend
    strategy: Strategy
    problem: Problem
    signed: bool = False
    given: Sequence[Schedule] | None = None

    def bill(self) -> Bill:
        """What the call sends, after the user's transforms."""
        batches = [self._main_batch]
        if self._pilot is not None:
            batches.append(pilot_batch(self.backend, self.problem, self._pilot.amplification))
        return sum((price(self.backend.device, batch.items) for batch in batches), Bill())

    def experiments(self) -> Sequence[Experiment]:
        """The experiments of the call, as a device that takes gates would get them."""
        backend = self.backend
        if (backend.exact or backend.is_closed_form) and self.strategy.tile is None:
            return [Experiment(self.problem, schedules=self._schedules)]
        return self._main_batch.items

    def for_export(self) -> list[Circuit]:
        """The circuits that measure the output with shots, whatever the backend is now."""
        return [
            c for experiment in self._main(PerfectBackend()).items for c in experiment.circuits()
        ]

    def success_probability(self) -> Tensor:
        """For each row, the probability that every ancilla reads 0, after any amplification."""
        if self._schedules is not None:
            return Experiment(self.problem, schedules=self._schedules).ideal().sum(1).clamp(max=1)
        if self.strategy.tile is None:
            return _success(self.problem)
        tiling = Tiling(self.problem, self.strategy.tile)
        return tiling.mean(_success(tiling.tiles))

    def shots_for(self, error: float) -> int:
        """The shots a row for this root-mean-square error of an entry, in the worst row.

        They are never fewer than the device and the read-out need to give a result at all.
        """
        expected = forecast(self.strategy, self.problem)
        variance = float(expected.variance.mean(1).max()) / (1 + expected.value.is_complex())
        if variance == math.inf:
            raise ValueError("A row's success probability is 0, so no number of shots would do.")
        if self.backend.mitigation is not None:
            variance *= expected.magnification(self.fidelities())
        least = max(expected.least_shots, self.backend.device.limits.least_shots)
        return expected.row_shots(max(math.ceil(variance / error**2), least))

    def error_terms(self, sensitivity: Sensitivity | None) -> ErrorTerms:
        """What the call adds to the model's relative error. Without a `sensitivity`, its own
        relative error is taken to pass through unchanged."""
        if self.backend.shots is None:
            return ErrorTerms()
        x, tiles = self.problem.x, self.strategy.tiles_per_row(self.problem)
        rows, sensitivity = sample_rows(len(x), tiles, sensitivity)
        expected = forecast(self.strategy, replace(self.problem, x=x[rows]), signed=self.signed)
        if sensitivity is None:
            sensitivity = Sensitivity(1 / nonzero(squared(expected.value).sum()), share=1.0)
        calibrated = self.backend.mitigation is not None
        return expected.terms(sensitivity, self.fidelities(), calibrated=calibrated)

    def fidelities(self) -> Sequence[float]:
        """For each group of qubits that the call uses, the fidelity that the device reports."""
        experiments = self.experiments()
        return self.backend.device.fidelities(experiments[0]) if experiments else [1.0]

    @cached_property
    def _main_batch(self) -> Batch[Any]:
        return self._main(self.backend)

    @cached_property
    def _pilot(self) -> Pilot | None:
        if self.strategy.amplification is None:
            return None
        stops = pilot_stops(self.problem, self.strategy.amplification)
        return known_pilot(self.strategy.amplification, [stop.output() for stop in stops])

    @cached_property
    def _schedules(self) -> Sequence[Schedule] | None:
        if self.given is not None:
            return self.given
        return None if self._pilot is None else self._pilot.schedules(self.problem)

    def _main(self, backend: Backend) -> Batch[Any]:
        return main_batch(backend, self.strategy, self.problem, self._pilot, signed=self.signed)


def _success(problem: Problem) -> Tensor:
    return success_of(problem.output(), problem.scale())
