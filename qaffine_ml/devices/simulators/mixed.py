"""PennyLane's density-matrix simulator."""

from typing import Any

from qaffine_ml.devices.base import Options, provider
from qaffine_ml.devices.gates.inspection import device_name
from qaffine_ml.devices.gates.plugin import Plugin


@provider
class Mixed(Plugin):
    """`default.mixed`, whose state has four entries for each qubit, and not two."""

    seed_argument = "seed"
    simulated = True
    amplitudes_a_qubit = 4
    needs_shots = False

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source) == "default.mixed"

    def machine(self) -> Any:
        return [super().machine(), getattr(self.given, "readout_err", None)]
