"""Encodings whose one parameter is the entries of A, and not gate angles."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Self

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml.blocks.block import Block, block_of
from qaffine_ml.encodings.base import Encoding
from qaffine_ml.synthesis.block import queued
from qaffine_ml.synthesis.multiplexers import Wires


class Entrywise(Encoding):
    """The public face of an `EntrywiseBlock`, which does the work."""

    @property
    def alpha(self) -> Tensor | float:
        return block_of(self).alpha

    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            ops = block_of(self).unflagged(ancilla_wires, data_wires, None)
        return queued(ops)


class EntrywiseBlock(Block, ABC):
    """A is linear in the entries, so their gradient is a product of input and cotangent."""

    linear = True
    # The least α. Without one, α is `least_alpha`.
    floor = 0.0

    @property
    def entries(self) -> Tensor:
        (entries,) = self.parameters.values()
        return entries

    @property
    def alpha(self) -> Tensor:
        return self.least_alpha().clamp(min=self.floor) if self.floor else self.least_alpha()

    @property
    def spills(self) -> bool:
        return False

    @property
    def is_complex(self) -> bool:
        return self.entries.is_complex()

    def with_parameters(self, parameters: Mapping[str, Tensor]) -> Self:
        twin = super().with_parameters(parameters)
        twin.floor = self.floor
        return twin

    def loosened(self, alpha: float) -> Self:
        twin = self.cached(("loosened", alpha), lambda: self.with_parameters(self.parameters))
        twin.floor = max(alpha, self.floor)
        return twin

    def pullback(self, rows: Tensor, cotangents: Tensor) -> dict[str, Tensor]:
        (name,) = self.parameters
        return {name: self.entry_gradient(rows, cotangents)}

    def over_alpha(self, values: Tensor) -> Tensor:
        """values / α, and zeros for a zero matrix."""
        alpha = self.alpha
        return values / alpha if alpha > 0 else torch.zeros_like(values)

    @abstractmethod
    def least_alpha(self) -> Tensor:
        """The smallest α that its circuit allows."""

    @abstractmethod
    def entry_gradient(self, rows: Tensor, cotangents: Tensor) -> Tensor:
        """That of Re Σ ⟨cotangent, A·row⟩. It does not involve A."""

    @abstractmethod
    def unflagged(
        self, ancillas: Wires, data: Wires, control: Hashable | None
    ) -> list[Operator]: ...
