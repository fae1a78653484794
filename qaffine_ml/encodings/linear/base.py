"""Encodings that are linear in their one parameter, which holds entries and not gate angles."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, Self

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._interfaces import Formula, computed, evaluated
from qaffine_ml._tensors import as_tensor, precise
from qaffine_ml.encodings.base import (
    EncodedBlock,
    Encoding,
    builtin_block,
    overrides_circuit,
    with_parameters,
)
from qaffine_ml.synthesis.multiplexers import Wires
from qaffine_ml.synthesis.operations import queued
from qaffine_ml.synthesis.tangents import Tangent


class LinearEncoding(Encoding):
    """An encoding that takes its α and its gates from its `LinearBlock`."""

    @property
    def alpha(self) -> Tensor | float:
        return builtin_block(self).alpha

    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> list[Operator]:
        ancillas = self._builtin_ancillas()
        if len(ancilla_wires) < ancillas:
            raise ValueError(
                f"The built-in gates of {type(self).__name__} take {ancillas} ancilla "
                f"wires; got {len(ancilla_wires)}."
            )
        # Single precision cannot resolve the angles of the largest entries.
        values = {name: precise(value) for name, value in self.parameters.items()}
        with qml.QueuingManager.stop_recording():
            block = builtin_block(with_parameters(self, values))
            ops = block.unflagged(ancilla_wires[:ancillas], data_wires, None)
        is_singular = any(isinstance(op, Tangent) and op.hyperparameters["refusal"] for op in ops)
        if is_singular and overrides_circuit(self):
            raise ValueError(
                f"{type(self).__name__} has gates or an alpha of its own, so it is trained through "
                "its gate angles. They have no derivative where a coefficient is zero. Start from "
                "small values that are not zero, or leave that term out."
            )
        return queued(ops)

    def adjoint(self) -> Encoding:
        """The encoding of A†, which is again of this kind."""
        return super().adjoint() if overrides_circuit(self) else self._conjugate_transpose()

    def _builtin_ancillas(self) -> int:
        """How many ancillas the built-in gates take, whatever a subclass says of `ancillas`."""
        return self._ancillas

    @abstractmethod
    def _conjugate_transpose(self) -> Encoding:
        """The adjoint, for an encoding whose circuit is the built-in one."""


class LinearBlock(EncodedBlock):
    """A block that is linear in its `entries`, so that their gradient takes no circuit.

    Attributes:
        floor: α is `least_alpha`, or this number if it is larger.
    """

    floor = 0.0

    @property
    def entries(self) -> Tensor:
        """The one parameter."""
        return next(iter(self.parameters.values()))

    @property
    def alpha(self) -> Tensor:
        return self.least_alpha().clamp(min=self.floor) if self.floor else self.least_alpha()

    @property
    def needs_flag(self) -> bool:
        return False

    @property
    def is_complex(self) -> bool:
        return self.entries.is_complex()

    @property
    def has_undefined_phase(self) -> bool:
        """Whether the gates take the phase of a zero, so that the failed branches can jump."""
        return False

    def with_parameters(self, parameters: Mapping[str, Tensor]) -> Self:
        twin = super().with_parameters(parameters)
        twin.floor = self.floor
        return twin

    def with_alpha_floor(self, floor: float) -> Self:
        twin = self.cached(("floor", floor), lambda: self.with_parameters(self.parameters))
        twin.floor = max(floor, self.floor)
        return twin

    def for_gradient(self) -> Self:
        # A larger α keeps every entry of A/α away from 1, where its arccos has no derivative.
        return self.with_alpha_floor(1.25 * float(self.alpha) or 1.0)

    def pullback(self, rows: Tensor, cotangents: Tensor) -> dict[str, Tensor]:
        """The `entry_gradient`, under the name of the parameter."""
        return {next(iter(self.parameters)): self.entry_gradient(rows, cotangents)}

    def over_alpha(self, values: Tensor) -> Tensor:
        """values / α, and zeros for a zero matrix."""
        alpha = self.alpha
        return values / alpha if alpha > 0 else torch.zeros_like(values)

    @abstractmethod
    def least_alpha(self) -> Tensor:
        """The smallest α that the circuit allows."""

    @abstractmethod
    def entry_gradient(self, rows: Tensor, cotangents: Tensor) -> Tensor:
        """The gradient of Re Σ ⟨cotangent, A·row⟩ in the entries. It does not depend on A."""

    @abstractmethod
    def unflagged(
        self, ancillas: Wires, data: Wires, control: Hashable | None
    ) -> list[Operator]: ...


def vector_length(name: str, vector: Any) -> int:
    """The length of the argument `name`, which must be a vector that is not empty."""
    shape = tuple(as_tensor(name, evaluated(vector)).shape)
    if len(shape) != 1 or not shape[0]:
        raise ValueError(f"{name} must be a vector with at least one entry; got shape {shape}.")
    return shape[0]


def conjugated(value: Any) -> Any:
    """The complex conjugate of a parameter, which keeps following any trainable tensors."""
    in_torch = isinstance(value, Formula | Tensor)
    return computed(torch.conj, value) if in_torch else qml.math.conj(value)
