"""The derivative of a dense block, which cannot pass through the angles of its synthesis."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._limits import check_amplitudes
from qaffine_ml._tensors import padded, root
from qaffine_ml.encodings.dense.factors import Factors
from qaffine_ml.synthesis.matrices import where_zero
from qaffine_ml.synthesis.multiplexers import Wires
from qaffine_ml.synthesis.tangents import guarded_tangent, smooth_tangent

# Singular values that are closer than this, to each other or to zero, count as equal.
_LEAST_GAP = 1e-5


@dataclass(frozen=True)
class Derivative:
    """The derivative of the unitary that encodes a dense A.

    Where the singular vectors have a derivative, so does the whole unitary. Elsewhere, as at
    A = I, only its corner A/α has one, and a loss that depends on the rest is refused.

    Attributes:
        corner: A/α, with its gradient.
        factors: The factors that the gates make.
        ancillas: How many ancillas the block takes, 0 or 1.
        floor_gap: Positive where α follows ‖A‖₂, negative where it is a constant above it.
    """

    corner: Tensor
    factors: Factors
    ancillas: int
    floor_gap: float

    def singularity(self) -> str:
        """Why the block as a whole has no derivative here; empty if it has one."""
        rows, columns = self.corner.shape
        values = abs(self.factors.values[:rows])
        if rows != columns:
            return "A is not square"
        if not self.ancillas:
            return "A is unitary and has no ancilla"
        if values[-1] < _LEAST_GAP or (np.diff(values) > -_LEAST_GAP).any():
            return "A has repeated or vanishing singular values"
        return "A has a norm of exactly 1" if abs(self.floor_gap) < _LEAST_GAP else ""

    def polar(self) -> Tensor:
        """U V†, with its gradient where it has one."""
        # Where it has none, a zero still ties it to A, so that checks in the backward pass run.
        change = 0 * self.corner[0, 0] if self.singularity() else self._changes()[1]
        return torch.from_numpy(self.factors.polar()) + change

    def tangent(
        self, ancillas: Wires, data: Wires, control: Hashable | None, *, shared: bool = False
    ) -> Operator:
        """The tangent gate of the block.

        With `shared`, the block is U V† where `control` reads 1, and not the identity.
        """
        wires = [*where_zero(control), *ancillas, *data]
        check_amplitudes(4 ** len(wires), f"Differentiating a block on {len(data)} data qubits")
        polar = torch.from_numpy(self.factors.polar())
        block = torch.from_numpy(self.factors.dilation()) if self.ancillas else polar
        kept = _change(self.corner, len(polar))
        if reason := self.singularity():

            def stray(cotangent: Tensor) -> Tensor:
                entries = cotangent[: len(block), : len(block)] @ block
                entries[: len(polar), : self.corner.shape[1]] = 0
                return entries

            change = _square(kept @ block[:, : len(polar)].mH, 2 ** len(wires))
            return guarded_tangent(change, stray, wires, reason)

        lost, polar_change = self._changes()
        change = torch.cat([torch.cat([kept, -lost], 1), torch.cat([lost, kept], 1)]) @ block.mH
        if control is not None:
            change = torch.block_diag(change, *[shared * polar_change @ polar.mH] * 2)
        letters = ["IZ"] * (control is not None) + ["IY"] + ["IXYZ"] * len(data)
        return smooth_tangent(change, wires, letters)

    def _changes(self) -> tuple[Tensor, Tensor]:
        """The `_change` of U √(1 − Σ²) V†, which is the failed branch, and that of U V†."""
        left, values, right = torch.linalg.svd(self.corner)
        if self.floor_gap > 0:  # Then the largest value stays at 1.
            values = torch.cat([torch.ones(1), values[1:]])
        signs = torch.from_numpy(np.sign(self.factors.values[: len(values)]))
        lost, size = left * (signs * root(1 - values**2)) @ right, len(self.factors.values)
        return _change(lost, size), _change(left * signs @ right, size)


def _change(matrix: Tensor, size: int) -> Tensor:
    """Zeros of shape (size, size), with the derivative of `matrix` in their corner."""
    return _square(matrix - matrix.detach(), size)


def _square(matrix: Tensor, size: int) -> Tensor:
    """`matrix` padded with zeros to the shape (size, size)."""
    return padded(padded(matrix, size).T, size).T
