"""Dry runs, which prices and plans are made from."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import assert_close
from torch import nn
from torch.utils.checkpoint import checkpoint

import qaffine_ml as qa
from qaffine_ml.nn.tracing import tapped_run, trace


def test_a_tapped_run_of_a_frozen_model_can_be_differentiated_afterwards():
    model = nn.Sequential(qa.AffineLayer(3, 4), nn.ReLU(inplace=True), qa.AffineLayer(4, 1))
    model.requires_grad_(False)
    with torch.inference_mode():
        x = torch.randn(5, 3)
        (hidden, _), (output,) = tapped_run(model, (x,), {})
    (slope,) = torch.autograd.grad(output.sum(), hidden)
    assert torch.allclose(hidden, x @ model[0].weight.T + model[0].bias, atol=1e-6)
    assert torch.allclose(slope, model[2].weight * (hidden > 0))


def test_each_group_of_a_convolution_is_a_call_of_the_original_layer():
    conv = qa.AffineConv1d(2, 2, 2, groups=2)
    calls = trace(nn.Sequential(conv, conv), (torch.randn(2, 4),), {})
    assert [(call.module, call.group) for call in calls] == [(conv, 0), (conv, 1)] * 2


class Calls(nn.Module):
    """Two layers, which `how` calls."""

    def __init__(self, how, **options):
        super().__init__()
        self.first, self.second = qa.AffineLayer(2, 2), qa.AffineLayer(2, 2, **options)
        self.how = how

    def forward(self, x):
        return self.how(self, x)

    def both(self, x):
        return self.second(self.first(x).tanh())


def in_a_thread(function, x):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, x).result()


def with_a_slope(model, x):
    with torch.enable_grad():
        y = model.first(x)
        (slope,) = torch.autograd.grad(y.sum(), x, retain_graph=True)
    return model.second(y + slope)


def checkpointed(reentrant):
    return lambda model, x: model.first(checkpoint(model.both, x, use_reentrant=reentrant))


WAYS = {
    "estimate": lambda model, x: model.second(model.first.estimate(x).value),
    "thread": lambda model, x: model.second(in_a_thread(model.first, x)),
    "estimate in a thread": lambda model, x: model.first(
        in_a_thread(model.second.estimate, x).value
    ),
    "copy": lambda model, x: in_a_thread(copy.deepcopy(model.first), x),
    "autograd.grad": with_a_slope,
    "checkpoint": checkpointed(False),
    "reentrant checkpoint": checkpointed(True),
}


@pytest.mark.parametrize(
    ("shots", "readout"), [(None, "probs"), (9000, "amplitudes"), (9000, "probs")]
)
@pytest.mark.parametrize("way", WAYS)
def test_a_price_sends_nothing_and_is_the_bill(way, shots, readout):
    meter, x = qa.Budget(), torch.randn(2, 2, requires_grad=True)
    model = Calls(WAYS[way], readout=readout)
    qa.set_backend(model, "default.qubit", shots, budget=meter, diff_method="transpose")
    with torch.inference_mode():
        cost = qa.resources(model, x, backward=True)
    assert meter.circuits_spent == 0
    assert all(tensor.grad is None for tensor in (x, *model.parameters()))
    model(x).square().sum().backward()
    assert (cost.circuits, cost.shots) == (meter.circuits_spent, meter.shots_spent)


def test_the_backward_pass_of_a_penalty_sends_nothing_through_a_checkpoint():
    meter, x, grads = qa.Budget(), torch.randn(2, 2), []
    model = qa.set_backend(Calls(None), "default.qubit", 1000, budget=meter)
    for model.how in (checkpointed(False), lambda model, x: model.first(model.both(x))):
        grads.append(torch.autograd.grad(qa.success_penalty(model, x), list(model.parameters())))
    assert meter.circuits_spent == 0
    assert_close(*grads, 1e-6)


def test_functions_that_refer_to_the_model_reach_its_copy():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.norm, self.seen = qa.AffineLayer(2, 2), nn.BatchNorm1d(2), []
            self.run = lambda x: self.norm(in_a_thread(self.layer, x))
            self.norm.register_forward_hook(lambda module, args, y: self.seen.append(y))
            self.compiled = torch.compile(nn.Sequential(self.norm, self.layer), backend="eager")

        def forward(self, x):
            self.run(x)
            return self.compiled(self.seen.pop())

    meter = qa.Budget()
    model = qa.set_backend(Net(), "default.qubit", 1000, budget=meter)
    assert qa.resources(model, torch.randn(3, 2)).circuits == 6
    assert (meter.circuits_spent, model.norm.num_batches_tracked, model.seen) == (0, 0, [])


def test_a_model_trains_on_its_device_while_another_thread_prices_it():
    entered, trained = threading.Event(), threading.Event()

    def pause_in_a_price(model, x):
        if threading.current_thread() is not threading.main_thread():
            entered.set()
            assert trained.wait(60)
        return model.both(x)

    meter, x = qa.Budget(), torch.randn(3, 2)
    model = qa.set_backend(Calls(pause_in_a_price), "default.qubit", 1000, budget=meter)
    parameters = list(model.parameters())
    with ThreadPoolExecutor(1) as pool:
        price = pool.submit(qa.resources, model, x)
        assert entered.wait(60)
        model(x).sum().backward()
        trained.set()
    assert (price.result().circuits, meter.circuits_spent) == (6, 9)
    assert all(
        p is q and p.grad is not None for p, q in zip(parameters, model.parameters(), strict=True)
    )
