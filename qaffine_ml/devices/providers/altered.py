"""PennyLane's state-vector simulators with something added: a subclass, or a device transform."""

from typing import Any

from qaffine_ml.devices.base import Options
from qaffine_ml.devices.opening import provider
from qaffine_ml.devices.plugin import Plugin, device_name
from qaffine_ml.devices.tapes import STATE_VECTORS, is_shipped


@provider
class AlteredSimulator(Plugin):
    """What was added may do anything to the gates, so it gets them as any plugin does."""

    simulated = True
    needs_shots = False

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        if not options.transforms:
            self.methods = ("backprop", "adjoint") if self.name == "default.qubit" else ("adjoint",)

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        named = device_name(source) in STATE_VECTORS
        return named and not isinstance(source, str) and not is_shipped(source)
