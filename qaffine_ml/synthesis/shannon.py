"""Gates for complex unitaries up to a global phase, by the block-ZXZ Shannon decomposition.

The recursion is that of Krol and Al-Ars, arXiv:2403.13692. Demultiplexing, and the diagonal that
each two-qubit block hands to the next, are from Shende, Bullock and Markov, arXiv:quant-ph/0406176.
"""

import math
from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.linalg import schur

from qaffine_ml.synthesis.multiplexers import Wires, multiplexer
from qaffine_ml.synthesis.two_qubit import gates_up_to_diagonal, one_qubit_gates, two_qubit_gates

# A list of gates, and of 4×4 matrices on the last two wires that are yet to become gates.
Draft = list[Operator | np.ndarray]


def shannon_gates(matrix: np.ndarray, wires: Wires) -> list[Operator]:
    """The gates of any unitary, with `shannon_cnots(len(wires))` CNOTs."""
    return finished_gates(_draft(matrix, wires), wires[-2:])


def shannon_sum_gates(blocks: Sequence[np.ndarray], wires: Wires) -> list[Operator]:
    """The direct sum of 2ᶜ unitaries: the first c wires choose among them."""
    return finished_gates(sum_draft(blocks, wires), wires[-2:])


def shannon_cnots(qubits: int) -> int:
    """The CNOTs of `shannon_gates`: 0, 3, 19, 95, 423, … from one qubit on."""
    return (22 * 4**qubits - 72 * 2**qubits + 80) // 48 if qubits > 1 else 0


def nearest_unitary(matrix: np.ndarray) -> np.ndarray:
    """The unitary factor of the polar decomposition. It is real if the matrix is."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _draft(matrix: np.ndarray, wires: Wires) -> Draft:
    """Split a unitary into four on `wires[1:]`, around three Z multiplexers on `wires[0]`.

    Each outer multiplexer leaves out its inner CNOT. Once moved past the RY, that CNOT is a CZ,
    or I ⊕ Z, and joins the middle factor.
    """
    if len(wires) < 2:
        return one_qubit_gates(matrix, wires[0]) if wires else []
    if len(wires) == 2:
        return [matrix]
    top, rest = wires[0], wires[1:]
    a_low, a_high, b, c = _block_zxz(matrix)
    after_a, angles_a, before_a = _demultiplex(a_low, a_high)
    after_c, angles_c, before_c = _demultiplex(np.eye(len(c)), c)
    z = np.repeat([1, -1], len(b) // 2)
    return [
        *_draft(before_c, rest),
        *multiplexer("Z", angles_c, rest, top, closed=False),
        qml.RY(-math.pi / 2, [top]),
        *sum_draft([before_a @ after_c, np.outer(z, z) * (before_a @ b @ after_c)], wires),
        qml.RY(math.pi / 2, [top]),
        *reversed(multiplexer("Z", angles_a, rest, top, closed=False)),
        *_draft(after_a, rest),
    ]


def sum_draft(blocks: Sequence[np.ndarray], wires: Wires) -> Draft:
    """Split a direct sum into two of half the size on `wires[1:]`, around a Z multiplexer."""
    if len(blocks) == 1:
        return _draft(blocks[0], wires)
    top, rest, half = wires[0], wires[1:], len(blocks) // 2
    after, angles, before = zip(*map(_demultiplex, blocks[:half], blocks[half:]), strict=True)
    middle = multiplexer("Z", np.concatenate(angles), rest, top)
    return [*sum_draft(before, rest), *middle, *sum_draft(after, rest)]


def finished_gates(draft: Draft, wires: Wires) -> list[Operator]:
    """Turn the 4×4 matrices into gates: two CNOTs each, and three for the last.

    Between them the two wires serve only as controls, so a diagonal passes from each to the next.
    """
    last = max((i for i, item in enumerate(draft) if isinstance(item, np.ndarray)), default=None)
    gates, diagonal = [], np.ones(4)
    for i, item in enumerate(draft):
        if not isinstance(item, np.ndarray):
            gates.append(item)
        elif i == last:
            gates += two_qubit_gates(item * diagonal, wires)
        else:
            block, diagonal = gates_up_to_diagonal(item * diagonal, wires)
            gates += block
    return gates


def _block_zxz(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A₀, A₁, B and C with matrix = (A₀ ⊕ A₁)·RY(π/2)·(I ⊕ B)·RY(−π/2)·(I ⊕ C).

    The top blocks are X = A₀(I + B)/2 and Y = A₀(I − B)C/2, whose polar factors give C.
    """
    half = len(matrix) // 2
    x, y = matrix[:half, :half], matrix[:half, half:]
    c = -1j * nearest_unitary(x).conj().T @ nearest_unitary(y)
    a_low, a_high = np.split(matrix[:, :half] + matrix[:, half:] @ c.conj().T, 2)
    return a_low, a_high, 2 * a_low.conj().T @ x - np.eye(half), c


def _demultiplex(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """V, θ and W with low = V·exp(−iθ/2)·W and high = V·exp(iθ/2)·W.

    V diagonalises high·low†. Schur vectors stay orthonormal where eigenvalues repeat.
    """
    triangle, after = schur(high @ low.conj().T, output="complex")
    angles = np.angle(np.diag(triangle))
    return after, angles, nearest_unitary(np.exp(0.5j * angles)[:, None] * (after.conj().T @ low))
