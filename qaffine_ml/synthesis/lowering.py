"""Rewrite operations: as small gates, controlled, inverted, or as rotations and CNOTs."""

import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence
from torch import Tensor

from qaffine_ml._tensors import as_tensor, nonzero, padded, precise, qubits_for, to_numpy
from qaffine_ml.synthesis.multiplexers import diagonal_gates
from qaffine_ml.synthesis.operations import Unitary
from qaffine_ml.synthesis.states import prepare

_CONTROLLED = {
    "RX": qml.CRX,
    "RY": qml.CRY,
    "RZ": qml.CRZ,
    "PhaseShift": qml.ControlledPhaseShift,
}
# The names of the gates that `lower` leaves.
_HARDWARE = {"RX", "RY", "RZ", "CNOT"}
# Gates whose inverse is the same gate by the opposite angle.
_NEGATED = {*_CONTROLLED, "CRX", "CRY", "CRZ", "ControlledPhaseShift", "GlobalPhase"}
# Gates that are their own inverse.
_INVOLUTIONS = {"CNOT", "CZ", "SWAP", "CSWAP", "Toffoli", "MultiControlledX", "Hadamard"}
_INVOLUTIONS |= {"PauliX", "PauliY", "PauliZ"}
# Constant gates that `small_gates` does not decompose.
_SMALL = _NEGATED | _INVOLUTIONS | {"S", "T", "IsingXX", "IsingYY", "IsingZZ", "MultiRZ"}
_REAL = {"RY", "CRY"} | _INVOLUTIONS - {"PauliY"}


def are_real(gates: Iterable[Operator]) -> bool:
    """Whether the gates are real at any angles."""
    return all(gate.name in _REAL for gate in gates)


def has_gradient(op: Operator) -> bool:
    """Whether a parameter of `op` is a torch tensor that requires a gradient."""
    return any(isinstance(value, Tensor) and value.requires_grad for value in op.data)


def detached(op: Operator) -> Operator:
    """`op` with NumPy in place of torch."""
    if not any(isinstance(value, Tensor) for value in op.data):
        return op
    if op.name in _NEGATED and not op.data[0].ndim:  # The general way below is ten times slower.
        return type(op)(op.data[0].real.item(), wires=op.wires)
    data = [to_numpy(value)[()] if isinstance(value, Tensor) else value for value in op.data]
    return qml.ops.functions.bind_new_parameters(op, data)


def small_gates(ops: Iterable[Operator]) -> Iterator[Operator]:
    """Decompose a user's operations into gates that are cheap to control and to simulate.

    Whatever carries a gradient ends as a one-qubit rotation or a phase.
    """
    for op in ops:
        trainable = has_gradient(op)
        if op.name in ("Identity", "Barrier"):
            continue
        if op.name in (("GlobalPhase", *_CONTROLLED) if trainable else _SMALL):
            yield op if trainable else detached(op)
        elif op.name in ("QubitUnitary", "ControlledQubitUnitary", "BlockEncode"):
            if trainable:
                raise NotImplementedError(
                    f"The matrix of {op.name} has no reliable gradient. Pass the matrix itself as "
                    "A, or build the block from parameterised gates."
                )
            yield _as_unitary(op)
        elif isinstance(op, qml.ops.Exp) and _commute(op.base.pauli_rep):
            yield from small_gates(_pauli_rotations(op))
        elif isinstance(op, qml.PrepSelPrep):
            yield from small_gates(_prepare_and_select(op))
        elif op.has_decomposition:
            yield from small_gates(op.decomposition())
        elif op.has_matrix and not trainable and len(op.wires) <= 3:
            yield _as_unitary(op)
        elif isinstance(op, qml.ops.Exp):
            raise ValueError(
                f"{op.name} of terms that do not commute has no exact gates, if it is trainable or "
                "on more than three wires. Use qml.TrotterProduct, or pass its matrix as A."
            )
        else:
            raise ValueError(f"Operators must be unitary and decompose into gates; got {op.name}.")


def controlled(gate: Operator, control: Hashable) -> Operator:
    """A gate from `small_gates`, made to act only where `control` reads 1."""
    if gate.name == "GlobalPhase":
        return qml.PhaseShift(-gate.data[0], control)
    if gate.name in _CONTROLLED:
        return _CONTROLLED[gate.name](*gate.data, [control, *gate.wires])
    return qml.ctrl(gate, control)


def inverse(ops: Sequence[Operator]) -> list[Operator]:
    """The operations that undo `ops`."""

    def undo(op: Operator) -> Operator:
        # qml.adjoint handles these too, at several times the cost.
        if op.name in _INVOLUTIONS:
            return op
        if op.name in _NEGATED:
            return type(op)(-op.data[0], wires=op.wires)
        return qml.adjoint(op, lazy=False)

    return [undo(op) for op in reversed(ops)]


def lower(ops: Iterable[Operator]) -> list[Operator]:
    """`ops` as RX, RY, RZ and CNOT, up to a global phase, which no measurement can see."""
    gates = []
    for op in ops:
        if op.name in _HARDWARE:
            gates.append(op)
        elif op.name == "CZ":  # PennyLane spends two CNOTs on it.
            target = op.wires[1]
            gates += [qml.RY(math.pi / 2, target), qml.CNOT(op.wires), qml.RY(-math.pi / 2, target)]
        elif op.name == "Hadamard":
            gates += [qml.RZ(math.pi, op.wires), qml.RY(math.pi / 2, op.wires)]
        elif isinstance(op, Unitary):
            gates += lower(op.gates())
        elif op.name == "QubitUnitary":
            gates += lower([_as_unitary(op)])
        elif op.name == "MultiControlledX":
            gates += _lowered_flip(
                op.wires, tuple(op.control_values), op.work_wires, op.work_wire_type
            )
        elif op.name not in ("GlobalPhase", "Identity"):
            gates += lower(op.decomposition())
    return gates


@functools.lru_cache(maxsize=256)
def _lowered_flip(wires: Any, values: tuple[bool, ...], work: Any, kind: str) -> list[Operator]:
    """A lowered `qml.MultiControlledX`. Circuits repeat a few, and each is slow to decompose."""
    return lower(qml.MultiControlledX(wires, list(values), work, kind).decomposition())


def _commute(sentence: PauliSentence | None) -> bool:
    pairs = itertools.combinations(sentence or (), 2)
    return bool(sentence) and all(first.commutes_with(second) for first, second in pairs)


def _pauli_rotations(op: Operator) -> Iterator[Operator]:
    """The gates of exp(c·Σ wP), for words that commute. PennyLane's own fail on torch tensors."""
    for word, weight in op.base.pauli_rep.items():
        angle = 2j * torch.as_tensor(op.coeff, dtype=torch.complex128) * weight
        if (angle.imag.abs() > 1e-12).any():
            raise ValueError(f"Operators must be unitary; got {op}, which is not.")
        if word:
            yield qml.PauliRot(angle.real, "".join(word.values()), list(word))
        else:
            yield qml.GlobalPhase(angle.real / 2)


def _prepare_and_select(op: Operator) -> list[Operator]:
    """The gates of a `qml.PrepSelPrep`. Its own have NaN gradients if an index has no term."""
    coefficients, terms = op.lcu.terms()
    values = precise(as_tensor("The coefficients", list(coefficients)))
    if len(values) > 2 ** len(op.control):
        raise ValueError(
            f"PrepSelPrep needs {qubits_for(len(values))} control wires for {len(values)} terms; "
            f"got {len(op.control)}."
        )
    weights = padded(values.abs().sqrt(), 2 ** len(op.control))
    loading = prepare(weights[None], [], list(op.control), fresh=False)
    phases = diagonal_gates(padded(nonzero(values).angle(), len(weights)), list(op.control))
    return [*loading, *phases, qml.Select(terms, op.control, partial=True), *inverse(loading)]


def _as_unitary(op: Operator) -> Unitary:
    """The matrix of `op` as a constant `Unitary`, if it is unitary."""
    op = detached(op)
    if op.batch_size is not None:
        raise ValueError(f"The matrix of {op.name} cannot be broadcast over a batch.")
    matrix = np.asarray(op.matrix() if op.has_matrix else op.sparse_matrix().toarray())
    if not np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), rtol=0, atol=1e-6):
        raise ValueError(
            f"Operators must be unitary; got {op.name}, which is not. Pass its matrix instead."
        )
    return Unitary(matrix, op.wires)
