"""What a batch costs, and a ceiling on what a model may spend."""

import math
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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
    """A batch was refused because its `Budget` could not pay for it.

    Nothing of that batch was sent, but earlier layers of the same pass may have been paid for.
    """


class Budget:
    """An allowance of circuits, shots and seconds, shared by every layer that it is given to.

    A batch that it cannot pay for in full is refused. A job that was sent stays charged even if
    the device then fails, and one that never left this machine costs nothing. Without arguments
    a budget refuses nothing, and is a meter. Threads may share one. A script that is started again
    makes a new budget, and can spend its whole allowance again.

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
            the estimate. If a journal collects a job that an earlier process sent, that job's
            reported usage counts too, but no estimate of it.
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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A budget that an earlier release pickled lacks some of the attributes."""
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
        _add(budget, bill)


class Charges:
    """What one batch takes from a budget, job by job. Without a budget, nothing is kept."""

    def __init__(
        self, budget: Budget | None, shots: int | None = None, timing: Timing | None = None
    ) -> None:
        self._budget, self._shots, self._timing = budget or Budget(), shots, timing
        self.counts_seconds = timing is not None
        self.caps_jobs = self._budget.seconds is not None
        self._unsent: deque[Bill] = deque()
        self._started = Bill()

    def check(self, circuits: int, jobs: int) -> None:
        """Refuse a batch that the budget cannot pay for."""
        try:
            check(self._budget, bill_of(circuits, self._shots, jobs, self._timing))
        except BudgetExceededError as refusal:
            if self._budget.jobs_spent:
                refusal.add_note("That is the call of one layer. Earlier layers may be paid for.")
            raise

    @contextmanager
    def for_jobs(self, sizes: Sequence[int]) -> Iterator[None]:
        """Charge jobs of so many circuits at once, so that no other thread can stop the batch half
        way. The jobs that have not been sent at the end are refunded."""
        self._unsent = deque(bill_of(size, self._shots, 1, self._timing) for size in sizes)
        charge(self._budget, sum(self._unsent, Bill()))
        try:
            yield
        finally:
            _add(self._budget, sum(self._unsent, Bill()), sign=-1)

    def start_job(self) -> float | None:
        """Count the next job as sent. Under a budget of seconds, return the most that it may take.

        The job is refused if earlier ones took so long that its own estimate no longer fits.
        """
        budget, cap = self._budget, None
        if budget.seconds is not None:
            set_aside = [bill.seconds or 0 for bill in self._unsent]
            cap = budget.seconds - budget.seconds_spent + sum(set_aside)
            if set_aside[0] > cap + _ROUNDING:
                raise BudgetExceededError(
                    "Earlier jobs took longer than estimated. The next one needs an estimated "
                    f"{set_aside[0]:,.2f} seconds, but {max(cap, 0):,.2f} of the budget's "
                    f"{budget.seconds:,.2f} are left, so it was not sent. Raise budget.seconds."
                )
        self._started = self._unsent.popleft()
        return cap

    def job_never_sent(self) -> None:
        self._unsent.appendleft(self._started)

    def job_sent(self, job_id: str | None) -> None:
        if job_id is not None and self._started.seconds is not None:
            self._seconds_by_job[job_id] = self._started.seconds

    def settle(self, job_id: str, usage: float) -> None:
        """Count the seconds that the provider reports for a job, in place of its estimate."""
        _add(self._budget, Bill(seconds=usage - self._seconds_by_job.get(job_id, 0)))
        self._seconds_by_job[job_id] = usage

    def add_excess(self, returned: Sequence[int]) -> None:
        """Count the shots that a device ran beyond those asked for, from each circuit's total."""
        if excess := sum(max(shots - (self._shots or 0), 0) for shots in returned):
            _add(self._budget, Bill(shots=excess))

    @property
    def _seconds_by_job(self) -> dict[str, float]:
        """What each job has been charged. It outlives the batch, which may be interrupted."""
        return self._budget._seconds_by_job  # noqa: SLF001


def no_times(device: str) -> ValueError:
    return ValueError(
        f"Budget(seconds=...) needs a device that states its times, as IBM's chips do, and "
        f"{device} states none. Nothing was sent. Use Budget(shots=...) or Budget(circuits=...)."
    )


def _add(budget: Budget, bill: Bill, sign: int = 1) -> None:
    with _LOCK:
        budget.circuits_spent += sign * bill.circuits
        budget.shots_spent += sign * bill.shots
        budget.jobs_spent += sign * bill.jobs
        # Rounded to nanoseconds, so that a refund leaves no remainder.
        budget.seconds_spent = abs(round(budget.seconds_spent + sign * (bill.seconds or 0), 9))


def _check_seconds(seconds: Any) -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, Real):
        raise TypeError(f"seconds must be a number; got {seconds!r}.")
    if not 0 <= float(seconds) < math.inf:
        raise ValueError(f"seconds must be finite and at least 0; got {seconds!r}.")
    return float(seconds)
