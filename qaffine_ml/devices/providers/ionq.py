"""IonQ."""

import copy
from collections.abc import Sequence
from typing import Any

from qaffine_ml.devices.base import Options
from qaffine_ml.devices.opening import provider
from qaffine_ml.devices.plugin import Plugin, device_name, warn_of_retries


@provider
class IonQ(Plugin):
    package = "pennylane-ionq"

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        warn_of_retries(self.name, getattr(self.given, "max_retries", None))

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source).startswith("ionq.")

    def open(self, qubits: int | None, seed: int | None) -> Any:
        """By default the plugin posts a job again when the connection drops, even if it arrived."""
        device = super().open(qubits, seed)
        if getattr(device, "max_retries", 0) is None:
            device = copy.copy(device)
            device.target_device.max_retries = 0
        return device

    def execute(self, device: Any, tapes: Sequence[Any]) -> Sequence[Any]:
        try:
            return super().execute(device, tapes)
        except StopIteration:  # On an empty reply. It would end a caller's loop in silence.
            return ()
