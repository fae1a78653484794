"""A journal that the release bb89873 wrote still replays: the same models make the same circuits.

That release wrote the two fixtures by running this file as a script. They are never written again.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path

import pennylane as qml
import pytest
import torch
from torch import nn

import qaffine_ml as qa

FIXTURE = Path(__file__).parents[2] / "fixtures" / "journal-bb89873.db"
OUTPUTS = FIXTURE.with_suffix(".json")


class Counting(qml.devices.DefaultQubit):
    """A user's own device, which has no settings."""

    calls = 0

    def execute(self, circuits, execution_config=None):
        self.calls += 1
        return super().execute(circuits, execution_config)


def dense():
    return qa.AffineLayer(2, 2)


def network():
    return nn.Sequential(qa.AffineLayer(2, 4), nn.Tanh(), qa.AffineLayer(4, 2))


CASES = {
    "a network": (network, lambda: "default.qubit", {}),
    "a seed": (dense, lambda: "lightning.qubit", {"seed": 3}),
    "a subclass": (dense, Counting, {}),
    "density matrices": (dense, lambda: qml.device("default.mixed"), {}),
    "a sequence": (lambda: qa.AffineSequence(dense(), dense()), lambda: "lightning.qubit", {}),
    "a gated layer": (lambda: qa.GatedLayer(2, 2), lambda: "lightning.qubit", {}),
    "an ansatz": (
        lambda: qa.AffineLayer(2, 2, encoding="ansatz", depth=1, readout="probs"),
        lambda: "lightning.qubit",
        {},
    ),
    "tiles": (network, lambda: qml.device("lightning.qubit", wires=6), {"tile": 2, "pack": True}),
    "a calibration": (dense, lambda: "lightning.qubit", {"mitigation": "calibrate"}),
    "calibrated tiles": (
        lambda: qa.AffineLayer(2, 4),
        lambda: "lightning.qubit",
        {"tile": 2, "mitigation": "calibrate"},
    ),
}


def training_step(case, journal):
    """The outputs and the gradients, and how many circuits were paid for."""
    make_model, make_device, options = CASES[case]
    torch.manual_seed(list(CASES).index(case))
    model, meter = make_model().double(), qa.Budget()
    # Multiples of 1/64 are the same on every processor.
    for parameter in model.parameters():
        parameter.data = torch.randint(-64, 65, parameter.shape).double() / 64
    x = (torch.randint(1, 65, (2, 2)).double() / 64).requires_grad_()
    qa.set_backend(model, make_device(), 20_000, journal=journal, budget=meter, **options)
    y = model(x)
    y.square().sum().backward()
    numbers = [y.detach(), x.grad, *(parameter.grad for parameter in model.parameters())]
    return torch.cat([tensor.ravel() for tensor in numbers]).tolist(), meter.circuits_spent


@pytest.mark.parametrize("case", CASES)
def test_a_training_step_of_the_release_is_replayed_for_free(case, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The journal")
        numbers, paid = training_step(case, shutil.copy(FIXTURE, tmp_path / "journal.db"))
    assert paid == 0
    assert numbers == pytest.approx(json.loads(OUTPUTS.read_text())[case], abs=1e-8)


if __name__ == "__main__":
    if FIXTURE.exists():
        sys.exit(f"{FIXTURE} has been written already.")
    OUTPUTS.write_text(json.dumps({case: training_step(case, FIXTURE)[0] for case in CASES}) + "\n")
