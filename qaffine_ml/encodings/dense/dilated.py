"""A dense matrix for exact simulators, without its singular value decomposition.

With α well above ‖A‖₂, the corner K = A/α is completed to a unitary by two Cholesky factors,
L L† = 1 − K K† and R R† = 1 − K†K:

    ⎡ K        L     ⎤
    ⎣ R†   −R⁻¹ K† L ⎦
"""

import copy
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._limits import check_amplitudes
from qaffine_ml._tensors import qubits_for, to_numpy
from qaffine_ml.blocks.block import Placeholder
from qaffine_ml.synthesis.matrices import matrix_op, where_zero
from qaffine_ml.synthesis.multiplexers import Wires


class Dilated(Placeholder):
    """For a matrix in double precision.

    α is twice √(‖A‖₁‖A‖∞), a bound on ‖A‖₂, which keeps both factors far from singular.
    """

    def __init__(self, matrix: Tensor) -> None:
        rows, columns = matrix.shape
        super().__init__((rows, columns), qubits_for(max(rows, columns)), 1, matrix.is_complex())
        check_amplitudes(4**self.qubits, f"Block-encoding a matrix of shape {self.shape}")
        entries = to_numpy(matrix)
        sizes = abs(entries)
        self.alpha = 2 * math.sqrt(sizes.sum(0).max()) * math.sqrt(sizes.sum(1).max())
        kept = np.zeros((2**self.qubits, 2**self.qubits), entries.dtype)
        kept[:rows, :columns] = entries / (self.alpha or 1.0)
        self._unitary = _completed(kept)

    def adjoint(self) -> "Dilated":
        """The inverse of the unitary has A†/α in its corner, so it needs no factors of its own."""
        twin = copy.copy(self)
        twin.shape, twin._unitary = self.shape[::-1], self._unitary.conj().T  # noqa: SLF001
        return twin

    def matrices(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        # It runs on few rows, so making the operation takes longer than applying it.
        return [matrix_op(self._unitary, [*ancillas, *data], where_zero(control), small=6)]


def _completed(matrix: np.ndarray) -> np.ndarray:
    """NumPy is quicker on small matrices. On large ones, its threads would fight torch's."""
    size = len(matrix)
    arrays: Any = np if size <= 32 else torch
    kept, eye = (arrays.asarray(array, device="cpu") for array in (matrix, np.eye(size)))
    adjoint = kept.conj().T
    left = arrays.linalg.cholesky(eye - kept @ adjoint)
    right = arrays.linalg.cholesky(eye - adjoint @ kept)
    block = np.empty((2 * size, 2 * size), matrix.dtype)
    block[:size, :size], block[:size, size:] = matrix, left
    block[size:, :size] = np.asarray(right).conj().T
    block[size:, size:] = -arrays.linalg.solve(right, adjoint @ left)
    return block
