"""One Qiskit circuit in the chip's own gates for a whole stack, with a table of angles to bind."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping

from qaffine_ml.devices.providers.ibm.chip import Chip, Coupler
from qaffine_ml.devices.providers.ibm.groups import Group
from qaffine_ml.devices.providers.ibm.routing import Slot
from qaffine_ml.devices.providers.ibm.stack import Stack
from qaffine_ml.devices.providers.ibm.turns import HADAMARD, IDENTITY, Turn, pulses, rotation

_GATES = get_standard_gate_name_mapping()
# What turns each native gate into a CNOT: on the control and the target, before it and after it.
_AROUND = {
    "cx": ((IDENTITY, IDENTITY), (IDENTITY, IDENTITY)),
    "cz": ((IDENTITY, HADAMARD), (IDENTITY, HADAMARD)),
    "ecr": (
        (rotation("RZ", -math.pi / 2), rotation("RX", -math.pi / 2)),
        (rotation("RX", math.pi), IDENTITY),
    ),
}


class Instruction(NamedTuple):
    """A native gate. An `rz` has an angle, or an array of one for each circuit."""

    name: str
    qubits: tuple[int, ...]
    angles: float | np.ndarray | None = None


class Packed(NamedTuple):
    """What a sampler is sent.

    Attributes:
        circuit: It measures each group into a register of its own, the first wire highest.
        angles: Shape (circuits, parameters).
        groups: The qubits of each group, in the order of the registers.
    """

    circuit: QuantumCircuit
    angles: np.ndarray
    groups: Sequence[Sequence[int]]


def packed(
    chip: Chip, stack: Stack, groups: Sequence[Group], seats: np.ndarray, measured: Sequence[int]
) -> Packed:
    """The circuits in which group g of circuit c runs the row `seats[c, g]` of a stack.

    All the rows of a group get the same gates, and differ only in the angles of `rz`.
    """
    # The first gate changes nothing. It gives the sampler an angle to count the circuits by.
    instructions = [Instruction("rz", groups[0].qubits[:1], np.zeros(len(seats)))]
    for group, rows in zip(groups, seats.T, strict=True):
        instructions += _instructions(chip, group, stack.slots(rows))
    columns = [angles for _, _, angles in instructions if isinstance(angles, np.ndarray)]

    circuit = QuantumCircuit(chip.target.num_qubits, name="qaffine")
    parameters = iter(ParameterVector("a", len(columns)))
    for name, qubits, angles in instructions:
        if name == "rz":
            circuit.rz(next(parameters) if isinstance(angles, np.ndarray) else angles, *qubits)
        else:
            circuit.append(_GATES[name], qubits, copy=False)
    # No group is read while another still runs, and no qubit is read before the rest of its group.
    circuit.barrier([qubit for group in groups for qubit in group.qubits])
    for number, group in enumerate(groups):
        register = ClassicalRegister(len(measured), f"g{number}")
        circuit.add_register(register)
        circuit.measure([group.qubits[group.route.ends[w]] for w in reversed(measured)], register)

    if not circuit.count_ops().keys() <= {*chip.target.operation_names, "barrier"}:
        in_place = {"layout_method": "trivial", "routing_method": "none", "optimization_level": 0}
        circuit = transpile(circuit, target=chip.target, **in_place)
    return Packed(circuit, np.stack(columns, axis=1), [group.qubits for group in groups])


def _instructions(chip: Chip, group: Group, slots: Sequence[Turn]) -> Iterator[Instruction]:
    """A group's native gates. All that lies between two couplers on a qubit is merged."""
    waiting = dict.fromkeys(group.qubits, IDENTITY)
    fresh = set(group.qubits)

    def flushed(qubit: int, *, last: bool = False) -> list[Instruction]:
        gates = [Instruction(name, (qubit,), angles) for name, angles in pulses(waiting[qubit])]
        # An rz does nothing to |0⟩, or to a measurement.
        if gates and qubit in fresh and gates[0].name == "rz":
            del gates[0]
        if gates and last and gates[-1].name == "rz":
            del gates[-1]
        fresh.discard(qubit)
        return gates

    for step in group.route.steps:
        if isinstance(step, Slot):
            qubit = group.qubits[step.place]
            waiting[qubit] = waiting[qubit].then(slots[step.number])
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


def _around(coupler: Coupler, control: int) -> tuple[Sequence[Turn], Sequence[Turn]]:
    """What stands before and after a coupler, on the control and the target of the CNOT."""
    before, after = _AROUND[coupler.name]
    if coupler.qubits[0] == control:
        return before, after
    # Between Hadamard gates, a CNOT runs the other way.
    return (
        [HADAMARD.then(turn) for turn in reversed(before)],
        [turn.then(HADAMARD) for turn in reversed(after)],
    )
