"""A unitary matrix as an operation: whole on a simulator, exact gates everywhere else."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
import scipy.linalg
from pennylane.operation import Operation, Operator
from pennylane.queuing import QueuingManager

from qaffine_ml._limits import check_limit
from qaffine_ml.synthesis.multiplexers import Wires
from qaffine_ml.synthesis.unitaries import cnot_bound, controlled_gates, unitary_gates


def queued(ops: list[Operator]) -> list[Operator]:
    """Queue operations that were made off the record, as a decomposition must."""
    return [qml.apply(op) for op in ops] if QueuingManager.recording() else ops


def gate_estimate(qubits: int, *, real: bool) -> int:
    """About how many gates a unitary becomes: three rotations come with each CNOT."""
    return 4 * cnot_bound(qubits, real=real) + 4


@dataclass(frozen=True, eq=False)
class _Matrix:
    """An array that PennyLane can hash and compare. `controlled` says it is M ⊕ 1."""

    array: np.ndarray
    controlled: bool

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.array.tobytes()).hexdigest()

    def __repr__(self) -> str:
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Matrix) and self._digest == other._digest


class _OwnName(str):
    """The name of one matrix. It differs from all others of its kind, yet equals "BlockEncode".

    A device finds it among its gates, and applies the matrix. lightning.gpu then caches that
    matrix under the text of the name, in its adjoint method by nothing else. "C(...)" of the text
    is no known gate, so a controlled one is decomposed.
    """

    def __eq__(self, other: object) -> bool:
        return str(self) == str(other) if isinstance(other, _OwnName) else other == "BlockEncode"

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash("BlockEncode")


class Unitary(Operation):
    """A constant unitary.

    `qml.QubitUnitary` will not do: its two-qubit decomposition is off by up to 4e-3 near the
    identity, and `qml.ctrl` turns its subclasses back into it. Devices choose by name, and
    "BlockEncode" is a name that simulators apply as a matrix and hardware plugins decompose.

    Lightning's adjoint method counts no parameter for such a gate, and one for its controlled
    form. If the tape counts otherwise, later gates get each other's gradients in silence. So the
    matrix is no parameter, and the controlled form never reaches lightning.
    """

    num_params = 0

    def __init__(self, matrix: np.ndarray | _Matrix, wires: Wires) -> None:
        super().__init__(wires=wires)
        self.hyperparameters["matrix"] = (
            matrix if isinstance(matrix, _Matrix) else _Matrix(matrix, controlled=False)
        )

    @classmethod
    def where_zero(cls, control: Hashable | None, matrix: np.ndarray, wires: Wires) -> "Unitary":
        """`matrix` on `wires` where `control` reads 0, or everywhere without a control."""
        if control is None:
            return cls(matrix, wires)
        both = scipy.linalg.block_diag(matrix, np.eye(len(matrix)))
        return cls(_Matrix(both, controlled=True), [control, *wires])

    @property
    def name(self) -> str:
        return _OwnName(f"Unitary_{self.hyperparameters['matrix']!r:.16}")

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> str:
        return base_label or "U"

    @staticmethod
    def compute_matrix(matrix: _Matrix) -> np.ndarray:
        return matrix.array

    @staticmethod
    def compute_decomposition(wires: Wires, matrix: _Matrix) -> list[Operator]:
        array, wires = matrix.array, list(wires)
        size = gate_estimate(len(wires), real=not np.iscomplexobj(array))
        check_limit("gates", size, f"A unitary on {len(wires)} qubits")
        half = len(array) // 2
        with QueuingManager.stop_recording():
            if matrix.controlled:
                gates = controlled_gates(array[:half, :half], wires[0], wires[1:])
            else:
                gates = unitary_gates(array, wires)
        return queued(gates)

    def adjoint(self) -> "Unitary":
        matrix = self.hyperparameters["matrix"]
        return Unitary(_Matrix(matrix.array.conj().T.copy(), matrix.controlled), self.wires)


@qml.register_resources(
    dict.fromkeys([qml.RX, qml.RY, qml.RZ, qml.CNOT, qml.GlobalPhase], 1), exact=False
)
def _decomposition_rule(wires: Wires, matrix: _Matrix, **_: Any) -> None:
    Unitary.compute_decomposition(wires, matrix)


qml.add_decomps(Unitary, _decomposition_rule)
