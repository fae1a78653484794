"""The factors of a matrix whose short side fits on fewer qubits than its long side.

Only the first K singular vectors of the long side meet a singular value, where K is the short side
rounded up to a power of two. So that side's factor is an isometry, and the other factor acts on the
last log₂ K wires alone.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pennylane.operation import Operator

from qaffine_ml.encodings.dense.factors import Factors, Sides
from qaffine_ml.synthesis.block import Unitary
from qaffine_ml.synthesis.isometries import Isometry
from qaffine_ml.synthesis.multiplexers import Wires


@dataclass(frozen=True)
class Thin:
    """The tall matrix long · diag(values) · short, or if `wide` its adjoint."""

    long: Isometry
    values: np.ndarray
    short: np.ndarray
    wide: bool

    @classmethod
    def of(cls, factors: Factors, qubits: int, *, wide: bool, controlled: bool) -> "Thin":
        """From square factors, for a short side on so many qubits."""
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
        """A short side of one entry has no gate."""
        low = data[len(data) - (len(self.short) - 1).bit_length() :]
        long = Unitary.where_zero(control, self.long, data)
        matrix = self.short.conj().T if self.wide else self.short
        short: list[Operator] = [Unitary.where_zero(control, matrix, low)] if low else []
        return Sides([long.adjoint()], short) if self.wide else Sides(short, [long])
