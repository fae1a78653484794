"""A non-linear classifier in one circuit: two gated layers of width 2 and an affine head.

Nothing is measured between the layers. The network trains on the emulator with the circuit's own
shot noise, and is then checked through sampled circuits. One gated layer also runs on the noise
model of a chip.
"""

import warnings
from pathlib import Path

import numpy as np
import torch
from _cli import run
from _common import Rows, accuracy, fit, panels, split, summarise
from qiskit_ibm_runtime.fake_provider import FakeFez
from sklearn.datasets import make_moons
from torch import Tensor, nn

import qaffine_ml as qa

SHOTS = 10_000
STARTS = 6


class Classifier(nn.Module):
    """The sign of one output is the class. A gain, for the cross-entropy, changes no decision."""

    def __init__(self, body: nn.Module) -> None:
        super().__init__()
        self.body, self.log_gain = body, nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.pad(self.body(x) * self.log_gain.exp(), (1, 0))


def coherent(gated_layers: int) -> Classifier:
    layers = [qa.GatedLayer(2, 2) for _ in range(gated_layers)]
    for layer in layers:  # Each starts as nearly the identity, with a high success probability.
        with torch.no_grad():
            layer.value.weight.mul_(0.3).add_(torch.eye(2))
            layer.gate.weight.mul_(0.5)
            layer.gate.bias.fill_(1)
    body = qa.AffineSequence(*layers, qa.AffineLayer(2, 1), backend="emulator")
    return Classifier(body)


def train_coherent(gated_layers: int, rows: Rows, epochs: int) -> Classifier:
    """So narrow a network has poor minima: take the best of a few short starts without noise.

    The noise then teaches it to keep its scale small.
    """
    starts = [coherent(gated_layers) for _ in range(STARTS)]
    losses = [fit(model, rows, epochs=epochs // 2, batch_size=125, lr=0.05) for model in starts]
    model = starts[int(np.argmin([np.mean(curve[-8:]) for curve in losses]))]
    fit(qa.set_backend(model, "emulator", SHOTS), rows, epochs=epochs, batch_size=125, lr=0.03)
    return model


def train_classical(body: nn.Module, rows: Rows, epochs: int) -> Classifier:
    model = Classifier(body)
    fit(model, rows, epochs=epochs, batch_size=125, lr=0.05)
    return model


def costs(model: Classifier, rows: Rows) -> dict[str, float]:
    """The circuit of a row, and the shots at which the noise is a quarter of the median margin."""
    body = qa.set_backend(model.body, "emulator")
    exact = body.estimate(rows.x)
    noise = qa.set_backend(body, "emulator", SHOTS).estimate(rows.x).stderr
    cost = qa.resources(body, rows.x)
    return {
        "qubits": cost.qubits,
        "cnots": cost.cnots,
        "success": exact.success_probability.median().item(),
        "shots": SHOTS * (4 * noise / exact.value.abs()).square().median().item(),
        "accuracy": accuracy(model, rows),
    }


@torch.no_grad()
def on_chip(model: Classifier, x: Tensor) -> dict[str, float]:
    """What a chip's noise leaves of the output of the model's first gated layer."""
    layer = qa.set_backend(model.body[0], "emulator")
    exact, figures = layer(x), {}
    for name, mitigation in (("raw", None), ("calibrated", "calibrate")):
        measured = qa.set_backend(layer, FakeFez(), SHOTS, mitigation=mitigation, seed=0)(x)
        figures[f"{name}_error"] = ((measured - exact).norm() / exact.norm()).item()
        if mitigation is None:
            figures["signal"] = ((measured * exact).sum() / exact.square().sum()).item()
    ideal = qa.set_backend(layer, "emulator", SHOTS)(x)
    return figures | {"shot_error": ((ideal - exact).norm() / exact.norm()).item()}


def main(quick: bool = False, output: Path = Path("outputs")) -> dict[str, float]:
    x, y = make_moons(700, noise=0.15, random_state=0)
    train, test = split((x - [0.5, 0.25]) / [0.9, 0.5], y, held_out=2 / 7)
    seeds, epochs, checked = (2, 24, 6) if quick else (5, 100, len(test.y))
    few = Rows(test.x[:checked], test.y[:checked])

    models: dict[str, list[Classifier]] = {"gated": [], "tanh": [], "linear": []}
    for seed in range(seeds):
        torch.manual_seed(seed)
        models["gated"].append(train_coherent(2, train, epochs))
        hidden = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1))
        models["tanh"].append(train_classical(hidden, train, epochs))
        models["linear"].append(train_classical(nn.Linear(2, 1), train, epochs))

    print(f"Held-out accuracy over {seeds} seeds; the gated network has {SHOTS:,} emulated shots")
    figures = summarise({name: [accuracy(m, test) for m in models[name]] for name in models})
    plot(output / "two_moons.png", {name: trained[0] for name, trained in models.items()}, test)
    print(f"The gated network through sampled circuits, on {checked} of those points")
    sampled = [qa.set_backend(model, "lightning.qubit", SHOTS) for model in models["gated"]]
    figures |= summarise({"circuits": [accuracy(model, few) for model in sampled]})

    print("gated layers  qubits  CNOTs  success    shots  accuracy")
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*all noise")  # Three gated layers start out so.
        by_depth = {d: train_coherent(d, train, epochs) for d in ((1,) if quick else (0, 1, 3))}
    for depth, model in sorted((by_depth | {2: models["gated"][0]}).items()):
        cost = costs(model, test)
        line = "{qubits:6}  {cnots:5}  {success:7.2g}  {shots:7,.0f}  {accuracy:8.1%}"
        print(f"{depth:12}  {line.format(**cost)}")
        figures |= {f"{name}_{depth}": value for name, value in cost.items()}

    chip = on_chip(by_depth[1], few.x[:32])
    print(f"One gated layer on FakeFez keeps {chip['signal']:.0%} of its signal. Relative errors:")
    print("  {raw_error:.2f} raw, {calibrated_error:.2f} calibrated, ".format(**chip), end="")
    print("{shot_error:.2f} from shot noise alone".format(**chip))
    return figures | chip


@torch.no_grad()
def plot(path: Path, models: dict[str, Classifier], test: Rows) -> None:
    titles = {
        "gated": "Two gated layers",
        "tanh": "nn.Linear and tanh",
        "linear": "Linear",
    }
    xs, ys = np.meshgrid(np.linspace(-2.2, 2.2, 110), np.linspace(-2.2, 2.2, 110))
    grid = torch.tensor(np.stack([xs, ys], axis=-1)).float()
    with panels(path, len(models), width=3.7) as axes:
        for ax, (name, model) in zip(axes, models.items(), strict=True):
            decision = model(grid).argmax(-1).numpy()
            ax.pcolormesh(xs, ys, decision, cmap="RdBu", vmin=-1.5, vmax=2.5)
            ax.scatter(*test.x.numpy().T, c=test.y.numpy(), s=8, cmap="RdBu", vmin=-0.1, vmax=1.1)
            ax.set(title=f"{titles[name]}: {accuracy(model, test):.1%}", xlabel="x₁", ylabel="x₂")


if __name__ == "__main__":
    run(main)
