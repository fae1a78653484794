"""A budget refuses a whole forward pass from its shapes, and leaves the model alone."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close
from torch import nn

import qaffine_ml as qa

MODELS = {
    "sparse image": lambda: [nn.Flatten(), nn.Linear(8, 4), nn.ReLU(), nn.Linear(4, 2)],
    "convolution": lambda: [
        nn.Conv1d(2, 2, 2),
        nn.Sequential(nn.BatchNorm1d(2), nn.MaxPool1d(3), nn.Dropout()),
        nn.Flatten(),
        nn.Linear(2, 2),
    ],
    "transformer": lambda: [nn.TransformerEncoderLayer(4, 2, 2, batch_first=True)],
}


@pytest.mark.filterwarnings("ignore:.*noise")
@pytest.mark.parametrize(
    ("name", "tile"), [(name, tile) for name in MODELS for tile in (None, 2)][:-1]
)
def test_the_quote_is_the_least_budget_that_is_not_refused(name, tile):
    model = qa.convert(nn.Sequential(*MODELS[name]()), convolutions=True)
    x, budget = torch.randn(2, 2, 4) * torch.tensor([0, 0, 1, 1]), qa.Budget()
    qa.set_backend(model, "default.qubit", 8000, tile=tile, budget=budget)
    budget.circuits = qa.resources(model, x).circuits - 1
    state = torch.get_rng_state()
    with pytest.raises(qa.BudgetExceededError, match=f"needs {budget.circuits + 1} circuits"):
        model(x)
    assert budget.circuits_spent == 0
    assert torch.equal(state, torch.get_rng_state())
    budget.circuits += 1
    model(x)
    assert budget.circuits_spent > 0


def test_the_signs_for_a_gradient_are_counted_only_in_training():
    model = nn.Sequential(qa.AffineLayer(2, 2), qa.AffineLayer(2, 2, readout="probs"))
    device = Hardware()
    qa.set_backend(model, device, 1000, budget=qa.Budget(circuits=2))
    with pytest.raises(qa.BudgetExceededError, match="needs 3 circuits"):
        model(torch.ones(2))
    with torch.no_grad():
        model(torch.ones(2))
    assert len(device.tapes) == 2


def test_no_module_sees_values_twice(monkeypatch):
    seen = []
    monkeypatch.setattr(torch, "tanh", lambda x: seen.append(x.device.type) or x)
    model = nn.Sequential(qa.AffineLayer(2, 2), nn.Tanh(), qa.AffineLayer(2, 2))
    qa.set_backend(model, "default.qubit", budget=qa.Budget(circuits=100))(torch.ones(2))
    assert seen == ["meta", "cpu"]


def test_two_threads_and_a_budget_leave_the_parameters_with_their_optimiser():
    model = nn.Sequential(qa.AffineLayer(2, 2), nn.Linear(2, 2), qa.AffineLayer(2, 2))
    qa.set_backend(model, "lightning.qubit", budget=qa.Budget(circuits=10**9))
    optimiser, x = torch.optim.SGD(model.parameters(), 0.1), torch.randn(3, 2)
    before = [parameter.clone() for parameter in model.parameters()]
    with ThreadPoolExecutor(2) as pool:
        sum(pool.map(model, [x] * 20)).sum().backward()
    optimiser.step()
    assert not any(map(torch.equal, before, model.parameters()))


def test_function_transforms_work_under_a_budget():
    classical, x = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 2)), torch.randn(3, 2)

    def results(model):
        def total(parameters):
            return torch.func.functional_call(model, parameters, x).sum()

        parameters = dict(model.state_dict())
        return [
            torch.vmap(model)(x),
            torch.vmap(total)({name: torch.stack([p, -p]) for name, p in parameters.items()}),
            torch.func.grad(lambda factor: factor * model(x).sum())(torch.ones(())),
            *torch.func.grad(total)(parameters).values(),
        ]

    model = qa.convert(classical, diff_method="transpose")
    qa.set_backend(model, "default.qubit", budget=qa.Budget(circuits=999))
    assert_close(results(model), results(classical), 1e-5)
