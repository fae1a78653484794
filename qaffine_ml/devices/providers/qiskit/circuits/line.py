"""The circuit of a real 4×4 step y = Ax + b on four qubits in a line, with 18 CNOTs.

A measurement loses the signs of y. So the circuit interferes y with a known vector u, the probe.

    0  branch ───────X───────┤   ├─ merge ─  only the shots that read 0 are kept
    1  sign   ─┤    ├●───────┤ Σ ├─ merge ─  0 for y + u, and 1 for y − u
    2  data   ─┤load├─┤ V† ├─┤   ├─┤ U ├───
    3  data   ─┤    ├─┤    ├─┤   ├─┤   ├───
       CNOTs     3   1   2     9     2, 1

Every step has the same gates, so a chip routes the circuit once and binds angles. Where wire 0 is
0, the data wires hold x. Where it is 1, they hold one vector that stands for both b and u. The
multiplexer for Σ splits that vector into the two. The angles of all rows are computed together, as
arrays.
"""

import math
from functools import cache

import numpy as np
from scipy.linalg import hadamard
from torch import Tensor

from qaffine_ml._tensors import to_numpy
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import Tiles
from qaffine_ml.devices.providers.qiskit.chips.routing import Pattern
from qaffine_ml.devices.providers.qiskit.circuits.broadcast import (
    BroadcastCircuit,
    Gate,
    Measurement,
)
from qaffine_ml.encodings.dense.block import DenseBlock

OUTCOMES = tuple(range(8))
"""The basis states that hold (y + u)ᵢ and then (y − u)ᵢ, with wire 0 most significant."""

_SIDE = 4
_BRANCH, _SIGN, _HIGH, _LOW = range(4)

# The multiplexer's path: the CNOTs that stand before each rotation of the sign wire, and the bits
# of (branch, high, low) whose parity has flipped that wire by then.
_BY_BRANCH, _BY_HIGH, _ADD_LOW = (_BRANCH, _SIGN), (_HIGH, _SIGN), (_LOW, _HIGH)
_PATH = (
    ((), 0b000),
    ((_BY_BRANCH,), 0b100),
    ((_BY_HIGH,), 0b110),
    ((_BY_BRANCH,), 0b010),
    ((_ADD_LOW, _BY_HIGH), 0b001),
    ((_BY_BRANCH,), 0b101),
    ((_ADD_LOW, _BY_HIGH), 0b111),
    ((_BY_BRANCH,), 0b011),
)
_SIGNS = hadamard(8)[:, [parity for _, parity in _PATH]]


def fits_line(experiment: Experiment) -> bool:
    """Whether an experiment is one real dense step with a probe, of a size that suits the line."""
    problem = experiment.problem
    is_plain = experiment.schedules is None and not experiment.variants and not experiment.basis
    if not is_plain or experiment.probe is None or not is_dense_step(problem) or problem.is_complex:
        return False
    block = problem.affine_steps[0].block
    if isinstance(problem, Tiles):
        return 2 < max(block.shape) <= _SIDE
    return all(2 < side <= _SIDE for side in block.shape) and block.ancillas == 1


def is_dense_step(problem: Problem) -> bool:
    """Whether a problem is just Ax + b, with A as U Σ V† at α = ‖A‖₂ and a vector for b."""
    if len(problem.steps) != 1 or problem.gated:
        return False
    (step,) = problem.affine_steps
    is_plain = problem.embedding is None and problem.weighting == "optimal" and step.source is None
    return is_plain and isinstance(step.block, DenseBlock) and not step.block.floor


@cache
def line_pattern() -> Pattern:
    """The CNOTs of the line circuit."""
    zeros = np.zeros((1, _SIDE))
    gates = line_step(np.eye(_SIDE)[None], np.array([0]), zeros, zeros, zeros)
    return BroadcastCircuit(_SIDE, 1, gates).pattern


def line_circuit(experiment: Experiment) -> tuple[BroadcastCircuit, Measurement]:
    """The gates of all rows of an experiment that `fits_line`, and what to measure."""
    problem = experiment.problem
    if isinstance(problem, Tiles):
        matrices, biases, tile_index = (
            problem.tile_set.matrices,
            problem.tile_biases,
            to_numpy(problem.tile_index),
        )
    else:
        (step,) = problem.affine_steps
        assert isinstance(step.block, DenseBlock)
        matrices, biases = step.block.entries[None], None if step.bias is None else step.bias[None]
        tile_index = np.zeros(len(problem.x), dtype=int)
    assert experiment.probe is not None
    x, probe = _padded(problem.x), _padded(experiment.probe)
    offsets = np.zeros_like(x) if biases is None else _padded(biases[tile_index])
    # A calibration uses few of the matrices, and only those need be factorised.
    used, tile_index = np.unique(tile_index, return_inverse=True)
    gates = line_step(_padded(matrices[used]), tile_index, x, offsets, probe)
    outcomes = OUTCOMES[: problem.width] + OUTCOMES[_SIDE : _SIDE + problem.width]
    return BroadcastCircuit(_SIDE, len(x), gates), Measurement(tuple(range(_SIDE)), outcomes)


def line_step(
    matrices: np.ndarray, tile_index: np.ndarray, x: np.ndarray, bias: np.ndarray, probe: np.ndarray
) -> list[Gate]:
    """The gates that interfere y = Ax + b with a probe u, for many rows at once.

    The probabilities of `OUTCOMES` are (y + u)ᵢ²/Λ² and then (y − u)ᵢ²/Λ², where
    Λ² = 2(λ² + ‖u‖²) and λ = ‖A‖₂‖x‖ + ‖b‖. Where Λ is zero they mean nothing.

    Args:
        matrices: Shape (tiles, 4, 4).
        tile_index: Shape (rows,): the index of each row's matrix A.
        x: Shape (rows, 4).
        bias: Shape (rows, 4).
        probe: Shape (rows, 4).
    """
    left, values, right = _rotation_svd(matrices)
    alpha = values[tile_index, 0]
    terms = alpha * _length(x), _length(bias)
    branch_angle = np.arctan2(np.sqrt(terms[1]), np.sqrt(terms[0]))
    scale = terms[0] + terms[1]

    # The vectors b and u as they must leave the multiplexer, and the one vector that enters it.
    loaded_bias = _resized(bias, scale * np.sin(branch_angle))
    bias_part = np.einsum("ri,rij->rj", loaded_bias, left[tile_index])
    probe_part = np.einsum("ri,rij->rj", probe, left[tile_index])
    both_parts = np.einsum("ri,rij->rj", np.hypot(bias_part, probe_part), right[tile_index])
    relative_values = values[tile_index] / np.where(alpha > 0, alpha, 1)[:, None]
    half_angles = [np.arccos(relative_values), np.arctan2(probe_part, bias_part)]
    ry_angles = 2 * np.concatenate(half_angles, axis=1)
    return [
        *_load(np.stack([_resized(x, scale * np.cos(branch_angle)), both_parts], axis=1)),
        *_rotation_gates(_rotation_angles(right)[tile_index]),
        *_multiplexer(ry_angles),
        *_rotation_gates(_rotation_angles(left)[tile_index]),
        *_merge(branch_angle),
    ]


def _load(states: np.ndarray) -> list[Gate]:
    """Σₛ |s⟩|s⟩|states[s]⟩, normalised, by a Schmidt decomposition on the last three wires."""
    left, weights, right = np.linalg.svd(states)
    weights[:, 1] *= np.sign(np.linalg.det(left))
    basis = right[:, [0, 2, 1, 3]].swapaxes(1, 2)
    basis[:, :, 3] *= np.sign(np.linalg.det(basis))[:, None]
    return [
        _ry(2 * np.arctan2(weights[:, 1], weights[:, 0]), _SIGN),
        _cnot(_SIGN, _HIGH),
        _ry(2 * np.arctan2(left[:, 1, 0], left[:, 0, 0]), _SIGN),
        _cnot(_SIGN, _BRANCH),
        *_rotation_gates(_rotation_angles(basis)),
    ]


def _multiplexer(ry_angles: np.ndarray) -> list[Gate]:
    """Take the sign wire from a copy of the branch to RY(ry_angles[branch, high, low])|0⟩.

    The path leaves some entries flipped, and X·RY(π − θ)|0⟩ is RY(θ)|0⟩.
    """
    rotations = np.where(_SIGNS[:, -1] < 0, math.pi - ry_angles, ry_angles)
    rotations[:, 4:] -= math.pi
    gates = []
    for (cnots, _), angles in zip(_PATH, (rotations @ _SIGNS).T / 8, strict=True):
        gates += [*(_cnot(*wires) for wires in cnots), _ry(angles, _SIGN)]
    return gates


def _merge(branch_angle: np.ndarray) -> list[Gate]:
    """Bring Ax + b and u to where the branch reads 0, and let them interfere."""
    return [
        _ry(-branch_angle, _BRANCH),
        _cnot(_SIGN, _BRANCH),
        _ry(-branch_angle, _BRANCH),
        _ry(np.full_like(branch_angle, -math.pi / 2), _SIGN),
    ]


def _rotation_gates(angles: np.ndarray) -> list[Gate]:
    """The gates of a matrix in SO(4) on the data wires, from its `_rotation_angles`."""
    first, second, third = (
        [_ry(high, _HIGH), _ry(low, _LOW)] for high, low in angles.transpose(1, 2, 0)
    )
    return [*first, _cnot(_HIGH, _LOW), *second, _cnot(_HIGH, _LOW), *third]


def _rotation_angles(rotations: np.ndarray) -> np.ndarray:
    """Three layers of two RY angles for each matrix in SO(4), shape (matrices, 3, 2).

    Such a matrix is a product of two commuting unit quaternions, one generated by YI and ZY, the
    other by IY and YX. Between two CNOTs IY is ZY and YI is YX, so the angles are Euler angles.
    """
    quarter, eye = np.array([[0, -1], [1, 0]]), np.eye(2)
    high_units = _quaternion_units(np.kron(quarter, eye), np.kron(np.diag([1, -1]), quarter))
    low_units = _quaternion_units(np.kron(eye, quarter), np.kron(quarter, eye[::-1]))
    products = (high_units[:, None] @ low_units).reshape(16, 16)
    outer = (rotations.reshape(-1, 16) @ products.T).reshape(-1, 4, 4)
    # Each row of the outer product is a multiple of the second factor. The longest is accurate.
    low = outer[np.arange(len(outer)), _length(outer).argmax(axis=1)]
    high = np.einsum("rij,rj->ri", outer, low)
    angles = np.stack([_euler_angles(high), _euler_angles(low)], axis=2)
    angles[:, 1] = angles[:, 1, ::-1]
    _check_angles(angles, rotations)
    return angles


def _check_angles(angles: np.ndarray, rotations: np.ndarray) -> None:
    """Raise unless the `_rotation_gates` of these angles make these matrices, up to a sign."""
    cos, sin = np.cos(angles / 2), np.sin(angles / 2)
    ry = np.stack([cos, -sin, sin, cos], axis=-1).reshape(-1, 3, 2, 2, 2)
    layers = (ry[:, :, 0, :, None, :, None] * ry[:, :, 1, None, :, None, :]).reshape(-1, 3, 4, 4)
    cnot = [0, 1, 3, 2]  # A CNOT exchanges the last two rows.
    made = layers[:, 2] @ (layers[:, 1] @ layers[:, 0][:, cnot])[:, cnot]
    signs = np.sign(np.einsum("rij,rij->r", made, rotations))[:, None, None]
    if not np.allclose(signs * made, rotations, rtol=0, atol=1e-9):
        raise RuntimeError(
            "The gates of a 4×4 tile do not make its matrix. Nothing was sent. This is a fault of "
            "qaffine_ml: please report it."
        )


def _quaternion_units(j: np.ndarray, k: np.ndarray) -> np.ndarray:
    return np.stack([np.eye(4), j, k, j @ k])


def _euler_angles(quaternions: np.ndarray) -> np.ndarray:
    """(γ, β, α) for each positive multiple of exp(αj/2)·exp(βk/2)·exp(γj/2)."""
    one, j, k, jk = quaternions.T
    total, difference = np.arctan2(j, one), np.arctan2(jk, k)
    middle = 2 * np.arctan2(np.hypot(k, jk), np.hypot(one, j))
    return np.stack([total - difference, middle, total + difference], axis=1)


def _rotation_svd(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, Σ and V† with both determinants +1: the last singular value takes the signs."""
    left, values, right = np.linalg.svd(matrices)
    left_signs, right_signs = np.sign(np.linalg.det(left)), np.sign(np.linalg.det(right))
    left[:, :, 3] *= left_signs[:, None]
    right[:, 3] *= right_signs[:, None]
    values[:, 3] *= left_signs * right_signs
    return left, values, right


def _length(vectors: np.ndarray) -> np.ndarray:
    """Norms along the last axis that neither overflow nor underflow."""
    return np.hypot.reduce(vectors, axis=-1)


def _resized(vectors: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Each vector at a new length. Zeros stay zeros."""
    old = _length(vectors)
    return vectors / np.where(old > 0, old, 1)[:, None] * lengths[:, None]


def _ry(angles: np.ndarray, wire: int) -> Gate:
    return Gate("RY", (wire,), angles)


def _cnot(control: int, target: int) -> Gate:
    return Gate("CNOT", (control, target), None)


def _padded(tensor: Tensor) -> np.ndarray:
    """A tensor filled with zeros, up to four entries along each axis but the first."""
    widths = [(0, 0), *((0, _SIDE - size) for size in tensor.shape[1:])]
    return np.pad(to_numpy(tensor).astype(float), widths)
