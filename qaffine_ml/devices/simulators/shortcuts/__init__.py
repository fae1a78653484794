"""The ways in which a state-vector simulator serves many rows with few runs."""
