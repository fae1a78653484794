"""A device for each kind of Qiskit backend."""
