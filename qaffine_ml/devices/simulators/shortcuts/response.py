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
from qaffine_ml.blocks.block import Placeholder
from qaffine_ml.circuits.builder import build
from qaffine_ml.circuits.circuit import Circuit, Stage, block_stage
from qaffine_ml.circuits.problem import Problem, Step
from qaffine_ml.devices.batch import Batch


def response_rows(step: Step, copies: int = 1) -> int:
    """How many rows the index register holds."""
    features = step.block.shape[1] // copies
    return features if step.block.is_complex else (features + 1) // 2


def response_qubits(step: Step, copies: int = 1) -> int:
    """The most that it takes, from the shapes alone."""
    index = (response_rows(step, copies) - 1).bit_length()
    return (step.bias is not None) + step.block.most_ancillas + index + step.block.qubits


def step_response(step: Step, copies: int = 1) -> Batch[Tensor]:
    """The columns of A as rows, and then b if there is one.

    If A is a direct sum of `copies` squares, a row holds the same column of each.
    """
    block, bias = step.block.quick(response_rows(step, copies)), step.bias
    outputs, features = block.shape[0], block.shape[1] // copies
    paired = not block.is_complex
    frame = _frame(block.shape, block.qubits, block.ancillas, paired, bias is not None, copies)
    load, _, *merge = frame.stages
    vector = np.zeros(1) if bias is None else to_numpy(bias)
    if length := np.hypot.reduce(abs(vector)):
        load = _pointed(load, vector / length, frame)
    stage = block_stage(block, range(block.ancillas), frame.data_wires, frame.probe)
    scale, alpha = float(frame.scale[0]), float(block.alpha)

    def read(replies: Sequence[np.ndarray]) -> Tensor:
        plus, minus = replies[0][0], replies[0][-1]
        columns = (plus + minus) * (scale * alpha * math.sqrt(copies * (1 + paired)) / 2)
        if paired:
            pairs = np.concatenate([columns.real, columns.imag], axis=1)
            columns = pairs.reshape(-1, outputs)[:features]
        if bias is None:
            return torch.from_numpy(columns)
        offset = (plus[:1] - minus[:1]) * (scale * length / 2)
        offset = offset if bias.is_complex() else offset.real
        return torch.from_numpy(np.concatenate([columns, offset]))

    return Batch([replace(frame, stages=[load, stage, *merge])], read)


@functools.lru_cache(maxsize=16)
def _frame(
    shape: tuple[int, int], qubits: int, ancillas: int, paired: bool, biased: bool, copies: int
) -> Circuit:
    """The circuit around a placeholder, with |0…0⟩ for the direction of b."""
    outputs, features = shape[0], shape[1] // copies
    with torch.inference_mode(False):
        basis = torch.eye(features + (paired and features % 2), features, dtype=torch.complex128)
        if paired:
            basis = (basis[0::2] + 1j * basis[1::2]) / math.sqrt(2)
        probe = torch.eye(1, outputs, dtype=torch.float64).expand(len(basis), -1)
        problem = Problem(
            basis.repeat(1, copies) / math.sqrt(copies),
            (Step(Placeholder(shape, qubits, ancillas, False)),),
        )
        return build(problem, probe=probe if biased else None, pooled=True)


def _pointed(load: Stage, direction: np.ndarray, frame: Circuit) -> Stage:
    """The load of the frame, with its probe turned from |0…0⟩ to `direction`."""
    (op,) = load.matrices
    state = op.data[0].reshape(2, 2**frame.index, -1).copy()
    state[1, :, : len(direction)] = state[1, :, :1] * direction
    return Stage(load.label, load.wires, lambda: [qml.StatePrep(state.ravel(), op.wires)])
