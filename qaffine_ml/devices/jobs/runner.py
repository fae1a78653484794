"""Send the circuits of one batch as jobs, and collect their results."""

import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

from qaffine_ml._queuing import unlocked
from qaffine_ml.devices.base import FAILED, Device, Seeds, Ticket
from qaffine_ml.devices.jobs.budget import Charges
from qaffine_ml.devices.jobs.polling import state_of, wait, with_retries
from qaffine_ml.devices.jobs.progress import Progress
from qaffine_ml.devices.jobs.seeds import seeds_of_job
from qaffine_ml.devices.jobs.splitting import split
from qaffine_ml.devices.journal.entries import BatchEntries


class _Job(NamedTuple):
    """A job that has been sent, and the indices of its circuits in the batch."""

    indices: Sequence[int]
    ticket: Ticket


class JobRunner:
    """Runs one batch: it replays what a journal has, and sends the rest as jobs.

    No job is sent twice, and no result is dropped because another job failed.

    Attributes:
        results: One for each circuit, or `None` while it has not come.
    """

    def __init__(
        self,
        device: Device,
        circuits: Sequence[Any],
        shots: int | None,
        entries: BatchEntries | None,
        charges: Charges,
        progress: Progress,
    ) -> None:
        self.results: list[Any] = [None] * len(circuits)
        self._device, self._circuits, self._shots = device, circuits, shots
        self._entries, self._charges, self._progress = entries, charges, progress
        self._queue: deque[_Job] = deque()
        self._job_id: str | None = None
        self._arrived = 0
        progress.total, progress.done, progress.status = len(circuits), 0, "running"

    def run(self, seeds: Seeds) -> None:
        """Fill `results`. What a limit or the budget would stop is refused before the first job."""
        try:
            if self._entries is not None:
                self._replay(self._entries)
            jobs = self._plan()
            if self._device.runs_circuits:
                # One draw, however many jobs go out, so that a replay leaves the random state as
                # the first run did.
                self._send(jobs, partial(seeds_of_job, None if self._shots is None else seeds()))
            else:
                self._send(jobs, lambda _: seeds)
        except BaseException:
            if self._entries is not None:
                self._entries.end_run()
            raise
        if len(jobs) > 1:  # An error in reading the results belongs to no single job.
            self._job_id = None

    def returned_shots(self, indices: Sequence[int]) -> list[int]:
        """The shots in the results of these circuits. One that does not say has those asked for."""
        if self._shots is None:
            return []
        count = self._device.returned_shots
        return [count(self._circuits[i], self.results[i]) or self._shots for i in indices]

    def explain(self, error: BaseException) -> None:
        """Attach the job's id and the results that have come to an error."""
        vars(error).update(job_id=self._job_id, results=self.results)
        if self._job_id is not None:
            error.add_note(f"The job's id on {self._device.name} is {self._job_id}.")
        if others := [job.ticket.id for job in self._queue if job.ticket.id]:
            error.add_note(f"These jobs were left with the provider too: {', '.join(others)}.")
        arrived, total = self._arrived, len(self.results)
        if arrived and self._device.runs_circuits and self._shots is not None:
            error.add_note(f"error.results has {arrived} of {total} circuits' results.")
        if self._entries is not None:
            then = "replays the results that it kept"
            if arrived < total:
                then = "goes on from here"
                if self._entries.is_calibrated:
                    then += ", but pays for this calibrated batch again unless all of it was run"
            error.add_note(f"A new run with journal='{self._entries.path}' {then}.")
            if not self._entries.starts_a_run:
                error.add_note(
                    "Restart Python for that (in a notebook, the kernel). Calling the model again "
                    "in this process pays anew for its earlier layers."
                )

    def _replay(self, entries: BatchEntries) -> None:
        """Take the journal's results, and collect the jobs that an earlier run left in a queue."""
        self._receive(entries.results())
        for job_id, indices in entries.queued():
            with self._waiting():
                self._recover(entries, job_id, indices)
        self._job_id = None
        if entries.is_calibrated and self._missing():
            entries.give_back()
            self.results, self._arrived = [None] * len(self.results), 0
        if missing := self._missing():
            entries.warn_before_paying(missing)

    def _plan(self) -> list[Sequence[int]]:
        """The indices of the circuits of each job to send."""
        missing = self._missing()
        circuits = self._circuits_at(missing)
        jobs = split(self._device, circuits, self._shots)
        self._charges.check(self._device.billed(circuits), len(jobs))
        return [missing[job] for job in jobs]

    def _send(self, jobs: Sequence[Sequence[int]], seeds: Callable[[int], Seeds]) -> None:
        """Send the jobs and collect them. `seeds` takes the index of a job's first circuit."""
        sizes = [self._device.billed(self._circuits_at(job)) for job in jobs]
        # Under a budget of seconds, a job's cap depends on the usage of the job before it.
        most_queued = 1 if self._charges.caps_jobs else self._device.limits.queued
        with self._charges.for_jobs(sizes), self._waiting():
            if jobs and self._entries is not None:
                self._entries.add(jobs)
            try:
                for indices in jobs:
                    if len(self._queue) >= most_queued:
                        self._collect(self._queue.popleft())
                    self._submit(indices, seeds(indices[0]))
                while self._queue:
                    self._collect(self._queue.popleft())
            except Exception:
                self._collect_the_rest()
                raise

    def _waiting(self) -> AbstractContextManager[None]:
        """Release the lock on PennyLane's queuing while a remote job runs. A simulator keeps it."""
        is_local = self._device.simulated or not self._device.runs_circuits
        return nullcontext() if is_local else unlocked()

    def _recover(self, entries: BatchEntries, job_id: str, indices: Sequence[int]) -> None:
        """Collect a job of an earlier run. What cannot be had from it stays missing."""
        device, self._job_id = self._device, job_id
        circuits = self._circuits_at(indices)
        ticket = with_retries(device, device.recover, job_id, circuits, self._shots)
        if ticket is None:
            entries.ended(indices, "lost")
            why = "cannot be collected"
        elif state_of(device, ticket) == FAILED:
            with suppress(Exception):  # Some of its circuits may have results.
                self._collect(_Job(indices, ticket))
            why = "has failed"
        else:
            self._collect(_Job(indices, ticket))
            return
        warnings.warn(
            f"The job {job_id} of an earlier run {why}. Its circuits are sent again.", stacklevel=2
        )

    def _submit(self, indices: Sequence[int], seeds: Seeds) -> None:
        self._job_id, self._progress.status = None, "running"
        device, circuits = self._device, self._circuits_at(indices)
        cap = self._charges.start_job()
        try:
            if cap is None:
                ticket = device.submit(circuits, self._shots, seeds)
            else:
                ticket = device.submit_capped(circuits, self._shots, seeds, cap)
        except Exception as error:
            if device.never_sent(error):
                self._charges.job_never_sent()
            raise
        self._job_id = ticket.id
        self._queue.append(_Job(indices, ticket))
        self._charges.job_sent(ticket.id)
        if self._entries is not None:
            self._entries.sent(indices, ticket.id)

    def _collect_the_rest(self) -> None:
        """After an error, collect the queued jobs, since they are paid for. Those that cannot be
        collected stay in the queue, for `explain` to name."""
        failed = self._job_id
        try:
            for job in list(self._queue):
                with suppress(Exception):
                    self._collect(job)
                    self._queue.remove(job)
        finally:
            self._job_id = failed

    def _collect(self, job: _Job) -> None:
        """Wait for a job, and keep its results. It raises unless every circuit has one."""
        device, (indices, ticket) = self._device, job
        self._job_id = ticket.id
        state = wait(device, ticket, self._progress)
        self._charge_usage(ticket)
        try:
            results = with_retries(device, device.fetch, ticket)
        except Exception:
            if state == FAILED and self._entries is not None:
                self._entries.ended(indices, state)
            raise
        # With another number of results, there is no telling which circuit each belongs to.
        fits = len(results) == len(indices)
        answered = sum(result is not None for result in results)
        if fits:
            self._receive(dict(zip(indices, results, strict=True)))
        if self._entries is not None:
            self._entries.ended(indices, state, results if fits else ())
        if not fits or answered < len(indices):
            raise RuntimeError(
                f"The device {device.name} answered {answered} of {len(indices)} circuits. Check "
                "the job with the provider; it was not sent again."
            )
        self._charges.add_excess(self.returned_shots(indices))

    def _charge_usage(self, ticket: Ticket) -> None:
        """Charge the seconds that the provider reports. Without a report, the estimate stands."""
        if self._charges.counts_seconds and ticket.id is not None:
            with suppress(Exception):
                if (usage := self._device.usage(ticket)) is not None:
                    self._charges.settle(ticket.id, usage)

    def _receive(self, results: Mapping[int, Any]) -> None:
        for index, result in results.items():
            self.results[index] = result
            self._arrived += result is not None
        self._progress.done = self._arrived

    def _missing(self) -> list[int]:
        return [index for index, result in enumerate(self.results) if result is None]

    def _circuits_at(self, indices: Sequence[int]) -> list[Any]:
        return [self._circuits[index] for index in indices]
