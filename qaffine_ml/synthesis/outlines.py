"""The footprint of a synthesis, from its size and kind alone.

Each function follows the recursion of its namesake in `orthogonal`, `shannon` or `isometries`,
without the matrices. The CNOTs are those of any matrix. The depth counts every rotation of every
multiplexer, so it is an upper bound: a multiplexer leaves out its rotations by exactly zero.
"""

from functools import cache

import numpy as np
from pennylane.operation import Operator
from pennylane.queuing import QueuingManager
from scipy.linalg import expm

from qaffine_ml.synthesis.footprints import CNOT, ROTATION, Footprint, Placed, chained, placed
from qaffine_ml.synthesis.orthogonal import orthogonal_gates
from qaffine_ml.synthesis.shannon import shannon_gates
from qaffine_ml.synthesis.two_qubit import gates_up_to_diagonal, magic_conjugate


@cache
@QueuingManager.stop_recording()
def outline(qubits: int, inputs: int, *, real: bool, controlled: bool) -> Footprint:
    """That of an isometry from `inputs` to `qubits` qubits, or of a unitary if they are equal.

    Any control is the first wire. `real` means a real dtype and determinants of +1.
    """
    wires = list(range(controlled + qubits))
    selects, low = len(wires) - inputs, wires[len(wires) - inputs :]
    parts: list[Placed] = []
    for level in range(controlled, selects + 1):
        used, last = [*wires[:level], *low], level == selects
        if inputs and real:
            parts.append((_orthogonal_sum(level, inputs), used))
        elif inputs:
            parts.append((_shannon_sum(level, inputs, last), used))
        elif last and not real:
            parts += [(_multiplexer(n, closed=True), wires[: n + 1]) for n in wires[::-1]]
        if not last:
            parts.append((_multiplexer(len(used), closed=controlled), [*used, level]))
    return chained(parts, wires)


@cache
def _multiplexer(controls: int, *, closed: bool) -> Footprint:
    """On the controls and then the target."""
    if controls == 0:
        return ROTATION
    wires = range(controls + 1)
    half, cnot = (_multiplexer(controls - 1, closed=False), wires[1:]), (CNOT, [0, controls])
    return chained([half, cnot, half, cnot] if closed else [half, cnot, half], wires)


@cache
def _orthogonal(qubits: int) -> Footprint:
    wires = range(qubits)
    if qubits <= 2:
        return _measured(orthogonal_gates(_generic(qubits, real=True), wires), wires)
    pair, turn = (_orthogonal_sum(1, qubits - 1), wires), (ROTATION, [0])
    middle = (_multiplexer(qubits - 1, closed=False), [*wires[1:], 0])
    return chained([pair, turn, middle, turn, pair], wires)


@cache
def _orthogonal_sum(selects: int, qubits: int) -> Footprint:
    wires = range(selects + qubits)
    if selects == 0:
        return _orthogonal(qubits)
    if qubits == 1:
        return _multiplexer(selects, closed=True)
    if len(wires) == 3:
        outer = placed(magic_conjugate([], wires[1:]))
        into_basis, out_of_basis = outer[: len(outer) // 2], outer[len(outer) // 2 :]
        sums = [(_shannon_sum(1, 1, True), [0, wire]) for wire in wires[1:]]
        return chained([*into_basis, *sums, *out_of_basis], wires)
    half, cnot = (_orthogonal_sum(selects - 1, qubits), wires[1:]), (CNOT, [0, wires[-1]])
    middle = (_multiplexer(len(wires) - 2, closed=False), wires[1:])
    return chained([half, cnot, middle, cnot, half], wires)


@cache
def _shannon(qubits: int, last: bool) -> Footprint:
    """Only the `last` two-qubit block of a synthesis has a third CNOT."""
    wires = range(qubits)
    if qubits == 2 and not last:
        return _measured(gates_up_to_diagonal(_generic(2, real=False), wires)[0], wires)
    if qubits <= 2:
        return _measured(shannon_gates(_generic(qubits, real=False), wires), wires)
    outer, turn = _multiplexer(qubits - 1, closed=False), (ROTATION, [0])
    parts = [
        (_shannon(qubits - 1, False), wires[1:]),
        (outer, [*wires[1:], 0]),
        turn,
        (_shannon_sum(1, qubits - 1, False), wires),
        turn,
        (outer.reversed(), [*wires[1:], 0]),
        (_shannon(qubits - 1, last), wires[1:]),
    ]
    return chained(parts, wires)


@cache
def _shannon_sum(selects: int, qubits: int, last: bool) -> Footprint:
    if selects == 0:
        return _shannon(qubits, last)
    wires = range(selects + qubits)
    parts = [
        (_shannon_sum(selects - 1, qubits, False), wires[1:]),
        (_multiplexer(len(wires) - 1, closed=True), [*wires[1:], 0]),
        (_shannon_sum(selects - 1, qubits, last), wires[1:]),
    ]
    return chained(parts, wires)


def _measured(gates: list[Operator], wires: range) -> Footprint:
    return chained(placed(gates), wires)


def _generic(qubits: int, *, real: bool) -> np.ndarray:
    """A unitary with nothing special about it."""
    first, second = np.random.default_rng(0).normal(size=(2, 2**qubits, 2**qubits))
    generator = first if real else first + 1j * second
    return expm(generator - generator.conj().T)
