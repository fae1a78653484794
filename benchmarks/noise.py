"""The error of a dense 4×4 layer on IBM's FakeFez, with and without calibration."""

import torch
from qiskit_ibm_runtime.fake_provider import FakeFez
from torch import Tensor, nn

import qaffine_ml as qa

SHOTS = 20_000
LAYERS = 20
ROWS = 50
MITIGATIONS = {"unmitigated": None, "calibrated": "calibrate"}


def random_layer(normal: bool) -> qa.AffineLayer:
    layer = qa.AffineLayer(4, 4, dtype=torch.float64)
    if normal:
        for parameter in layer.parameters():
            nn.init.normal_(parameter)
    return layer


@torch.no_grad()
def measure(normal: bool, layers: int, rows: int, shots: int) -> dict[str, float]:
    """Medians over standard normal inputs to several random layers."""
    torch.manual_seed(0)
    chip = FakeFez()
    outputs: dict[str, list[Tensor]] = {name: [] for name in ("exact", *MITIGATIONS)}
    for seed in range(layers):
        layer, x = random_layer(normal), torch.randn(rows, 4, dtype=torch.float64)
        outputs["exact"].append(layer(x))
        for name, mitigation in MITIGATIONS.items():
            qa.set_backend(layer, chip, shots, mitigation=mitigation, seed=seed)
            outputs[name].append(layer(x))

    exact, figures = torch.cat(outputs["exact"]), {}
    for name in MITIGATIONS:
        seen = torch.cat(outputs[name])
        figures[f"Median relative error, {name}"] = (seen - exact).norm(dim=1) / exact.norm(dim=1)
        figures[f"Median cosine, {name}"] = torch.cosine_similarity(seen, exact)
    return {column: round(values.quantile(0.5).item(), 3) for column, values in figures.items()}


def run(quick: bool = False) -> dict[str, list[dict]]:
    layers, rows, shots = (1, ROWS, 1000) if quick else (LAYERS, ROWS, SHOTS)
    sizes = {"Layers": layers, "Rows a layer": rows, "Shots": shots}
    kinds = {"as nn.Linear initialises them": False, "standard normal": True}
    return {
        "noise": [
            {"A and b": kind, **sizes, **measure(normal, layers, rows, shots)}
            for kind, normal in kinds.items()
        ]
    }
