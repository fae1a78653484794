"""Write a routed circuit in a chip's own gates: a two-qubit gate, `sx`, `x` and `rz`.

All rows get the same gates, and differ only in the angles of `rz`, which a chip applies for free.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qaffine_ml.devices.providers.qiskit.chips.chip import Chip, Coupler
from qaffine_ml.devices.providers.qiskit.chips.groups import Group
from qaffine_ml.devices.providers.qiskit.chips.routing import OneQubitGate
from qaffine_ml.devices.providers.qiskit.circuits.broadcast import (
    HADAMARD,
    IDENTITY,
    SU2,
    is_zero,
    rotation,
)

# What makes a CNOT of each native gate: on the control and the target, before it and after it.
_AROUND = {
    "cx": ((IDENTITY, IDENTITY), (IDENTITY, IDENTITY)),
    "cz": ((IDENTITY, HADAMARD), (IDENTITY, HADAMARD)),
    "ecr": (
        (rotation("RZ", -math.pi / 2), rotation("RX", -math.pi / 2)),
        (rotation("RX", math.pi), IDENTITY),
    ),
}


class Instruction(NamedTuple):
    """A native gate. An `rz` has one angle if all rows share it, or else an array of them."""

    name: str
    qubits: tuple[int, ...]
    angles: float | np.ndarray | None = None


def native_gates(chip: Chip, group: Group, gates: Sequence[SU2]) -> Iterator[Instruction]:
    """The instructions of a group's route with these one-qubit gates, from |0⟩ to a measurement."""
    # All that stands between two couplers on a qubit waits here, to be merged into one gate.
    waiting = dict.fromkeys(group.qubits, IDENTITY)
    untouched = set(group.qubits)

    def flushed(qubit: int, *, last: bool = False) -> list[Instruction]:
        pulses = _pulses(waiting[qubit], qubit)
        # An rz does nothing to |0⟩, or to a measurement.
        if pulses and qubit in untouched and pulses[0].name == "rz":
            del pulses[0]
        if pulses and last and pulses[-1].name == "rz":
            del pulses[-1]
        untouched.discard(qubit)
        return pulses

    for step in group.route.steps:
        if isinstance(step, OneQubitGate):
            qubit = group.qubits[step.position]
            waiting[qubit] = waiting[qubit].then(gates[step.number])
            continue
        pair = group.qubits[step.control], group.qubits[step.target]
        coupler = chip.couplers[pair]
        for qubit, before, after in zip(pair, *_around(coupler, pair[0]), strict=True):
            waiting[qubit] = waiting[qubit].then(before)
            yield from flushed(qubit)
            waiting[qubit] = after
        yield Instruction(coupler.name, coupler.qubits)
    for qubit in group.qubits:
        yield from flushed(qubit, last=True)


def _around(coupler: Coupler, control: int) -> tuple[Sequence[SU2], Sequence[SU2]]:
    """The gates before and after a coupler that make it a CNOT, on its control and its target."""
    before, after = _AROUND[coupler.name]
    if coupler.qubits[0] == control:
        return before, after
    # Between Hadamard gates, a CNOT runs the other way.
    return (
        [HADAMARD.then(gate) for gate in reversed(before)],
        [gate.then(HADAMARD) for gate in reversed(after)],
    )


def _pulses(gate: SU2, qubit: int) -> list[Instruction]:
    """A one-qubit gate as `rz`, with the fewest `sx` and `x` that serve every row."""
    sx, x = Instruction("sx", (qubit,)), Instruction("x", (qubit,))

    def rz(angles: np.ndarray) -> list[Instruction]:
        first = float(np.ravel(angles)[0])
        if not is_zero(np.sin((angles - first) / 2)):
            return [Instruction("rz", (qubit,), angles)]
        return [] if is_zero(np.sin(first / 2)) else [Instruction("rz", (qubit,), first)]

    phase_a, phase_b = np.angle(gate.a), np.angle(gate.b)
    if is_zero(gate.b):
        return rz(-2 * phase_a)
    if is_zero(gate.a):
        return [x, *rz(2 * phase_b + math.pi)]
    if is_zero(abs(gate.a) - abs(gate.b)):
        first, last = -phase_a - phase_b, phase_b - phase_a
        return [*rz(first - math.pi / 2), sx, *rz(last + math.pi / 2)]
    first, middle, last = gate.euler_angles()
    return [*rz(first), sx, *rz(middle + math.pi), sx, *rz(last + math.pi)]
