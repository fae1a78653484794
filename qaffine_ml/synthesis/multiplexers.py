"""Multiplexed rotations and diagonal unitaries.

PennyLane's `SelectPauliRot` always spends its last CNOT, and these are the gates that we pay for
most often. The construction is that of Möttönen et al., arXiv:quant-ph/0407010.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Literal

import pennylane as qml
import torch
from numpy.typing import ArrayLike
from pennylane.operation import Operator
from torch import Tensor

Wires = Sequence[Hashable]


def gate_angles(angles: Tensor) -> Sequence[Tensor | float]:
    """The entries of a vector as gate parameters: floats, unless they carry a gradient.

    Throughout this file, the angles may have a second axis. The gates are then broadcast over it.
    """
    return angles.unbind() if angles.requires_grad or angles.ndim > 1 else angles.tolist()


def does_nothing(angle: Tensor | float) -> bool:
    """Whether a multiplexer leaves out the rotation by this angle.

    Only a constant of exactly zero is left out, so an angle that cancels may stay on one processor
    and go on another. A tolerance would change the circuits by which journals find their results.
    """
    return not isinstance(angle, Tensor) and angle == 0


def multiplexer(
    axis: Literal["Y", "Z"],
    angles: Tensor | ArrayLike,
    controls: Wires,
    target: Hashable,
    *,
    closed: bool = True,
) -> list[Operator]:
    """Rotate `target` by `angles[i]` where the controls read i, with 2ᶜ CNOTs for c controls.

    The last gate is a CNOT from `controls[0]`. With `closed=False` it is left out, for the caller
    to absorb elsewhere.
    """
    rotation = qml.RY if axis == "Y" else qml.RZ
    size = 2 ** len(controls)
    spectrum = gate_angles(_walsh(torch.as_tensor(angles, dtype=torch.float64)) / size)
    cnots = [qml.CNOT([control, target]) for control in reversed(controls)]
    gates = []
    for i in range(size):
        angle = spectrum[i ^ (i >> 1)]
        if not does_nothing(angle):
            gates.append(rotation(angle, [target]))
        if i + 1 < size:
            gates.append(cnots[((i + 1) & -(i + 1)).bit_length() - 1])
    return [*gates, cnots[-1]] if closed and controls else gates


def fresh_multiplexer(angles: Tensor, controls: Wires, target: Hashable) -> list[Operator]:
    """A Y multiplexer with one CNOT fewer, for a fresh target: one that is still in |0⟩.

    It is enough that the target reads 0 wherever `controls[0]` reads 1.
    X·RY(π − θ) is RY(θ)·Z, so the gates equal a CZ from `controls[0]` and then the multiplexer.
    """
    if controls:
        low, high = angles.chunk(2)
        angles = torch.cat([low, math.pi - high])
    return multiplexer("Y", angles, controls, target, closed=False)


def diagonal_gates(phases: Tensor | ArrayLike, wires: Wires) -> list[Operator]:
    """The gates of diag(exp(i·phases)), global phase included, with 2ⁿ − 2 CNOTs."""
    rest = torch.as_tensor(phases, dtype=torch.float64)
    gates = []
    for n in reversed(range(len(wires))):
        even, odd = rest[0::2], rest[1::2]
        gates += multiplexer("Z", odd - even, wires[:n], wires[n])
        rest = (even + odd) / 2
    return [*gates, qml.GlobalPhase(gate_angles(-rest)[0])]


def _walsh(values: Tensor) -> Tensor:
    """The unnormalised Walsh–Hadamard transform, in O(N log N)."""
    for level in range(len(values).bit_length() - 1):
        low, high = values.reshape(2**level, 2, -1).unbind(1)
        values = torch.stack([low + high, low - high], dim=1).reshape(values.shape)
    return values
