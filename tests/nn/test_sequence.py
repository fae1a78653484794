import itertools
import math

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, assert_same_module, doubles, read
from torch import nn

import qaffine_ml as qa

F64, C128 = torch.float64, torch.complex128
KINDS = ["final", "interleaved", "fixed-point"]


def pair(widths, dtype=F64, biases=None, **options):
    biases = biases or [True] * (len(widths) - 1)
    shapes = zip(itertools.pairwise(widths), biases, strict=True)
    classical = nn.Sequential(*(nn.Linear(*shape, bias, dtype=dtype) for shape, bias in shapes))
    return qa.AffineSequence(*qa.convert(classical), **options), classical


def as_gates(model):
    return qa.set_backend(model, "lightning.qubit", transforms=[qml.transforms.remove_barrier])


@pytest.mark.parametrize("backend", ["lightning.qubit", "default.qubit", "emulator", "gates"])
@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize(
    ("widths", "biases"),
    [
        ([3, 2], None),
        ([3, 5, 2], None),
        ([2, 2, 3, 2], [1, 0, 0]),
        ([2, 3, 2], [0, 0]),
        ([2] * 6, None),
    ],
)
def test_values_and_gradients_equal_stacked_linears(backend, weighting, dtype, widths, biases):
    sequence, classical = pair(widths, dtype, biases, weighting=weighting)
    as_gates(sequence) if backend == "gates" else qa.set_backend(sequence, backend)
    rows = 1 if backend == "gates" else 5
    assert_same_module(sequence, classical, torch.randn(rows, widths[0], dtype=dtype))


@pytest.mark.parametrize("readout", ["probs", "expval"])
@pytest.mark.parametrize("method", ["transpose", "closed-form", "backprop"])
def test_readouts_and_methods(readout, method):
    sequence, classical = pair(
        [3, 4, 3], readout=readout, backend="default.qubit", diff_method=method
    )
    assert_same_module(sequence, classical, doubles(2, 3), lambda y: read(y, readout))


@pytest.mark.parametrize("frozen", [(), ("weight",), ("bias",)])
def test_tied_weights_in_a_long_sequence(frozen):
    first, tied = nn.Linear(3, 2, dtype=F64), nn.Linear(2, 2, dtype=F64)
    classical = nn.Sequential(first, *[tied] * 19)
    tied.weight.data = 0.95 * torch.linalg.qr(doubles(2, 2)).Q + 0.05 * doubles(2, 2)
    sequence = qa.AffineSequence(*qa.convert(classical))
    assert list(sequence.state_dict()) == ["0.weight", "0.bias", "1.weight", "1.bias"]
    assert len(sequence) == 20
    assert sequence[-1] is sequence[1]
    for model, name in itertools.product((sequence, classical), frozen):
        getattr(model[1], name).requires_grad_(False)
    x = doubles(2, 3)
    grads = [
        torch.autograd.grad(m(x).square().sum(), [p for p in m.parameters() if p.requires_grad])
        for m in (sequence, classical)
    ]
    assert_close(*grads)


def test_a_result_far_below_its_scale_keeps_its_precision():
    layers = [nn.Linear(2, 2, dtype=F64) for _ in range(40)]
    for layer in layers:
        layer.weight.data = torch.tensor([[0.1, 30], [0, 0.1]], dtype=F64)
    classical, x = nn.Sequential(*layers), doubles(2)
    estimate = qa.AffineSequence(*qa.convert(classical)).estimate(x)
    assert estimate.success_probability < 1e-100
    assert_close(estimate.value, classical(x))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize("backend", ["lightning.qubit", "gates"])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_an_amplified_sequence_gives_y_and_its_gradient(kind, weighting, backend, dtype):
    sequence, classical = pair([2, 2, 2], dtype, weighting=weighting, amplification=kind)
    if backend == "gates":
        as_gates(sequence)
    x = torch.randn(2, 2, dtype=dtype)
    assert_same_module(sequence, classical, x, tolerance=1e-8)
    assert qa.resources(sequence, x).success_probability >= 0.99


@pytest.mark.parametrize("backend", ["lightning.qubit", "default.qubit", "lightning.kokkos"])
@pytest.mark.parametrize("amplification", [None, "final"])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_wide_steps(backend, amplification, dtype):
    sequence, classical = pair([40, 34, 33], dtype, backend=backend, amplification=amplification)
    assert_same_module(sequence, classical, torch.randn(1, 40, dtype=dtype), tolerance=1e-8)


def unlikely(**options):
    """Two steps whose result is about a fifteenth of its scale."""
    sequence, classical = pair([4, 4, 4], **options)
    x = doubles(4)
    hidden = classical[0](x)
    classical[1].bias.data = (0.08 * doubles(4) - classical[1].weight @ hidden).detach()
    sequence.load_state_dict(classical.state_dict())
    return sequence, x, classical(x).detach()


@pytest.mark.parametrize("kind", ["final", "fixed-point"])
@pytest.mark.parametrize("readout", ["amplitudes", "probs"])
def test_amplification_lowers_the_error_at_equal_shots(kind, readout):
    errors = []
    for amplification in (None, kind):
        torch.manual_seed(0)
        device = qml.device("lightning.qubit", seed=0)
        sequence, x, y = unlikely(
            amplification=amplification, readout=readout, backend=device, shots=20_000
        )
        with qml.Tracker(device) as tracker, torch.no_grad():
            errors.append((sequence(x.expand(12, 4)) - read(y, readout)).norm())
        assert tracker.totals["shots"] <= 12 * 20_000
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("readout", ["amplitudes", "probs"])
def test_amplified_error_bars_cover(kind, readout):
    rows = 300
    sequence, x, y = unlikely(amplification=kind, readout=readout, backend="emulator", shots=40_000)
    estimate = sequence.estimate(x.expand(rows, 4))
    covered = ((estimate.value - read(y, readout)).abs() < estimate.stderr).double().mean()
    slack = 3 * math.sqrt(0.683 * 0.317 / rows)
    assert covered > 0.683 - slack
    assert covered < 0.683 + slack or kind == "interleaved"  # There the bars are a bound.


@pytest.mark.parametrize("kind", KINDS)
def test_amplification_on_a_device(kind):
    device = Hardware()
    sequence, classical = pair([2, 2, 2], amplification=kind, backend=device, shots=20_000)
    x = doubles(2, 2)
    estimate = sequence.estimate(x)
    assert len(device.batches) == 2
    assert ((estimate.value - classical(x)).abs() < 5 * estimate.stderr).all()


@pytest.mark.parametrize("shots", [None, 1000])
def test_amplifying_a_zero_result_raises(shots):
    layer = qa.AffineLayer(2, 2)
    layer.load_state_dict({"weight": torch.eye(2), "bias": torch.tensor([-1.0, 0])})
    with pytest.raises((ValueError, RuntimeError), match=r"nothing to amplify|0 of 250 shots"):
        qa.AffineSequence(layer, amplification="final", shots=shots)(torch.tensor([1.0, 0]))


def test_interleaving_forty_steps_is_refused_before_the_pilot():
    device = Hardware()
    sequence = qa.AffineSequence(
        *[qa.AffineLayer(2, 2)] * 40, amplification="interleaved", backend=device, shots=1000
    )
    with pytest.raises(ValueError, match=r"limits\.step_calls"):
        sequence(torch.ones(2))
    assert not device.batches


@pytest.mark.parametrize(
    ("layers", "options", "message"),
    [
        (lambda: [], {}, "at least one"),
        (
            lambda: [qa.AffineLayer(2, 2), nn.ReLU()],
            {},
            r"layers\[1\] must be an AffineLayer; got ReLU",
        ),
        (lambda: [qa.AffineLayer(2, 3), qa.AffineLayer(2, 2)], {}, "out_features=3.*in_features=2"),
        (lambda: [qa.AffineLayer(2, 2, readout="probs")], {}, "Give the readout to AffineSequence"),
        (lambda: [qa.AffineLayer(2, 2, embedding=qml.AngleEmbedding)] * 2, {}, "only the first"),
        (lambda: [qa.AffineLayer(2, 2)], {"weighting": "flat"}, "weighting must be"),
        (
            lambda: [qa.AffineLayer(2, 2)],
            {"amplification": "final", "mitigation": "calibrate", "shots": 99},
            "cannot be combined",
        ),
    ],
)
def test_bad_arguments(layers, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qa.AffineSequence(*layers(), **options)


def test_the_shots_of_an_inner_layer_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match=r"layers\[1\].*shots=100.*Give them to AffineSequence"):
        qa.AffineSequence(qa.AffineLayer(2, 2), qa.AffineLayer(2, 2, shots=100))


def test_a_replaced_layer_takes_effect_even_with_equal_parameters():
    diagonal, circulant = (
        qa.AffineLayer(2, 2, False, encoding=e) for e in ("diagonal", "circulant")
    )
    circulant.kernel.data = diagonal.diagonal.data.clone()
    sequence, x = qa.AffineSequence(diagonal), torch.tensor([1.0, 2.0])
    assert_close(sequence(x), x, 1e-6)
    sequence.add_module("0", circulant)
    assert sequence[:] == (circulant,)
    assert_close(sequence(x), x + x.flip(0), 1e-6)
