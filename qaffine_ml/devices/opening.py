"""From what a user gave as `backend` to the device that serves it."""

import functools
import importlib
import pkgutil
from typing import Any, TypeVar

from qaffine_ml.devices import providers
from qaffine_ml.devices.base import Device, Options
from qaffine_ml.devices.emulator import Emulator
from qaffine_ml.devices.plugin import Plugin
from qaffine_ml.devices.simulator import Simulator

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
    for module in pkgutil.iter_modules(providers.__path__):
        importlib.import_module(f"{providers.__name__}.{module.name}")
