"""A device with the user's shots, seed and budget: what `set_backend` gives to each layer."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from qaffine_ml._checks import check_choice, check_count
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import Device, Options, Transform
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.jobs.budget import Budget, Charges, no_times
from qaffine_ml.devices.jobs.dispatch import send
from qaffine_ml.devices.jobs.progress import Progress
from qaffine_ml.devices.jobs.seeds import SeedStream
from qaffine_ml.devices.jobs.splitting import repeats
from qaffine_ml.devices.journal.file import Journal
from qaffine_ml.devices.opening import Disconnected, open_device, reopen_device
from qaffine_ml.devices.simulators.emulator import Emulator
from qaffine_ml.devices.simulators.statevector import Simulator

T = TypeVar("T")


class Backend:
    """A device, and how a user wants it used. `qaffine_ml.set_backend` describes the arguments."""

    # Set only on the copy with which `measure` reads replies of other shots than were asked for.
    _returned_shots: int | None = None

    def __init__(
        self,
        target: Any,
        shots: int | None = None,
        *,
        mitigation: str | None = None,
        seed: int | None = None,
        transforms: Sequence[Transform] = (),
        budget: Budget | None = None,
        pack: bool = False,
        sampler_options: Mapping[str, Any] | None = None,
        journal: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> None:
        check_choice("mitigation", mitigation, (None, "calibrate"))
        if not isinstance(transforms, list | tuple) or not all(map(callable, transforms)):
            raise TypeError(
                f"transforms must be a list of PennyLane transforms; got {transforms!r}."
            )
        if not isinstance(budget, Budget | None):
            raise TypeError(f"budget must be a qaffine_ml.Budget; got {budget!r}.")
        if not isinstance(pack, bool):
            raise TypeError(f"pack must be True or False; got {pack!r}.")
        if not isinstance(progress, bool | None):
            raise TypeError(f"progress must be True, False or None; got {progress!r}.")
        seed = None if seed is None else check_count("seed", seed, 0)
        file = None if journal is None else Journal(journal)
        options = Options(tuple(transforms), pack, sampler_options, file, seed)
        self.device = open_device(target, options)
        self.shots = self.device.own_shots if shots is None else check_count("shots", shots)
        self.mitigation, self.budget, self.progress = mitigation, budget, progress
        self._seeds = SeedStream(seed)
        self._check(seed)
        if file is not None:
            self._check_journal(file)

    @property
    def name(self) -> str:
        return self.device.name

    @property
    def is_closed_form(self) -> bool:
        """Whether it is the emulator without shots."""
        return not self.device.runs_circuits and self.shots is None

    @property
    def exact(self) -> bool:
        """Whether outputs are read from amplitudes, and not from frequencies."""
        return self.device.exact and self.shots is None

    @property
    def may_replay(self) -> bool:
        """Whether a call may cost less than its price, since a journal has results for it."""
        journal = self.device.options.journal
        return journal is not None and journal.has_unused()

    @property
    def has_limits(self) -> bool:
        """Whether `check_fit` may refuse a layer after an earlier one has taken shots."""
        limits = self.device.limits
        limited = limits.qubits is not None or limits.least_shots > 1
        return limited and self.shots is not None and self.device.needs_shots

    def check_fit(self, experiments: Sequence[Experiment]) -> None:
        """Refuse circuits that are too wide or have too few shots. No gates are made for that."""
        for experiment in experiments:
            repeats(self.device, experiment.shots)
            self.device.check_qubits(experiment.circuit(0).qubits)

    def run(self, batch: Batch[T]) -> T:
        """Send a batch of experiments, and read the replies."""
        if not batch.items:
            return batch.read([])
        with Progress(self.device.name, self.progress) as progress:
            return send(self.device, batch, self._next_seed, self.budget, progress)

    def measure(self, make: Callable[["Backend"], Batch[T]]) -> T:
        """Run the batch `make(self)`, with error bars for the shots that really come back."""

        def at_shots(shots: int) -> Batch[T]:
            twin = copy.copy(self)
            twin._returned_shots = shots  # noqa: SLF001
            return make(twin)

        return self.run(replace(make(self), at_shots=at_shots))

    def expectations(self, experiments: Sequence[Experiment], method: str) -> list[Tensor]:
        """Run `Device.expectations`, and charge its circuits as one job."""
        batch, charges = self.device.expectations(experiments, method), Charges(self.budget)
        with charges.for_jobs([len(batch.items)]), Progress(self.name, self.progress) as progress:
            progress.total, progress.status = len(batch.items), "differentiating"
            values = batch.read([])
            charges.start_job()  # Only now, since a simulation that fails costs nothing.
        return values

    def shots_per_circuit(self, circuits: int, *, spent: int = 0) -> int | None:
        """Divide a row's shots among this many circuits, after `spent` of them have gone.

        The result is rounded to what the device really runs.
        """
        if self.shots is None or self._returned_shots is not None:
            return self._returned_shots
        if self.shots - spent < circuits:
            raise ValueError(
                f"shots is the total for a row, which here is split {circuits} ways; "
                f"got {self.shots}. Use more shots."
            )
        times, shots = repeats(self.device, (self.shots - spent) // circuits)
        return times * (shots or 0)

    def variant(self, shots: int, mitigation: str | None) -> "Backend":
        """The same device and budget, with other shots, another mitigation and seeds of its own."""
        twin = copy.copy(self)
        twin.shots, twin.mitigation = shots, mitigation
        twin._seeds = self._seeds.branch()  # noqa: SLF001
        return twin

    def saved(self) -> dict[str, Any]:
        """What a pickled model holds of its backend. The keys are a stored format.

        A device object or a transform may hold credentials, so neither is saved. `left_out` names
        what is missing. A stock state-vector simulator is saved as its name.
        """
        device, options = self.device, self.device.options
        if isinstance(device, Disconnected):
            left_out = device.left_out
        elif not device.by_name and not (isinstance(device, Simulator) and not options.transforms):
            left_out = f"its device {device.name}"
        else:
            left_out = "its transforms" if options.transforms else ""
        return {
            "name": device.name,
            "left_out": left_out,
            "shots": self.shots,
            "mitigation": self.mitigation,
            "seed": options.seed,
            "seed_state": self._seeds.state,
            "budget": self.budget,
            "pack": options.pack,
            "journal": None if options.journal is None else str(options.journal.path),
            "progress": self.progress,
        }

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Backend":
        """The backend that `saved` describes. If its device cannot be had, only a call raises."""
        journal = None if saved["journal"] is None else Journal(saved["journal"])
        options = Options(pack=saved["pack"], journal=journal, seed=saved["seed"])
        backend = cls.__new__(cls)
        backend.device = reopen_device(saved["name"], options, saved["left_out"])
        backend.shots, backend.mitigation = saved["shots"], saved["mitigation"]
        backend.budget, backend.progress = saved["budget"], saved["progress"]
        backend._seeds = SeedStream(saved["seed"], saved["seed_state"])  # noqa: SLF001
        return backend

    def __deepcopy__(self, memo: dict[int, Any]) -> "Backend":
        """A copy of a model has its own copy of a seed, and draws on the same budget."""
        twin = copy.copy(self)
        twin._seeds = copy.deepcopy(self._seeds)  # noqa: SLF001
        return twin

    def _next_seed(self) -> int | None:
        if not self.device.seedable or (self.device.own_seed and self._seeds.follows_torch):
            return None
        return self._seeds()

    def _check(self, seed: int | None) -> None:
        device = self.device
        if not device.runs_circuits and (
            self.mitigation or device.options.transforms or self.budget
        ):
            raise ValueError(
                "backend='emulator' sends no circuits, so it takes no mitigation, transforms or "
                "budget. Leave them out, or use a PennyLane device."
            )
        has_seconds = self.budget is not None and self.budget.seconds is not None
        if has_seconds and type(device).timing is Device.timing:
            raise no_times(device.name)
        if self.shots is None and device.needs_shots:
            raise ValueError(
                f"shots must be given for {device.name}, which is not known to be an exact "
                "simulator; got None. Pass shots=1000, say."
            )
        if self.mitigation is not None and self.exact:
            raise ValueError(
                f"mitigation={self.mitigation!r} has no noise to correct on {device.name} without "
                "shots or transforms. Leave it out."
            )
        if device.options.sampler_options is not None and not device.takes_sampler_options:
            raise ValueError(f"sampler_options is for IBM's backends; got it for {device.name}.")
        has_width = device.limits.qubits is not None
        if device.options.pack and not (has_width or isinstance(device, Simulator | Emulator)):
            raise ValueError(
                f"pack=True needs to know how many wires {device.name} has. Make it with "
                "qml.device(..., wires=n) and pass that object."
            )
        if seed is not None and not device.seedable:
            raise ValueError(
                f"seed={seed!r} cannot be handed to this {device.name} device. Leave it out, and "
                "seed the device itself if it is a simulator."
            )

    def _check_journal(self, journal: Journal) -> None:
        if self.exact or not self.device.runs_circuits:
            what = f"{self.name} without shots" if self.exact else "backend='emulator'"
            raise ValueError(f"journal= keeps a device's shots, and {what} has none. Leave it out.")
        if type(self.device).fingerprint is Device.fingerprint:
            raise ValueError(f"journal= cannot tell the circuits of {self.name} apart.")
        journal.check()
