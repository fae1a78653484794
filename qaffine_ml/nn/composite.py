"""What a sequence and a gated layer share: they make one circuit from layers that they hold."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import AnyStep
from qaffine_ml.nn.module import QuantumModule, check_method_fits, settings_of
from qaffine_ml.nn.settings import Settings, Snapshot


class Composite(QuantumModule):
    """A module whose layers lend their parameters to its circuit, and are never called.

    A user may replace one of those layers at any time. The new one is checked as the first were.
    """

    _checked_parts: Sequence[nn.Module] = ()

    @abstractmethod
    def _parts(self) -> dict[str, Any]:
        """The layers by the names that messages give them."""

    @abstractmethod
    def _ends(self) -> tuple[QuantumModule, QuantumModule]:
        """The layer that takes the input, and the one that gives the output."""

    @abstractmethod
    def _check_parts(self) -> None:
        """Refuse layers that cannot share this module's circuit."""

    def _refresh(self) -> None:
        modules = list(self.modules())[1:]
        if modules == self._checked_parts:
            return
        self._check_parts()
        parts = self._parts()
        new = {name: part for name, part in parts.items() if part not in self._checked_parts}
        _warn_of_unused_options(new, type(self).__name__, self._settings)
        first, last = self._ends()
        self.in_features, self.out_features = first.in_features, last.out_features
        # A new layer may have the old one's values, so the snapshots would not notice it.
        self._settings = replace(
            self._settings,
            embedding=settings_of(first).embedding,
            snapshot=Snapshot(),
            unit_snapshot=Snapshot(),
        )
        self._checked_parts = modules

    def _problems(self, x: Tensor, steps: tuple[AnyStep, ...]) -> list[Problem]:
        if self._settings.diff_method != "best":  # A new layer may rule out any other method.
            check_method_fits(steps, self._settings)
        return super()._problems(x, steps)


def check_lends_its_output(name: str, layer: QuantumModule, owner: str) -> None:
    """Refuse a layer with a read-out, inside a circuit that does not measure it."""
    readout = settings_of(layer).readout
    if not readout.signed:
        raise ValueError(
            f"{name} has readout={readout.name!r}, but nothing is measured inside one circuit. "
            f"Give the readout to {owner}."
        )


def _warn_of_unused_options(layers: Mapping[str, Any], owner: str, settings: Settings) -> None:
    backend = settings.backend
    for name, layer in layers.items():
        own = settings_of(layer)
        target = (own.backend.name, own.backend.shots)
        if target not in (("lightning.qubit", None), (backend.name, backend.shots)):
            warnings.warn(
                f"{name} has backend={target[0]!r} and shots={target[1]}, which count only "
                f"when it is called alone. Give them to {owner}.",
                stacklevel=4,
            )
        if own.tile is not None:
            warnings.warn(
                f"{name} has tile={own.tile.shape}, which counts only when it is called alone. "
                f"{owner} runs it whole, in one circuit.",
                stacklevel=4,
            )
