"""Operations that hold a matrix, which a simulator applies faster than it runs the gates."""

import functools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from qaffine_ml.synthesis.logic import bits
from qaffine_ml.synthesis.multiplexers import Wires

Controls = Mapping[Hashable, int]


class _ExactUnitary(qml.QubitUnitary):
    """A unitary that is hashed by all its entries, since lightning.gpu caches matrices by hash.

    PennyLane hashes the printed matrix: eight digits, and of a large one only the corners.
    """

    @property
    def name(self) -> str:
        return "QubitUnitary"

    @property
    def hash(self) -> int:
        return hash((self.wires, np.asarray(self.data[0]).tobytes()))

    def adjoint(self) -> "_ExactUnitary":
        return _ExactUnitary(np.ascontiguousarray(self.data[0].conj().T), self.wires)


def where_zero(control: Hashable | None) -> dict[Hashable, int]:
    """The controls of an operation that acts where `control` reads 0, or everywhere."""
    return {} if control is None else {control: 0}


def matrix_op(matrix: np.ndarray, wires: Wires, controls: Controls, small: int = 4) -> Operator:
    """An operation that applies `matrix` to `wires` where each control reads its value.

    On up to `small` wires in all, the controls become part of the matrix.
    """
    if controls and len(controls) + len(wires) > small:  # lightning.gpu does not cache these.
        matrix = np.ascontiguousarray(matrix, dtype=complex)
        values = list(controls.values())
        return qml.ControlledQubitUnitary(matrix, [*controls, *wires], control_values=values)
    # Spelled out, a small controlled matrix is quicker to make and no slower to run.
    full = np.eye(2 ** len(controls) * len(matrix), dtype=complex)
    start = len(matrix) * sum(bit << i for i, bit in enumerate(reversed([*controls.values()])))
    full[start : start + len(matrix), start : start + len(matrix)] = matrix
    return _ExactUnitary(full, [*controls, *wires])


def multiplexed(
    matrices: Sequence[np.ndarray] | np.ndarray, select: Wires, wires: Wires, controls: Controls
) -> list[Operator]:
    """`matrices[i]` on `wires` where `select` reads i; the identity where there is none."""
    patterns = (dict(zip(select, bits(i, len(select)), strict=True)) for i in range(len(matrices)))
    return [matrix_op(m, wires, {**controls, **p}) for m, p in zip(matrices, patterns, strict=True)]


def mean_of_two(
    unitaries: tuple[np.ndarray, np.ndarray],
    ancilla: Hashable,
    wires: Wires,
    control: Hashable | None,
) -> list[Operator]:
    """A block encoding of the mean of two unitaries, where `control` reads 0."""
    mix = _hadamard(ancilla, control)
    return [mix, *multiplexed(unitaries, [ancilla], wires, where_zero(control)), mix]


@functools.lru_cache(maxsize=64)
def _hadamard(wire: Hashable, control: Hashable | None) -> Operator:
    gate = qml.Hadamard(wire)
    return gate if control is None else qml.ctrl(gate, [control], control_values=[0])


def dilation(kept: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The unitary dilation [[kept, −lost], [lost, kept]], over any leading axes."""
    size = kept.shape[-1]
    block = np.empty((*kept.shape[:-2], 2 * size, 2 * size), kept.dtype)
    block[..., :size, :size] = block[..., size:, size:] = kept
    block[..., size:, :size], block[..., :size, size:] = lost, -lost
    return block


def complement(entries: np.ndarray) -> np.ndarray:
    """√(1 − |z|²): the amplitude that a block encoding loses where it keeps z."""
    return np.sqrt(np.maximum(1 - abs(entries) ** 2, 0))


def damping(
    entries: np.ndarray, ancilla: Hashable, data: Wires, controls: Controls
) -> list[Operator]:
    """A block encoding of diag(entries), in slices of a few wires to keep the matrices small."""
    low = min(len(data), 4)
    slices, eye = entries.reshape(-1, 2**low, 1), np.eye(2**low)
    matrices = dilation(slices * eye, complement(slices) * eye)
    matrices[:, 2**low :, 2**low :] = slices.conj() * eye
    return multiplexed(matrices, data[:-low], [ancilla, *data[-low:]], controls)


def reflection(vector: np.ndarray) -> np.ndarray:
    """A symmetric orthogonal matrix whose first row is a unit `vector` of non-negative entries.

    Even its tiniest entries keep their relative precision, which gates cannot do.
    """
    normal = vector + np.eye(1, len(vector))[0]
    matrix = np.outer(normal, normal) / normal[0] - np.eye(len(vector))
    matrix[0] = matrix[:, 0] = vector
    return matrix
