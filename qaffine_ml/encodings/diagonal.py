"""A diagonal matrix: one multiplexed rotation."""

import math
from collections.abc import Hashable
from typing import Any, Literal

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, padded, to_numpy
from qaffine_ml.encodings.base import block_for, formulas_of
from qaffine_ml.encodings.linear.base import LinearBlock, LinearEncoding, conjugated, vector_length
from qaffine_ml.synthesis.matrices import damping, where_zero
from qaffine_ml.synthesis.multiplexers import Wires, multiplexer


class DiagonalEncoding(LinearEncoding):
    """A = diag(d), with α = max |dᵢ|, one ancilla and 2ⁿ CNOTs; twice that if d is complex.

    Args:
        diagonal: The entries d, real or complex, of any length.
    """

    def __init__(self, diagonal: Any) -> None:
        size = vector_length("diagonal", diagonal)
        super().__init__((size, size), ancillas=1, diagonal=diagonal)

    def _conjugate_transpose(self) -> "DiagonalEncoding":
        return DiagonalEncoding(conjugated(formulas_of(self)["diagonal"]))


@block_for(DiagonalEncoding)
class DiagonalBlock(LinearBlock):
    """Each entry d rotates the ancilla so that the amplitude d/α stays where it reads 0."""

    kind = "diagonal"

    @property
    def gate_estimate(self) -> int:
        return 4 * 2**self.qubits

    @property
    def has_undefined_phase(self) -> bool:
        return self.is_complex and bool(lacks_phase(self.over_alpha(self.entries)).any())

    def least_alpha(self) -> Tensor:
        return self.entries.abs().max()

    def apply(self, rows: Tensor) -> Tensor:
        return rows * self.entries

    def entry_gradient(self, rows: Tensor, cotangents: Tensor) -> Tensor:
        return (cotangents * rows.conj()).sum(0)

    def unflagged(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        return damping_gates(self._scaled_entries(), ancillas[0], data, control)

    def matrices(
        self, ancillas: Wires, data: Wires, control: Hashable | None
    ) -> list[Operator] | None:
        return damping(to_numpy(self._scaled_entries()), ancillas[0], data, where_zero(control))

    def _scaled_entries(self) -> Tensor:
        return padded(self.over_alpha(self.entries), 2**self.qubits)


def lacks_phase(entries: Tensor) -> Tensor:
    """Which entries are so near zero that their phase has no usable derivative."""
    return entries.detach().abs() < 1e-6


def damping_gates(
    entries: Tensor, ancilla: Hashable, data: Wires, control: Hashable | None
) -> list[Operator]:
    """A block encoding of diag(entries), whose moduli are at most 1.

    It rests on ⟨0| RZ(−2 arg z) RY(2 arccos |z|) |0⟩ = z, for each entry z.
    """
    controls = list(data) if control is None else [control, *data]

    def rotate(axis: Literal["Y", "Z"], angles: Tensor) -> list[Operator]:
        return multiplexer(axis, padded(angles, 2 ** len(controls)), controls, ancilla)

    if entries.requires_grad:  # Step just off |z| = 1, where arccos has no derivative.
        entries = entries * (1 - 1e-13)
    if not entries.is_complex():
        return rotate("Y", 2 * torch.acos(entries.clamp(-1, 1)))

    # At z = 0 the phase has no derivative, so it is held constant. The derivative across that
    # phase is carried by an RX by zero, which is an RY between two RZ gates.
    held = lacks_phase(entries)
    phases = nonzero(torch.where(held, entries.detach(), entries)).angle()
    aligned = entries * torch.exp(-1j * phases)
    gates = rotate("Y", 2 * torch.acos(aligned.real.clamp(-1, 1)))
    if entries.requires_grad and held.any():
        across = rotate("Y", -2 * aligned.imag * held)
        gates += [qml.RZ(math.pi / 2, [ancilla]), *across, qml.RZ(-math.pi / 2, [ancilla])]
    return gates + rotate("Z", -2 * phases)
