"""The singular value decomposition in the form that the circuit needs."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from pennylane.operation import Operator

from qaffine_ml.synthesis.isometries import Isometry
from qaffine_ml.synthesis.matrices import complement, dilation
from qaffine_ml.synthesis.multiplexers import Wires
from qaffine_ml.synthesis.operations import Unitary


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
        """The same product, with real factors made to have determinant 1, which saves CNOTs.

        The last singular value takes their signs, and so may become negative.
        """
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
        """U V†, the unitary factor of the polar decomposition."""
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
        """U Σ V† and U √(1 − Σ²) V†: the corners where the ancilla ends in 0 and in 1."""
        kept = _product(self.left * self.values, self.right)
        return kept, _product(self.left * complement(self.values), self.right)


class Sides(NamedTuple):
    """The operations for V† and for U. Without an ancilla, `before` holds their product."""

    before: list[Operator]
    after: list[Operator]


@dataclass(frozen=True)
class Thin:
    """The factors of a matrix whose short side fits on fewer qubits than its long side.

    Let K be the short side, rounded up to a power of two. Only the first K singular vectors of the
    long side meet a singular value. So that side's factor is an isometry, and the other factor acts
    on the last log₂ K wires alone.

    A tall matrix is long · diag(values) · short, and a `wide` one is the adjoint of that.
    """

    long: Isometry
    values: np.ndarray
    short: np.ndarray
    wide: bool

    @classmethod
    def of(cls, factors: Factors, qubits: int, *, wide: bool, controlled: bool) -> "Thin":
        """The thin form of square factors, for a matrix whose short side takes `qubits`."""
        left, values, right = factors
        long, short = (right.conj().T, left.conj().T) if wide else (left, right)
        size = 2**qubits
        long, short = long.copy(), short[:size, :size].copy()
        # With determinant 1, a real factor takes fewer CNOTs, and a factor of size 1 no gate.
        sign = np.linalg.slogdet(short).sign
        short[-1] /= sign
        long[:, size - 1] *= sign
        return cls(Isometry.of(long, qubits, controlled=controlled), values[:size], short, wide)

    @cached_property
    def factors(self) -> Factors:
        """The square factors that the gates make, on all data wires.

        A tall block's input leaves the other wires at 0, so its multiplexer ignores them and the
        values repeat. A wide block must flag whatever V† leaves there.
        """
        long = self.long.matrix
        copies = len(long) // len(self.short)
        short = np.kron(np.eye(copies), self.short)
        if not self.wide:
            return Factors(long, np.tile(self.values, copies), short)
        values = np.pad(self.values, (0, len(long) - len(self.values)))
        return Factors(short.conj().T, values, long.conj().T)

    def sides(self, data: Wires, control: Hashable | None) -> Sides:
        """The operations for V† and U. A short side of one entry needs none."""
        low = data[len(data) - (len(self.short) - 1).bit_length() :]
        long = Unitary.where_zero(control, self.long, data)
        matrix = self.short.conj().T if self.wide else self.short
        short: list[Operator] = [Unitary.where_zero(control, matrix, low)] if low else []
        return Sides([long.adjoint()], short) if self.wide else Sides(short, [long])


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """first @ second. NumPy is quicker if they are small, and otherwise slows torch's threads."""
    if len(first) <= 32:
        return first @ second
    return (torch.from_numpy(first) @ torch.from_numpy(second)).numpy()
