"""From rows of gates to the circuits of a chip: choose qubits, route once, bind angles."""
