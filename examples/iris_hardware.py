"""Train an iris classifier on lightning, move it to a noisy IBM model, and fine-tune it there.

The device is IBM's FakeFez: a local simulation, with the noise and the wiring of that chip. No
account is needed, and no real hardware is used. The extras `ibm` and `examples` install it.
"""

import copy
from pathlib import Path

import numpy as np
import torch
from _cli import run
from _common import Rows, fit, panels, split
from qiskit_ibm_runtime.fake_provider import FakeFez
from sklearn.datasets import load_iris
from torch import nn

import qaffine_ml as qa

SHOTS = 2000
RUNS = ("exact", "noisy", "mitigated")
STAGES = ("before", "after")


@torch.no_grad()
def scores(model: nn.Module, rows: Rows) -> dict[str, float]:
    """Both figures from one pass, since every pass costs circuits."""
    logits = model(rows.x)
    return {
        "accuracy": (logits.argmax(1) == rows.y).double().mean().item(),
        "loss": nn.functional.cross_entropy(logits, rows.y).item(),
    }


def plot(figures: dict[str, float], rows: int, device: str, path: Path) -> None:
    labels = {"accuracy": f"Accuracy on {rows} held-out flowers", "loss": "Their cross-entropy"}
    with panels(path, 2) as axes:
        for ax, (score, label) in zip(axes, labels.items(), strict=True):
            for stage, shift in zip(STAGES, (-0.2, 0.2), strict=True):
                heights = [figures[f"{name} {score} {stage}"] for name in RUNS]
                bars = ax.bar(np.arange(3) + shift, heights, 0.4, label=f"{stage} fine-tuning")
                ax.bar_label(bars, fmt="%.2f", padding=2)
            ax.set_xticks(range(3), ["exact\nlightning", *(f"{n}\n{device}" for n in RUNS[1:])])
            ax.set(title=label, ymargin=0.1)
            ax.spines[["top", "right"]].set_visible(False)
        ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)


def main(quick: bool = False, output: Path = Path("outputs")) -> dict[str, float]:
    torch.manual_seed(0)
    train, test = split(*load_iris(return_X_y=True))
    mean, deviation = train.x.mean(0), train.x.std(0)
    train, test = (Rows((rows.x - mean) / deviation, rows.y) for rows in (train, test))

    model = nn.Sequential(qa.AffineLayer(4, 4), nn.Tanh(), nn.Linear(4, 3))
    fit(model, train, epochs=30 if quick else 60, lr=0.05, weight_decay=0.1)

    backend = FakeFez()  # For a real chip, change this and leave out the seeds.
    label = type(backend).__name__
    models = {name: copy.deepcopy(model) for name in RUNS}
    qa.set_backend(models["noisy"], backend, SHOTS, seed=1)
    qa.set_backend(models["mitigated"], backend, SHOTS, mitigation="calibrate", seed=1)
    print(f"One pass over the held-out rows, with calibration, on {label}:")
    print(qa.resources(models["mitigated"], test.x))

    figures = {}
    for name, model in models.items():
        before = scores(model, test)
        fit(model, train, epochs=1, lr=0.05, batch_size=32)
        for score, after in scores(model, test).items():
            figures[f"{name} {score} before"] = before[score]
            figures[f"{name} {score} after"] = after
            print(f"{name} {score}: {before[score]:.3f}, and {after:.3f} after fine-tuning")
    plot(figures, len(test.y), label, output / "iris_hardware.png")
    return figures


if __name__ == "__main__":
    run(main)
