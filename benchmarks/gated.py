"""A training step of gated networks on lightning.qubit, beside that of a dense 4×4 layer."""

import warnings

import torch
from timing import race, training_step
from torch import nn

import qaffine_ml as qa

F64 = torch.float64
ROWS = 64
SHOTS = 10_000


def two_with_a_head() -> qa.AffineSequence:
    layers = [qa.GatedLayer(2, 2, dtype=F64) for _ in range(2)]
    return qa.AffineSequence(*layers, qa.AffineLayer(2, 1, dtype=F64))


NETWORKS = {
    "GatedLayer(4, 4)": lambda: qa.GatedLayer(4, 4, dtype=F64),
    "two gated layers of width 2, and a head": two_with_a_head,
    "GatedLayer(16, 16)": lambda: qa.GatedLayer(16, 16, dtype=F64),
}


def compared(name: str, seconds: float) -> dict:
    models: dict[str, nn.Module] = {
        "dense": qa.AffineLayer(4, 4, dtype=F64),
        "exact": NETWORKS[name](),
        "shots": qa.set_backend(NETWORKS[name](), "lightning.qubit", SHOTS),
    }
    steps = {
        key: training_step(model, torch.randn(ROWS, model.in_features, dtype=F64))
        for key, model in models.items()
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*noise")  # The loss drives the outputs towards zero.
        times = race(steps, seconds)
    return {
        f"network, {ROWS} rows": name,
        "exact, ms": times["exact"],
        f"{SHOTS:,} shots, ms": times["shots"],
        "dense 4→4, exact, ms": times["dense"],
        "exact, times the dense step": times["exact"] / times["dense"],
    }


def run(quick: bool = False) -> dict[str, list[dict]]:
    seconds, count = (0.01, 1) if quick else (3, None)
    return {"steps": [compared(name, seconds) for name in list(NETWORKS)[:count]]}
