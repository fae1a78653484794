"""`resources(..., backward=True)` against a meter on a real training step."""

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from torch import nn

import qaffine_ml as qa


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.unused = qa.AffineLayer(2, 2), qa.AffineLayer(2, 2)

    def forward(self, x, h, *, steps):
        self.unused(x)
        for _ in range(steps):
            h = torch.tanh(self.cell(h + x))
        return {"h": h}


def stack(**options):
    return nn.Sequential(qa.AffineLayer(2, 2), nn.Tanh(), qa.AffineLayer(2, 2, **options))


MODELS = {
    "dense": stack,
    "probs": lambda: stack(readout="probs"),
    "closed form": lambda: stack(diff_method="closed-form"),
    "ansatz": lambda: stack(encoding="ansatz", depth=1),
    "frozen": lambda: nn.Sequential(stack().requires_grad_(False), qa.AffineLayer(2, 2)),
    "embedding": lambda: nn.Sequential(
        nn.Linear(2, 1), qa.AffineLayer(2, 2, embedding=qml.AngleEmbedding)
    ),
    "sequence": lambda: qa.AffineSequence(qa.AffineLayer(2, 2), qa.AffineLayer(2, 2)),
}


def spent(meter):
    return meter.circuits_spent, meter.shots_spent, meter.jobs_spent


@pytest.mark.parametrize("backend", ["hardware", "sampled", "exact"])
@pytest.mark.parametrize("name", MODELS)
def test_the_quote_is_what_a_step_spends(name, backend):
    model, meter, x = MODELS[name](), qa.Budget(), torch.randn(2, 2)
    device = Hardware() if backend == "hardware" else "lightning.qubit"
    qa.set_backend(model, device, None if backend == "exact" else 3000, budget=meter)
    cost = qa.resources(model, x, backward=True)
    assert spent(meter) == (0, 0, 0)
    assert all(parameter.grad is None for parameter in model.parameters())
    model(x).abs().square().sum().backward()
    assert (cost.circuits, cost.shots, cost.jobs) == spent(meter)


def test_several_inputs_and_repeated_calls_on_one_line():
    meter, x = qa.Budget(), torch.randn(3, 2)
    model = qa.set_backend(Recurrent(), "lightning.qubit", 1000, budget=meter)
    cost = qa.resources(model, x, torch.zeros(3, 2), steps=5, backward=True)
    assert [line.split()[0] for line in str(cost).splitlines()] == [
        "layer",
        "unused",
        "cell",
        "model",
    ]
    model(x, torch.zeros(3, 2), steps=5)["h"].sum().backward()
    assert (cost.circuits, cost.shots, cost.jobs) == spent(meter) == (30, 30_000, 10)


def test_the_quote_covers_tiles_that_only_shot_noise_fills():
    model = nn.Sequential(qa.AffineLayer(4, 8), nn.ReLU(), qa.AffineLayer(8, 4))
    meter, x = qa.Budget(), torch.randn(64, 4, requires_grad=True)
    cost = qa.resources(qa.set_backend(model, "lightning.qubit", 400, tile=2, budget=meter), x)
    assert cost.circuits == 64 * 16
    step = qa.resources(model, x, backward=True)
    model(x).sum().backward()
    assert cost.circuits < meter.circuits_spent < step.circuits == 64 * 32


def test_the_shots_for_an_error_are_enough_for_the_pilot():
    layer, x = qa.AffineLayer(2, 2, bias=False), torch.tensor([0.0, 1.0])
    layer.weight.data = torch.diag(torch.tensor([1.0, 0.05]))
    model = qa.AffineSequence(layer, amplification="final")
    qa.set_backend(model, "emulator", qa.resources(model, x).shots_for(0.005))
    assert (model(x.expand(50, 2)) - 0.05 * x).square().mean().sqrt() < 0.005
