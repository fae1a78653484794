"""A training step beside what users would write without this library."""

import pennylane as qml
import torch
from baselines import ExpertLayer, torch_layer
from timing import race, training_step
from torch import nn

import qaffine_ml as qa

F64 = torch.float64
# Inputs, outputs and rows.
DENSE = [(4, 4, 32), (16, 16, 256), (64, 64, 256), (256, 256, 256), (784, 10, 64)]
FEW_ROWS = [(4, 4, 1), (16, 16, 4), (64, 64, 4), (256, 256, 1)]
# The same, and the layer's options.
SAMPLED = [
    (16, 16, 256, {}),
    (64, 32, 64, {}),
    (16, 16, 256, {"tile": 4}),
    (64, 32, 64, {"tile": 4}),
    (16, 16, 32, {"encoding": "ansatz"}),
]


def dense(inputs: int, outputs: int, rows: int, seconds: float) -> dict:
    expert, x = ExpertLayer(inputs, outputs), torch.randn(rows, inputs, dtype=F64)
    models = {
        "ours": qa.AffineLayer.from_linear(expert),
        "expert": expert,
        "linear": nn.Linear(inputs, outputs, dtype=F64),
    }
    torch.testing.assert_close(models["ours"](x), expert(x))
    times = race({name: training_step(model, x) for name, model in models.items()}, seconds)
    return {
        "layer × batch": f"{inputs}→{outputs} × {rows}",
        "ours, ms": times["ours"],
        "expert, ms": times["expert"],
        "nn.Linear, ms": times["linear"],
        "speed-up": times["expert"] / times["ours"],
    }


def sampled(inputs: int, outputs: int, rows: int, options: dict, seconds: float) -> dict:
    """The exact step is never tiled, which would only make it slower."""
    encoding, x = options.get("encoding", "dense"), torch.randn(rows, inputs, dtype=F64)
    models = {
        "shots": qa.AffineLayer(inputs, outputs, dtype=F64, shots=1000, **options),
        "exact": qa.AffineLayer(inputs, outputs, dtype=F64, encoding=encoding),
    }
    times = race({name: training_step(model, x) for name, model in models.items()}, seconds)
    tiled = ", tiled" if "tile" in options else ""
    return {
        "layer × batch": f"{encoding} {inputs}→{outputs} × {rows}{tiled}",
        "1,000 shots, ms": times["shots"],
        "exact, ms": times["exact"],
        "times the exact step": times["shots"] / times["exact"],
    }


def unitary(qubits: int, rows: int, seconds: float) -> dict:
    layer, x = _unitary_layer(qubits), torch.randn(rows, 2**qubits, dtype=F64)
    broadcast = torch_layer(layer, "default.qubit")
    lightning = torch_layer(layer, "lightning.qubit")
    torch.testing.assert_close(layer(x), broadcast(x))
    steps = {
        "ours": training_step(layer, x),
        "default": training_step(broadcast, x),
        # Spared the input's gradient, for which it would decompose the embedding into 2ⁿ gates.
        "lightning": training_step(lightning, x, input_gradient=False),
    }
    times = race(steps, seconds)
    return {
        "qubits × batch": f"{qubits} × {rows}",
        "ours, ms": times["ours"],
        "TorchLayer on lightning, ms": times["lightning"],
        "TorchLayer on default.qubit, ms": times["default"],
        "speed-up on lightning": times["lightning"] / times["ours"],
        "speed-up on default.qubit": times["default"] / times["ours"],
    }


def feature_map(qubits: int, rows: int, seconds: float) -> dict:
    layer, x = _unitary_layer(qubits, qml.AngleEmbedding), torch.randn(rows, qubits, dtype=F64)
    rival = torch_layer(layer, "default.qubit", qml.AngleEmbedding)
    torch.testing.assert_close(layer(x), rival(x))
    times = race({"ours": training_step(layer, x), "rival": training_step(rival, x)}, seconds)
    return {
        "qubits × batch": f"{qubits} × {rows}",
        "ours, ms": times["ours"],
        "TorchLayer on default.qubit, ms": times["rival"],
        "speed-up": times["rival"] / times["ours"],
    }


def emulator(shots: int | None, seconds: float) -> dict:
    x = torch.randn(256, 784)
    layer = qa.AffineLayer(784, 128, backend="emulator", shots=shots)
    times = race(
        {"ours": training_step(layer, x), "linear": training_step(nn.Linear(784, 128), x)}, seconds
    )
    return {
        "shots": shots or "none",
        "emulator, ms": times["ours"],
        "nn.Linear, ms": times["linear"],
        "times nn.Linear": times["ours"] / times["linear"],
    }


def _unitary_layer(qubits: int, embedding: object = None) -> qa.AffineLayer:
    options = {"encoding": "unitary", "readout": "expval", "embedding": embedding}
    return qa.AffineLayer(2**qubits, 2**qubits, False, dtype=F64, **options)


def run(quick: bool = False) -> dict[str, list[dict]]:
    seconds, count = (0.01, 1) if quick else (3, None)
    return {
        "dense": [dense(*case, seconds) for case in DENSE[:count]],
        "few_rows": [dense(*case, seconds) for case in FEW_ROWS[:count]],
        "sampled": [sampled(*case, seconds) for case in SAMPLED[:count]],
        "unitary": [unitary(qubits, 2 if quick else 32, seconds) for qubits in (4, 10)[:count]],
        "feature_map": [feature_map(qubits, 64, seconds) for qubits in (4, 7)[:count]],
        "emulator": [emulator(shots, seconds) for shots in (None, 1000)[:count]],
    }
