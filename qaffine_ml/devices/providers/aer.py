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

    def machine(self) -> Any:
        """Its noise model, without the ids that Aer draws anew in each process."""
        options = getattr(getattr(self.given, "backend", None), "options", None)
        noise = getattr(options, "noise_model", None)
        errors = noise.to_dict()["errors"] if noise else []
        return [{key: value for key, value in error.items() if key != "id"} for error in errors]
