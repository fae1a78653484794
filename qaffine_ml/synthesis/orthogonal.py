"""Gates for real matrices of determinant +1, up to a global phase.

Every factor of the recursion is again such a matrix, so it ends in SO(4), which the magic basis
makes cheap.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.linalg import block_diag, cossin, schur

from qaffine_ml.synthesis.multiplexers import Wires, multiplexer
from qaffine_ml.synthesis.shannon import shannon_sum_gates
from qaffine_ml.synthesis.two_qubit import local_gates, magic_conjugate, magic_factors


def orthogonal_gates(matrix: np.ndarray, wires: Wires) -> list[Operator]:
    """The gates of a matrix in SO(2ⁿ), with `orthogonal_cnots(n)` CNOTs.

    From three qubits on it is (L₀ ⊕ L₁)·(a Y multiplexer)·(R₀ ⊕ R₁). Between RY(±π/2) the
    multiplexer's last CNOT is a CZ, or I ⊕ Z, and joins L₁.
    """
    if len(wires) == 1:
        return [qml.RY(2 * _angle(matrix), wires)]
    if len(wires) == 2:
        return magic_conjugate(local_gates(magic_factors(matrix), wires), wires)
    (left_low, left_high), angles, right = _cosine_sine(matrix)
    z = np.repeat([1, -1], len(angles) // 2)
    return [
        *orthogonal_sum_gates(right, wires),
        qml.RY(math.pi / 2, wires[:1]),
        *multiplexer("Y", 2 * angles, wires[1:], wires[0], closed=False),
        qml.RY(-math.pi / 2, wires[:1]),
        *orthogonal_sum_gates([left_low, left_high * z], wires),
    ]


def orthogonal_sum_gates(blocks: Sequence[np.ndarray], wires: Wires) -> list[Operator]:
    """The direct sum of 2ᶜ matrices in SO(2ⁿ): the first c wires choose among them.

    A pair takes 2 CNOTs for SO(2) and 6 for SO(4). Larger sums are V·(D ⊕ Dᵀ)·W, where D is a Y
    multiplexer on the last wire. A CNOT on each side transposes D, and D's last CNOT joins V.
    """
    if len(blocks) == 1:
        return orthogonal_gates(blocks[0], wires)
    if len(blocks[0]) == 2:
        return multiplexer("Y", [2 * _angle(block) for block in blocks], wires[:-1], wires[-1])
    top, rest, half = wires[0], wires[1:], len(blocks) // 2
    if len(rest) == 2:
        firsts, seconds = zip(*map(magic_factors, blocks), strict=True)
        first = shannon_sum_gates(firsts, [top, rest[0]])
        second = shannon_sum_gates(seconds, [top, rest[1]])
        return magic_conjugate([*first, *second], rest)
    after, angles, before = zip(
        *map(_demultiplex_rotations, blocks[:half], blocks[half:]), strict=True
    )
    columns = np.arange(2 ** len(rest))
    flipped = np.hstack(after)[:, columns ^ (columns >= len(columns) // 2)]
    return [
        *orthogonal_sum_gates(before, rest),
        qml.CNOT([top, rest[-1]]),
        *multiplexer("Y", 2 * np.concatenate(angles), rest[:-1], rest[-1], closed=False),
        qml.CNOT([top, rest[-1]]),
        *orthogonal_sum_gates(np.hsplit(flipped, half), rest),
    ]


def orthogonal_cnots(qubits: int) -> int:
    """The CNOTs of `orthogonal_gates`: 0, 2, 15, 77, 341, 1429, … from one qubit on."""
    if qubits <= 3:
        return (0, 0, 2, 15)[qubits]
    return 4 * orthogonal_cnots(qubits - 1) + 2**qubits + 1


class _CosineSine(NamedTuple):
    """The matrix (L₀ ⊕ L₁)·[[cos θ, −sin θ], [sin θ, cos θ]]·(R₀ ⊕ R₁)."""

    left: Sequence[np.ndarray]
    angles: np.ndarray
    right: Sequence[np.ndarray]


def _cosine_sine(matrix: np.ndarray) -> _CosineSine:
    """The cosine-sine decomposition of a rotation, with every L and R of determinant +1.

    Determinants of −1 come in pairs, and the two signs of a pair move into θ₀.
    """
    half = len(matrix) // 2
    left, angles, right = cossin(matrix, p=half, q=half, separate=True)
    left_signs, right_signs = np.sign(np.linalg.det(left)), np.sign(np.linalg.det(right))
    for i in range(2):
        left[i][:, 0] *= left_signs[i]
        right[i][0] *= right_signs[i]
    cos, sin = left_signs * right_signs[0] * [math.cos(angles[0]), math.sin(angles[0])]
    angles[0] = math.atan2(sin, cos)
    return _CosineSine(left, angles, right)


def _demultiplex_rotations(
    low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """V, θ and W with low = V·D·W and high = V·Dᵀ·W, where D rotates plane i by θᵢ.

    V brings low·highᵀ to its real Schur form D².
    """
    product = low @ high.T
    after = _invariant_planes(product)
    square = after.T @ product @ after
    angles = np.array([_angle(square[i : i + 2, i : i + 2]) / 2 for i in range(0, len(low), 2)])
    planes = [[[c, -s], [s, c]] for c, s in zip(np.cos(angles), np.sin(angles), strict=True)]
    return after, angles, block_diag(*planes) @ after.T @ high


def _invariant_planes(rotation: np.ndarray) -> np.ndarray:
    """A basis of determinant +1 in which a rotation has only 2×2 blocks.

    The Schur form leaves the eigenvalues ±1 single. Each occurs an even number of times, so
    sorting pairs them.
    """
    form, basis = schur(rotation, output="real")
    starts = np.flatnonzero(np.diag(form, -1))
    paired = np.column_stack([starts, starts + 1]).ravel()
    single = np.setdiff1d(np.arange(len(form)), paired)
    basis = basis[:, [*paired, *sorted(single, key=lambda i: form[i, i])]]
    basis[:, 0] *= np.sign(np.linalg.det(basis))
    return basis


def _angle(rotation: np.ndarray) -> float:
    """The angle θ of the rotation [[cos θ, −sin θ], [sin θ, cos θ]]."""
    return math.atan2(rotation[1, 0], rotation[0, 0])
