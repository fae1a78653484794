"""What a journal holds of one batch."""

import warnings
from collections.abc import Sequence
from typing import Any

from qaffine_ml.devices.base import Device
from qaffine_ml.devices.journal.coding import decode, encode, key_of
from qaffine_ml.devices.journal.file import Journal, Record


class Page:
    """Circuits are named by their places in the batch.

    Args:
        stream: What else sets these shots apart from those of equal circuits, such as a seed.
    """

    def __init__(
        self,
        journal: Journal,
        device: Device,
        circuits: Sequence[Any],
        shots: int | None,
        stream: Sequence[int | None],
    ) -> None:
        self.path = journal.path
        self._journal, self._name, self._shots = journal, device.name, shots
        self._keys = [key_of([device.name, shots, stream, device.fingerprint(c)]) for c in circuits]
        found = enumerate(journal.find(self._keys))
        self._records = {place: record for place, record in found if record is not None}
        if not self._records and journal.is_untouched():
            warnings.warn(
                f"The journal {journal.path} has results of an earlier run, but none for this "
                "run's first circuits, which are paid for anew. A replay needs the same weights, "
                "inputs, shots and device. Call torch.manual_seed before making the model.",
                stacklevel=2,
            )

    def results(self) -> dict[int, Any]:
        """Those that earlier runs received."""
        stored = {place: record.result for place, record in self._records.items()}
        return {place: decode(result) for place, result in stored.items() if result is not None}

    def queued(self) -> list[tuple[str, list[int]]]:
        """The jobs that earlier runs sent and did not collect: their ids and their circuits."""
        members: dict[int, list[tuple[Record, int]]] = {}
        for place, record in self._records.items():
            if record.result is None:
                members.setdefault(record.job, []).append((record, place))
        jobs = []
        for pairs in members.values():
            first, _ = pairs[0]
            if sorted(record.position for record, _ in pairs) == list(range(first.job_size)):
                jobs.append((str(first.job_id), [place for _, place in sorted(pairs)]))
            else:
                warnings.warn(
                    f"The job {first.job_id} of an earlier run has {len(pairs)} of these circuits, "
                    "but only the call that sent it can collect it. They are sent again.",
                    stacklevel=2,
                )
        return jobs

    def sent(self, places: Sequence[int], job_id: str | None) -> None:
        keys = [self._keys[place] for place in places]
        records = self._journal.add(self._name, job_id, self._shots, keys)
        self._records.update(zip(places, records, strict=True))

    def ended(self, places: Sequence[int], state: str, results: Sequence[Any] = ()) -> None:
        records = [self._records[place] for place in places]
        stored = {r.number: encode(result) for r, result in zip(records, results, strict=False)}
        self._journal.end(records[0].job, state, stored)

    def close(self) -> None:
        """The batch is answered, so the next one like it gets fresh shots. Until then, a call that
        failed and is made again finds what it had."""
        self._journal.use([record.number for record in self._records.values()])
