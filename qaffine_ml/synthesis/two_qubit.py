"""One- and two-qubit unitaries, up to a global phase.

PennyLane's two-qubit decomposition is off by up to 4e-3 near the identity. Here no step divides by
a gap between eigenvalues, and no value is rounded to a special case.

Everything rests on the magic basis M, in which SO(4) is SU(2)⊗SU(2) and XX, YY and ZZ are
diagonal (Vatan and Williams, arXiv:quant-ph/0308006).
"""

import cmath
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.optimize import brentq

from qaffine_ml.synthesis.multiplexers import Wires

PAULIS: dict[str, np.ndarray] = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
_MAGIC = np.array([[1, 0, -1j, 0], [0, 1j, 0, 1], [0, 1j, 0, -1], [1, 0, 1j, 0]]) / math.sqrt(2)
# The diagonals of M†·XX·M, M†·YY·M and M†·ZZ·M.
_XX, _YY, _ZZ = np.array([[1, 1, -1, -1], [-1, 1, 1, -1], [1, -1, 1, -1]])
_NEGLIGIBLE = 1e-13

# A 2×2 unitary for each of two wires.
LocalFactors = tuple[np.ndarray, np.ndarray]


class _Cartan(NamedTuple):
    """The Cartan (KAK) decomposition of a two-qubit unitary.

    The unitary is (after₀ ⊗ after₁) · exp(i(xx·XX + yy·YY + zz·ZZ)) · (before₀ ⊗ before₁).
    """

    before: LocalFactors
    xx: float
    yy: float
    zz: float
    after: LocalFactors


def one_qubit_gates(matrix: np.ndarray, wire: Hashable) -> list[Operator]:
    """Any one-qubit unitary, as RZ(γ)·RY(β)·RZ(α).

    The angles come from its bottom row, which is (e^{i(γ−α)/2}·sin β/2, e^{i(γ+α)/2}·cos β/2).
    """
    (a, b), (c, d) = matrix.tolist()
    root = cmath.sqrt(a * d - b * c)
    difference, total = cmath.phase(c / root), cmath.phase(d / root)
    return [
        qml.RZ(total - difference, [wire]),
        qml.RY(2 * math.atan2(abs(c), abs(d)), [wire]),
        qml.RZ(total + difference, [wire]),
    ]


def two_qubit_gates(matrix: np.ndarray, wires: Wires) -> list[Operator]:
    """Any two-qubit unitary, with three CNOTs."""
    return _three_cnots(_cartan(_in_magic_basis(matrix)), wires)


def gates_up_to_diagonal(matrix: np.ndarray, wires: Wires) -> tuple[list[Operator], np.ndarray]:
    """Gates with two CNOTs, and the diagonal d for which matrix = diag(d)·gates.

    For some ψ, exp(iψ·ZZ)·matrix has no YY term (Shende, Bullock and Markov,
    arXiv:quant-ph/0406176). Should a term remain, it gets its third CNOT.
    """
    magic = _in_magic_basis(matrix)
    zz_angle = _zz_angle(magic)
    cartan = _cartan(np.exp(1j * zz_angle * _ZZ)[:, None] * magic)
    circuit = _two_cnots if abs(cartan.yy) < _NEGLIGIBLE else _three_cnots
    return circuit(cartan, wires), np.exp(-1j * zz_angle * np.array([1, -1, -1, 1]))


def magic_factors(rotation: np.ndarray) -> LocalFactors:
    """The unitaries a and b with a ⊗ b = M·rotation·M†, for a rotation in SO(4)."""
    # blocks[i, j] is a[i, j]·b, and the larger block of a row gives b accurately.
    blocks = (_MAGIC @ rotation @ _MAGIC.conj().T).reshape(2, 2, 2, 2).swapaxes(1, 2)
    largest = max(blocks[0], key=lambda block: np.vdot(block, block).real)
    b = largest * math.sqrt(2) / np.linalg.norm(largest)
    return (blocks * b.conj()).sum(axis=(2, 3)) / 2, b


def magic_conjugate(gates: list[Operator], wires: Wires) -> list[Operator]:
    """The gates of M†·gates·M, for the magic basis M. That takes two more CNOTs."""

    def rotations(angle: float) -> list[Operator]:
        return [qml.RZ(angle, wires[1:]), qml.RZ(angle, wires[:1]), qml.RY(angle, wires[:1])]

    cnot = qml.CNOT(wires)
    return [*rotations(math.pi / 2), cnot, *gates, cnot, *reversed(rotations(-math.pi / 2))]


def local_gates(factors: LocalFactors, wires: Wires) -> list[Operator]:
    """The gates of factors[0] ⊗ factors[1]."""
    return [*one_qubit_gates(factors[0], wires[0]), *one_qubit_gates(factors[1], wires[1])]


def _two_cnots(cartan: _Cartan, wires: Wires) -> list[Operator]:
    """The gates of a decomposition with no YY term. Between CNOTs, XI is XX and IZ is ZZ."""
    return [
        *local_gates(cartan.before, wires),
        qml.CNOT(wires),
        qml.RX(-2 * cartan.xx, wires[:1]),
        qml.RZ(-2 * cartan.zz, wires[1:]),
        qml.CNOT(wires),
        *local_gates(cartan.after, wires),
    ]


def _three_cnots(cartan: _Cartan, wires: Wires) -> list[Operator]:
    """The gates of any decomposition.

    Between two CNOTs, YY is −CZ·XI·CZ. One CZ joins a CNOT: CZ·CNOT is (S⊗S)·CNOT·(I⊗S†).
    """
    first, second = cartan.before
    return [
        *local_gates((first, np.diag([1, -1j]) @ second), wires),
        qml.CNOT(wires),
        qml.RZ(math.pi / 2, wires[:1]),
        qml.RX(2 * cartan.yy, wires[:1]),
        qml.RZ(math.pi / 2, wires[1:]),
        qml.RY(math.pi / 2, wires[1:]),
        qml.CNOT(wires),
        qml.RX(-2 * cartan.xx, wires[:1]),
        qml.RY(-math.pi / 2, wires[1:]),
        qml.RZ(-2 * cartan.zz, wires[1:]),
        qml.CNOT(wires),
        *local_gates(cartan.after, wires),
    ]


def _in_magic_basis(matrix: np.ndarray) -> np.ndarray:
    """M†·matrix·M, scaled to determinant 1."""
    return _MAGIC.conj().T @ matrix @ _MAGIC / complex(np.linalg.det(matrix)) ** 0.25


def _cartan(magic: np.ndarray) -> _Cartan:
    """Split U = L·exp(iΛ)·Rᵀ with L and R in SO(4), from UᵀU = R·exp(2iΛ)·Rᵀ.

    The eigenvalues are ordered to make the YY term the smallest of the three.
    """
    square = magic.T @ magic
    right = _real_eigenvectors(square)
    values = np.diag(right.T @ square @ right)
    order = min(
        ([0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 3, 1]),
        key=lambda order: abs(values[order[1]] * values[order[2]] - 1),
    )
    right, values = right[:, order], values[order]
    right[:, 0] *= np.sign(np.linalg.det(right))
    first, second, gap = np.angle([values[0], values[1], values[1] * values[2]]) / 2
    phases = np.array([first, second, gap - second, -gap - first])
    left = (magic @ right * np.exp(-1j * phases)).real
    xx, yy, zz = (float(signs @ phases) / 4 for signs in (_XX, _YY, _ZZ))
    return _Cartan(magic_factors(right.T), xx, yy, zz, magic_factors(left))


def _real_eigenvectors(symmetric: np.ndarray) -> np.ndarray:
    """Real orthonormal eigenvectors of a symmetric unitary S: those of Re(e^{−iφ}·S).

    Taking the real part merges the eigenvalues e^{ia} and e^{ib} if φ = (a + b)/2 mod π. So φ is
    put in the widest gap between the six midpoints, where no distance shrinks more than fourfold.
    """
    phases = np.angle(np.linalg.eigvals(symmetric))
    midpoints = np.sort((phases[[0, 0, 0, 1, 1, 2]] + phases[[1, 2, 3, 2, 3, 3]]) / 2 % math.pi)
    gaps = np.diff(midpoints, append=midpoints[0] + math.pi)
    direction = (midpoints + gaps / 2)[gaps.argmax()]
    return np.linalg.eigh((cmath.exp(-1j * direction) * symmetric).real).eigenvectors


def _zz_angle(magic: np.ndarray) -> float:
    """The ψ for which V = exp(iψ·ZZ)·U needs two CNOTs: a root of Im tr(V·Vᵀ).

    The closed form for ψ cancels to noise near the identity. As a product of sines the trace keeps
    its sign until one factor, the term to be dropped, is down to rounding error.
    """
    square = magic @ magic.T

    def imaginary_trace(zz_angle: float) -> float:
        a, b, c, _ = np.angle(np.linalg.eigvals(np.exp(2j * zz_angle * _ZZ)[:, None] * square))
        return 4 * math.sin((a + b) / 2) * math.sin((b + c) / 2) * math.sin((a + c) / 2)

    # Adding π/2 negates the trace, so equal signs at both ends mean that it is zero already.
    if imaginary_trace(0) * imaginary_trace(math.pi / 2) >= 0:
        return 0.0
    return brentq(imaginary_trace, 0, math.pi / 2, xtol=1e-15, maxiter=200, disp=False)
