"""A read-out is one small class: exact values, shots, error bars and gradients come with it."""

import pytest
import torch
from helpers import assert_same_module, doubles
from torch import nn

import qaffine_ml as qa
from qaffine_ml.readout.choice import READOUTS
from qaffine_ml.readout.postselected import Postselected


@pytest.fixture
def position(monkeypatch):
    class Position(Postselected):
        name = "position"

        def __init__(self, width):
            self.bases, self.size, self.spread = [""], 1, width

        def moments(self, frequencies, basis):
            index = torch.arange(frequencies.shape[1]).to(frequencies)[:, None]
            return frequencies @ index, frequencies @ index**2

    monkeypatch.setitem(READOUTS, Position.name, Position)
    return Position.name


def test_a_toy_readout_has_every_feature(position):
    def mean_index(y):
        return y**2 @ torch.arange(4.0).double()[:, None] / (y**2).sum(1, keepdim=True)

    linear, x = nn.Linear(3, 4, dtype=torch.float64), doubles(5, 3)
    layer = qa.AffineLayer.from_linear(linear, readout=position)
    assert_same_module(layer, linear, x, mean_index)
    estimate = qa.set_backend(layer, "lightning.qubit", 10_000).estimate(x)
    assert ((estimate.value - mean_index(linear(x))).abs() < 5 * estimate.stderr).all()
