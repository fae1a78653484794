"""Qiskit's local simulators, through their PennyLane plugin."""

from typing import Any

from qaffine_ml.devices.base import Options
from qaffine_ml.devices.opening import provider
from qaffine_ml.devices.plugin import Plugin, device_name


@provider
class Aer(Plugin):
    package = "pennylane-qiskit"
    seed_argument = "seed_simulator"
    simulated = True

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source) in ("qiskit.aer", "qiskit.basicsim")
