"""A block is a matrix as the circuit builder sees it: its α, its wires and its gates."""
