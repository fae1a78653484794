"""Run rows side by side on groups of qubits, as the bindings of one parametrised Qiskit circuit."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping

from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.gates.replies import unusable
from qaffine_ml.devices.providers.qiskit.chips.chip import Chip
from qaffine_ml.devices.providers.qiskit.chips.groups import Group
from qaffine_ml.devices.providers.qiskit.circuits.broadcast import BroadcastCircuit, Measurement
from qaffine_ml.devices.providers.qiskit.circuits.native import Instruction, native_gates

_GATES = get_standard_gate_name_mapping()


class Pub(NamedTuple):
    """A parametrised circuit with the values to bind, which Qiskit calls a PUB.

    Attributes:
        circuit: It measures each group into a register of its own, the first wire highest.
        angles: Shape (bindings, parameters).
        groups: The qubits of each group, in the order of the registers.
        outcomes: The values of a register whose counts are wanted.
    """

    circuit: QuantumCircuit
    angles: np.ndarray
    groups: Sequence[Sequence[int]]
    outcomes: tuple[int, ...]

    def by_group(self) -> Iterator["Pub"]:
        """Each group's gates and register alone, on the same qubits of the chip."""
        whole = self.circuit
        circuits = [QuantumCircuit(whole.qubits, register) for register in whole.cregs]
        owners = {
            whole.qubits[qubit]: circuit
            for circuit, group in zip(circuits, self.groups, strict=True)
            for qubit in group
        }
        for instruction in whole.data:
            if instruction.name != "barrier":
                owners[instruction.qubits[0]].append(instruction, copy=False)
        columns = {parameter: column for column, parameter in enumerate(whole.parameters)}
        for circuit, group in zip(circuits, self.groups, strict=True):
            angles = self.angles[:, [columns[parameter] for parameter in circuit.parameters]]
            yield Pub(circuit, angles, [group], self.outcomes)


@dataclass(frozen=True, eq=False)
class PackedCircuit:
    """The rows of a circuit, assigned to groups of qubits. Qiskit's circuit is built on demand.

    Attributes:
        assignment: Shape (bindings, groups): the row that each group runs in each binding.
    """

    chip: Chip
    rows: BroadcastCircuit
    measurement: Measurement
    groups: Sequence[Group]
    assignment: np.ndarray

    @cached_property
    def pub(self) -> Pub:
        # The first gate changes nothing. It gives the sampler an angle to count the bindings by.
        instructions = [
            Instruction("rz", self.groups[0].qubits[:1], np.zeros(len(self.assignment)))
        ]
        for group, rows in zip(self.groups, self.assignment.T, strict=True):
            instructions += native_gates(self.chip, group, self.rows.one_qubit_gates(rows))
        columns = [angles for _, _, angles in instructions if isinstance(angles, np.ndarray)]
        circuit = self._circuit(instructions, ParameterVector("a", len(columns)))
        qubits = [group.qubits for group in self.groups]
        return Pub(circuit, np.stack(columns, axis=1), qubits, self.measurement.outcomes)

    @cached_property
    def digest(self) -> str:
        """A hash of all but the bound angles. How it is made is part of the journal's format."""
        circuit, (wires, outcomes) = self.pub.circuit, self.measurement
        lines = [f"Reading(wires={wires}, outcomes={outcomes})"]
        for gate in circuit.data:
            bits = [circuit.find_bit(bit).index for bit in (*gate.qubits, *gate.clbits)]
            angles = [round(a, 9) if isinstance(a, float) else str(a) for a in gate.params]
            lines.append(f"{gate.name} {bits} {angles}")
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()

    def _circuit(self, gates: Sequence[Instruction], parameters: ParameterVector) -> QuantumCircuit:
        target, used = self.chip.target, [q for group in self.groups for q in group.qubits]
        circuit = QuantumCircuit(target.num_qubits or max(used) + 1, name="qaffine")
        unused = iter(parameters)
        for name, qubits, angles in gates:
            if name == "rz":
                circuit.rz(next(unused) if isinstance(angles, np.ndarray) else angles, *qubits)
            else:
                circuit.append(_GATES[name], qubits, copy=False)
        circuit.barrier(used)  # No qubit is read while another still runs.
        for number, group in enumerate(self.groups):
            ends = [group.qubits[group.route.ends[wire]] for wire in self.measurement.wires]
            register = ClassicalRegister(len(ends), f"g{number}")
            circuit.add_register(register)
            circuit.measure(ends[::-1], register)

        if circuit.count_ops().keys() <= {*target.operation_names, "barrier"}:
            return circuit
        in_place = {"layout_method": "trivial", "routing_method": "none", "optimization_level": 0}
        return transpile(circuit, target=target, **in_place)


class BoundCircuit(NamedTuple):
    """One binding of a packed circuit: what a provider counts as a circuit.

    Its result has a row for each group, with the counts of the wanted outcomes and last the count
    of all others. Journals store results in that form.
    """

    packed: PackedCircuit
    binding: int


def pack(
    chip: Chip,
    circuit: BroadcastCircuit,
    measurement: Measurement,
    groups: Sequence[Group],
    group_of_row: np.ndarray,
) -> Batch[np.ndarray]:
    """The circuits that run each row on its group. They are read as the rows' frequencies."""
    used, group_of_row = np.unique(group_of_row, return_inverse=True)
    queues = [np.flatnonzero(group_of_row == group) for group in range(len(used))]
    # A group that has run out of rows starts over, so that its neighbours see no change.
    assignment = np.stack([np.resize(queue, max(map(len, queues))) for queue in queues], axis=1)
    binding_of_row = np.empty(circuit.rows, dtype=int)
    for queue in queues:
        binding_of_row[queue] = np.arange(len(queue))

    def frequencies(results: Sequence[np.ndarray]) -> np.ndarray:
        counts = np.asarray(results)[binding_of_row, group_of_row]
        totals = counts.sum(axis=1, keepdims=True)
        if not totals.all():
            raise unusable("no shots for a circuit")
        return counts[:, :-1] / totals

    packed = PackedCircuit(chip, circuit, measurement, [groups[g] for g in used], assignment)
    return Batch([BoundCircuit(packed, binding) for binding in range(len(assignment))], frequencies)


def pubs_of(circuits: Sequence[BoundCircuit]) -> list[Pub]:
    """The circuits of a job as PUBs. Neighbours that bind the same packed circuit share one."""
    pubs = []
    for packed, members in itertools.groupby(circuits, lambda circuit: circuit.packed):
        bindings = [member.binding for member in members]
        pubs.append(packed.pub._replace(angles=packed.pub.angles[bindings]))
    return pubs
