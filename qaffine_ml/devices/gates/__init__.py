"""What all devices that take a circuit of gates for each row have in common."""
