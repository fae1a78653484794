"""Amazon Braket."""

from typing import Any

from qaffine_ml.devices.base import Options
from qaffine_ml.devices.opening import provider
from qaffine_ml.devices.plugin import Plugin, device_name, warn_of_retries


@provider
class Braket(Plugin):
    package = "amazon-braket-pennylane-plugin"

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        self.simulated = self.name == "braket.local.qubit"
        self.needs_shots = not self.simulated
        if self.name == "braket.aws.qubit":
            warn_of_retries(self.name, getattr(self.given, "_max_retries", 0))

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source).startswith("braket.")
