"""The closed form of an encoding made of gates: a state vector in plain torch."""

from collections.abc import Iterable, Sequence

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._checks import is_finite
from qaffine_ml._limits import check_amplitudes
from qaffine_ml._tensors import padded
from qaffine_ml.synthesis.logic import basis_gates

_EYE = [[1, 0], [0, 1]]
# −i times the Pauli matrix of each rotation.
_AXES = {"RX": [[0, -1j], [-1j, 0]], "RY": [[0, -1], [1, 0]], "RZ": [[-1j, 0], [0, 1j]]}


def simulate(gates: Sequence[Operator], rows: Tensor, qubits: int) -> Tensor:
    """Run `gates` on wires 0, 1, … from each row, on its torch device. Leading wires start in 0.

    A gate may have an angle for each row.
    """
    check_amplitudes(2**qubits, f"A state of {qubits} qubits")
    dtype = torch.promote_types(rows.dtype, torch.complex64)
    state = padded(rows.to(dtype), 2**qubits).reshape(rows.shape[0], *[2] * qubits)
    for gate in gates:
        if gate.name == "GlobalPhase":
            angle = torch.as_tensor(gate.data[0], dtype=dtype).reshape(-1, *[1] * qubits)
            state = state * torch.exp(-1j * angle)
            continue
        axes = [wire + 1 for wire in gate.wires]
        last = list(range(-len(axes), 0))
        matrix = _matrix(gate, dtype)
        moved = state.movedim(axes, last)
        stacked = moved.reshape(*matrix.shape[:-2], -1, matrix.shape[-1])
        state = (stacked @ matrix.to(state).mT).reshape(moved.shape)
        state = state.movedim(last, axes)
    return state.reshape(rows.shape[0], 2**qubits)


def _matrix(gate: Operator, dtype: torch.dtype) -> Tensor:
    """The matrix of a gate. For a rotation by a tensor, PennyLane's takes five times as long."""
    if gate.name in _AXES and isinstance(gate.data[0], Tensor):
        half = gate.data[0][..., None, None] / 2
        eye, generator = half.new_tensor([_EYE, _AXES[gate.name]], dtype=dtype)
        return half.cos() * eye + half.sin() * generator
    matrix = gate.matrix()
    return matrix if isinstance(matrix, Tensor) else torch.tensor(matrix)


def rotated(y: Tensor, basis: str) -> Tensor:
    """Rows of y after `basis_gates`, in closed form. An empty basis leaves them unpadded."""
    if not basis:
        return y
    with qml.QueuingManager.stop_recording():
        gates = basis_gates(basis, range(len(basis)))
    return simulate(gates, y, len(basis))


def check_gradient(name: str, grad: Tensor) -> None:
    """Raise if a gradient that came through the gate angles of the block `name` is not finite."""
    if not is_finite(grad):
        raise FloatingPointError(
            f"The gate angles of {name} have no finite derivative at these values. PennyLane's "
            "state preparations are singular at zeros: pass such a vector to the layer itself."
        )


def refuse_new_nans(name: str, inputs: Iterable[Tensor], result: Tensor) -> None:
    """Raise in the backward pass if a finite gradient of `result` turns into NaN on the way."""
    if not result.requires_grad:
        return
    finite = [True]
    result.register_hook(lambda grad: finite.append(grad is None or is_finite(grad)))
    for tensor in inputs:
        if tensor.requires_grad:
            tensor.register_hook(
                lambda grad: check_gradient(name, grad) if finite[-1] and grad is not None else None
            )
