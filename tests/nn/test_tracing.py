"""Dry runs, which prices and plans are made from."""

import torch
from torch import nn

import qaffine_ml as qa
from qaffine_ml.nn.tracing import tapped_run


def test_a_tapped_run_of_a_frozen_model_can_be_differentiated_afterwards():
    model = nn.Sequential(qa.AffineLayer(3, 4), nn.ReLU(inplace=True), qa.AffineLayer(4, 1))
    model.requires_grad_(False)
    with torch.inference_mode():
        x = torch.randn(5, 3)
        (hidden, _), (output,) = tapped_run(model, (x,), {})
    (slope,) = torch.autograd.grad(output.sum(), hidden)
    assert torch.allclose(hidden, x @ model[0].weight.T + model[0].bias, atol=1e-6)
    assert torch.allclose(slope, model[2].weight * (hidden > 0))
