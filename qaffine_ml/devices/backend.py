"""A device with the user's shots, seed and budget: what `set_backend` gives to each layer."""

import copy
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import pennylane as qml
from torch import Tensor

from qaffine_ml._checks import check_choice, check_count
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import Options
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.budget import Bill, Budget, charge
from qaffine_ml.devices.dispatch import send
from qaffine_ml.devices.opening import open_device
from qaffine_ml.devices.seeds import SeedStream
from qaffine_ml.devices.tapes import Transform

T = TypeVar("T")

_LOCK = threading.RLock()


@contextmanager
def off_the_record() -> Iterator[None]:
    """One thread at a time, outside any QNode: devices and PennyLane's queue are shared state."""
    with _LOCK, qml.QueuingManager.stop_recording():
        yield


class Backend:
    """See `qaffine_ml.set_backend` for the arguments."""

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
        self.device = open_device(target, Options(tuple(transforms), pack, sampler_options))
        self.shots = self.device.own_shots if shots is None else check_count("shots", shots)
        self.mitigation, self.budget = mitigation, budget
        self._seeds = SeedStream(None if seed is None else check_count("seed", seed, 0))
        self._check(seed)

    @property
    def name(self) -> str:
        return self.device.name

    @property
    def exact(self) -> bool:
        """Whether outputs are read from amplitudes, and not from frequencies."""
        return self.device.exact and self.shots is None

    @property
    def follows_torch(self) -> bool:
        """Whether torch's random state decides the shots, so that restoring it repeats them."""
        return self.device.seedable and not self.device.own_seed and self._seeds.follows_torch

    def run(self, batch: Batch[T]) -> T:
        """Send a batch of experiments, and read the replies."""
        if not batch.items:
            return batch.read([])
        return batch.read(send(self.device, batch.items, self._next_seed, self.budget))

    def expectations(self, experiments: Sequence[Experiment], method: str) -> list[Tensor]:
        """Run `Device.expectations`."""
        batch = self.device.expectations(experiments, method)
        if self.budget is not None:
            charge(self.budget, Bill(len(batch.items)))
        return batch.read([])

    def share(self, circuits: int, *, spent: int = 0) -> int | None:
        """The shots for each circuit when a row takes this many, after `spent` have gone."""
        if self.shots is None:
            return None
        if self.shots - spent < circuits:
            raise ValueError(
                f"shots is the total for a row, which here is split {circuits} ways; "
                f"got {self.shots}. Use more shots."
            )
        return (self.shots - spent) // circuits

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
        if seed is not None and not device.seedable:
            raise ValueError(
                f"seed={seed!r} cannot be handed to this {device.name} device. Leave it out, and "
                "seed the device itself if it is a simulator."
            )
