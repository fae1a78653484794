"""The noise model of one of IBM's fake backends, as Pauli transfer matrices.

These are the channels that Aer builds from a backend's properties: after each gate, depolarising
noise and then relaxation, which together give the reported error; and a bias in each read-out.
Aer takes a quarter of a second to multiply out one coupler's channel, so they are written out.
"""

import math
from functools import cache, reduce
from typing import Any

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import PTM, Operator
from qiskit_aer.noise import device


class Noise:
    """The channels of a chip, from its `BackendProperties`. Paulis run I, X, Y, Z."""

    def __init__(self, properties: Any) -> None:
        self._lifetimes = [times[:2] for times in device.thermal_relaxation_values(properties)]
        self._misreadings = device.readout_error_values(properties)
        self._gates = {
            (name, tuple(qubits)): (length or 0.0, error or 0.0)
            for name, qubits, length, error in device.gate_param_values(properties)
        }
        self.gate = cache(self._gate)

    def _gate(self, name: str, qubits: tuple[int, ...]) -> np.ndarray:
        """A gate without an angle, and then its noise. The first qubit is the most significant."""
        length, error = self._gates.get((name, qubits), (0.0, 0.0))
        relaxation = reduce(np.kron, [self._relaxation(qubit, length) for qubit in qubits])
        size = 2 ** len(qubits)
        fidelity = (np.trace(relaxation) / size + 1) / (size + 1)
        excess = max(0.0, min(error, size / (size + 1)) - (1 - fidelity))
        depolarised = min(size * excess / (size * fidelity - 1), size**2 / (size**2 - 1))
        kept = np.array([1.0, *[1 - depolarised] * (size**2 - 1)])
        return (relaxation * kept) @ _ideal(name)

    def readout(self, qubit: int) -> np.ndarray:
        """Shape (2, 4): the probabilities of reading 0 and 1, from the means of the Paulis."""
        up, down = self._misreadings[qubit] or (0.0, 0.0)
        confusion = np.array([[1 - up, down], [up, 1 - down]])
        return confusion @ np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2

    def _relaxation(self, qubit: int, length: float) -> np.ndarray:
        t1, t2 = (time or math.inf for time in self._lifetimes[qubit])
        decay, dephasing = math.exp(-length / t1), math.exp(-length / min(t2, 2 * t1))
        matrix = np.diag([1, dephasing, dephasing, decay])
        matrix[3, 0] = 1 - decay
        return matrix


@cache
def _ideal(name: str) -> np.ndarray:
    return PTM(Operator(get_standard_gate_name_mapping()[name]).reverse_qargs()).data.real
