"""Matrices to synthesise, and independent checks of what gates do."""

from contextlib import contextmanager
from functools import reduce

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, normal, state
from scipy.linalg import block_diag, dft, expm, hadamard
from scipy.stats import special_ortho_group, unitary_group

from qaffine_ml.encodings.base import block_of
from qaffine_ml.synthesis import multiplexers

PAULIS = {"RX": [[0, 1], [1, 0]], "RY": [[0, -1j], [1j, 0]], "RZ": [[1, 0], [0, -1]]}
both_fields = pytest.mark.parametrize("real", [True, False], ids=["real", "complex"])


def matrix_of(gates, wires):
    """The product of the gates, which must be of the five kinds promised."""
    size = 2 ** len(wires)
    product = np.eye(size, dtype=complex).reshape([2] * len(wires) + [size])
    for gate in gates:
        assert all(type(angle) is float for angle in gate.data)
        view = np.moveaxis(product, [wires.index(w) for w in gate.wires], range(len(gate.wires)))
        if gate.name == "GlobalPhase":
            view *= np.exp(-1j * gate.data[0])
        elif gate.name == "CNOT":
            view[1] = view[1, ::-1].copy()
        else:
            half = gate.data[0] / 2
            view[:] = np.cos(half) * view - 1j * np.sin(half) * np.tensordot(
                PAULIS[gate.name], view, 1
            )
    return product.reshape(size, size)


def assert_encodes(encoding, matrix, rng):
    """The closed form, the adjoint, and both forms of the circuit: alone and under a control."""
    assert_close(encoding.matrix(), matrix)
    assert_close(encoding.adjoint().matrix(), matrix.conj().T)
    block, size = block_of(encoding), len(matrix)
    wires = list(range(1 + block.ancillas + block.qubits))
    start = np.zeros((2, 2 ** (len(wires) - 1)), complex)
    start[0, :size], start[1] = normal(rng, size, complex_=True), normal(rng, start.shape[1])
    start /= np.linalg.norm(start)
    for form in (block.gates, block.matrices):
        for control in (0, None):
            ops = form(wires[1 : -block.qubits], wires[-block.qubits :], control)
            end = state([qml.StatePrep(start.ravel(), wires), *ops], wires).reshape(2, -1)
            good = float(encoding.alpha) * end[0, : 2**block.qubits]
            assert_close(good, np.pad(matrix @ start[0, :size], (0, len(good) - size)))
            if control is not None:
                assert_close(end[1], start[1])


@contextmanager
def every_rotation():
    """Multiplexers keep their rotations by zero, so that no gate depends on how a sum rounds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(multiplexers, "does_nothing", lambda angle: False)
        yield


def cnots(gates):
    return [tuple(gate.wires) for gate in gates if gate.name == "CNOT"]


def generic(size, real, rng):
    return (special_ortho_group if real else unitary_group).rvs(size, random_state=rng)


def nudge(size, distance, real, rng):
    generator = rng.normal(size=(size, size))
    if not real:
        generator = generator + 1j * rng.normal(size=(size, size))
    return expm(distance * (generator - generator.conj().T))


def awkward(qubits, real, rng):
    """Matrices whose factorisations are degenerate."""
    size, dtype = 2**qubits, float if real else complex
    identity, basis = np.eye(size, dtype=dtype), generic(size, real, rng)
    signs = rng.choice([1, -1] if real else [1, -1, 1j], size)
    yield from (identity, -identity, identity[::-1], identity[rng.permutation(size)])
    yield np.diag(signs).astype(dtype)
    yield basis * signs @ basis.conj().T
    yield hadamard(size, dtype) / np.sqrt(size)
    yield reduce(np.kron, [generic(2, real, rng) for _ in range(qubits)])
    yield np.kron(np.eye(size // 2), generic(2, real, rng))
    yield np.kron(generic(2, real, rng), np.eye(size // 2))
    yield block_diag(generic(size // 2 + 1, real, rng), np.eye(size // 2 - 1))
    if not real:
        yield dft(size, scale="sqrtn")
        yield np.diag(np.exp(1j * rng.normal(size=size)))
