"""Add a constant to a register, where other wires choose the constant.

Between two Fourier transforms an addition is a phase on each wire (Draper, arXiv:quant-ph/0008033).
The transforms cancel where nothing is added, so they need no control and no work qubit.
"""

import math
from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from qaffine_ml.synthesis.logic import bits, flip
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.multiplexers import Wires, diagonal_gates, multiplexer


def fourier_gates(wires: Wires) -> list[Operator]:
    """`qml.QFT` without its closing swaps: the result is on the wires in reverse."""
    gates = []
    for i, target in enumerate(wires):
        gates.append(qml.Hadamard(target))
        for distance, control in enumerate(wires[i + 1 :], start=1):
            gates.append(
                qml.ControlledPhaseShift(math.ldexp(math.pi, -distance), [control, target])
            )
    return gates


def add_by_phases(amounts: Sequence[int], controls: Wires, register: Wires) -> list[Operator]:
    """Add `amounts[i]` modulo 2ⁿ where the controls read i, and nothing beyond the last."""
    gates = []
    owed = np.zeros(2 ** len(controls))
    for i, wire in enumerate(register):
        period = 2 ** (len(register) - i)
        angles = np.zeros_like(owed)
        angles[: len(amounts)] = [2 * math.pi * (amount % period / period) for amount in amounts]
        if angles.any():
            gates += multiplexer("Z", angles, controls, wire)
            owed += angles / 2  # RZ(θ) is a phase shift times exp(−iθ/2).
    if not gates:
        return []
    fourier = fourier_gates(register)
    return [*fourier, *gates, *inverse(fourier), *diagonal_gates(owed, controls)]


def add_by_flips(amounts: Sequence[int], controls: Wires, register: Wires) -> list[Operator]:
    """`add_by_phases` as multi-controlled X gates, which a simulator applies faster."""
    gates = []
    for code, amount in enumerate(amounts):
        pattern = bits(code, len(controls))
        for place, digit in enumerate(_signed_digits(amount, len(register))):
            if not digit:
                continue
            upper = register[: len(register) - place]
            # A wire flips if all below it carry: they read 1 going up, and 0 going down.
            for i, target in enumerate(upper):
                below = upper[i + 1 :]
                carries = [int(digit > 0)] * len(below)
                gates.append(flip([*controls, *below], pattern + carries, target, []))
    return gates


def _signed_digits(value: int, count: int) -> list[int]:
    """The `count` lowest digits of `value` in non-adjacent form (−1, 0 or 1), lowest first."""
    digits = []
    for _ in range(count):
        digits.append(2 - value % 4 if value % 2 else 0)
        value = (value - digits[-1]) // 2
    return digits
