"""Qiskit's local simulators, through their PennyLane plugin."""

from typing import Any

from qaffine_ml.devices.base import Options
from qaffine_ml.devices.gates.inspection import device_name
from qaffine_ml.devices.gates.plugin import Plugin
from qaffine_ml.devices.opening import provider


@provider
class Aer(Plugin):
    package = "pennylane-qiskit"
    seed_argument = "seed_simulator"
    simulated = True

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        # Such a state does not grow as 2^wires, so it can stand in for a wide device.
        self.simulated = self._option("method") != "matrix_product_state"

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source) in ("qiskit.aer", "qiskit.basicsim")

    def machine(self) -> Any:
        """Its noise model, without the ids that Aer draws anew in each process."""
        noise = self._option("noise_model")
        errors = noise.to_dict()["errors"] if noise else []
        errors = [{key: value for key, value in error.items() if key != "id"} for error in errors]
        return [super().machine(), errors]

    def _option(self, name: str) -> Any:
        options = getattr(getattr(self.given, "backend", None), "options", None)
        return getattr(options, name, None)
