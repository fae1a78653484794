"""`plan`: each layer makes `offers`, `search` picks among them, and `allocation` sets the shots."""
