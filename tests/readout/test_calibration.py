"""Calibration on devices that are no chips, and what it refuses before any shot is paid for."""

import pennylane as qml
import pytest
import torch
from helpers import doubles

import qaffine_ml as qa


def noise(tape):
    return qml.noise.insert(tape, qml.BitFlip, 0.08, position="end")


def test_tiles_are_calibrated_on_a_noisy_simulator():
    layer, x = qa.AffineLayer(4, 3, dtype=torch.float64), doubles(3, 4)
    exact = layer(x)

    def error(mitigation):
        qa.set_backend(layer, "default.mixed", tile=2, transforms=[noise], mitigation=mitigation)
        return (layer(x) - exact).norm()

    assert error("calibrate") < error(None) / 3


def test_a_layer_with_nothing_to_fit_sends_nothing():
    layer, meter = qa.AffineLayer(2, 2, bias=False), qa.Budget()
    torch.nn.init.zeros_(layer.weight)
    qa.set_backend(layer, "default.mixed", 100, mitigation="calibrate", budget=meter)
    with pytest.raises(RuntimeError, match="nothing to fit"):
        layer(torch.ones(2))
    assert meter.circuits_spent == 0


def test_a_weight_that_starts_at_zero_can_be_trained():
    layer, x = qa.AffineLayer(2, 2, dtype=torch.float64), doubles(3, 2).requires_grad_()
    torch.nn.init.zeros_(layer.weight)
    qa.set_backend(layer, "default.mixed", mitigation="calibrate")(x).sum().backward()
    assert torch.equal(x.grad, torch.zeros_like(x))
    assert torch.allclose(layer.weight.grad, x.sum(0).expand(2, 2))


@pytest.mark.parametrize("tile", [None, 2])
def test_a_row_with_nothing_to_postselect_sends_nothing(tile):
    layer, meter = qa.AffineLayer(2, 2, bias=False, readout="probs"), qa.Budget()
    qa.set_backend(layer, "default.mixed", 100, tile=tile, budget=meter)
    with pytest.raises(ValueError, match="output of row 1 is zero"):
        layer(torch.tensor([[1.0, 2.0], [0.0, 0.0]]))
    assert meter.circuits_spent == 0
