"""Routed native circuits, against PennyLane's simulation of the gates that they came from."""

import itertools
import math

import numpy as np
import pennylane as qml
import pytest
from chips import fake, ideal_probabilities, line_rows, packed, random_circuits
from qiskit import QuantumCircuit
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator

from qaffine_ml.devices.providers.qiskit.chips.chip import Chip
from qaffine_ml.devices.providers.qiskit.chips.groups import choose_groups, pinned_group
from qaffine_ml.devices.providers.qiskit.chips.routing import Pattern, route
from qaffine_ml.devices.providers.qiskit.circuits.broadcast import broadcast

pytestmark = pytest.mark.both_clients

ONE_WAY = [[0, 1], [2, 1], [2, 3], [4, 3], [4, 5], [6, 5], [6, 7], [8, 7], [8, 9]]
BACKENDS = {
    "cz": lambda: fake("Fez"),
    "cx and ecr": lambda: fake("CairoV2"),
    "cx": lambda: fake("ManilaV2"),
    "one-way cx": lambda: generic(["cx", "rz", "sx", "x"]),
    "one-way ecr": lambda: generic(["ecr", "rz", "sx", "x"]),
    "foreign gates": lambda: generic(["rxx", "rx", "ry", "rz"], noise_info=False),
    "no error data": lambda: GenericBackendV2(10, noise_info=False, seed=0),
    "no coupling map": AerSimulator,
    "no size": BasicSimulator,
}


def generic(gates, **options):
    return GenericBackendV2(10, gates, coupling_map=ONE_WAY, seed=0, **options)


def noiseless(part, row):
    """The distribution of a part's register, by Qiskit."""
    small, read = QuantumCircuit(len(part.groups[0])), {}
    bound = part.circuit.assign_parameters(part.angles[row])
    for gate in bound.data:
        places = [part.groups[0].index(bound.find_bit(qubit).index) for qubit in gate.qubits]
        if gate.name == "measure":
            read[bound.find_bit(gate.clbits[0]).index] = places[0]
        else:
            small.append(gate.operation, places)
    return Statevector(small).probabilities([read[bit] for bit in sorted(read)])


def sent_to(backend, batch, measured):
    """On two groups where the chip has them, and the row of each group in each binding."""
    chip = Chip(backend.target)
    groups = choose_groups(chip, batch.pattern, pack=True)[:2]
    assignment = np.arange(batch.rows).reshape(-1, len(groups))
    sent = packed(chip, batch, groups, assignment, measured)
    for gate in sent.circuit.data:
        qubits = tuple(sent.circuit.find_bit(qubit).index for qubit in gate.qubits)
        assert gate.name == "barrier" or backend.target.instruction_supported(gate.name, qubits)
    return sent, assignment


@pytest.mark.parametrize("name", BACKENDS)
def test_a_step_on_a_line_needs_no_swap(name, rng):
    batch, expected = line_rows(rng, 4)
    sent, assignment = sent_to(BACKENDS[name](), batch, range(4))
    for part, rows in zip(sent.by_group(), assignment.T, strict=True):
        assert sum(g.operation.num_qubits == 2 for g in part.circuit.data) == 18
        for circuit, row in enumerate(rows):
            np.testing.assert_allclose(noiseless(part, circuit)[:8], expected[row], atol=1e-9)


@pytest.mark.parametrize("name", BACKENDS)
def test_any_gates_are_routed(name, rng):
    cnots = [tuple(rng.permutation(5)[:2].tolist()) for _ in range(14)]
    circuits, measured = random_circuits(rng, cnots, 5, 4), [3, 0, 4]
    ((_, batch),) = broadcast(circuits, 5)
    sent, assignment = sent_to(BACKENDS[name](), batch, measured)
    for part, rows in zip(sent.by_group(), assignment.T, strict=True):
        for circuit, row in enumerate(rows):
            expected = ideal_probabilities(circuits[row], 5, measured)
            np.testing.assert_allclose(noiseless(part, circuit), expected, atol=1e-9)


@pytest.mark.parametrize(("qubits", "cnots"), [(1, []), (3, []), (4, [(3, 0)])])
def test_wires_that_no_cnot_joins(qubits, cnots, rng):
    circuits = random_circuits(rng, cnots, qubits, 2)
    ((_, batch),) = broadcast(circuits, qubits)
    sent, assignment = sent_to(fake("ManilaV2"), batch, range(qubits))
    expected = ideal_probabilities(circuits[assignment[0, 0]], qubits, range(qubits))
    np.testing.assert_allclose(noiseless(next(sent.by_group()), 0), expected, atol=1e-9)


def test_rows_are_grouped_by_their_cnots(rng):
    one, other = (random_circuits(rng, [cnot], 2, 2) for cnot in [(0, 1), (1, 0)])
    found = broadcast([one[0], other[0], other[1], one[1]], 2)
    assert [(rows, batch.pattern.cnots) for rows, batch in found] == [
        ([0, 3], ((0, 1),)),
        ([1, 2], ((1, 0),)),
    ]


@pytest.mark.parametrize(
    ("gates", "pulses"),
    [
        (lambda t: [qml.RZ(t, 0), qml.RY(t, 0), qml.RY(-t, 0)], []),
        (lambda t: [qml.RZ(t, 0), qml.RY(math.pi, 0)], ["x"]),
        (lambda t: [qml.RZ(t, 0), qml.RX(-math.pi / 2, 0), qml.RZ(2 * t, 0)], ["sx"]),
        (lambda t: [qml.RX(t, 0), qml.RY(t, 0), qml.RX(t, 0)], ["sx", "sx"]),
    ],
)
def test_a_one_qubit_gate_takes_the_fewest_pulses(gates, pulses):
    around = [qml.RY(0.7, 0), qml.CNOT([0, 1]), qml.CNOT([0, 1])]
    circuits = [[*around, *gates(t), *around[1:], around[0]] for t in (0.3, -1.1)]
    ((_, batch),) = broadcast(circuits, 2)
    (part,) = sent_to(GenericBackendV2(2, seed=0), batch, range(2))[0].by_group()
    names = [gate.name for gate in part.circuit.data if gate.name not in ("rz", "measure")]
    assert names == ["sx", "sx", "cx", "cx", *pulses, "cx", "cx", "sx", "sx"]
    for row, circuit in enumerate(circuits):
        expected = ideal_probabilities(circuit, 2, range(2))
        np.testing.assert_allclose(noiseless(part, row), expected, atol=1e-9)


def test_a_real_rotation_binds_one_angle(rng):
    batch, _ = line_rows(rng, 6)
    sent, _ = sent_to(fake("ManilaV2"), batch, range(4))
    assert sent.angles.shape[1] <= sum(gate.angles is not None for gate in batch.gates)


def test_a_swap_beside_a_cnot_costs_one_more():
    triangle = Pattern(3, ((0, 1), (1, 2), (0, 2)))
    assert route(triangle, frozenset(itertools.pairwise(range(3)))).uses.total() == 4


def test_a_pinned_layout_is_kept(rng):
    (circuit,) = random_circuits(rng, [(0, 1), (1, 2), (0, 2)], 3, 1)
    ((_, batch),) = broadcast([circuit], 3)
    chip = Chip(fake("ManilaV2").target)
    group = pinned_group(chip, batch.pattern, [4, 2, 3, 0])
    (part,) = packed(chip, batch, [group], np.array([[0]]), range(3)).by_group()
    assert group.qubits == (4, 2, 3)
    np.testing.assert_allclose(noiseless(part, 0), ideal_probabilities(circuit, 3, range(3)))
    with pytest.raises(ValueError, match="initial_layout must begin with 3 working qubits"):
        pinned_group(chip, batch.pattern, [0, 1, 3])
