"""No option and no analysis changes what a user's model computes or keeps."""

import copy
import os
import random
from functools import partial
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import qaffine_ml as qa

CASES = int(os.environ.get("QAFFINE_CASES", "400")) // 10


class Cell(nn.Module):
    """Keeps state in every way that it can."""

    def __init__(self):
        super().__init__()
        self.layer, self.norm, self.head = qa.AffineLayer(2, 2), nn.BatchNorm1d(2), nn.LazyLinear(2)
        self.h, self.history, self.total = torch.zeros(3, 2), [], torch.zeros(())
        self.box = SimpleNamespace(calls=0, rng=np.random.default_rng(0))
        self.generator = torch.Generator().manual_seed(0)

    def forward(self, x, cache=None):
        self.box.calls += 1
        self.total += x.sum()
        noise = torch.rand(2, generator=self.generator) + self.box.rng.random() + random.random()
        self.h = self.norm(self.layer(x + self.h)) + nn.functional.dropout(noise)
        self.history.append(self.h)
        if cache is not None:
            cache.keys.append(self.h)
        return self.head(self.h) * (len(self.history) + self.box.calls + self.total)


def run_cell(between, **options):
    torch.manual_seed(0)
    random.seed(0)
    cell = qa.set_backend(Cell(), "lightning.qubit", **options)
    cache, outputs = SimpleNamespace(keys=[]), []
    for x in torch.randn(3, 3, 2):
        between(cell, x, cache=cache)
        outputs.append(cell(x, cache))
    torch.stack(outputs).square().sum().backward()
    return [*outputs, *cache.keys, cell.layer.weight.grad, cell.norm.running_mean]


def nothing(*args, **kwargs):
    pass


@pytest.mark.parametrize(
    "between",
    [
        qa.resources,
        qa.draw,
        qa.success_penalty,
        lambda *args, **kwargs: qa.resources(*args, backward=True, **kwargs),
    ],
)
def test_an_analysis_leaves_the_model_and_its_inputs_as_they_were(between):
    assert_close(run_cell(between), run_cell(nothing), 0)


def test_a_budget_does_not_run_a_users_module_again():
    budget = qa.Budget(circuits=1000)
    assert_close(run_cell(nothing, budget=budget), run_cell(nothing), 0)
    assert budget.circuits_spent > 0


def test_a_budget_fires_no_hook_again_and_then_refuses_batch_by_batch():
    device, seen = Hardware(), []
    model = nn.Sequential(qa.AffineLayer(2, 2), nn.Tanh(), qa.AffineLayer(2, 2))
    model[1].register_forward_hook(lambda module, args, output: seen.append(output))
    qa.set_backend(model, device, 100, budget=qa.Budget(circuits=9))
    model(torch.randn(3, 2))
    assert len(seen) == 1
    with pytest.raises(qa.BudgetExceededError):
        model(torch.randn(2, 2))
    assert len(device.tapes) == 8


def test_a_budget_refuses_early_as_far_as_the_modules_are_known():
    class Net(nn.Sequential):
        pass

    device = Hardware()
    model = Net(qa.AffineLayer(2, 2), nn.Sequential(nn.Dropout(), qa.AffineLayer(2, 2)), Cell())
    qa.set_backend(model, device, 100, budget=qa.Budget(circuits=5))
    with pytest.raises(qa.BudgetExceededError, match="needs 6 circuits"):
        model(torch.randn(3, 2))
    assert not device.batches


def test_the_penalty_leaves_backward_hooks_to_the_real_pass():
    model, stored = nn.Sequential(nn.Linear(2, 2), qa.AffineLayer(2, 2)), []
    model[0].inputs = []
    model[0].register_forward_hook(lambda module, args, _: module.inputs.append(args[0]))
    model[0].register_full_backward_hook(lambda module, *_: stored.append(module.inputs.pop()))
    x = torch.randn(3, 2, requires_grad=True)
    (model(x).sum() + qa.success_penalty(model, x)).backward()
    assert_close(stored, [x], 0)


BACKENDS = {
    "named": lambda: ("lightning.qubit", {}),
    "seeded": lambda: ("lightning.qubit", {"seed": 1}),
    "object": lambda: (qml.device("default.qubit", seed=1), {}),
    "emulator": lambda: ("emulator", {"seed": 1}),
    "hardware": lambda: (Hardware(), {}),
}


def option_case(seed):
    """A random model and its gradients, with random options that must change nothing."""
    rng = np.random.default_rng(seed)
    kind, reentrant = rng.choice(list(BACKENDS)), bool(rng.integers(2))
    readout = "amplitudes" if reentrant else str(rng.choice(["amplitudes", "probs"]))
    middle = [nn.Tanh(), nn.Dropout(0.2), nn.ReLU(inplace=True)][rng.integers(3)]
    torch.manual_seed(seed)
    tied = qa.AffineLayer(2, 2)
    model = nn.Sequential(
        tied, middle, tied, qa.AffineLayer(2, 2, readout=readout), nn.Dropout(0.1)
    )
    x, results = torch.randn(1, 2), []
    for budget, hooks, checkpointed in [(False,) * 3, rng.random(3) < 0.6]:
        twin, (backend, options) = copy.deepcopy(model), BACKENDS[kind]()
        if budget and kind != "emulator":
            options["budget"] = qa.Budget(circuits=100)
        qa.set_backend(twin, backend, 4000, **options)
        for module in twin if hooks else ():
            module.register_forward_hook(nothing)
        torch.manual_seed(seed)
        leaf = x.clone().requires_grad_()
        # Twice on the same x, which only the order of the calls can tell apart.
        first, second = (
            checkpoint(twin, leaf, use_reentrant=reentrant) if checkpointed else twin(leaf)
            for _ in range(2)
        )
        (first.sin() * second.exp()).sum().backward()
        results.append([first, second, *(p.grad for p in twin.parameters()), leaf.grad])
    return results


@pytest.mark.filterwarnings("error:Activation checkpointing")
@pytest.mark.filterwarnings("ignore:.*all noise")
def test_a_budget_hooks_and_checkpointing_change_nothing():
    failed = []
    for seed in range(CASES):
        plain, other = option_case(seed)
        if not all(torch.allclose(a, b, atol=1e-6) for a, b in zip(plain, other, strict=True)):
            failed.append(seed)
    assert not failed


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_pays_once_for_repeated_calls_on_one_input(reentrant):
    results = []
    for wrap in (lambda f, x: f(x), lambda f, x: checkpoint(f, x, use_reentrant=reentrant)):
        torch.manual_seed(0)
        device = Hardware()
        layer = qa.AffineLayer(2, 2, backend=device, shots=2000, diff_method="closed-form")
        x = torch.randn(2, requires_grad=True)
        wrap(lambda x, layer=layer: layer(x).exp() * layer(x).sin(), x).sum().backward()
        results.append(layer.weight.grad)
        assert len(device.tapes) == 2
    assert_close(*results, 1e-7)


def test_a_seed_leaves_torchs_random_state_alone():
    layer, x = qa.AffineLayer(2, 2, shots=1000, seed=1), torch.ones(2)
    state = torch.get_rng_state()
    layer(x)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["seeded", "emulator", "object"])
def test_data_loader_workers_draw_their_own_noise(kind):
    backend, options = BACKENDS[kind]()
    layer = qa.set_backend(qa.AffineLayer(4, 4).requires_grad_(False), backend, 1000, **options)
    loader = DataLoader([torch.ones(4)] * 2, None, num_workers=2, collate_fn=layer)
    outputs = torch.stack([y for _ in range(2) for y in loader])
    assert len(outputs.unique(dim=0)) == 4


@pytest.mark.parametrize("seed", range(6))
def test_checkpointing_an_emulated_sequence_changes_nothing(seed):
    layers = qa.AffineLayer(4, 2), qa.AffineLayer(2, 2), qa.GatedLayer(2, 3)
    model, x = qa.AffineSequence(*layers, backend="emulator", shots=10_000), torch.randn(3, 4)
    grads = []
    for call in (model, lambda x: checkpoint(model, x, use_reentrant=False)):
        torch.manual_seed(seed)
        grads.append(torch.autograd.grad(call(x).sin().sum(), list(model.parameters())))
    assert_close(*grads, 1e-6)


def test_a_checkpoint_is_not_replayed_from_a_call_with_other_weights():
    def gradient(teacher):
        torch.manual_seed(0)
        layer, x = qa.AffineLayer(2, 2, shots=1000), torch.randn(3, 2)
        loss = checkpoint(lambda x: layer(x).square().sum(), x, use_reentrant=False)
        if teacher:
            other = partial(
                torch.func.functional_call, layer, {"weight": -5 * layer.weight.detach()}
            )
            with torch.no_grad():
                checkpoint(other, x, use_reentrant=False)
        return torch.autograd.grad(loss, layer.weight)

    assert_close(gradient(True), gradient(False), 0)


def test_a_dry_run_keeps_the_views_between_a_models_tensors():
    class Cached(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.cache = qa.AffineLayer(2, 2), torch.zeros(3, 2)
            self.slot = self.cache[0]

        def forward(self, x):
            self.slot.copy_(x)
            return self.layer(self.cache[0])

    model, x = Cached(), torch.tensor([1.0, -2.0])
    assert_close(qa.success_penalty(model, x), qa.success_penalty(model.layer, x), 0)
    assert not model.cache.any()
