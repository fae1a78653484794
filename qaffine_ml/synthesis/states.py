"""State preparation by a binary tree of multiplexed rotations.

`qml.MottonenStatePreparation` has a NaN gradient at sparse vectors, and controlling it multiplies
its CNOTs. Here the controls simply join the multiplexers.
"""

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, padded, root, squared
from qaffine_ml.synthesis.multiplexers import (
    Wires,
    diagonal_gates,
    fresh_multiplexer,
    multiplexer,
)


def prepare(table: Tensor, controls: Wires, wires: Wires, *, fresh: bool = True) -> list[Operator]:
    """Take |c⟩|0…0⟩ to |c⟩|table[c]⟩ for unit rows. A row of zeros counts as |0…0⟩.

    With c controls and n wires, real rows take 2ᶜ(2ⁿ − 1) − n CNOTs, signs included. `fresh` says
    that the wires start in |0…0⟩. Without it the gates take n more CNOTs, and a row of zeros leaves
    any state as it is. The gates are broadcast over any third axis of the table.
    """
    values = (root(squared(table)) if table.is_complex() else table).flatten(0, 1)
    gates: list[Operator] = []
    for n in reversed(range(len(wires))):
        low, high = values[0::2], values[1::2]
        values = root(low**2 + high**2)
        angles = 2 * torch.atan2(high, low + (values == 0))
        above = [*controls, *wires[:n]]
        if fresh:
            gates[:0] = fresh_multiplexer(angles, above, wires[n])
        else:
            gates[:0] = multiplexer("Y", angles, above, wires[n])
    if table.is_complex():
        gates += diagonal_gates(nonzero(table).angle().flatten(0, 1), [*controls, *wires])
    return gates


def smoothness(vectors: Tensor) -> Tensor:
    """The distance from each vector to where the angles of `prepare` have no derivative."""
    sizes = vectors.detach().abs()
    if not vectors.is_complex():
        even = padded(sizes, sizes.shape[-1] + sizes.shape[-1] % 2)
        sizes = even.unflatten(-1, (-1, 2)).norm(dim=-1)
    return sizes.amin(-1)
