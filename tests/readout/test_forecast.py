"""What is said about the noise of a call before it runs, against the run."""

import copy
import math
import warnings

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from torch import nn

import qaffine_ml as qa


def sequence(**options):
    return qa.AffineSequence(qa.AffineLayer(4, 4), qa.AffineLayer(4, 4), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qa.AffineLayer(4, 6),
        lambda: qa.AffineLayer(4, 6, tile=2),
        lambda: qa.AffineLayer(4, 4, readout="expval"),
        lambda: qa.AffineLayer(4, 6, readout="probs", tile=2),
        lambda: qa.GatedLayer(4, 4),
        lambda: sequence(amplification="final"),
        lambda: nn.Sequential(
            qa.AffineLayer(4, 32), nn.ReLU(), nn.Linear(32, 40), nn.LayerNorm(40)
        ),
    ],
)
def test_the_expected_error_is_that_of_the_run(make):
    model, x = make().requires_grad_(False), torch.randn(300, 4)
    exact = qa.set_backend(copy.deepcopy(model), "emulator", tile=None)(x)
    tile = 2 if "tile=" in str(model) else None
    qa.set_backend(model, "emulator", 1_000_000, tile=tile)
    error = float((model(x) - exact).norm() / exact.norm())
    # The rows' errors differ in size, so count half of them as independent and alike.
    assert qa.resources(model, x).error == pytest.approx(error, rel=4 / math.sqrt(len(x)))


def test_without_shots_there_is_no_error_and_there_are_no_seconds():
    cost = qa.resources(qa.AffineLayer(4, 4), torch.ones(4))
    assert (cost.error, cost.seconds) == (0, None)


@pytest.mark.parametrize(("shots", "is_noise"), [(8, True), (8000, False)])
def test_an_output_that_will_be_noise_warns_before_its_job(shots, is_noise):
    device = Hardware()
    layer = qa.set_backend(qa.AffineLayer(8, 8), device, shots, tile=4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if is_noise:
            with pytest.raises(RuntimeWarning, match="2 for each tile, this output will be mostly"):
                layer.estimate(torch.ones(8))
        else:
            layer.estimate(torch.ones(8))
    assert len(device.batches) == (not is_noise)


@pytest.mark.filterwarnings("ignore:.*noise")
def test_shot_noise_aborts_no_calibration_but_a_dead_device_does():
    layer, x = qa.AffineLayer(2, 2), torch.ones(1, 2)
    for seed in range(12):
        qa.set_backend(layer, Hardware(seed=seed), 2, mitigation="calibrate")
        assert layer.estimate(x).value.isfinite().all()

    def dead(tape):
        return tape.copy(operations=[qml.Hadamard(wire) for wire in tape.wires])

    qa.set_backend(layer, Hardware(noise=dead), 2000, mitigation="calibrate")
    with pytest.raises(RuntimeError, match="almost no signal"):
        layer.estimate(x)
