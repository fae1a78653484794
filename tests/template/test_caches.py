"""Blocks on a device that caches matrices, as lightning.gpu does. No GPU is involved."""

import pennylane as qml
import pytest
from helpers import assert_close, normal, recursion, state, unitary

import qaffine_ml as qa
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.matrices import matrix_op

HASHED = (qml.BlockEncode, qml.QubitUnitary, qml.DiagonalQubitUnitary)
KEYS = {
    "forward": lambda op: (str(op.name), op.hash if isinstance(op, HASHED) else 0),
    "adjoint method": lambda op: str(op.name),
    "name": lambda op: op.name,
    "hash": lambda op: op.hash,
}


def cached(ops, key):
    """Each matrix gate replaced by the first one that had its key."""
    cache = {}

    def looked_up(op):
        return qml.QubitUnitary(cache.setdefault(key(op), op.matrix()), op.wires)

    return [looked_up(op) if op.name in ("BlockEncode", "QubitUnitary") else op for op in ops]


@pytest.mark.parametrize("key", KEYS)
def test_each_block_of_the_template_has_its_own_key(rng, key):
    x, steps = normal(rng, 4), [(normal(rng, 4, 4), None) for _ in range(2)]
    op = qa.Affine(x, steps)
    tape = qml.tape.QuantumScript([op], [qml.state()])
    (tape,), _ = qml.device("lightning.qubit").preprocess_transforms()([tape])
    assert sum(gate.name == "BlockEncode" for gate in tape.operations) == 4
    amplitudes = state(cached(tape.operations, KEYS[key]), op.wires)
    assert_close(op.scale * amplitudes[:4], recursion(x, steps))


@pytest.mark.parametrize("undone", [False, True])
def test_matrices_that_print_alike_have_other_hashes(rng, undone):
    first = unitary(rng, 64)
    swapped = first.copy()
    swapped[[30, 31]] = first[[31, 30]]
    ops = [matrix_op(m, range(6), {}) for m in (first, swapped, first * (1 + 1e-13), first)]
    hashes = [op.hash for op in (inverse(ops) if undone else ops)]
    assert len(set(hashes)) == 3
    assert len({qml.QubitUnitary(m, range(6)).hash for m in (first, swapped)}) == 1
