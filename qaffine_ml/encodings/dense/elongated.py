"""A very wide or very tall matrix for simulators, without a unitary as large as its long side.

The rows of a wide A span few directions. QR factorisations of short slices gather those into the
first few amplitudes, level by level, as in a tall-skinny QR. A small block does the rest.
"""

from collections.abc import Hashable

import numpy as np
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import padded, qubits_for, to_numpy
from qaffine_ml.encodings.dense.factors import Factors
from qaffine_ml.synthesis.logic import flip
from qaffine_ml.synthesis.matrices import Controls, matrix_op, multiplexed
from qaffine_ml.synthesis.multiplexers import Wires


def elongated_block(
    matrix: Tensor, ancilla: Hashable, data: Wires, controls: Controls
) -> list[Operator]:
    """A block encoding of `matrix`, of norm at most 1, where each control reads its value."""
    wide = matrix.shape[0] < matrix.shape[1]
    directions = matrix.conj() if wide else matrix.T
    low = max(3, qubits_for(len(directions)))
    wires = list(data)
    emptied: dict[Hashable, int] = {}
    levels = []
    while len(wires) > low:
        span = min(len(wires), low + 2)
        count = -(-directions.shape[1] // 2**span)
        slices = padded(directions, count * 2**span).T.reshape(count, 2**span, -1)
        bases, gathered = torch.linalg.qr(slices, mode="complete")
        where = {**controls, ancilla: 0, **emptied}
        levels.append(
            multiplexed(to_numpy(bases.mH if wide else bases), wires[:-span], wires[-span:], where)
        )
        directions = gathered[:, : 2**low].flatten(0, 1).T
        emptied |= dict.fromkeys(wires[-span:-low], 0)
        wires = wires[:-span] + wires[-low:]

    core = padded(directions.T, 2**low)
    block = Factors(*map(to_numpy, torch.linalg.svd(core.mH if wide else core))).dilation()
    # Everything is flagged first, and the small block takes its own amplitudes back.
    middle = [
        flip(list(controls), list(controls.values()), ancilla, ()),
        matrix_op(np.roll(block, 2**low, axis=1), [ancilla, *wires], {**controls, **emptied}),
    ]
    if wide:
        return [op for level in levels for op in level] + middle
    return middle + [op for level in reversed(levels) for op in level]
