"""Which error report of a chip decides the qubits, when a run has a journal.

A restart can replay results only if it compiles the same circuits, and a chip reports other errors
every day. So the journal keeps the report of its first run. If a part of the chip fails later, the
journal gains a newer report, which holds from a noted point of the run on. That point is the number
of circuits that the process has taken from the journal or added to it.
"""

from typing import Any

from qaffine_ml.devices.journal.file import Journal
from qaffine_ml.devices.providers.qiskit.chips.chip import Chip


class ChipHistory:
    """The error reports that a journal has for the chip of this name."""

    def __init__(self, journal: Journal, name: str) -> None:
        self._journal, self._key = journal, f"errors of {name}"
        self._point = 0
        self._chips: tuple[Chip, Chip] | None = None

    def chip(self, present: Chip) -> Chip:
        """The chip to compile the next batch for, given the chip as it is now."""
        point = self._journal.taken
        if self._chips is None or self._chips[0] is not present or point != self._point:
            self._point = point
            chip = Chip(present.target, self._report(present))
            if not present.has_all_parts_of(chip) and not self._journal.has_unused():
                self.update(present)
            else:
                self._chips = present, chip
        assert self._chips is not None
        return self._chips[1]

    def update(self, present: Chip) -> None:
        """Compile for the present chip from the latest batch on, in this run and in restarts."""
        key = f"{self._key}, update {len(self._updates()) + 1}"
        self._journal.note(key, lambda: {"from": self._point, "report": present.report})
        self._chips = present, present

    def _report(self, present: Chip) -> Any:
        """The report that holds at this point of the run."""
        report = self._journal.note(self._key, lambda: present.report)
        for update in sorted(self._updates(), key=lambda update: update["from"]):
            if update["from"] <= self._point:
                report = update["report"]
        return report

    def _updates(self) -> list[Any]:
        return self._journal.notes(f"{self._key}, update ")
