"""Dense layers cut into tiles, against `nn.Linear`."""

import math

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, assert_same_module, cnots, doubles, read
from scipy import stats
from torch import nn

import qaffine_ml as qa

F64, C128 = torch.float64, torch.complex128


def pair(inputs, outputs, bias=True, dtype=F64, **options):
    linear = nn.Linear(inputs, outputs, bias, dtype=dtype)
    return qa.AffineLayer.from_linear(linear, **options), linear


def tile_scales(linear, x, size):
    """λ of each tile for one row, by loops."""
    return [
        torch.linalg.matrix_norm(tile, 2) * piece.norm() + (bias.norm() if column == 0 else 0)
        for strip, bias in zip(linear.weight.split(size), linear.bias.split(size), strict=True)
        for column, (tile, piece) in enumerate(
            zip(strip.split(size, 1), x.split(size), strict=True)
        )
    ]


@pytest.mark.parametrize("backend", ["lightning.qubit", "default.qubit", "emulator"])
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize(
    ("inputs", "outputs", "tile", "bias"),
    [(8, 8, 4, True), (7, 10, 4, True), (9, 2, (3, 5), False), (3, 3, 1, True), (70, 40, 4, True)],
)
def test_values_and_gradients_equal_linear(backend, dtype, inputs, outputs, tile, bias):
    x = torch.randn(3, inputs, dtype=dtype)
    x[0], x[1, : inputs // 2] = 0, 0
    assert_same_module(*pair(inputs, outputs, bias, dtype, backend=backend, tile=tile), x)


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("gates", [False, True])
def test_on_four_wires_as_matrices_and_as_gates(readout, dtype, gates):
    layer, linear = pair(5, 6, dtype=dtype, readout=readout)
    transforms = [qml.transforms.remove_barrier] * gates
    qa.set_backend(layer, qml.device("lightning.qubit", wires=4), tile=4, transforms=transforms)
    assert_same_module(layer, linear, torch.randn(1, 5, dtype=dtype), lambda y: read(y, readout))


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_error_bars_cover_at_their_stated_rate(readout, dtype):
    rows = 400
    options = {"backend": "emulator", "shots": 400_000, "tile": 4, "readout": readout}
    layer, linear = pair(10, 7, dtype=dtype, **options)
    x = torch.randn(rows, 10, dtype=dtype)
    estimate = layer.estimate(x)
    errors, stderr = estimate.value - read(linear(x), readout), estimate.stderr
    if errors.is_complex():
        errors, stderr = torch.view_as_real(errors), torch.view_as_real(stderr)
    rate = 2 * stats.norm.cdf(1) - 1
    covered = (errors.abs() < stderr).double().mean()
    assert abs(covered - rate) < 3 * math.sqrt(rate * (1 - rate) / rows)


def test_a_device_gets_small_circuits_and_none_for_a_zero_piece():
    device, budget = Hardware(4), qa.Budget()
    layer, linear = pair(12, 8)
    qa.set_backend(layer, device, 6000, tile=4, budget=budget)
    x, g = doubles(2, 12), doubles(2, 8)
    x[1, 4:8] = 0
    cost = qa.resources(layer, x)
    y = layer(x.requires_grad_())
    assert cost.circuits == len(device.tapes) == 12 - 2
    assert cost.shots == budget.shots_spent == 10 * 1000
    assert cost.cnots == max(cnots(tape.operations) for tape in device.tapes) <= 16
    for row, seen in zip(x, y, strict=True):
        assert_close(
            seen,
            linear(row),
            5 * torch.stack(tile_scales(linear, row, 4)).norm().item() / 1000**0.5,
        )
    y.backward(g)
    assert [len(batch) for batch in device.batches] == [10, 12]
    assert_close(
        x.grad, g @ linear.weight, 5 * (linear.weight.norm() * g.norm()).item() / 1000**0.5
    )


def test_a_faulty_device_gives_a_faulty_answer():
    swapped = Hardware(reply=lambda results: [r.reshape(-1, 2)[:, ::-1].ravel() for r in results])
    layer, linear = pair(4, 4, backend=swapped, shots=40_000, tile=2)
    x = doubles(4)
    estimate = layer.estimate(x)
    assert ((estimate.value - linear(x)[[1, 0, 3, 2]]).abs() < 5 * estimate.stderr).all()


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
def test_with_nothing_to_multiply_nothing_runs(backend):
    layer, _ = pair(8, 8, False, backend=backend, shots=100, tile=4)
    x = torch.zeros(2, 8, dtype=F64)
    assert_close(layer(x), x, 0)
    assert qa.resources(layer, x).circuits == 0


def test_the_penalty_and_the_shots_for_an_error_follow_the_tiles():
    layer, linear = pair(8, 8, tile=4)
    x = doubles(8)
    expected = (
        2 * torch.stack(tile_scales(linear, x, 4)).square().sum() / linear(x).square().sum()
    ).log()
    penalty = qa.success_penalty(layer, x)
    assert_close(penalty, expected)
    assert_close(
        *(torch.autograd.grad(p, m.weight) for p, m in [(penalty, layer), (expected, linear)])
    )
    qa.set_backend(layer, "emulator", qa.resources(layer, x).shots_for(0.03), tile=4)
    rms = (layer(x.expand(200, 8)) - linear(x)).square().mean().sqrt().item()
    assert rms == pytest.approx(0.03, rel=4 / math.sqrt(2 * 200))


def test_convert_takes_it_and_checkpoints_do_not_depend_on_it():
    classical = nn.Sequential(nn.Linear(8, 6), nn.ReLU(), nn.Linear(6, 2))
    model = qa.convert(classical, tile=(2, 4))
    classical.load_state_dict(model.state_dict())
    assert repr(model).count("tile=(2, 4)") == 2
    assert qa.resources(model, torch.randn(8)).qubits == 4
    assert "tile" not in repr(qa.set_backend(model, "emulator", tile=None))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: qa.AffineLayer(8, 8, encoding="ansatz"), {}, "tile=.*AnsatzEncoding"),
        (lambda: qa.AffineLayer(8, 8, embedding=qml.AngleEmbedding), {}, "tile=.*embedding"),
        (lambda: qa.AffineSequence(qa.AffineLayer(8, 8)), {}, "tile=.*AffineSequence"),
        (lambda: qa.AffineLayer(8, 8), {"diff_method": "backprop"}, "tile=.*backprop"),
        (lambda: qa.AffineLayer(8, 8), {"tile": 0}, "tile must be"),
        (lambda: qa.AffineLayer(8, 8), {"tile": (2, 2, 2)}, "tile must be"),
        (lambda: qa.AffineLayer(8, 8), {"shots": 3}, "split 4 ways; got 3"),
    ],
)
def test_what_cannot_be_tiled_is_named(make, options, message):
    with pytest.raises(ValueError, match=message):
        qa.set_backend(make(), "default.qubit", **{"tile": 4, **options})(torch.ones(8))
