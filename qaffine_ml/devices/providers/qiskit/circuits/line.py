"""The circuit of a real 4×4 step y = Ax + b on four qubits in a line, with 18 CNOTs.

A measurement loses the signs of y. So the circuit interferes y with a known vector u, the probe.

    0  branch  ───────X───────┤   ├─ merge ─  ⟨0|
    1  ancilla ─┤    ├●───────┤ Σ ├─ merge ─  ⟨0| for y + u, ⟨1| for y − u
    2  data    ─┤load├─┤ V† ├─┤   ├─┤ U ├───
    3  data    ─┤    ├─┤    ├─┤   ├─┤   ├───
       CNOTs      3   1   2     9     2, 1

Every step has the same gates, so a chip routes the circuit once and binds angles. One branch holds
x. The other waits with one vector, which the multiplexer for Σ splits into b and u. The angles of
all rows are computed together, as arrays.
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
_BRANCH, _ANCILLA, _HIGH, _LOW = range(4)

# The multiplexer's path: the CNOTs that stand before each rotation of the ancilla, and the bits
# of (branch, high, low) whose parity has flipped the ancilla by then.
_BY_BRANCH, _BY_HIGH, _ADD_LOW = (_BRANCH, _ANCILLA), (_HIGH, _ANCILLA), (_LOW, _HIGH)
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
        matrices, biases, which = problem.grid.matrices, problem.offsets, to_numpy(problem.which)
    else:
        (step,) = problem.affine_steps
        assert isinstance(step.block, DenseBlock)
        matrices, biases = step.block.entries[None], None if step.bias is None else step.bias[None]
        which = np.zeros(len(problem.x), dtype=int)
    assert experiment.probe is not None
    x, probe = _padded(problem.x), _padded(experiment.probe)
    offsets = np.zeros_like(x) if biases is None else _padded(biases[which])
    # A calibration uses few of the matrices, and only those need be factorised.
    used, which = np.unique(which, return_inverse=True)
    gates = line_step(_padded(matrices[used]), which, x, offsets, probe)
    outcomes = OUTCOMES[: problem.width] + OUTCOMES[_SIDE : _SIDE + problem.width]
    return BroadcastCircuit(_SIDE, len(x), gates), Measurement(tuple(range(_SIDE)), outcomes)


def line_step(
    matrices: np.ndarray, which: np.ndarray, x: np.ndarray, bias: np.ndarray, probe: np.ndarray
) -> list[Gate]:
    """The gates that interfere y = Ax + b with a probe u, for many rows at once.

    The probabilities of `OUTCOMES` are (y + u)ᵢ²/Λ² and then (y − u)ᵢ²/Λ², where
    Λ² = 2(λ² + ‖u‖²) and λ = ‖A‖₂‖x‖ + ‖b‖. Where Λ is zero they mean nothing.

    Args:
        matrices: Shape (tiles, 4, 4).
        which: Shape (rows,): the index of each row's matrix A.
        x: Shape (rows, 4).
        bias: Shape (rows, 4).
        probe: Shape (rows, 4).

    Raises:
        ValueError: If an array has another shape, or is not real and finite.
    """
    matrices = _checked("matrices", matrices, (len(matrices), 4, 4))
    x = _checked("x", x, (len(which), 4))
    bias = _checked("bias", bias, x.shape)
    probe = _checked("probe", probe, x.shape)

    left, values, right = _rotation_svd(matrices)
    alpha = values[which, 0]
    terms = alpha * _length(x), _length(bias)
    share = np.arctan2(np.sqrt(terms[1]), np.sqrt(terms[0]))
    scale = terms[0] + terms[1]

    # Both parts of the waiting branch, as they must leave the multiplexer.
    first = np.einsum("ri,rij->rj", _resized(bias, scale * np.sin(share)), left[which])
    second = np.einsum("ri,rij->rj", probe, left[which])
    waiting = np.einsum("ri,rij->rj", np.hypot(first, second), right[which])
    kept = values[which] / np.where(alpha > 0, alpha, 1)[:, None]
    tilts = 2 * np.concatenate([np.arccos(kept), np.arctan2(second, first)], axis=1)
    return [
        *_load(np.stack([_resized(x, scale * np.cos(share)), waiting], axis=1)),
        *_rotation_gates(_rotation_angles(right)[which]),
        *_multiplexer(tilts),
        *_rotation_gates(_rotation_angles(left)[which]),
        *_merge(share),
    ]


def _load(states: np.ndarray) -> list[Gate]:
    """Σₛ |s⟩|s⟩|states[s]⟩, normalised, by a Schmidt decomposition on the last three wires."""
    left, weights, right = np.linalg.svd(states)
    weights[:, 1] *= np.sign(np.linalg.det(left))
    basis = right[:, [0, 2, 1, 3]].swapaxes(1, 2)
    basis[:, :, 3] *= np.sign(np.linalg.det(basis))[:, None]
    return [
        _ry(2 * np.arctan2(weights[:, 1], weights[:, 0]), _ANCILLA),
        _cnot(_ANCILLA, _HIGH),
        _ry(2 * np.arctan2(left[:, 1, 0], left[:, 0, 0]), _ANCILLA),
        _cnot(_ANCILLA, _BRANCH),
        *_rotation_gates(_rotation_angles(basis)),
    ]


def _multiplexer(tilts: np.ndarray) -> list[Gate]:
    """Take the ancilla from a copy of the branch to RY(tilts[branch, high, low])|0⟩.

    The path leaves some entries flipped, and X·RY(π − θ)|0⟩ is RY(θ)|0⟩.
    """
    rotations = np.where(_SIGNS[:, -1] < 0, math.pi - tilts, tilts)
    rotations[:, 4:] -= math.pi
    gates = []
    for (cnots, _), angles in zip(_PATH, (rotations @ _SIGNS).T / 8, strict=True):
        gates += [*(_cnot(*wires) for wires in cnots), _ry(angles, _ANCILLA)]
    return gates


def _merge(share: np.ndarray) -> list[Gate]:
    """Bring Ax + b and u to where the branch reads 0, and let them interfere."""
    return [
        _ry(-share, _BRANCH),
        _cnot(_ANCILLA, _BRANCH),
        _ry(-share, _BRANCH),
        _ry(np.full_like(share, -math.pi / 2), _ANCILLA),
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
    return angles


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
    return np.pad(to_numpy(tensor), [(0, 0), *((0, _SIDE - size) for size in tensor.shape[1:])])


def _checked(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(array)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be real and finite for a step on a line of qubits.")
    return array.astype(float)
