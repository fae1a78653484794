"""Which experiments measure an output, and how their replies become an estimate."""
