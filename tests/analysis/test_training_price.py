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
