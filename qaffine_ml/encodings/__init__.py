"""Block encodings of A. Each file here holds one public encoding, and `base` holds their base.

`linear/` has what the diagonal, circulant, banded, Pauli and dense encodings share. `dense/`
encodes any matrix, and `custom/` encodes the gates that a user supplies.
"""
