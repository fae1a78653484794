"""Held-out accuracy at 100 shots, of the manual's recipe for few shots and of a plain network.

Each .npz file of the folder is a task with two classes. It holds x_train and x_test, a row for each
sample, and y_train and y_test, with labels ±1.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tables
import torch
from torch import Tensor, nn

import qaffine_ml as qa

SHOTS = 100
ARRAYS = ("x_train", "y_train", "x_test", "y_test")


def preparation(rows: Tensor) -> Callable[[Tensor], Tensor]:
    """Centre, whiten halfway, scale to a length of about 1, and append a constant."""
    mean = rows.mean(0)
    variances, axes = torch.linalg.eigh(torch.atleast_2d(rows.T.cov()))
    matrix = axes * (variances / variances.mean() + 1e-3) ** -0.25 @ axes.T
    matrix /= ((rows - mean) @ matrix).square().sum(1).mean().sqrt()
    return lambda x: nn.functional.pad((x - mean) @ matrix, (0, 1), value=0.45)


class Root(nn.Module):
    def forward(self, probabilities: Tensor) -> Tensor:
        return (probabilities + 0.02).sqrt()


def network(features: int) -> nn.Sequential:
    first = qa.AffineLayer(features, 16, bias=False, readout="probs")
    nn.init.uniform_(first.weight, -0.03, 0.03)
    nn.init.constant_(first.weight[:, -1], 0.25)
    last = qa.AffineLayer(16, 1, bias=False)
    return nn.Sequential(first, Root(), nn.BatchNorm1d(16), nn.Tanh(), last)


def train(
    model: nn.Sequential,
    x: Tensor,
    y: Tensor,
    *,
    steps: int = 300,
    shots: int = 300,
    lr: float = 0.015,
    decay: float = 0.3,
    penalty: float = 0.02,
) -> nn.Sequential:
    qa.set_backend(model, "emulator", shots)
    optimiser = torch.optim.AdamW(model.parameters(), lr=lr, weight_decay=decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        batch = torch.randperm(len(x))[:60]
        loss = nn.functional.softplus(-y[batch] * model(x[batch])[:, 0]).mean()
        loss = loss + penalty * qa.success_penalty(model[0], x[batch])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def accuracy(model: nn.Module, x: Tensor, y: Tensor, shots: int | None, draws: int = 1) -> float:
    qa.set_backend(model, "lightning.qubit", shots)
    logits = model(x.repeat(draws, 1))[:, 0]
    return ((logits > 0) == (y.repeat(draws) > 0)).double().mean().item()


def load(path: Path) -> list[Tensor]:
    with np.load(path) as file:
        if missing := [name for name in ARRAYS if name not in file]:
            raise ValueError(f"{path.name} lacks {', '.join(missing)}.")
        x, y, x_test, y_test = (torch.tensor(file[name], dtype=torch.float32) for name in ARRAYS)
    for rows, labels in ((x, y), (x_test, y_test)):
        if labels.shape != rows.shape[:1] or (labels.abs() != 1).any():
            raise ValueError(f"{path.name} must have one label for each row, +1 or −1.")
    return [x, y, x_test, y_test]


def trial(task: list[Tensor], seed: int, steps: int, draws: int) -> dict[str, float]:
    """Train both networks on one task, and score them through circuits."""
    x, y, x_test, y_test = task
    torch.manual_seed(seed)
    plain = nn.Sequential(qa.AffineLayer(x.shape[1], 16), nn.ReLU(), qa.AffineLayer(16, 1))
    train(plain, x, y, steps=steps, shots=SHOTS, lr=0.03, decay=0, penalty=0)
    prepare = preparation(x)
    ours = train(network(x.shape[1] + 1), prepare(x), y, steps=steps)
    scores = {}
    for name, model, rows in (("plain", plain, x_test), ("recipe", ours, prepare(x_test))):
        scores[f"{name}, exact"] = accuracy(model, rows, y_test, None)
        scores[f"{name}, {SHOTS} shots"] = accuracy(model, rows, y_test, SHOTS, draws)
    return scores


def compare(paths: list[Path], seeds: int, steps: int, draws: int) -> list[dict]:
    """A row for each task, then their mean, and how far that mean moves from seed to seed."""
    tasks = [load(path) for path in paths]
    trials = [[trial(task, seed, steps, draws) for seed in range(seeds)] for task in tasks]
    columns = list(trials[0][0])
    scores = np.array([[list(result.values()) for result in results] for results in trials])
    lines = dict(zip((path.stem for path in paths), scores.mean(1), strict=True))
    summary = {"mean": scores.mean((0, 1))}
    if seeds > 1:
        summary["its standard deviation over seeds"] = scores.mean(0).std(0, ddof=1)
    return [
        {"task": name} | {key: f"{value:.3f}" for key, value in zip(columns, line, strict=True)}
        for name, line in [*lines.items(), *summary.items()]
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds an .npz file for each task")
    parser.add_argument("--seeds", type=int, default=5, help="trainings for each task")
    parser.add_argument("--steps", type=int, default=300, help="of each training")
    parser.add_argument("--draws", type=int, default=10, help="of the shots, for each test row")
    arguments = parser.parse_args(argv)
    paths = sorted(arguments.folder.glob("*.npz"))
    if not paths:
        parser.error(f"{arguments.folder} holds no .npz file")
    if min(arguments.seeds, arguments.steps, arguments.draws) < 1:
        parser.error("--seeds, --steps and --draws must be 1 or more")
    with warnings.catch_warnings():
        # The probabilities are rough at so few shots, and the network has trained on rough ones.
        warnings.filterwarnings("ignore", "Fewer than .* survived post-selection")
        print(tables.markdown(compare(paths, arguments.seeds, arguments.steps, arguments.draws)))


if __name__ == "__main__":
    main()
