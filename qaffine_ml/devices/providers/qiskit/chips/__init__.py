"""What a chip reports of its errors, and the qubits and routes that follow from that."""
