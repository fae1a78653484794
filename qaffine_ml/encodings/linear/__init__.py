"""What the encodings have in common whose parameters are the entries or coefficients of A."""
