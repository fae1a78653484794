"""Shortcuts by which a state-vector simulator serves many rows with a few runs.

The plain path gives every row a circuit of gates (`circuits/builder.py`), and that is what any
other device gets. Nothing here is needed to follow it. Each shortcut returns what that path would,
from amplitudes that the simulator computed, so a faulty simulator gives a faulty output.

    batching.py     chooses among the shortcuts, and puts rows on an index register
    one_step.py     runs a single step on all rows, or on the basis vectors: its response
    products.py     runs a gated step on all rows
    matrices.py     block encodings as matrices that are quick to make
    sampling.py     draws shots from the amplitudes
    gradients.py    lets torch differentiate a response, or the states of a feature map
"""
