"""What a forward pass would send, from the very batches that it would send."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from torch import Tensor

from qaffine_ml._tensors import squared
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment, Schedule
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import Tiling
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.jobs.budget import Bill
from qaffine_ml.devices.jobs.dispatch import price
from qaffine_ml.readout.base import success_of
from qaffine_ml.readout.forward import main_batch
from qaffine_ml.readout.pilot import PILOT_SHARE, Pilot, known_pilot, pilot_batch, pilot_stops
from qaffine_ml.readout.strategy import Strategy
from qaffine_ml.readout.survivors import FEW_SURVIVORS

T = TypeVar("T")

# So many shots that no rounding of their shares, and no guard against few survivors, shows.
_PLENTY = 2**62


class _Perfect(Backend):
    """The emulator without its noise: exact frequencies, with the error bars of plenty of shots."""

    def __init__(self) -> None:
        super().__init__("emulator", _PLENTY)

    def run(self, batch: Batch[T]) -> T:
        return batch.read([experiment.ideal() for experiment in batch.items])


@dataclass(frozen=True)
class Quote:
    """One call of one layer. The closed form stands in for the answer of any pilot run, unless the
    schedules of amplification are `given`."""

    backend: Backend
    strategy: Strategy
    problem: Problem
    signed: bool = False
    given: Sequence[Schedule] | None = None

    def bill(self) -> Bill:
        """What the call sends, after the user's transforms."""
        batches = [self._main(self.backend)]
        if self._pilot is not None:
            batches.append(pilot_batch(self.backend, self.problem, self._pilot.amplification))
        return sum((price(self.backend.device, batch.items) for batch in batches), Bill())

    def experiments(self) -> Sequence[Experiment]:
        """Those of the rows, as a device that takes gates would get them."""
        backend = self.backend
        if (backend.exact or backend.is_closed_form) and self.strategy.tile is None:
            return [Experiment(self.problem, schedules=self._schedules)]
        return self._main(backend).items

    def for_export(self) -> list[Circuit]:
        """The circuits that measure the output with shots, whatever the backend is now."""
        return [c for experiment in self._main(_Perfect()).items for c in experiment.circuits()]

    def success_probability(self) -> Tensor:
        """For each row, that every ancilla reads 0, with any amplification."""
        if self._schedules is not None:
            return Experiment(self.problem, schedules=self._schedules).ideal().sum(1).clamp(max=1)
        if self.strategy.tile is None:
            return _success(self.problem)
        tiling = Tiling(self.problem, self.strategy.tile)
        return tiling.mean(_success(tiling.tiles))

    def shots_for(self, error: float) -> int:
        """The shots a row for this root-mean-square error of an entry, in the worst row."""
        perfect, pilot = _Perfect(), None
        if self.strategy.amplification is not None:
            pilot = perfect.run(pilot_batch(perfect, self.problem, self.strategy.amplification))
        batch = main_batch(perfect, self.strategy, self.problem, pilot, signed=False)
        estimate = perfect.run(batch).estimate
        variance = squared(estimate.stderr).mean(1).max() / (1 + estimate.stderr.is_complex())
        return max(math.ceil(float(variance) * _PLENTY / error**2), self._shots_for_the_pilot())

    def _shots_for_the_pilot(self) -> int:
        """So many that a pilot run, which is not amplified, has survivors to go by."""
        if self.strategy.amplification is None:
            return 0
        circuits = PILOT_SHARE * len(pilot_stops(self.problem, self.strategy.amplification))
        return math.ceil(2 * FEW_SURVIVORS * circuits / float(_success(self.problem).min()))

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
