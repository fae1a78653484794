"""The response of a one-step circuit to every basis vector, from a single run.

The circuit is linear, so its columns and its offset give y for any number of rows. The index
register runs over the basis vectors and b is the probe: the sum branch holds Aeᵢ + b, the
difference branch Aeᵢ − b. A real A takes two basis vectors at once, as eᵢ + i·eᵢ₊₁.

Only the block and the direction of b change from one training step to the next. So the rest of
the circuit is built once for each shape.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qaffine_ml._tensors import to_numpy
from qaffine_ml.circuits.builder import build
from qaffine_ml.circuits.circuit import Circuit, Stage, block_stage
from qaffine_ml.circuits.problem import Problem, Step
from qaffine_ml.devices.batch import Batch
from qaffine_ml.encodings.block import Block


class _Placeholder(Block):
    """Takes up the wires of a block, with α = 1."""

    alpha, qubits, ancillas = 1.0, 0, 0

    def __init__(self, shape: tuple[int, int], qubits: int, ancillas: int) -> None:
        self.shape, self.qubits, self.ancillas = shape, qubits, ancillas
        self.parameters, self._cache = {}, {}


def response_rows(step: Step) -> int:
    """How many rows the index register holds."""
    features = step.block.shape[1]
    return features if step.block.is_complex else (features + 1) // 2


def response_qubits(step: Step) -> int:
    index = (response_rows(step) - 1).bit_length()
    return (step.bias is not None) + step.block.ancillas + index + step.block.qubits


def step_response(step: Step) -> Batch[Tensor]:
    """The columns of A as rows, and then b if there is one."""
    block, bias = step
    outputs, features = block.shape
    paired = not block.is_complex
    frame = _frame(block.shape, block.qubits, block.ancillas, paired, bias is not None)
    load, _, *merge = frame.stages
    vector = np.zeros(1) if bias is None else to_numpy(bias)
    if length := np.hypot.reduce(abs(vector)):
        load = _pointed(load, vector / length, frame)
    stage = block_stage(block, range(block.ancillas), frame.data_wires, frame.probe)
    scale, alpha = float(frame.scale[0]), float(block.alpha)

    def read(replies: Sequence[np.ndarray]) -> Tensor:
        plus, minus = replies[0][0], replies[0][-1]
        columns = (plus + minus) * (scale * alpha * math.sqrt(1 + paired) / 2)
        if paired:
            columns = np.stack([columns.real, columns.imag], 1).reshape(-1, outputs)[:features]
        if bias is None:
            return torch.from_numpy(columns)
        offset = (plus[:1] - minus[:1]) * (scale * length / 2)
        offset = offset if bias.is_complex() else offset.real
        return torch.from_numpy(np.concatenate([columns, offset]))

    return Batch([replace(frame, stages=[load, stage, *merge])], read)


@functools.lru_cache(maxsize=16)
def _frame(
    shape: tuple[int, int], qubits: int, ancillas: int, paired: bool, biased: bool
) -> Circuit:
    """The circuit around a placeholder, with |0…0⟩ for the direction of b."""
    outputs, features = shape
    with torch.inference_mode(False):
        basis = torch.eye(features + (paired and features % 2), features, dtype=torch.complex128)
        if paired:
            basis = (basis[0::2] + 1j * basis[1::2]) / math.sqrt(2)
        probe = torch.eye(1, outputs, dtype=torch.float64).expand(len(basis), -1)
        problem = Problem(basis, (Step(_Placeholder(shape, qubits, ancillas)),))
        return build(problem, probe=probe if biased else None, pooled=True)


def _pointed(load: Stage, direction: np.ndarray, frame: Circuit) -> Stage:
    """The load of the frame, with its probe turned from |0…0⟩ to `direction`."""
    (op,) = load.matrices
    state = op.data[0].reshape(2, 2**frame.index, -1).copy()
    state[1, :, : len(direction)] = state[1, :, :1] * direction
    return Stage(load.label, load.wires, lambda: [qml.StatePrep(state.ravel(), op.wires)])
