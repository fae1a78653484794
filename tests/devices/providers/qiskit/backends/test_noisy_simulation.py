"""Our simulation of a fake chip, against Aer with the noise model that the fake backend runs."""

import copy

import numpy as np
import pytest
from chips import fake, line_rows, packed, random_circuits
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, device

from qaffine_ml.devices.providers.qiskit.backends.noisy_simulation import ChipNoise, probabilities
from qaffine_ml.devices.providers.qiskit.chips.chip import Chip
from qaffine_ml.devices.providers.qiskit.chips.groups import choose_groups
from qaffine_ml.devices.providers.qiskit.circuits.broadcast import broadcast

pytestmark = pytest.mark.both_clients


def by_aer(part, properties):
    """The first circuit's distribution: Aer's density matrix, and then its read-out errors."""
    (group,) = part.groups
    properties, model = copy.copy(properties), NoiseModel()
    properties.gates = [gate for gate in properties.gates if set(gate.qubits) <= set(group)]
    for name, qubits, error in device.basic_device_gate_errors(properties):
        model.add_quantum_error(error, name, [group.index(qubit) for qubit in qubits])
    misread = {q: e.probabilities for (q,), e in device.basic_device_readout_errors(properties)}

    bound = part.circuit.assign_parameters(part.angles[0])
    small, read, confusion = QuantumCircuit(len(group)), [], np.eye(1)
    for gate in bound.data:
        qubits = [bound.find_bit(qubit).index for qubit in gate.qubits]
        if gate.name == "measure":
            assert bound.find_bit(gate.clbits[0]).index == len(read)
            read.append(group.index(qubits[0]))
            confusion = np.kron(misread[qubits[0]], confusion)
        else:
            small.append(gate.operation, [group.index(qubit) for qubit in qubits])
    small.save_probabilities(read)
    result = AerSimulator(method="density_matrix", noise_model=model).run(small).result()
    return result.data()["probabilities"] @ confusion


@pytest.mark.parametrize("name", ["Fez", "CairoV2"])
def test_the_worst_group_of_a_packed_circuit_agrees_with_aer(name, rng):
    backend, (rows, ideal) = fake(name), line_rows(rng, 6)
    chip, properties = Chip(backend.target), backend.properties()
    groups = choose_groups(chip, rows.pattern, pack=True)[-2:]
    pub = packed(chip, rows, groups, np.arange(6).reshape(3, 2), range(4))
    (_, part), (_, (ours, *_)) = pub.by_group(), probabilities(pub, ChipNoise(properties))
    np.testing.assert_allclose(ours, by_aer(part, properties), atol=1e-8)
    assert abs(ours[:8] - ideal[1]).sum() > 0.05


def test_unread_qubits_and_many_chunks(rng):
    backend = fake("ManilaV2")
    chip, properties = Chip(backend.target), backend.properties()
    ((_, rows),) = broadcast(random_circuits(rng, [(0, 3), (4, 1), (2, 0), (1, 3)], 5, 2), 5)
    groups = choose_groups(chip, rows.pattern, pack=False)
    (part,) = packed(chip, rows, groups, np.arange(150)[:, None] % 2, [3, 1]).by_group()
    (ours,) = probabilities(part, ChipNoise(properties))
    np.testing.assert_allclose(ours[::2], np.tile(by_aer(part, properties), (75, 1)), atol=1e-8)
