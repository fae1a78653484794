"""Qiskit's backends: IBM's chips, its fake chips, local simulators and other vendors' machines.

    device.py   Finds the kind of backend in what the user gave. Start here.
    backends/   A device for each kind, which sends the circuits and counts the results.
    circuits/   Compiles experiments to parametrised circuits in a chip's own gates.
    chips/      Reads a chip's reported errors, chooses its qubits and routes CNOTs on them.
    plugin.py   The devices of pennylane-qiskit, which take PennyLane tapes.

Each folder imports only those below it. They need Qiskit, so they are imported on first use.
"""

from qaffine_ml.devices.providers.qiskit import device as device  # It registers the provider.
