"""A unitary matrix as a PennyLane operation: a matrix on a simulator, and gates elsewhere."""

import copy
import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
import scipy.linalg
from pennylane.operation import Operation, Operator
from pennylane.queuing import QueuingManager

from qaffine_ml._limits import check_limit
from qaffine_ml.synthesis.footprints import Footprint, predicted_footprint
from qaffine_ml.synthesis.isometries import Isometry, cheapest_inputs
from qaffine_ml.synthesis.multiplexers import Wires
from qaffine_ml.synthesis.unitaries import cnot_bound, controlled_gates, is_rotation, unitary_gates


def queued(ops: list[Operator]) -> list[Operator]:
    """Copies of `ops`, added to PennyLane's queue as those of a decomposition must be.

    They are copied because we use one gate object in many places, while
    `qml.metric_tensor` tells gates apart by identity.
    """
    return [qml.apply(op) if QueuingManager.recording() else copy.copy(op) for op in ops]


def queued_as_made(ops: list[Operator]) -> list[Operator]:
    """A quicker `queued` for operations that nothing else holds. It copies only the repeats."""
    seen: set[int] = set()
    distinct = []
    for op in ops:
        distinct.append((copy.copy(op) if id(op) in seen else op).queue())
        seen.add(id(op))
    return distinct


def gate_estimate(qubits: int, inputs: int, *, real: bool) -> int:
    """About how many gates an isometry or a unitary becomes, at three rotations for each CNOT."""
    if inputs == qubits:
        return 4 * cnot_bound(qubits, real=real) + 4
    inputs = cheapest_inputs(qubits, inputs, real=real, controlled=False)
    return 4 * predicted_footprint(qubits, inputs, real=real, controlled=False).cnots + 4


@dataclass(frozen=True, eq=False)
class _Matrix:
    """An array that PennyLane can hash and compare, and how it becomes gates.

    Attributes:
        array: The whole matrix, on any control too.
        controlled: Whether it is M ⊕ 1.
        isometry: If given, the factors whose gates make the array.
        inverted: Whether the gates of those factors run backwards.
    """

    array: np.ndarray
    controlled: bool
    isometry: Isometry | None = None
    inverted: bool = False

    def gates(self, wires: list[Hashable]) -> list[Operator]:
        if self.isometry is not None:
            gates = self.isometry.gates(wires)
            return [gate.adjoint() for gate in reversed(gates)] if self.inverted else gates
        if self.controlled:
            return controlled_gates(self._acting, wires[0], wires[1:])
        return unitary_gates(self.array, wires)

    def footprint(self) -> Footprint:
        if self.isometry is not None:
            footprint = self.isometry.footprint()
            return footprint.reversed() if self.inverted else footprint
        qubits = len(self._acting).bit_length() - 1
        return predicted_footprint(
            qubits, qubits, real=is_rotation(self._acting), controlled=self.controlled
        )

    @property
    def _acting(self) -> np.ndarray:
        """The matrix without its control."""
        size = len(self.array) >> self.controlled
        return self.array[:size, :size]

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
    def where_zero(
        cls, control: Hashable | None, matrix: np.ndarray | Isometry, wires: Wires
    ) -> "Unitary":
        """`matrix` on `wires` where `control` reads 0, or everywhere without a control.

        An isometry must have been made with or without a control accordingly.
        """
        isometry = matrix if isinstance(matrix, Isometry) else None
        array = matrix.matrix if isinstance(matrix, Isometry) else matrix
        if control is not None:
            array, wires = scipy.linalg.block_diag(array, np.eye(len(array))), [control, *wires]
        return cls(_Matrix(array, control is not None, isometry), wires)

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
        return queued(_gates(matrix, wires))

    def gates(self) -> list[Operator]:
        """The decomposition, without queuing it. One gate object may stand in several places."""
        return _gates(self.hyperparameters["matrix"], self.wires)

    def footprint(self) -> Footprint:
        """The footprint of the decomposition, without making it."""
        return self.hyperparameters["matrix"].footprint()

    def adjoint(self) -> "Unitary":
        matrix = self.hyperparameters["matrix"]
        array = matrix.array.conj().T.copy()
        return Unitary(replace(matrix, array=array, inverted=not matrix.inverted), self.wires)


def _gates(matrix: _Matrix, wires: Wires) -> list[Operator]:
    check_limit("gates", 4 * matrix.footprint().cnots + 4, f"A unitary on {len(wires)} qubits")
    with QueuingManager.stop_recording():
        return matrix.gates(list(wires))


@qml.register_resources(
    dict.fromkeys([qml.RX, qml.RY, qml.RZ, qml.CNOT, qml.GlobalPhase], 1), exact=False
)
def _decomposition_rule(wires: Wires, matrix: _Matrix, **_: Any) -> None:
    Unitary.compute_decomposition(wires, matrix)


qml.add_decomps(Unitary, _decomposition_rule)
