"""The entries that a journal has for one batch: those it can replay, and those the batch adds."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from qaffine_ml.devices.journal.coding import decode, encode, key_of
from qaffine_ml.devices.journal.file import Entry, Journal


class BatchEntries:
    """A journal's entries for the circuits of one batch, which are known by their indices in it.

    An entry serves one batch in a process, so that repeated calls get fresh shots.

    Args:
        journal: The file.
        device: The name of the device.
        shots: For each circuit.
        circuits: A description of each circuit, of which its key in the journal is the hash.
        identity: The device's `identity`. Unless it is empty, it is part of each key.
        calibrated_jobs: If the batch holds a calibration, the number of jobs that it takes. Such a
            batch is replayed whole or not at all: a device drifts, so a calibration corrects only
            the rows that were sent with it.
    """

    def __init__(
        self,
        journal: Journal,
        device: str,
        shots: int | None,
        circuits: Sequence[list[Any]],
        identity: Any,
        calibrated_jobs: int | None,
    ) -> None:
        self._circuits, self._identity = circuits, [key_of(identity)] if identity else []
        keys = [key_of(circuit + self._identity) for circuit in circuits]
        self.path, self.is_calibrated = journal.path, calibrated_jobs is not None
        self._journal, self._device, self._shots, self._keys = journal, device, shots, keys
        self.starts_a_run = not journal.is_running
        journal.is_running = True
        if calibrated_jobs is None:
            found = journal.take_each(keys)
        else:
            found = journal.take_together(keys, calibrated_jobs)
        self._entries: dict[int, Entry] = found

    def results(self) -> dict[int, Any]:
        """The results that earlier runs received."""
        stored = {index: entry.result for index, entry in self._entries.items()}
        return {index: decode(result) for index, result in stored.items() if result is not None}

    def queued(self) -> list[tuple[str, list[int]]]:
        """The jobs that earlier runs sent and did not collect: their ids and their circuits."""
        indices_by_job = defaultdict(list)
        for index, entry in self._entries.items():
            if entry.result is None:
                indices_by_job[entry.job].append(index)
        jobs = []
        for indices in indices_by_job.values():
            indices.sort(key=lambda index: self._entries[index].position)
            first = self._entries[indices[0]]
            if len(indices) == first.job_size:
                jobs.append((str(first.job_id), indices))
            else:
                warnings.warn(
                    f"The job {first.job_id} of an earlier run has {len(indices)} of these "
                    "circuits, but only the call that sent it can collect it. They are sent again.",
                    stacklevel=2,
                )
        return jobs

    def warn_before_paying(self, missing: Sequence[int]) -> None:
        """Say why these circuits are not replayed, if the user may expect them to be."""
        journal = self._journal
        without_identity = [key_of(self._circuits[i]) for i in missing if self._identity]
        if journal.has_unused_for(without_identity):
            why = (
                "has results for these circuits, but they cannot be shown to come from a "
                f"{self._device} with the same settings and noise. They are paid for again."
            )
        elif self.is_calibrated and journal.has_unused_for(self._keys):
            why = (
                "has only part of this batch. Rows are replayed only with the calibration that "
                "was measured with them, so the whole batch is paid for again."
            )
        elif self._entries:
            return
        elif self.starts_a_run and journal.has_given(self._keys):
            why = (
                "has results for these circuits, but this process has had them already, so fresh "
                "shots are paid for. To replay them, restart Python (in a notebook, the kernel), "
                "or pass a copy of the file as journal=."
            )
        elif journal.is_untouched():
            why = (
                "has results of an earlier run, but none for this run's first circuits, which are "
                "paid for anew. A replay needs the same weights, inputs, shots and device. Call "
                "torch.manual_seed before making the model."
            )
        else:
            return
        warnings.warn(f"The journal {self.path} {why}", stacklevel=2)

    def add(self, jobs: Sequence[Sequence[int]]) -> None:
        """Enter the jobs that are about to be sent, each given as the indices of its circuits."""
        indices = [index for job in jobs for index in job]
        self._journal.give_back([self._entries.pop(i) for i in indices if i in self._entries])
        keys = [[self._keys[index] for index in job] for job in jobs]
        added = self._journal.add(self._device, self._shots, keys)
        self._entries.update(zip(indices, added, strict=True))

    def sent(self, indices: Sequence[int], job_id: str | None) -> None:
        self._journal.mark_sent(self._entries[indices[0]].job, job_id)

    def ended(self, indices: Sequence[int], state: str, results: Sequence[Any] = ()) -> None:
        entries = [self._entries[index] for index in indices]
        stored = {e.number: encode(result) for e, result in zip(entries, results, strict=False)}
        self._journal.mark_ended(entries[0].job, state, stored)

    def give_back(self) -> None:
        """Let a later batch have these entries. A call that failed and is repeated finds them."""
        entries, self._entries = list(self._entries.values()), {}
        self._journal.give_back(entries)

    def end_run(self) -> None:
        """Note that the batch has failed. The next one starts a run, and may expect a replay."""
        self.give_back()
        self._journal.is_running = False
