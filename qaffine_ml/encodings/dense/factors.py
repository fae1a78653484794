"""The singular value decomposition in the form that the circuit needs."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml.synthesis.matrices import complement, dilation
from qaffine_ml.synthesis.multiplexers import Wires


class Factors(NamedTuple):
    """A/α = left · diag(values) · right, where `left` is U and `right` is V†."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray

    def padded(self, size: int) -> "Factors":
        """Square factors of one size, with zeros as the new singular values."""
        if len(self.values) == size:
            return self
        left, right = (scipy.linalg.block_diag(m, np.eye(size - len(m))) for m in self[::2])
        return Factors(left, np.pad(self.values, (0, size - len(self.values))), right)

    def rotations(self) -> "Factors":
        """Real factors of determinant 1, which take fewer CNOTs: the last value takes the signs."""
        if np.iscomplexobj(self.left):
            return self
        signs = np.ones((2, len(self.values)))
        signs[:, -1] = np.linalg.slogdet([self.left, self.right]).sign
        return Factors(
            self.left * signs[0], self.values * signs.prod(0), signs[1][:, None] * self.right
        )

    def angles(self) -> np.ndarray:
        """The RY angles that keep each singular value where the ancilla reads 0."""
        return 2 * np.arccos(self.values)

    def polar(self) -> np.ndarray:
        """U V†."""
        return _product(self.left, self.right)

    def dilation(self) -> np.ndarray:
        """The matrix of V†, the multiplexed RY and U, on the ancilla and the data."""
        return dilation(*self._parts())

    def unitaries(self) -> tuple[np.ndarray, np.ndarray]:
        """U (Σ ± i√(1 − Σ²)) V†: two unitaries whose mean is A/α."""
        kept, lost = self._parts()
        lost = 1j * lost
        return kept + lost, kept - lost

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """What a block encoding keeps, A/α, and what it loses."""
        kept = _product(self.left * self.values, self.right)
        return kept, _product(self.left * complement(self.values), self.right)


class Sides(NamedTuple):
    """V† and U as operations. Without an ancilla, `before` holds their product."""

    before: list[Operator]
    after: list[Operator]


class Factored(Protocol):
    """A block whose gates are V†, a multiplexed RY and U, which a pass may take apart."""

    # α is ‖A‖₂, or this if it is larger.
    floor: float

    @property
    def entries(self) -> Tensor:
        """A."""

    @property
    def short_qubits(self) -> int:
        """How many of the last data wires tell the singular values apart."""

    def gate_factors(self) -> Factors:
        """The factors that the gates make if U and V† take no control."""

    def sides(self, data: Wires, control: Hashable | None) -> Sides:
        """What stands around the multiplexer."""

    def polar(self) -> tuple[Tensor, str]:
        """U V† with its gradient, and why it has none, if so."""

    def shared_tangent(self, ancillas: Wires, data: Wires, control: Hashable) -> Operator:
        """The derivative of the block if U and V† take no control."""


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """NumPy is quicker on small matrices. On large ones, its threads would fight torch's."""
    if len(first) <= 32:
        return first @ second
    return (torch.from_numpy(first) @ torch.from_numpy(second)).numpy()
