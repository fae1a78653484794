"""A diagonal matrix: one multiplexed rotation."""

import math
from collections.abc import Hashable
from typing import Any, Literal

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import as_tensor, nonzero, padded, to_numpy
from qaffine_ml.blocks.block import block_of
from qaffine_ml.encodings.entrywise import Entrywise, EntrywiseBlock
from qaffine_ml.synthesis.matrices import damping, where_zero
from qaffine_ml.synthesis.multiplexers import Wires, multiplexer


class DiagonalEncoding(Entrywise):
    """A = diag(d), with α = max |dᵢ|, one ancilla and 2ⁿ CNOTs; twice that if d is complex.

    Args:
        diagonal: The entries d, real or complex, of any length.
    """

    def __init__(self, diagonal: Any) -> None:
        size = vector_length("diagonal", diagonal)
        super().__init__((size, size), ancillas=1, diagonal=diagonal)

    def adjoint(self) -> "DiagonalEncoding":
        return DiagonalEncoding(qml.math.conj(self.parameters["diagonal"]))


class DiagonalBlock(EntrywiseBlock):
    @property
    def gate_estimate(self) -> int:
        return 4 * 2**self.qubits

    @property
    def has_loose_phase(self) -> bool:
        return self.is_complex and bool(phaseless(self.over_alpha(self.entries)).any())

    def least_alpha(self) -> Tensor:
        return self.entries.abs().max()

    def apply(self, rows: Tensor) -> Tensor:
        return rows * self.entries

    def entry_gradient(self, rows: Tensor, cotangents: Tensor) -> Tensor:
        return (cotangents * rows.conj()).sum(0)

    def unflagged(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        return damping_gates(self._damped(), ancillas[0], data, control)

    def matrices(
        self, ancillas: Wires, data: Wires, control: Hashable | None
    ) -> list[Operator] | None:
        return damping(to_numpy(self._damped()), ancillas[0], data, where_zero(control))

    def _damped(self) -> Tensor:
        return padded(self.over_alpha(self.entries), 2**self.qubits)


block_of.register(DiagonalEncoding, DiagonalBlock)


def vector_length(name: str, vector: Any) -> int:
    shape = tuple(as_tensor(name, vector).shape)
    if len(shape) != 1 or not shape[0]:
        raise ValueError(f"{name} must be a vector with at least one entry; got shape {shape}.")
    return shape[0]


def phaseless(entries: Tensor) -> Tensor:
    """Which entries are so near zero that their phase has no usable derivative."""
    return entries.detach().abs() < 1e-6


def damping_gates(
    entries: Tensor, ancilla: Hashable, data: Wires, control: Hashable | None
) -> list[Operator]:
    """⟨0| RZ(−2 arg z) RY(2 arccos |z|) |0⟩ = z, for each entry z of modulus at most 1."""
    controls = list(data) if control is None else [control, *data]

    def rotate(axis: Literal["Y", "Z"], angles: Tensor) -> list[Operator]:
        return multiplexer(axis, padded(angles, 2 ** len(controls)), controls, ancilla)

    if entries.requires_grad:  # Step just off |z| = 1, where arccos has no derivative.
        entries = entries * (1 - 1e-13)
    if not entries.is_complex():
        return rotate("Y", 2 * torch.acos(entries.clamp(-1, 1)))

    # At z = 0 the phase has none. There it is held still, and an RX by zero turns z sideways.
    still = phaseless(entries)
    phases = nonzero(torch.where(still, entries.detach(), entries)).angle()
    turned = entries * torch.exp(-1j * phases)
    gates = rotate("Y", 2 * torch.acos(turned.real.clamp(-1, 1)))
    if entries.requires_grad and still.any():
        sideways = rotate("Y", -2 * turned.imag * still)
        gates += [qml.RZ(math.pi / 2, [ancilla]), *sideways, qml.RZ(-math.pi / 2, [ancilla])]
    return gates + rotate("Z", -2 * phases)
