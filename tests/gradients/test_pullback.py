"""Gradients with shots, and what they cost."""

import math

import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, doubles, read
from torch import nn

import qaffine_ml as qa

F64 = torch.float64


def assert_mean_gradient(loss, inputs, expected, repeats=12):
    """Each entry within six standard errors, by Student's t with eleven degrees of freedom."""
    samples = [torch.autograd.grad(loss(), inputs) for _ in range(repeats)]
    for draws, truth in zip(map(torch.stack, zip(*samples, strict=True)), expected, strict=True):
        error = draws.std(0) / math.sqrt(repeats)
        assert ((draws.mean(0) - truth).abs() <= 6 * error + 1e-9).all()
        assert error.max() < 0.15 * truth.abs().max()


@pytest.mark.parametrize("method", ["transpose", "closed-form"])
@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
def test_stacked_and_batched_layers(method, readout):
    classical = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).double()
    quantum = qa.convert(classical)
    quantum[2] = qa.AffineLayer.from_linear(classical[2], readout=readout)
    qa.set_backend(quantum, Hardware(), shots=100_000, diff_method=method)
    x = doubles(2, 3).requires_grad_()
    y = read(classical(x), readout)
    cotangent = torch.randn_like(y)
    expected = torch.autograd.grad(y, [x, *classical.parameters()], cotangent)
    assert_mean_gradient(
        lambda: (quantum(x) * cotangent).sum(), [x, *quantum.parameters()], expected
    )


@pytest.mark.parametrize("encoding", ["ansatz", "unitary", "diagonal", "circulant"])
def test_parameter_shift_with_shots_batched_and_stacked(encoding):
    depth = {"depth": 1} if encoding in ("ansatz", "unitary") else {}
    layers = [qa.AffineLayer(2, 2, encoding=encoding, dtype=F64, **depth) for _ in range(2)]
    model, x = nn.Sequential(layers[0], nn.Tanh(), layers[1]), doubles(2, 2).requires_grad_()
    inputs, cotangent = [x, *model.parameters()], doubles(2, 2)
    expected = torch.autograd.grad(qa.set_backend(model, "emulator")(x), inputs, cotangent)
    device = Hardware()
    qa.set_backend(model, device, shots=40_000, diff_method="parameter-shift")
    assert_mean_gradient(lambda: (model(x) * cotangent).sum(), inputs, expected)
    assert len(device.batches) == 12 * 4


@pytest.mark.parametrize("size", [2, 16])
@pytest.mark.parametrize(
    ("readout", "method", "input_gradient", "circuits_a_row"),
    [
        ("amplitudes", "transpose", True, [1, 1]),
        ("amplitudes", "best", False, [1]),
        ("amplitudes", "closed-form", True, [1]),
        ("probs", "transpose", True, [2, 1]),
        ("expval", "transpose", False, [2]),
        ("probs", "closed-form", True, [1]),
    ],
)
def test_circuits_a_row(size, readout, method, input_gradient, circuits_a_row):
    device = Hardware()
    layer = qa.AffineLayer(
        size, size, readout=readout, backend=device, shots=20_000, diff_method=method
    )
    x = torch.randn(3, size, requires_grad=input_gradient)
    layer(x).square().sum().backward()
    assert [len(batch) for batch in device.batches] == [3 * count for count in circuits_a_row]
    assert all(sum(t.shots.total_shots for t in batch) <= 3 * 20_000 for batch in device.batches)
    device.batches.clear()
    with torch.no_grad():
        layer(x)
    assert [len(batch) for batch in device.batches] == [3]


def test_a_sequence_takes_one_batch_of_2k_read_outs():
    device, count = Hardware(), 5
    sequence = qa.AffineSequence(
        *(qa.AffineLayer(2, 2) for _ in range(count)), backend=device, shots=200
    )
    sequence(torch.randn(2, requires_grad=True)).sum().backward()
    assert [len(batch) for batch in device.batches] == [1, 2 * count - 1]


def test_the_emulators_gradient_sees_the_noise_grow():
    """For x in the kernel of A, y is zero and the loss is all noise: ∂ E|y|² = ∂λ²·N/(2·shots)."""
    rows, shots = 20_000, 100
    layer = qa.AffineLayer(2, 2, bias=False, backend="emulator", shots=shots, dtype=F64)
    layer.weight.data = torch.tensor([[3.0, 0], [0, 0]], dtype=F64)
    x = torch.tensor([0.0, 1], dtype=F64).expand(rows, 2)
    (grad,) = torch.autograd.grad(layer(x).square().sum(1).mean(), layer.weight)
    assert grad[0, 0].item() == pytest.approx(6 / shots, rel=5 / math.sqrt(rows))
    qa.set_backend(layer, "emulator", shots, diff_method="closed-form")
    (grad,) = torch.autograd.grad(layer(x).square().sum(1).mean(), layer.weight)
    assert grad[0, 0] == 0


def test_the_emulator_can_add_the_noise_of_the_adjoint_circuit():
    linear, x = nn.Linear(3, 2, dtype=F64), doubles(4, 3).requires_grad_()
    layer = qa.AffineLayer.from_linear(
        linear, backend="emulator", shots=10_000, diff_method="transpose"
    )
    (exact,), (noisy,) = (torch.autograd.grad(module(x).sum(), x) for module in (linear, layer))
    scale = math.sqrt(2) * torch.linalg.matrix_norm(linear.weight, 2).item()
    assert_close(noisy, exact, 5 * scale / 100)
    assert (noisy != exact).all()
