"""Which experiments measure an output, and how their replies become an estimate.

Start at `evaluate`, which runs one forward pass.
"""
