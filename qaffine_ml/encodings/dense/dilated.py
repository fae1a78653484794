"""A dense matrix for exact simulators, without its singular value decomposition.

With α well above ‖A‖₂, the corner K = A/α is completed to a unitary by two Cholesky factors,
L L† = 1 − K K† and R R† = 1 − K†K:

    ⎡ K        L     ⎤
    ⎣ R†   −R⁻¹ K† L ⎦
"""

import copy
from collections.abc import Hashable

import numpy as np
from pennylane.operation import Operator
from scipy.linalg import blas, lapack
from torch import Tensor

from qaffine_ml._limits import check_amplitudes
from qaffine_ml._tensors import qubits_for, to_numpy
from qaffine_ml.encodings.block import Placeholder
from qaffine_ml.synthesis.matrices import matrix_op, where_zero
from qaffine_ml.synthesis.multiplexers import Wires


class Dilated(Placeholder):
    """For a matrix in double precision. α is twice the Frobenius norm,
    which keeps both factors far from singular."""

    def __init__(self, matrix: Tensor) -> None:
        rows, columns = matrix.shape
        super().__init__((rows, columns), qubits_for(max(rows, columns)), 1, matrix.is_complex())
        check_amplitudes(4**self.qubits, f"Block-encoding a matrix of shape {self.shape}")
        entries = to_numpy(matrix)
        # The norm of BLAS neither overflows nor underflows.
        length = blas.dznrm2 if self.is_complex else blas.dnrm2
        self.alpha = 2 * length(entries.ravel())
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


def _completed(kept: np.ndarray) -> np.ndarray:
    """LAPACK is called directly, since NumPy's checks take longer than a small factorisation."""
    is_real = kept.dtype == np.float64
    cholesky, solve = (lapack.dpotrf, lapack.dtrtrs) if is_real else (lapack.zpotrf, lapack.ztrtrs)
    size, adjoint = len(kept), kept.conj().T
    eye = np.eye(size)
    left, _ = cholesky(eye - kept @ adjoint, lower=True)
    right, _ = cholesky(eye - adjoint @ kept, lower=True)
    corner, _ = solve(right, adjoint @ left, lower=True)
    block = np.empty((2 * size, 2 * size), kept.dtype)
    block[:size, :size], block[:size, size:] = kept, left
    block[size:, :size], block[size:, size:] = right.conj().T, -corner
    return block
