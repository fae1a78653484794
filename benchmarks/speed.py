"""A training step beside what users would write without this library."""

import torch
from baselines import ExpertLayer, torch_layer
from timing import race, training_step
from torch import nn

import qaffine_ml as qa

DENSE = [(4, 4, 32), (16, 16, 256), (64, 64, 256), (256, 256, 256), (784, 10, 64)]
# Where the measured response cannot serve: a single row, and a gradient from the adjoint circuit.
HARD = [(4, 4, 1, "best"), (16, 16, 4, "best"), (16, 16, 256, "transpose")]


def dense(inputs: int, outputs: int, rows: int, seconds: float, method: str = "best") -> dict:
    expert, x = ExpertLayer(inputs, outputs), torch.randn(rows, inputs, dtype=torch.float64)
    models = {
        "ours": qa.AffineLayer.from_linear(expert, diff_method=method),
        "expert": expert,
        "linear": nn.Linear(inputs, outputs, dtype=torch.float64),
    }
    torch.testing.assert_close(models["ours"](x), expert(x))
    times = race({name: training_step(model, x) for name, model in models.items()}, seconds)
    return {
        "layer × batch": f"{inputs}→{outputs} × {rows}"
        + (f", {method}" if method != "best" else ""),
        "ours, ms": times["ours"],
        "expert, ms": times["expert"],
        "nn.Linear, ms": times["linear"],
        "speed-up": times["expert"] / times["ours"],
    }


def unitary(qubits: int, rows: int, seconds: float) -> dict:
    size = 2**qubits
    layer = qa.AffineLayer(
        size, size, False, encoding="unitary", readout="expval", dtype=torch.float64
    )
    x = torch.randn(rows, size, dtype=torch.float64)
    broadcast, lightning = (
        torch_layer(layer, "default.qubit"),
        torch_layer(layer, "lightning.qubit"),
    )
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


def run(quick: bool = False) -> dict[str, list[dict]]:
    seconds, count = (0.01, 1) if quick else (3, None)
    return {
        "dense": [dense(*case, seconds) for case in DENSE[:count]],
        "dense_hard": [dense(*case, seconds, method) for *case, method in HARD[:count]],
        "unitary": [unitary(qubits, 2 if quick else 32, seconds) for qubits in (4, 10)[:count]],
        "emulator": [emulator(shots, seconds) for shots in (None, 1000)[:count]],
    }
