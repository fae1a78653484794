"""A non-linear classifier in one circuit: two gated layers of width 2 and an affine head.

Nothing is measured between the layers. The network trains through circuits on lightning.qubit,
where the rows of a batch share their runs, and is then checked with shots. One gated layer also
runs on the noise model of a chip.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from _cli import run
from _common import Rows, accuracy, fit, panels, split, summarise
from qiskit_ibm_runtime.fake_provider import FakeFez
from sklearn.datasets import make_moons
from torch import Tensor, nn

import qaffine_ml as qa

SHOTS = 10_000
PENALTY = 0.03
# Three gated layers take 38 qubits, which only the emulator's closed form can stand in for.
BACKENDS = {0: "lightning.qubit", 1: "lightning.qubit", 2: "lightning.qubit", 3: "emulator"}


class Effort(NamedTuple):
    """How many starts a gated network gets, their epochs, and the epochs of the best one."""

    starts: int
    start_epochs: int
    epochs: int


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
    head = qa.AffineLayer(2, 1)
    return Classifier(qa.AffineSequence(*layers, head, backend=BACKENDS[gated_layers]))


def train_coherent(gated_layers: int, rows: Rows, effort: Effort) -> Classifier:
    """Go on from the best of a few short starts, since so narrow a network has poor minima.

    The penalty then raises the success probability, so that fewer shots are enough.
    """

    def penalty(model: nn.Module, x: Tensor) -> Tensor:
        return PENALTY * qa.success_penalty(model, x)

    def loss(model: Classifier) -> float:
        return (nn.functional.cross_entropy(model(rows.x), rows.y) + penalty(model, rows.x)).item()

    starts = [coherent(gated_layers) for _ in range(effort.starts)]
    for model in starts:
        fit(model, rows, epochs=effort.start_epochs, batch_size=125, lr=0.05)
    best = min(starts, key=loss)
    fit(best, rows, epochs=effort.epochs, batch_size=125, lr=0.05, penalty=penalty)
    return best


def train_classical(body: nn.Module, rows: Rows, epochs: int) -> Classifier:
    model = Classifier(body)
    fit(model, rows, epochs=epochs, batch_size=125, lr=0.05)
    return model


def costs(model: Classifier, rows: Rows) -> dict[str, float]:
    """The circuit of a row, and the shots at which the noise is a quarter of the median margin.

    The accuracy is that with `SHOTS` emulated shots.
    """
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
    seeds, chip_rows, effort = range(5), 32, Effort(6, 50, 100)
    if quick:  # One short start is enough only for some seeds, such as these two.
        seeds, chip_rows, effort = range(4, 6), 6, Effort(1, 24, 4)
    epochs = max(effort.start_epochs, effort.epochs)  # For the classical models.

    models: dict[str, list[Classifier]] = {"gated": [], "tanh": [], "linear": []}
    for seed in seeds:
        torch.manual_seed(seed)
        models["gated"].append(train_coherent(2, train, effort))
        hidden = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1))
        models["tanh"].append(train_classical(hidden, train, epochs))
        models["linear"].append(train_classical(nn.Linear(2, 1), train, epochs))

    print(f"Held-out accuracy over {len(seeds)} seeds, with exact circuits for the gated network")
    figures = summarise({name: [accuracy(m, test) for m in models[name]] for name in models})
    print(f"The gated network with {SHOTS:,} shots a point")
    sampled = [qa.set_backend(model, "lightning.qubit", SHOTS) for model in models["gated"]]
    figures |= summarise({"circuits": [accuracy(model, test) for model in sampled]})
    plot(output / "two_moons.png", {name: trained[0] for name, trained in models.items()}, test)

    print("gated layers  qubits  CNOTs  success    shots  accuracy")
    torch.manual_seed(0)
    depths = (1,) if quick else (0, 1, 3)
    by_depth = {depth: train_coherent(depth, train, effort) for depth in depths}
    for depth, model in sorted((by_depth | {2: models["gated"][0]}).items()):
        cost = costs(model, test)
        line = "{qubits:6}  {cnots:5}  {success:7.2g}  {shots:7,.0f}  {accuracy:8.1%}"
        print(f"{depth:12}  {line.format(**cost)}")
        figures |= {f"{name}_{depth}": value for name, value in cost.items()}

    chip = on_chip(by_depth[1], test.x[:chip_rows])
    print(f"One gated layer on FakeFez keeps {chip['signal']:.0%} of its signal. Relative errors:")
    print("  {raw_error:.2f} raw, {calibrated_error:.2f} calibrated, ".format(**chip), end="")
    print("{shot_error:.2f} from shot noise alone".format(**chip))
    return figures | chip


@torch.no_grad()
def plot(path: Path, models: dict[str, Classifier], test: Rows) -> None:
    titles = {
        "gated": "Two gated layers, with shots",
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
