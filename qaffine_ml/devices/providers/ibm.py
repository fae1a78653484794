"""IBM's chips."""

import copy
from typing import Any

import pennylane as qml

from qaffine_ml.devices.base import Options
from qaffine_ml.devices.opening import provider
from qaffine_ml.devices.plugin import Plugin, device_name


@provider
class IBM(Plugin):
    package = "pennylane-qiskit"

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source) == "qiskit.remote"

    def open(self, qubits: int | None, seed: int | None) -> Any:
        """The plugin places gates by label but reads bits by position: strings fail, and reordered
        integers scramble the outcomes. So a shallow copy, with the same tracker, gets 0, 1, …"""
        device = super().open(qubits, seed)
        if list(device.wires) != list(range(len(device.wires))):
            device = copy.copy(device)
            device._wires = qml.wires.Wires(range(len(device.wires)))  # noqa: SLF001 (no setter)
        return device
