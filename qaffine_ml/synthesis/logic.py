"""Multi-controlled gates that need no clean work qubit, and changes of basis."""

import math
from collections.abc import Hashable, Sequence
from typing import Literal

import pennylane as qml
import torch
from pennylane.operation import Operator

from qaffine_ml.synthesis.multiplexers import Wires, diagonal_gates, multiplexer
from qaffine_ml.synthesis.operations import queued

# With fewer controls than this, a multiplexer is the cheapest way to address one pattern of bits.
_MANY_CONTROLS = 5
# default.qubit makes the full matrix of a controlled rotation. With more controls, we use an X.
_MOST_MATRIX_CONTROLS = 8
# On up to this many wires, a phase on one pattern is made as a whole diagonal.
_MOST_DIAGONAL_WIRES = _MANY_CONTROLS + 2
_OTHER_AXIS: dict[str, Literal["Y", "Z"]] = {"Y": "Z", "Z": "Y"}


def bits(value: int, count: int) -> list[int]:
    """The `count` lowest bits of `value`, most significant first."""
    return [(value >> shift) & 1 for shift in reversed(range(count))]


def flip(controls: Wires, values: Sequence[int], target: Hashable, idle: Wires) -> Operator:
    """X on `target` where the controls read `values`. `idle` wires are borrowed and restored."""
    if not controls:
        return qml.X(target)
    return qml.MultiControlledX(
        [*controls, target], list(values), list(idle), work_wire_type="borrowed"
    )


def rotate_on(
    controls: Wires, code: int, angle: float, target: Hashable, axis: Literal["Y", "Z"] = "Y"
) -> list[Operator]:
    """Rotate `target` where the controls read `code`, with `rotation_cnots` CNOTs.

    Many controls are split into two halves. A half that matches rotates the target by π about the
    other axis and later back, which reverses the rotations in between. So four rotations by a
    quarter of the angle add up if both halves match, and cancel otherwise.
    """
    if len(controls) < _MANY_CONTROLS:
        angles = torch.zeros(2 ** len(controls), dtype=torch.float64)
        angles[code] = angle
        return multiplexer(axis, angles, controls, target)
    half = len(controls) // 2
    high, low = divmod(code, 2 ** (len(controls) - half))
    rotation, across = qml.RY if axis == "Y" else qml.RZ, _OTHER_AXIS[axis]
    gates = []
    for reversal in (math.pi, -math.pi):
        gates.append(rotation(angle / 4, [target]))
        gates += rotate_on(controls[:half], high, reversal, target, across)
        gates.append(rotation(-angle / 4, [target]))
        gates += rotate_on(controls[half:], low, reversal, target, across)
    return gates


def rotation_cnots(controls: int) -> int:
    """The CNOTs of `rotate_on`: 24 for five controls, and about c² for many controls c."""
    if controls < _MANY_CONTROLS:
        return 2**controls if controls else 0
    return 2 * (rotation_cnots(controls // 2) + rotation_cnots(controls - controls // 2))


class _PatternRotation(qml.ops.ControlledOp):
    """A controlled RY, which a simulator applies at once and which decomposes as `rotate_on`."""

    def decomposition(self) -> list[Operator]:
        code = sum(int(bit) << shift for shift, bit in enumerate(reversed(self.control_values)))
        with qml.QueuingManager.stop_recording():
            gates = rotate_on(list(self.control_wires), code, self.data[0], self.wires[-1])
        return queued(gates)

    def adjoint(self) -> "_PatternRotation":
        return _PatternRotation(self.base.adjoint(), self.control_wires, self.control_values)

    def map_wires(self, wire_map: dict[Hashable, Hashable]) -> "_PatternRotation":
        controls = [wire_map.get(wire, wire) for wire in self.control_wires]
        return _PatternRotation(self.base.map_wires(wire_map), controls, self.control_values)


def clear_flag(controls: Wires, code: int, flag: Hashable, idle: Wires) -> list[Operator]:
    """Take `flag` from 1 to 0 where the controls read `code`. It must not read 0 there before."""
    if len(controls) < _MANY_CONTROLS:
        return rotate_on(controls, code, -math.pi, flag)
    values = bits(code, len(controls))
    if len(controls) > _MOST_MATRIX_CONTROLS:
        return [flip(controls, values, flag, idle)]
    return [_PatternRotation(qml.RY(-math.pi, [flag]), list(controls), values)]


def phase_on(wires: Wires, code: int, phase: float, idle: Wires = ()) -> list[Operator]:
    """Multiply by exp(i·phase) where the wires read `code`.

    A phase on one pattern is an RZ on the last wire, controlled on the others, and half the
    phase on the pattern of those others.
    """
    if len(wires) <= _MOST_DIAGONAL_WIRES:
        phases = torch.zeros(2 ** len(wires), dtype=torch.float64)
        phases[code] = phase
        return diagonal_gates(phases, wires)
    *controls, target = wires
    *values, last = bits(code, len(wires))
    # Each half of the controls borrows the other (Barenco et al., arXiv:quant-ph/9503016).
    half = len(controls) // 2
    first = flip(controls[:half], values[:half], target, [*controls[half:], *idle])
    second = flip(controls[half:], values[half:], target, [*controls[:half], *idle])
    quarter = (phase if last else -phase) / 4
    rotation = [qml.RZ(quarter, target), first, qml.RZ(-quarter, target), second] * 2
    return rotation + phase_on(controls, code >> 1, phase / 2, [target, *idle])


def phase_estimate(wires: int) -> int:
    """Roughly how many rotations and CNOTs `phase_on` takes."""
    return 2**wires if wires <= _MOST_DIAGONAL_WIRES else 40 * (wires - 4) ** 2


def flag_beyond(size: int, data: Wires, flag: Hashable, control: Hashable | None) -> list[Operator]:
    """Raise `flag` where `data` reads `size` or more, and `control` (if any) reads 0."""
    outer = [] if control is None else [control]
    last = bits(size - 1, len(data))
    return [
        flip([*outer, *data[: i + 1]], [0] * len(outer) + last[:i] + [1], flag, data[i + 1 :])
        for i, bit in enumerate(last)
        if not bit
    ]


def basis_gates(basis: str, wires: Wires) -> list[Operator]:
    """Gates after which measuring Z measures the Pauli word `basis`, on the last of `wires`."""
    changes = {"X": lambda w: qml.RY(-math.pi / 2, [w]), "Y": lambda w: qml.RX(math.pi / 2, [w])}
    pairs = zip(reversed(basis), reversed(wires), strict=False)
    return [changes[letter](wire) for letter, wire in pairs if letter in changes]
