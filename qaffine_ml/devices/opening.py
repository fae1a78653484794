"""Find the device for what a user gave as `backend`."""

import functools
import importlib
import pkgutil
from collections.abc import Sequence
from typing import Any, NoReturn

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices import providers, simulators
from qaffine_ml.devices.base import PROVIDERS, Device, Options, Seeds
from qaffine_ml.devices.gates.plugin import Plugin
from qaffine_ml.devices.simulators.emulator import Emulator
from qaffine_ml.devices.simulators.statevector import Simulator


def open_device(source: Any, options: Options) -> Device:
    """The device for a `backend`. A PennyLane device that no provider claims is a `Plugin`."""
    _import_providers()
    general: list[type[Device]] = [Emulator, Simulator, Plugin]
    for kind in PROVIDERS + general:
        if kind.claims(source, options):
            return kind.create(source, options)
    raise TypeError(
        "backend must be a PennyLane device, its name, a Qiskit BackendV2 or 'emulator'; "
        f"got {type(source).__name__}."
    )


def reopen_device(name: str, options: Options, left_out: str) -> Device:
    """The device of a model that was loaded from a file, which lacks what `left_out` names."""
    if left_out:
        reason = f"This layer was saved without {left_out}, so that a file never holds credentials."
    else:
        try:
            return open_device(name, options)
        except (ImportError, ValueError) as error:
            reason = f"This layer was saved on {name}, which cannot be opened here ({error})."
    return Disconnected(name, options, left_out, reason)


class Disconnected(Device):
    """Stands in for a device that a loaded model cannot reach. It refuses every batch."""

    methods = ("backprop", "adjoint")  # So that no diff_method is refused for another reason.

    def __init__(self, name: str, options: Options, left_out: str, reason: str) -> None:
        super().__init__(name, options)
        self.name, self.left_out, self._reason = name, left_out, reason

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return False

    def accept(self, experiments: Sequence[Experiment]) -> NoReturn:
        self._refuse()

    def submit(self, circuits: Sequence[Any], shots: int | None, seeds: Seeds) -> NoReturn:
        self._refuse()

    def expectations(self, experiments: Sequence[Experiment], method: str) -> NoReturn:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise RuntimeError(
            f"{self._reason} Call qaffine_ml.set_backend on the model to connect it again."
        )


@functools.cache
def _import_providers() -> None:
    """Import everything in the two folders of devices. Each device registers itself."""
    for folder in (simulators, providers):
        for module in pkgutil.iter_modules(folder.__path__, f"{folder.__name__}."):
            importlib.import_module(module.name)
