"""Train a 64→32→10 network on digits, and simulate all held-out rows on a model of an IBM chip.

Each matrix is cut into 4×4 tiles, which run side by side on the chip's best qubits. Their measured
sums are added classically. The chip is IBM's FakeKingston, a local noise model of 156 qubits
without crosstalk or drift. No account is needed, and no real hardware is used.

It needs IBM's current client, which the extras `ibm` and `examples` install.
"""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _cli import run
from _common import Rows, accuracy, fit, panels, split_digits
from qiskit_ibm_runtime.fake_provider import FakeKingston
from torch import Tensor, nn

import qaffine_ml as qa

# Only the map of the chip needs these, which are not part of the public interface.
from qaffine_ml.devices.providers.qiskit.chips.chip import Chip
from qaffine_ml.devices.providers.qiskit.chips.groups import choose_groups
from qaffine_ml.devices.providers.qiskit.circuits.line import line_pattern

# For a row in a layer. The first layer has 128 tiles, so each gets 1,000.
SHOTS = 128_000
FEWER_SHOTS = (2_000, 8_000, 32_000)


def on_chip(model: nn.Module, backend: Any, shots: int, **options: Any) -> nn.Module:
    """A copy of the model on the chip. For a real one, leave out the seed and add a journal."""
    options = {"mitigation": "calibrate", "seed": 0} | options
    return qa.set_backend(copy.deepcopy(model), backend, shots, tile=4, pack=True, **options)


def median_error(seen: Tensor, exact: Tensor) -> float:
    return ((seen - exact).norm(dim=1) / exact.norm(dim=1)).median().item()


def main(quick: bool = False, output: Path = Path("outputs")) -> dict[str, float]:
    train, test = split_digits()
    torch.manual_seed(0)
    model = nn.Sequential(qa.AffineLayer(64, 32), nn.ReLU(), qa.AffineLayer(32, 10))
    fit(model, train, epochs=2 if quick else 20, lr=0.03, weight_decay=0.05)
    model.requires_grad_(False)
    if quick:
        test = Rows(test.x[:12], test.y[:12])

    backend, meter = FakeKingston(), qa.Budget()
    logits = {
        "exact": model(test.x),
        "not calibrated": on_chip(model, backend, SHOTS, mitigation=None)(test.x),
        "calibrated": on_chip(model, backend, SHOTS, budget=meter)(test.x),
    }
    right = {name: (z.argmax(1) == test.y).double().mean().item() for name, z in logits.items()}
    errors = {name: median_error(z, logits["exact"]) for name, z in logits.items()}
    seconds = meter.seconds_spent

    print(f"{len(test.y)} held-out digits on {backend.name}, at {SHOTS:,} shots a row and layer")
    for name in logits:
        print(f"  {name:<15} accuracy {right[name]:.1%}, error of the logits {errors[name]:.3f}")
    print(
        f"The calibrated pass took {meter.jobs_spent} jobs, {meter.circuits_spent:,} circuits and "
        f"{meter.shots_spent:,} shots: an estimated {seconds:.0f} seconds on the real chip."
    )

    curve = {}
    for shots in FEWER_SHOTS[-1:] if quick else FEWER_SHOTS:
        curve[shots] = accuracy(on_chip(model, backend, shots), test)
        print(f"  at {shots:>6,} shots, accuracy {curve[shots]:.1%}")
    curve[SHOTS] = right["calibrated"]

    with panels(output / "digits_on_chip.png", 3) as (chip, scatter, line):
        plot_chip(chip, backend)
        plot_logits(scatter, logits)
        plot_accuracy(line, curve, right["exact"])
    return {
        **{f"{name} accuracy": value for name, value in right.items()},
        **{f"{name} error": value for name, value in errors.items()},
        "jobs": meter.jobs_spent,
        "circuits": meter.circuits_spent,
        "seconds": seconds,
    }


def plot_chip(ax: Any, backend: Any) -> None:
    places, chip = np.array(backend.configuration().coords), Chip(backend.target)
    groups = choose_groups(chip, line_pattern(), pack=True)
    for pair in {tuple(sorted(pair)) for pair in backend.coupling_map}:
        style = {"color": "0.8"} if pair in chip.couplers else {"color": "C3", "linestyle": ":"}
        ax.plot(*places[list(pair)].T, **style)
    ax.plot(*places.T, "o", color="0.8", markersize=3)
    for group in groups:
        ax.plot(*places[list(group.qubits)].T, "o-", color="C0", linewidth=3, markersize=5)
    ax.set_title(f"{len(groups)} groups of four qubits; dead couplers dotted")
    ax.invert_yaxis()
    ax.set_axis_off()


def plot_logits(ax: Any, logits: dict[str, Tensor]) -> None:
    exact = logits["exact"].ravel()
    for name, colour in (("not calibrated", "C1"), ("calibrated", "C0")):
        ax.plot(exact, logits[name].ravel(), ".", color=colour, markersize=1.5, label=name)
    ax.axline((0, 0), slope=1, color="k", linewidth=0.5)
    ax.set(title=f"Logits at {SHOTS:,} shots", xlabel="exact", ylabel="measured")
    ax.legend(frameon=False, markerscale=6)


def plot_accuracy(ax: Any, curve: dict[int, float], exact: float) -> None:
    ax.semilogx(list(curve), list(curve.values()), "o-", label="calibrated")
    ax.axhline(exact, color="k", linewidth=0.5, label="exact")
    ax.set(title="Held-out accuracy", xlabel="shots for a row in a layer")
    ax.legend(frameon=False, loc="lower right")


if __name__ == "__main__":
    run(main)
