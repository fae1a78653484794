"""Amplification in a layer: a pilot run measures the amplitude, and the rounds are fitted to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from qaffine_ml._limits import check_limit
from qaffine_ml._tensors import norm
from qaffine_ml.circuits.amplification import Final, check_nonzero
from qaffine_ml.circuits.experiment import Experiment, Schedule
from qaffine_ml.circuits.interleaved import Interleaved
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch
from qaffine_ml.readout.estimate import check_survivors

# The pilot takes one in this many of a row's shots.
PILOT_SHARE = 4


@dataclass(frozen=True)
class Pilot:
    """What is known of the norm of the vector, for each row and each stop of `pilot_stops`.

    Attributes:
        lengths: The estimates, of shape (rows, stops).
        errors: Their standard errors.
        amplification: The kind that the pilot was run for.
    """

    lengths: Tensor
    errors: Tensor
    amplification: str

    def schedules(self, problem: Problem) -> list[Schedule]:
        """The rounds of amplification for each row."""
        schedules: list[Schedule] = []
        columns = (self.lengths, self.errors[:, -1], problem.scale())
        for lengths, error, scale in zip(*(column.tolist() for column in columns), strict=True):
            check_nonzero(lengths[-1], scale)
            if self.amplification == "interleaved":
                schedules.append(Interleaved(tuple(lengths)))
            else:
                bound = max(lengths[-1] - 3 * error, lengths[-1] / 4)
                searching = self.amplification == "fixed-point"
                schedules.append(Final(lengths[-1], bound if searching else None))
        return schedules

    def reference(self) -> Tensor:
        """A length for the probe that is safely above ‖y‖, and not much more."""
        return 2 * (self.lengths[:, -1] + self.errors[:, -1])

    def inherited_error(self, problem: Problem) -> Tensor:
        """A bound on what the errors do to y when interleaving sets bias weights by them."""
        return norm(self.errors * problem.gains()[1:])


def pilot_stops(problem: Problem, amplification: str) -> list[Problem]:
    """The unamplified problems that a pilot run measures: the whole sequence, or for interleaved
    amplification its first step, its first two steps, and so on."""
    if amplification != "interleaved":
        return [problem]
    count = len(problem.steps)
    check_limit(
        "step_calls", 3 * (3**count - 1) // 2, f"Interleaving {count} steps, at one round each,"
    )
    return [problem.prefix(length) for length in range(1, count + 1)]


def known_pilot(amplification: str, outputs: Sequence[Tensor]) -> Pilot:
    """The result of a pilot run that knows these outputs exactly."""
    lengths = torch.stack([norm(y) for y in outputs], dim=1)
    return Pilot(lengths, torch.zeros_like(lengths), amplification)


def pilot_batch(backend: Backend, problem: Problem, amplification: str) -> Batch[Pilot]:
    """The experiments of a pilot run, which measure the length of the vector at each stop."""
    stops = pilot_stops(problem, amplification)
    if backend.exact:
        return Batch(
            [Experiment(stop, wants="output") for stop in stops],
            partial(known_pilot, amplification),
        )
    shots = backend.shots_per_circuit(PILOT_SHARE * len(stops))

    def read(replies: Sequence[Tensor]) -> Pilot:
        success = torch.stack([reply.sum(1) for reply in replies], dim=1).clamp(0, 1)
        check_survivors(success[:, -1], shots, backend.shots)
        scales = torch.stack([stop.scale() for stop in stops], dim=1)
        errors = scales * ((1 - success) / (4 * (shots or torch.inf))).sqrt()
        return Pilot(scales * success.sqrt(), errors, amplification)

    return Batch([Experiment(stop, shots) for stop in stops], read)
