"""Isometries: N×N unitaries of which only K columns matter, with about K·N gates and not N².

The construction is state preparation with K×K blocks for amplitudes: the cosine-sine splitting of
Iten et al., arXiv:1501.06911, repeated for each qubit that starts in |0⟩.

    high₀ ───────RY───●────●───●───
    high₁ ───────│────│────RY──●───
    low   ──┤B₀├─●──┤B₁├───●─┤B₂├──

Bⱼ holds a K×K unitary for each value of the j high wires before it.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from pennylane.operation import Operator
from scipy.linalg import block_diag, cossin

from qaffine_ml.synthesis.footprints import Footprint, predicted_footprint
from qaffine_ml.synthesis.multiplexers import Wires, diagonal_gates, fresh_multiplexer, multiplexer
from qaffine_ml.synthesis.orthogonal import orthogonal_sum_gates
from qaffine_ml.synthesis.shannon import Draft, finished_gates, sum_draft
from qaffine_ml.synthesis.unitaries import first_exact

_COLUMN_TOLERANCE = 1e-12


@cache
def cheapest_inputs(qubits: int, inputs: int, *, real: bool, controlled: bool) -> int:
    """The number of input qubits, at least `inputs`, whose isometry takes the fewest CNOTs.

    On a few wires, an isometry with more columns can be the cheaper one.
    """
    return min(
        range(inputs, qubits + 1),
        key=lambda count: (
            predicted_footprint(qubits, count, real=real, controlled=controlled).cnots
        ),
    )


@dataclass(frozen=True, eq=False)
class Isometry:
    """An isometry as the blocks Bⱼ and the RY angles between them. Real Bⱼ have determinant +1.

    Attributes:
        blocks: For each level j, shape (2ʲ, K, K).
        angles: For each level but the last, shape (2ʲ, K).
        controlled: Whether the gates take a control as their first wire, and act where it reads 0.
    """

    blocks: list[np.ndarray]
    angles: list[np.ndarray]
    controlled: bool

    @classmethod
    def of(cls, unitary: np.ndarray, inputs: int, *, controlled: bool) -> "Isometry":
        """The isometry that has the first 2^`inputs` columns of a larger unitary."""
        real, qubits = np.isrealobj(unitary), len(unitary).bit_length() - 1
        size = 2 ** cheapest_inputs(qubits, inputs, real=real, controlled=controlled)
        if size < len(unitary):
            with suppress(np.linalg.LinAlgError):
                found = cls(*_levels(unitary[:, :size]), controlled)
                if np.abs(found._columns(size) - unitary[:, :size]).max() < _COLUMN_TOLERANCE:
                    return found
        whole = unitary.copy()
        whole[:, -1] *= np.linalg.slogdet(whole).sign.conj()
        return cls([whole[None]], [], controlled)

    @cached_property
    def matrix(self) -> np.ndarray:
        """All columns of the unitary that the gates make, without the control."""
        count, size, _ = self.blocks[-1].shape
        return self._columns(count * size)

    def footprint(self) -> Footprint:
        """The footprint of `gates`, without making them."""
        qubits = self._inputs + len(self.angles)
        return predicted_footprint(
            qubits, self._inputs, real=self._real, controlled=self.controlled
        )

    def gates(self, wires: Wires) -> list[Operator]:
        """Rotations, CNOTs and a global phase, checked against `matrix`."""
        wires, matrix = list(wires), self.matrix
        if self.controlled:
            matrix = block_diag(matrix, np.eye(len(matrix)))
        return first_exact([lambda: self._unchecked_gates(wires)], matrix, wires)

    @property
    def _inputs(self) -> int:
        return self.blocks[0].shape[-1].bit_length() - 1

    @property
    def _real(self) -> bool:
        return np.isrealobj(self.blocks[-1])

    def _unchecked_gates(self, wires: Wires) -> list[Operator]:
        low = wires[len(wires) - self._inputs :]
        draft: Draft = []
        for level, blocks in enumerate(self.blocks):
            used = [*wires[: self.controlled + level], *low]
            is_last = level == len(self.angles)
            if self.controlled:
                blocks = np.concatenate([blocks, [np.eye(2 ** len(low))] * len(blocks)])
            if low:
                draft += (orthogonal_sum_gates if self._real else sum_draft)(list(blocks), used)
            elif is_last and not self._real:
                draft += diagonal_gates(np.angle(blocks.ravel()), used)[:-1]
            if not is_last:
                draft += self._branching(level, used, wires[self.controlled + level])
        return finished_gates(draft, wires[-2:])

    def _branching(self, level: int, controls: Wires, target: Hashable) -> list[Operator]:
        """The RY multiplexer after a level. Without a control, a target in |0⟩ saves a CNOT."""
        angles = torch.from_numpy(2 * self.angles[level].ravel())
        if self.controlled:
            return multiplexer("Y", torch.cat([angles, 0 * angles]), controls, target)
        return fresh_multiplexer(angles, controls, target)

    def _columns(self, count: int) -> np.ndarray:
        """The first `count` columns of `matrix`."""
        leaves, size, _ = self.blocks[-1].shape
        state = np.eye(leaves * size, count)
        for blocks, angles in zip(self.blocks, self.angles, strict=False):
            state = blocks[:, None, None] @ state.reshape(len(blocks), 2, -1, size, count)
            zero, one = state[:, 0], state[:, 1]
            if not self.controlled:  # The CZ that `fresh_multiplexer` brings along.
                flipped = 2 * np.arange(angles.size) >= angles.size
                one = one * np.where(flipped, -1, 1).reshape(-1, 1, size, 1)
            cos, sin = (f(angles)[:, None, :, None] for f in (np.cos, np.sin))
            state = np.stack([cos * zero - sin * one, sin * zero + cos * one], axis=1)
        return (self.blocks[-1] @ state.reshape(leaves, size, count)).reshape(-1, count)


def _levels(columns: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The blocks and the angles of an `Isometry`, found from the last level back to the first."""
    size = columns.shape[1]
    rest = columns.reshape(-1, size, size)
    blocks: list[np.ndarray] = []
    angles: list[np.ndarray] = []
    while len(rest) > 1:
        pairs, thetas, rest = map(np.array, zip(*map(_split, rest[::2], rest[1::2]), strict=True))
        blocks.insert(0, pairs.reshape(-1, size, size))
        angles.insert(0, thetas)
    if np.isrealobj(rest) and np.linalg.det(rest[0]) < 0:
        rest[0, 0] *= -1
        angles[0][0, 0] += np.pi
    blocks.insert(0, rest)
    if size == 1:  # Phases commute with the rotations, so one diagonal at the end holds them all.
        for level in range(len(angles)):
            blocks[level + 1] *= blocks[level].repeat(2, axis=0)
            blocks[level] = np.ones_like(blocks[level])
    return blocks, angles


def _split(upper: np.ndarray, lower: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(L₀, L₁), θ and R with upper = L₀·cos θ·R and lower = L₁·sin θ·R, for unitary L₀ and L₁."""
    size = len(upper)
    basis, triangle = np.linalg.qr(np.vstack([upper, lower]), mode="complete")
    sides, angles, (right, _) = cossin(basis, p=size, q=size, separate=True)
    left = np.array(sides)
    if np.isrealobj(left):
        signs = np.sign(np.linalg.det(left))
        left[:, :, 0] *= signs[:, None]
        angles[0] = np.arctan2(signs[1] * np.sin(angles[0]), signs[0] * np.cos(angles[0]))
    return left, angles, right @ triangle[:size]
