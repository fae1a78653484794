"""A single affine step on many vectors in one run, by the paper's Hadamard addition.

    ancilla ─────────────┤   ├─────  ⟨0|
    branch  ─┤        ├────○────H──  Av + b on 0, and Av − b on 1
    index   ─┤  load  ├────│───────
    data    ─┤        ├──┤ A ├─────

The index register numbers the vectors v. They are the rows of x, or else the basis vectors. The
outputs for the basis vectors are the step's *response*: the columns of A, and b. The circuit is
linear, so its response gives y for any number of rows.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._checks import is_finite
from qaffine_ml._tensors import nonzero, norm, promoted, to_numpy
from qaffine_ml.circuits.circuit import Circuit, Stage
from qaffine_ml.circuits.steps import Step
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.simulators.shortcuts.matrices import BlockMatrix, most_ancillas


def step_qubits(step: Step) -> int:
    """A bound on the wires of the circuit without its index register, from the shapes alone."""
    return (step.bias is not None) + most_ancillas(step.block) + step.block.qubits


def index_qubits(rows: int) -> int:
    return (rows - 1).bit_length()


def loaded_terms(block: BlockMatrix, x: Tensor, bias: Tensor | None) -> tuple[np.ndarray, Tensor]:
    """The states after which the circuit leaves (Ax + b)/scale, and that scale for each row.

    The states have the shape (branches, rows, amplitudes of the data wires), and unit rows.
    """
    length = block.alpha * norm(x)
    if bias is not None:
        length = torch.hypot(length, norm(bias))
    branches, divisor = 1 + (bias is not None), to_numpy(nonzero(length))[:, None]
    scale = checked_scale(length * math.sqrt(branches))
    states = np.zeros((branches, len(x), 2**block.qubits), complex)
    states[0, :, : x.shape[1]] = block.alpha * to_numpy(x) / divisor
    if bias is not None:
        states[1, :, : len(bias)] = to_numpy(bias) / divisor
    states[0, to_numpy(length == 0), 0] = 1  # With nothing to load, a state still has to be there.
    return states, scale


def checked_scale(scale: Tensor) -> Tensor:
    if not is_finite(scale):
        raise OverflowError(
            "The products of ‖A‖ and the norms of the vectors overflow. Scale the matrices or the "
            "inputs down."
        )
    return scale


def step_operations(
    block: BlockMatrix, ancillas: range, branch: range, data: range
) -> list[Operator]:
    """All that follows the load. `branch` holds one wire, or none for a step without a bias."""
    if not branch:
        return block.operations(ancillas, data, None)
    return [*block.operations(ancillas, data, branch[0]), qml.Hadamard(branch[0])]


def rows_circuit(step: Step, block: BlockMatrix, x: Tensor) -> Circuit:
    """The circuit that holds the step's output for these rows. `block` is the step's matrix."""
    states, scale = loaded_terms(block, x, step.bias)
    return _circuit(block, states, scale * math.sqrt(len(x)))


def response_rows(features: int, *, is_complex: bool) -> int:
    """How many vectors a response takes. A real A takes two basis vectors as one, eᵢ + i·eᵢ₊₁."""
    return features if is_complex else (features + 1) // 2


def response(block: BlockMatrix, bias: Tensor | None, copies: int = 1) -> Batch[Tensor]:
    """Measure the columns of A, and b if there is one. Each is a row of the result.

    If A is a direct sum of `copies` squares, a row holds the same column of each.
    """
    outputs, features = block.shape[0], block.shape[1] // copies
    is_paired = not block.is_complex
    basis = _basis(features, copies, is_paired)
    branches, rows = 1 + (bias is not None), len(basis)
    states = np.zeros((branches, rows, 2**block.qubits), complex)
    states[0, :, : basis.shape[1]] = basis / math.sqrt(branches)
    if bias is not None:  # It is loaded as a unit vector, so that A and b both keep their digits.
        vector = to_numpy(bias)
        length = np.hypot.reduce(abs(vector))
        states[1, :, :outputs] = (vector / length if length else np.eye(1, outputs)) / math.sqrt(2)

    def read(replies: Sequence[np.ndarray]) -> Tensor:
        plus, minus = replies[0][0], replies[0][-1]
        basis_norm = math.sqrt(copies * (1 + is_paired))
        columns = (plus + minus) * (block.alpha * basis_norm * math.sqrt(rows) * branches / 2)
        if is_paired:
            pairs = np.concatenate([columns.real, columns.imag], axis=1)
            columns = pairs.reshape(-1, outputs)[:features]
        if bias is None:
            return torch.from_numpy(columns)
        offset = (plus[:1] - minus[:1]) * (length * math.sqrt(rows))
        offset = offset if bias.is_complex() else offset.real
        return torch.from_numpy(np.concatenate([columns, offset]))

    return Batch([_circuit(block, states, torch.ones(rows))], read)


def combined(x: Tensor, response: Tensor) -> Tensor:
    """The output for the rows of x, as a combination of the measured outputs in a response."""
    x, response = promoted(x, response)
    columns, offset = response[: x.shape[1]], response[x.shape[1] :]
    return torch.addmm(offset, x, columns) if len(offset) else x @ columns


@functools.lru_cache(maxsize=16)
def _basis(features: int, copies: int, is_paired: bool) -> np.ndarray:
    """The unit vectors that a response loads, as rows."""
    basis: np.ndarray = np.eye(features + (is_paired and features % 2), features)
    if is_paired:
        basis = (basis[0::2] + 1j * basis[1::2]) / math.sqrt(2)
    return np.tile(basis, copies) / math.sqrt(copies)


def _circuit(block: BlockMatrix, states: np.ndarray, scale: Tensor) -> Circuit:
    """The circuit that starts from these states, with an equal share of the norm for each row."""
    branches, rows, amplitudes = states.shape
    ancillas = range(block.ancillas)
    branch = range(ancillas.stop, ancillas.stop + branches - 1)
    index = range(branch.stop, branch.stop + index_qubits(rows))
    data = range(index.stop, index.stop + block.qubits)

    def operations() -> list[Operator]:
        state = np.zeros((branches, 2 ** len(index), amplitudes), complex)
        state[:, :rows] = states / math.sqrt(rows)
        load = qml.StatePrep(state.ravel(), [*branch, *index, *data])
        return [load, *step_operations(block, ancillas, branch, data)]

    stage = Stage("Ax + b", range(data.stop), operations)
    probe = branch[0] if branch else None
    return Circuit([stage], scale, branch.stop, len(data), block.shape[0], len(index), probe)
