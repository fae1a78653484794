"""The CNOTs of one real step, beside stock PennyLane and Qiskit's transpiler."""

import numpy as np
import pennylane as qml
import scipy.linalg
import torch
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import StatePreparation, UnitaryGate
from qiskit.exceptions import QiskitError

import qaffine_ml as qa


def dilation(a: np.ndarray) -> np.ndarray:
    left, values, right = np.linalg.svd(a / np.linalg.norm(a, 2))
    lost = np.sqrt(np.clip(1 - values**2, 0, 1))
    block = left * values @ right
    return np.block([[block, left * lost @ left.T], [right.T * lost @ right, -block.T]])


def stock(x: np.ndarray, a: np.ndarray, b: np.ndarray) -> int:
    """`qml.ctrl` around the stock templates. `qml.BlockEncode` has no gates, so a dilation."""
    data = range(2, 2 + len(x).bit_length() - 1)
    ops = [
        qml.Hadamard(0),
        qml.ctrl(qml.AmplitudeEmbedding(x, data, normalize=True), 0, control_values=0),
        qml.ctrl(qml.QubitUnitary(dilation(a), [1, *data]), 0, control_values=0),
        qml.ctrl(qml.AmplitudeEmbedding(b, data, normalize=True), 0),
        qml.Hadamard(0),
    ]
    gate_set = {"RX", "RY", "RZ", "CNOT", "GlobalPhase"}
    (tape,), _ = qml.transforms.decompose(qml.tape.QuantumScript(ops), gate_set=gate_set)
    return sum(op.name == "CNOT" for op in tape.operations)


def qiskit(x: np.ndarray, a: np.ndarray, b: np.ndarray) -> int | str:
    """One joint preparation and the controlled dilation as one unitary, at level 3."""
    qubits, state = len(x).bit_length() + 1, np.concatenate([x, b])
    circuit = QuantumCircuit(qubits)
    circuit.append(
        StatePreparation(state / np.linalg.norm(state)), [*range(qubits - 2), qubits - 1]
    )
    circuit.append(
        UnitaryGate(scipy.linalg.block_diag(dilation(a), np.eye(2 * len(x)))), range(qubits)
    )
    circuit.h(qubits - 1)
    try:
        lowered = transpile(
            circuit, basis_gates=["u", "cx"], optimization_level=3, seed_transpiler=0
        )
    except QiskitError:
        return "failed"
    return lowered.count_ops()["cx"]


def signed(columns: int, rows: int, dtype: torch.dtype = torch.float64) -> int:
    layer = qa.AffineLayer(columns, rows, shots=100, dtype=dtype)
    return qa.resources(layer, torch.randn(columns, dtype=dtype)).cnots


def thin(long: int, short: int) -> dict:
    """A wide step, its tall adjoint, and the square step on as many qubits."""
    rng = np.random.default_rng(0)
    x, a, b = rng.normal(size=long), rng.normal(size=(short, long)), rng.normal(size=short)
    return {
        "layer": f"{long}→{short}",
        "signed read-out": signed(long, short),
        "template": qa.resources(qa.Affine(x, [(a, b)])).cnots,
        "complex, signed": signed(long, short, torch.complex128),
        "tall, signed": signed(short, long),
        "square, signed": signed(long, long),
    }


def run(quick: bool = False) -> dict[str, list[dict]]:
    rng, rows = np.random.default_rng(0), []
    for size in (2,) if quick else (2, 4, 8, 16):
        x, a, b = rng.normal(size=size), rng.normal(size=(size, size)), rng.normal(size=size)
        rows.append(
            {
                "size": f"{size}×{size}",
                "ours": qa.resources(qa.Affine(x, [(a, b)])).cnots,
                "ours, with signed read-out": signed(size, size),
                "ours, complex, with signed read-out": signed(size, size, torch.complex128),
                "Qiskit, level 3": qiskit(x, a, b),
                "stock PennyLane": stock(x, a, b),
            }
        )
    shapes = [(8, 1)] if quick else [(8, 1), (16, 2), (64, 10), (64, 32), (256, 2), (256, 64)]
    return {"gates": rows, "thin": [thin(*shape) for shape in shapes]}
