"""From what a user gave as `backend` to the device that serves it."""

import functools
import importlib
import pkgutil
from typing import Any, TypeVar

from qaffine_ml.devices import providers, simulators
from qaffine_ml.devices.base import Device, Options
from qaffine_ml.devices.gates.plugin import Plugin
from qaffine_ml.devices.simulators.emulator import Emulator
from qaffine_ml.devices.simulators.statevector import Simulator

Kind = TypeVar("Kind", bound=type[Device])

_PROVIDERS: list[type[Device]] = []


def provider(kind: Kind) -> Kind:
    """Offer each `backend` to this device, before the general ones."""
    _PROVIDERS.append(kind)
    return kind


def open_device(source: Any, options: Options) -> Device:
    _import_providers()
    general: list[type[Device]] = [Emulator, Simulator, Plugin]
    for kind in _PROVIDERS + general:
        if kind.claims(source, options):
            return kind(source, options)
    raise TypeError(
        "backend must be a PennyLane device, its name or 'emulator'; "
        f"got {type(source).__name__}. Wrap a provider's backend with qml.device(...)."
    )


@functools.cache
def _import_providers() -> None:
    for folder in (simulators, providers):
        for module in pkgutil.iter_modules(folder.__path__):
            entry = f"{module.name}.device" if module.name == "ibm" else module.name
            importlib.import_module(f"{folder.__name__}.{entry}")
