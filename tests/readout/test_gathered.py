"""Tiles that gather the non-zero entries of each row, against `nn.Linear`."""

import math

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, assert_same_module
from scipy import stats
from torch import nn

import qaffine_ml as qa

F64, C128 = torch.float64, torch.complex128


def pair(inputs, outputs, backend, shots=None, *, bias=True, dtype=F64, tile=4, **options):
    linear = nn.Linear(inputs, outputs, bias, dtype=dtype)
    layer = qa.AffineLayer.from_linear(linear)
    return qa.set_backend(layer, backend, shots, tile=tile, gather=True, **options), linear


def sparse(rows, width, dtype=F64, share=0.25):
    return torch.randn(rows, width, dtype=dtype) * (torch.rand(rows, width) < share)


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize(
    ("inputs", "outputs", "tile", "bias"),
    [(23, 6, 4, True), (9, 2, (3, 5), False), (3, 3, 1, True)],
)
def test_values_and_gradients_equal_linear(backend, dtype, inputs, outputs, tile, bias):
    x = sparse(4, inputs, dtype)
    x[0], x[1] = 0, 1
    assert_same_module(*pair(inputs, outputs, backend, bias=bias, dtype=dtype, tile=tile), x)


def test_as_gates():
    transforms = [qml.transforms.remove_barrier]
    layer, linear = pair(14, 3, qml.device("lightning.qubit", wires=4), transforms=transforms)
    assert_same_module(layer, linear, sparse(2, 14))


@pytest.mark.parametrize("bias", [False, True])
def test_a_batch_of_zeros_gives_the_bias(bias):
    layer, linear = pair(9, 5, "lightning.qubit", bias=bias)
    assert_close(layer(torch.zeros(2, 9, dtype=F64)), linear(torch.zeros(2, 9, dtype=F64)))


def test_scattered_entries_take_one_tile_and_its_repeat():
    device, x = Hardware(), torch.zeros(1, 16, dtype=F64)
    x[0, ::4] = 1
    layer, _ = pair(16, 4, device, 4000)
    quoted = qa.resources(layer, x)
    layer.estimate(x)
    assert [tape.shots.total_shots for tape in device.tapes] == [1000, 1000]
    assert (quoted.circuits, quoted.shots) == (2, 2000)


def test_no_row_takes_more_shots_than_the_user_allowed():
    layer, _ = pair(30, 6, "default.mixed", 1600)
    for share in (0.1, 0.6, 1):
        assert qa.resources(layer, sparse(1, 30, share=share)).shots <= 1600


def test_error_bars_cover_at_their_stated_rate_and_beat_tiles_in_order():
    rows, shots = 400, 320_000
    (layer, linear), x = pair(64, 7, "emulator", shots), sparse(rows, 64)
    estimate = layer.estimate(x)
    rate = 2 * stats.norm.cdf(1) - 1
    covered = ((estimate.value - linear(x)).abs() < estimate.stderr).double().mean()
    assert abs(covered - rate) < 3 * math.sqrt(rate * (1 - rate) / rows)

    def variance_times_shots():
        return layer.estimate(x).stderr.square().sum() * qa.resources(layer, x).shots

    gathered = variance_times_shots()
    qa.set_backend(layer, "emulator", shots, tile=4, gather=False)
    assert gathered < 0.75 * variance_times_shots()


def test_a_faulty_device_gives_a_faulty_answer():
    def flipped(tape):
        return tape.copy(operations=[*tape.operations, qml.X(tape.measurements[0].wires[-1])])

    (layer, linear), x = pair(16, 4, Hardware(noise=flipped), 400_000), sparse(2, 16)
    estimate = layer.estimate(x)
    assert ((estimate.value - linear(x)).abs() > 10 * estimate.stderr).any()
