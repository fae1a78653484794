"""A circular convolution: QFT, a diagonal, inverse QFT."""

import operator
from collections.abc import Hashable
from typing import Any

import torch
from pennylane.operation import Operator
from torch import Tensor
from torch.fft import fft, ifft

from qaffine_ml._interfaces import computed
from qaffine_ml._tensors import padded, qubits_for, to_numpy
from qaffine_ml.encodings.base import block_for, formulas_of
from qaffine_ml.encodings.diagonal import damping_gates, lacks_phase
from qaffine_ml.encodings.linear.base import LinearBlock, LinearEncoding, conjugated, vector_length
from qaffine_ml.synthesis.adders import fourier_gates
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.matrices import damping, where_zero
from qaffine_ml.synthesis.multiplexers import Wires


class CirculantEncoding(LinearEncoding):
    """A[i, j] = c[(i − j) mod N], with one ancilla and α the peak of the spectrum of c.

    If N is no power of two, A is the corner of a circulant of at least 2N − 1 entries. That takes
    one more data qubit and one more ancilla.

    Args:
        kernel: The first column c, real or complex, of any length.
    """

    def __init__(self, kernel: Any) -> None:
        size = vector_length("kernel", kernel)
        super().__init__((size, size), ancillas=1, kernel=kernel)

    def _conjugate_transpose(self) -> "CirculantEncoding":
        reflected = [-i % self.shape[0] for i in range(self.shape[0])]
        kernel = computed(operator.getitem, formulas_of(self)["kernel"], reflected)
        return CirculantEncoding(conjugated(kernel))


@block_for(CirculantEncoding)
class _CirculantBlock(LinearBlock):
    """The Fourier transforms cancel where the diagonal does not act, so they need no control."""

    kind = "circulant"

    @property
    def qubits(self) -> int:
        size = self.shape[0]
        return qubits_for(size) + (size.bit_count() > 1)

    @property
    def needs_flag(self) -> bool:
        return self.shape[0] < 2**self.qubits

    @property
    def gate_estimate(self) -> int:
        return 8 * 2**self.qubits

    @property
    def has_undefined_phase(self) -> bool:
        return bool(lacks_phase(self.over_alpha(self._spectrum())).any())

    def least_alpha(self) -> Tensor:
        return self._spectrum().abs().max()

    def apply(self, rows: Tensor) -> Tensor:
        if not torch.compiler.is_exporting() and not len(rows):  # The FFT refuses an empty batch.
            return rows * self.entries
        result = ifft(fft(_transformable(rows)) * fft(_transformable(self.entries)))
        return result if rows.is_complex() or self.is_complex else result.real

    def entry_gradient(self, rows: Tensor, cotangents: Tensor) -> Tensor:
        return ifft((fft(cotangents) * fft(rows).conj()).sum(0))

    def unflagged(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        fourier = fourier_gates(data)
        diagonal = damping_gates(
            self.over_alpha(self._spectrum()), ancillas[0], data[::-1], control
        )
        return fourier + diagonal + inverse(fourier)

    def matrices(
        self, ancillas: Wires, data: Wires, control: Hashable | None
    ) -> list[Operator] | None:
        fourier, spectrum = fourier_gates(data), to_numpy(self.over_alpha(self._spectrum()))
        diagonal = damping(spectrum, ancillas[0], data[::-1], where_zero(control))
        return fourier + diagonal + inverse(fourier) + self._flag(ancillas, data, control)

    def _spectrum(self) -> Tensor:
        column, size = _transformable(self.entries), 2**self.qubits
        if self.needs_flag:
            column = torch.cat([padded(column, size - len(column) + 1), column[1:]])
        return ifft(column, norm="forward")


def _transformable(tensor: Tensor) -> Tensor:
    """`tensor` in at least single precision, since torch has no FFT in half precision."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))
