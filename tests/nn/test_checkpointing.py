"""The second pass of an activation checkpoint gets the shots of its own first pass."""

import gc

import pytest
import torch
from helpers import assert_close
from torch.utils.checkpoint import checkpoint

import qaffine_ml as qa
from qaffine_ml.nn import checkpointing

pytestmark = pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")


def plain(function, x):
    return function(x)


def wrapper(reentrant):
    return lambda function, x: checkpoint(function, x, use_reentrant=reentrant)


def noisy_layer(meter=None):
    torch.manual_seed(0)
    layer = qa.AffineLayer(2, 2, diff_method="closed-form")
    return qa.set_backend(layer, "lightning.qubit", 500, seed=0, budget=meter)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("order", [[0], [1], [0, 2, 1], [2, 0, 0]])
def test_each_backward_pass_gets_the_shots_of_its_own_call(order, reentrant):
    def gradients(wrap):
        layer, x = noisy_layer(), torch.ones(2, requires_grad=True)
        losses = [wrap(lambda x: layer(x).square().sum(), x) for _ in range(3)]
        for i in order:
            layer.zero_grad()
            losses[i].backward(retain_graph=True)
            yield layer.weight.grad

    assert_close(list(gradients(wrapper(reentrant))), list(gradients(plain)), 0)


@pytest.mark.parametrize("outer", [False, True])
@pytest.mark.parametrize("inner", [False, True])
def test_checkpoints_inside_checkpoints_pay_once(outer, inner):
    def gradient(outer, inner):
        meter = qa.Budget()
        layer, x = noisy_layer(meter), torch.ones(2, requires_grad=True)
        outer(lambda x: layer(inner(lambda h: layer(h).sin(), layer(x))).exp(), x).sum().backward()
        assert meter.circuits_spent == 3
        return layer.weight.grad

    assert_close(gradient(wrapper(outer), wrapper(inner)), gradient(plain, plain), 1e-6)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_second_pass_on_other_weights_is_warned_of(reentrant):
    layer = noisy_layer()
    loss = wrapper(reentrant)(lambda x: layer(x).square().sum(), torch.ones(2, requires_grad=True))
    layer.weight.data += 1
    with pytest.warns(RuntimeWarning, match="measured anew"):
        loss.backward()


@pytest.mark.parametrize("reentrant", [False, True])
def test_shots_are_kept_as_long_as_their_graph(reentrant):
    gc.collect()
    before = len(checkpointing._FIRST_PASSES)  # noqa: SLF001
    y = wrapper(reentrant)(noisy_layer(), torch.ones(2, requires_grad=True))
    assert len(checkpointing._FIRST_PASSES) == before + 1  # noqa: SLF001
    del y
    gc.collect()
    assert len(checkpointing._FIRST_PASSES) == before  # noqa: SLF001
