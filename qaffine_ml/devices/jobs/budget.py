"""What a batch costs, and a ceiling on what a model may spend."""

import math
import threading
from dataclasses import dataclass
from numbers import Real
from typing import Any

from qaffine_ml._checks import check_count
from qaffine_ml.devices.base import Timing

# It is held only to compare and add a few numbers. Budgets share it, so that they can be pickled.
_LOCK = threading.RLock()
# Seconds that were added in another order differ by less than this.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Bill:
    """What some jobs cost. `seconds` is an estimate, or `None` if no device states its times."""

    circuits: int = 0
    shots: int = 0
    jobs: int = 0
    seconds: float | None = None

    def __add__(self, other: "Bill") -> "Bill":
        stated = [bill.seconds for bill in (self, other) if bill.seconds is not None]
        return Bill(
            self.circuits + other.circuits,
            self.shots + other.shots,
            self.jobs + other.jobs,
            sum(stated) if stated else None,
        )


def bill_of(circuits: int, shots: int | None, jobs: int, timing: Timing | None) -> Bill:
    """The bill for circuits that have these shots each."""
    total = circuits * (shots or 0)
    seconds = None if timing is None else jobs * timing.job + total * timing.shot
    return Bill(circuits, total, jobs, seconds)


class BudgetExceededError(RuntimeError):
    """A call was refused because its `Budget` could not pay for it. Nothing was sent."""


class Budget:
    """An allowance of circuits, shots and seconds, shared by every layer that it is given to.

    A batch that it cannot pay for in full is refused. A job that was sent stays charged even if
    the device then fails, and one that never left this machine costs nothing. Without arguments
    a budget refuses nothing, and is a meter. Threads may share one.

    Args:
        circuits: How many circuits may be sent in all, or `None` for any number.
        shots: The same for shots.
        seconds: The same for the seconds that the provider bills, on a device that states its
            times, as IBM's chips do. Before a job runs its seconds are an estimate. So the jobs of
            a batch go one at a time, and the provider is told to stop each at what is left.

    Attributes:
        circuits_spent: The circuits sent so far.
        shots_spent: The shots sent so far.
        jobs_spent: The jobs that carried them.
        seconds_spent: The seconds of those jobs: the usage that the provider has reported, or else
            the estimate. A job of an earlier run counts too, if this run collects it.
    """

    def __init__(
        self, *, circuits: int | None = None, shots: int | None = None, seconds: float | None = None
    ) -> None:
        self.circuits = None if circuits is None else check_count("circuits", circuits, 0)
        self.shots = None if shots is None else check_count("shots", shots, 0)
        self.seconds = None if seconds is None else _check_seconds(seconds)
        self.circuits_spent = 0
        self.shots_spent = 0
        self.jobs_spent = 0
        self.seconds_spent = 0.0
        self._seconds_by_job: dict[str, float] = {}

    def __repr__(self) -> str:
        allowed = "" if self.seconds is None else f", seconds={self.seconds:g}"
        spent = f", about {self.seconds_spent:,.1f} seconds" if self.seconds_spent else ""
        return (
            f"Budget(circuits={self.circuits}, shots={self.shots}{allowed}; "
            f"spent {self.circuits_spent} circuits and {self.shots_spent} shots "
            f"in {self.jobs_spent} jobs{spent})"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A budget that an earlier release pickled has no seconds."""
        vars(self).update(vars(Budget()) | state)


def has_ceiling(budget: Budget | None) -> bool:
    """Whether there is a budget that may refuse something."""
    return budget is not None and (budget.circuits, budget.shots, budget.seconds) != (None,) * 3


def check(budget: Budget, bill: Bill) -> None:
    """Refuse a bill that the budget cannot pay."""
    if budget.seconds is not None and bill.jobs and bill.seconds is None:
        raise no_times("this device")
    for unit, needed, spent, allowed in (
        ("circuits", bill.circuits, budget.circuits_spent, budget.circuits),
        ("shots", bill.shots, budget.shots_spent, budget.shots),
        ("seconds", bill.seconds, budget.seconds_spent, budget.seconds),
    ):
        if allowed is not None and needed and spent + needed > allowed + _ROUNDING:
            about, form = ("an estimated ", ",.2f") if unit == "seconds" else ("", ",")
            raise BudgetExceededError(
                f"This call needs {about}{needed:{form}} {unit}, but "
                f"{max(allowed - spent, 0):{form}} of the budget's {allowed:{form}} are left. "
                f"Nothing was sent. Raise budget.{unit}, or use a smaller batch."
            )


def charge(budget: Budget, bill: Bill) -> None:
    """Take a bill from the budget, or refuse it. No other thread comes between the two."""
    with _LOCK:
        check(budget, bill)
        _add(budget, bill, 1)


def refund(budget: Budget, bill: Bill) -> None:
    """Give back what was charged for jobs that were not sent."""
    with _LOCK:
        _add(budget, bill, -1)


def seconds_cap(budget: Budget, job: Bill, unsent: Bill) -> float:
    """The most seconds that the next job of a batch may take, under a budget of seconds.

    The `unsent` jobs, of which `job` is the first, have been charged already. The job is refused
    if earlier ones took so much longer than their estimates that its own no longer fits.
    """
    assert budget.seconds is not None
    left = budget.seconds - budget.seconds_spent + (unsent.seconds or 0)
    if (job.seconds or 0) > left + _ROUNDING:
        raise BudgetExceededError(
            f"Earlier jobs took longer than estimated. The next one needs an estimated "
            f"{job.seconds:,.2f} seconds, but {max(left, 0):,.2f} of the budget's "
            f"{budget.seconds:,.2f} are left, so it was not sent. Raise budget.seconds."
        )
    return left


def note_estimate(budget: Budget, job_id: str, seconds: float) -> None:
    """Remember what a job was charged, so that `settle` can replace it."""
    budget._seconds_by_job[job_id] = seconds  # noqa: SLF001


def settle(budget: Budget, job_id: str, usage: float) -> None:
    """Count the usage that the provider reports for a job, in place of any earlier figure."""
    with _LOCK:
        charged = budget._seconds_by_job.get(job_id, 0)  # noqa: SLF001
        _add(budget, Bill(seconds=usage - charged), 1)
        note_estimate(budget, job_id, usage)


def no_times(device: str) -> ValueError:
    return ValueError(
        f"Budget(seconds=...) needs a device that states its times, as IBM's chips do, and "
        f"{device} states none. Nothing was sent. Use Budget(shots=...) or Budget(circuits=...)."
    )


def _add(budget: Budget, bill: Bill, sign: int) -> None:
    budget.circuits_spent += sign * bill.circuits
    budget.shots_spent += sign * bill.shots
    budget.jobs_spent += sign * bill.jobs
    # Rounded to nanoseconds, so that a refund leaves no remainder.
    budget.seconds_spent = round(budget.seconds_spent + sign * (bill.seconds or 0), 9) + 0.0


def _check_seconds(seconds: Any) -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, Real):
        raise TypeError(f"seconds must be a number; got {seconds!r}.")
    if not 0 <= float(seconds) < math.inf:
        raise ValueError(f"seconds must be finite and at least 0; got {seconds!r}.")
    return float(seconds)
