"""PennyLane's state-vector simulators with something added: a subclass, or a device transform."""

import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import Options, provider
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.gates.inspection import (
    STATE_VECTORS,
    device_name,
    has_own_execute,
    innermost,
    is_shipped,
    methods_of,
    reseeded,
)
from qaffine_ml.devices.gates.plugin import Plugin


@provider
class AlteredSimulator(Plugin):
    """A simulator with added code. That code may act on the gates, so no shortcut skips them."""

    simulated = True
    needs_shots = False

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        self._only_transformed = not has_own_execute(source, "pennylane_lightning")
        self.seedable = True
        if options.seed is not None and not self._only_transformed:
            self.warn(
                f"seed={options.seed} has no effect: only a new {self.name} takes a seed, and that "
                "would lack this one's own `execute`. Seed the device itself."
            )
        if not options.transforms:
            self.methods = methods_of(self.name)

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        named = device_name(source) in STATE_VECTORS
        return named and not isinstance(source, str) and not is_shipped(source)

    def open(self, qubits: int | None, seed: int | None) -> Any:
        """Only a new simulator takes a seed. It lacks the device's transforms, which is harmless:
        a seed is given only to run tapes that have been through them."""
        given = super().open(qubits, seed)
        if seed is None or not self._only_transformed:
            return given
        return reseeded(given, seed)

    def expectations(self, experiments: Sequence[Experiment], method: str) -> Batch[list[Tensor]]:
        if method == "adjoint" and self._replaces_execute():
            warnings.warn(
                f"The adjoint method does not call the `execute` of this {self.name} device, so "
                "the gradient misses what that does. diff_method='parameter-shift' calls it.",
                stacklevel=2,
            )
        return super().expectations(experiments, method)

    def _replaces_execute(self) -> bool:
        homes = (device.execute.__module__ for device in (self.given, innermost(self.given)))
        return not all(home.startswith(("pennylane.", "pennylane_lightning.")) for home in homes)
