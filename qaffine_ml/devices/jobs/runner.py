"""One batch of circuits on its way: as jobs to the device, and as results back."""

import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from qaffine_ml.devices.base import FAILED, Device, Seeds, Ticket, Timing
from qaffine_ml.devices.jobs.budget import (
    Bill,
    Budget,
    bill_of,
    charge,
    check,
    note_estimate,
    refund,
    seconds_cap,
    settle,
)
from qaffine_ml.devices.jobs.polling import patiently, wait
from qaffine_ml.devices.jobs.progress import Progress
from qaffine_ml.devices.jobs.splitting import split
from qaffine_ml.devices.journal.page import Page


class _Job(NamedTuple):
    places: Sequence[int]
    ticket: Ticket


class Delivery:
    """No job is sent twice, and no result is dropped because another job failed.

    Attributes:
        results: One for each circuit, or `None` while it has not come.
    """

    def __init__(
        self,
        device: Device,
        circuits: Sequence[Any],
        shots: int | None,
        page: Page | None,
        progress: Progress,
        budget: Budget | None,
        timing: Timing | None,
    ) -> None:
        self._budget, self._timing = budget or Budget(), timing
        self._unsent: deque[Bill] = deque()
        self.results: list[Any] = [None] * len(circuits)
        self._device, self._circuits, self._shots = device, circuits, shots
        self._page, self._progress = page, progress
        self._queue: deque[_Job] = deque()
        self._job_id: str | None = None
        self._arrived = 0
        progress.total, progress.done, progress.status = len(circuits), 0, "running"

    def plan(self) -> list[Sequence[int]]:
        """The circuits of each job that has to be sent, once the journal has given what it can.
        It refuses what the limits or the budget would stop half way."""
        missing: Sequence[int] = range(len(self._circuits))
        circuits = self._circuits
        if self._page is not None:
            self._replay(self._page)
            missing = [place for place in missing if self.results[place] is None]
            circuits = [circuits[place] for place in missing]
        jobs = [missing[part] for part in split(self._device, circuits, self._shots)]
        check(self._budget, self._bill(missing, len(jobs)))
        if jobs:
            self._device.check_access()
        return jobs

    def run(self, jobs: Sequence[Sequence[int]], seeds: Callable[[int], Seeds]) -> None:
        """`seeds` gives those of a job, from the place of its first circuit."""
        self._unsent = deque(self._bill(places, 1) for places in jobs)
        # The whole batch is charged at once, so that no other thread can stop it half way.
        charge(self._budget, sum(self._unsent, Bill()))
        # Under a budget of seconds, a job's cap depends on the usage of the one before it.
        queued = self._device.limits.queued if self._budget.seconds is None else 1
        try:
            for places in jobs:
                if len(self._queue) >= queued:
                    self._collect_next()
                self._submit(places, seeds(places[0]))
            while self._queue:
                self._collect_next()
        except Exception:
            self._collect_the_rest()
            raise
        finally:
            refund(self._budget, sum(self._unsent, Bill()))
        if len(jobs) > 1:  # An error in reading the results is no one job's.
            self._job_id = None
        if self._page is not None:
            self._page.close()

    def explain(self, error: BaseException) -> None:
        """Give an error the job's id and the results that have come."""
        vars(error).update(job_id=self._job_id, results=self.results)
        if self._job_id is not None:
            error.add_note(f"The job's id on {self._device.name} is {self._job_id}.")
        if others := [job.ticket.id for job in self._queue if job.ticket.id]:
            error.add_note(f"These jobs were left with the provider too: {', '.join(others)}.")
        arrived, total = self._arrived, len(self.results)
        if arrived and self._device.runs_circuits and self._shots is not None:
            error.add_note(f"error.results has {arrived} of {total} circuits' results.")
        if self._page is not None:
            then = "goes on from here" if arrived < total else "replays the results that it kept"
            error.add_note(f"A new run with journal='{self._page.path}' {then}.")

    def _replay(self, page: Page) -> None:
        self._receive(page.results())
        for job_id, places in page.queued():
            self._recover(page, job_id, places)
        self._job_id = None

    def _recover(self, page: Page, job_id: str, places: Sequence[int]) -> None:
        """Collect a job of an earlier run. What cannot be had from it stays missing."""
        device, self._job_id = self._device, job_id
        circuits = [self._circuits[place] for place in places]
        ticket = patiently(device, device.recover, job_id, circuits, self._shots)
        if ticket is None:
            page.ended(places, "lost")
            why = "cannot be collected"
        elif patiently(device, device.state, ticket) == FAILED:
            with suppress(Exception):  # Some of its circuits may have results.
                self._collect(_Job(places, ticket))
            why = "has failed"
        else:
            self._collect(_Job(places, ticket))
            return
        warnings.warn(
            f"The job {job_id} of an earlier run {why}. Its circuits are sent again.", stacklevel=2
        )

    def _submit(self, places: Sequence[int], seeds: Seeds) -> None:
        self._job_id, self._progress.status = None, "running"
        circuits = [self._circuits[place] for place in places]
        device, budget = self._device, self._budget
        submit = partial(device.submit, circuits, self._shots, seeds)
        if budget.seconds is not None:
            cap = seconds_cap(budget, self._unsent[0], sum(self._unsent, Bill()))
            submit = partial(device.submit_capped, circuits, self._shots, seeds, cap)
        bill = self._unsent.popleft()
        try:
            ticket = submit()
        except Exception as error:
            if device.never_sent(error):
                self._unsent.appendleft(bill)
            raise
        if ticket.id is not None and bill.seconds is not None:
            note_estimate(budget, ticket.id, bill.seconds)
        self._job_id = ticket.id
        self._queue.append(_Job(places, ticket))
        if self._page is not None:
            self._page.sent(places, ticket.id)

    def _collect_next(self) -> None:
        self._collect(self._queue.popleft())

    def _collect_the_rest(self) -> None:
        """After an error: the jobs in the queue are paid for. Those that cannot be collected stay
        in it, for `explain` to name."""
        failed = self._job_id
        try:
            for job in list(self._queue):
                with suppress(Exception):
                    self._collect(job)
                    self._queue.remove(job)
        finally:
            self._job_id = failed

    def _collect(self, job: _Job) -> None:
        device, (places, ticket) = self._device, job
        self._job_id = ticket.id
        state = wait(device, ticket, self._progress)
        try:
            results = patiently(device, device.fetch, ticket)
        except Exception:
            if state == FAILED and self._page is not None:
                self._page.ended(places, state)
            self._settle(ticket)
            raise
        whole = len(results) == len(places)  # If not, there is no telling whose they are.
        answered = sum(result is not None for result in results)
        if whole:
            self._receive(dict(zip(places, results, strict=True)))
        if self._page is not None:
            self._page.ended(places, state, results if whole else ())
        self._settle(ticket)
        if not whole or answered < len(places):
            raise RuntimeError(
                f"The device {device.name} answered {answered} of {len(places)} circuits. Check "
                "the job with the provider; it was not sent again."
            )

    def _settle(self, ticket: Ticket) -> None:
        """Charge a job's reported usage. If that cannot be had, the estimate stands."""
        if self._timing is not None and ticket.id is not None:
            with suppress(Exception):
                if (usage := self._device.usage(ticket)) is not None:
                    settle(self._budget, ticket.id, usage)

    def _receive(self, results: Mapping[int, Any]) -> None:
        for place, result in results.items():
            self.results[place] = result
            self._arrived += result is not None
        self._progress.done = self._arrived

    def _bill(self, places: Sequence[int], jobs: int) -> Bill:
        circuits = self._device.billed([self._circuits[place] for place in places])
        return bill_of(circuits, self._shots, jobs, self._timing)
