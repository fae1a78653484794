"""Unitary matrices as RX, RY, RZ, CNOT and one GlobalPhase, checked before they are returned.

The methods are tried from the cheapest on: `orthogonal` for real matrices of determinant +1,
`shannon` for any matrix, and last a plain cosine-sine recursion that needs no eigenvectors.
"""

import cmath
import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.linalg import block_diag, cossin

from qaffine_ml.synthesis.multiplexers import Wires, diagonal_gates, multiplexer
from qaffine_ml.synthesis.orthogonal import (
    orthogonal_cnots,
    orthogonal_gates,
    orthogonal_sum_gates,
)
from qaffine_ml.synthesis.shannon import (
    nearest_unitary,
    shannon_cnots,
    shannon_gates,
    shannon_sum_gates,
)
from qaffine_ml.synthesis.two_qubit import PAULIS

_INPUT_TOLERANCE = 1e-4  # On the singular values: room for float32 arithmetic.
_GATE_TOLERANCE = 2e-11
# On how many vectors the gates are compared with the matrix.
_PROBES = 4

_Method = Callable[[], list[Operator]]


def unitary_gates(matrix: np.ndarray, wires: Wires) -> list[Operator]:
    """Gates equal to `matrix` to 1e-10, global phase included.

    Where the CNOTs stand depends only on the size, and on whether the matrix has a real dtype and
    determinant +1. `cnot_bound` counts them. The exception is a method that fails its check and
    gives way to a dearer one.

    Args:
        matrix: Shape (2ⁿ, 2ⁿ), unitary to float32 precision. The nearest unitary is used.
        wires: The n wires, most significant first.

    Raises:
        ValueError: If the matrix is far from unitary, or does not fit the wires.
    """
    wires = list(wires)
    unitary = _checked_unitary(matrix, len(wires))
    methods: list[_Method] = [lambda: shannon_gates(unitary, wires)]
    if is_rotation(unitary):
        methods.insert(0, lambda: orthogonal_gates(unitary, wires))
    return first_exact(methods, unitary, wires)


def controlled_gates(matrix: np.ndarray, control: Hashable, wires: Wires) -> list[Operator]:
    """matrix ⊕ I on `[control, *wires]`: the matrix acts where the control reads 0.

    On one to four wires that takes 2, 6, 35 and 163 CNOTs for a real matrix of determinant +1, and
    2, 9, 45 and 205 otherwise. Arguments, accuracy and errors are those of `unitary_gates`.
    """
    unitary = _checked_unitary(matrix, len(wires))
    identity, wires = np.eye(len(unitary)), [control, *wires]
    methods: list[_Method] = [lambda: shannon_sum_gates([unitary, identity], wires)]
    if is_rotation(unitary):
        methods.insert(0, lambda: orthogonal_sum_gates([unitary, identity], wires))
    return first_exact(methods, block_diag(unitary, identity), wires)


def cnot_bound(qubits: int, *, real: bool) -> int:
    """The CNOTs in `unitary_gates`, where `real` means a real dtype and determinant +1.

    On one to five qubits they are 0, 2, 15, 77 and 341 if real, and otherwise 0, 3, 19, 95 and 423.
    """
    if qubits < 0:
        raise ValueError(f"qubits must be at least 0, got {qubits}.")
    return orthogonal_cnots(qubits) if real else shannon_cnots(qubits)


def _checked_unitary(matrix: np.ndarray, qubits: int) -> np.ndarray:
    """The nearest unitary in double precision, real if the dtype is."""
    matrix = np.asarray(matrix)
    matrix = matrix.astype(complex if np.iscomplexobj(matrix) else float)
    shape = (2**qubits, 2**qubits)
    if matrix.shape != shape:
        raise ValueError(f"matrix must have shape {shape} on {qubits} wires, got {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError("matrix must be unitary, got entries that are not finite.")
    unitary = nearest_unitary(matrix)
    distance = np.linalg.norm(matrix - unitary, 2)
    if distance > _INPUT_TOLERANCE:
        raise ValueError(
            f"matrix must be unitary to within {_INPUT_TOLERANCE:.0e}, "
            f"got one at a distance of {distance:.1e}."
        )
    return unitary


def is_rotation(unitary: np.ndarray) -> bool:
    """Whether the cheaper, real method applies: a real dtype and determinant +1."""
    return len(unitary) > 1 and np.isrealobj(unitary) and bool(np.linalg.det(unitary) > 0)


def first_exact(methods: list[_Method], unitary: np.ndarray, wires: Wires) -> list[Operator]:
    """The gates of the first method that reproduces the matrix, and the phase that they lack."""
    if len(set(wires)) != len(wires):
        raise ValueError(f"wires must be distinct, got {wires}.")
    for method in [*methods, lambda: _cosine_sine_gates([unitary.astype(complex)], wires)]:
        with suppress(np.linalg.LinAlgError):
            gates = method()
            phase, error = _phase_and_error(gates, unitary, wires)
            if error < _GATE_TOLERANCE:
                return [*gates, qml.GlobalPhase(phase)]
    raise ArithmeticError(f"No decomposition reproduced the matrix to {_GATE_TOLERANCE:.0e}.")


def _phase_and_error(
    gates: list[Operator], matrix: np.ndarray, wires: Wires
) -> tuple[float, float]:
    """The φ that brings the gates and `GlobalPhase(φ)` closest to the matrix, and the error left.

    To be quick, both are applied to only a few vectors of random phases. An entry of the difference
    is then about the norm of a row of the error, which is at least that row's largest entry.
    """
    probes = np.exp(2j * math.pi * np.random.default_rng(0).random((len(matrix), _PROBES)))
    wanted, found = matrix @ probes, _apply(gates, probes, wires)
    phase = cmath.phase(np.vdot(wanted, found))
    return phase, float(np.abs(cmath.exp(-1j * phase) * found - wanted).max())


def _apply(gates: list[Operator], columns: np.ndarray, wires: Wires) -> np.ndarray:
    """Apply rotations and CNOTs to each column, without PennyLane's overhead for each gate."""
    position = {wire: i for i, wire in enumerate(wires)}
    rows = np.arange(len(columns))
    for gate in gates:
        if isinstance(gate, qml.CNOT):
            control, target = (len(wires) - 1 - position[wire] for wire in gate.wires)
            columns = columns[rows ^ ((rows >> control & 1) << target)]
        else:
            half = gate.data[0] / 2
            split = columns.reshape(2 ** position[gate.wires[0]], 2, -1)
            rotated = math.cos(half) * split - 1j * math.sin(half) * (
                PAULIS[gate.name.removeprefix("R")] @ split
            )
            columns = rotated.reshape(columns.shape)
    return columns


def _cosine_sine_gates(blocks: Sequence[np.ndarray], wires: Wires) -> list[Operator]:
    """The direct sum of the blocks up to a global phase, with about 1.5·4ⁿ CNOTs.

    Splitting every block leaves a Y multiplexer between two sums of blocks of half the size.
    """
    half = len(blocks[0]) // 2
    if half == 0:
        return diagonal_gates(np.angle(np.ravel(blocks)), wires)[:-1]
    splits = (cossin(block, p=half, q=half, separate=True) for block in blocks)
    left, angles, right = (np.concatenate(factors) for factors in zip(*splits, strict=True))
    target = wires[len(blocks).bit_length() - 1]
    return [
        *_cosine_sine_gates(list(right), wires),
        *multiplexer("Y", 2 * angles, [wire for wire in wires if wire != target], target),
        *_cosine_sine_gates(list(left), wires),
    ]
