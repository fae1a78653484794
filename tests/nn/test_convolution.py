"""The convolutions against torch's own."""

import numpy as np
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, assert_same_module, doubles
from torch import nn

import qaffine_ml as qa

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same' with even kernel")
F64 = torch.float64
KINDS = {1: (qa.AffineConv1d, nn.Conv1d), 2: (qa.AffineConv2d, nn.Conv2d)}


def random_arguments(rng, axes):
    def sizes(low, high):
        values = rng.integers(low, high + 1, axes).tolist()
        return values[0] if rng.random() < 0.3 else tuple(values)

    groups = int(rng.integers(1, 4))
    padding = [sizes(0, 2), sizes(0, 2), "same", "valid"][rng.integers(4)]
    return {
        "in_channels": groups * int(rng.integers(1, 3)),
        "out_channels": groups * int(rng.integers(1, 4)),
        "kernel_size": sizes(1, 3),
        "stride": 1 if padding == "same" else sizes(1, 3),
        "padding": padding,
        "dilation": sizes(1, 2),
        "groups": groups,
        "bias": bool(rng.integers(2)),
        "padding_mode": str(rng.choice(["zeros", "reflect", "replicate", "circular"])),
        "dtype": torch.complex128 if rng.random() < 0.2 else F64,
    }


@pytest.mark.parametrize("axes", KINDS)
def test_first_values_outputs_and_gradients_are_torchs(axes):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        arguments, layers = random_arguments(rng, axes), []
        options = [{}, {"backend": "emulator"}, {"tile": 2}, {"diff_method": "transpose"}][seed % 4]
        for kind, extra in zip(KINDS[axes], (options, {}), strict=True):
            torch.manual_seed(seed)
            layers.append(kind(**arguments, **extra))
        ours, theirs = (layer.state_dict() for layer in layers)
        assert list(ours) == list(theirs)
        assert_close(list(ours.values()), list(theirs.values()), 0)
        batch = [(), (1,), (2,)][seed % 3]
        shape = (*batch, arguments["in_channels"], *rng.integers(5, 7, axes).tolist())
        x = torch.randn(shape, dtype=arguments["dtype"])
        assert_same_module(*layers, x)
        assert layers[0](x).is_contiguous()


def test_reset_parameters_draws_as_torch_does():
    layers = qa.AffineConv2d(4, 2, 3, groups=2), nn.Conv2d(4, 2, 3, groups=2)
    for layer in layers:
        torch.manual_seed(1)
        layer.reset_parameters()
    assert_close(*(list(layer.parameters()) for layer in layers), 0)


def test_an_empty_batch_autocast_and_export():
    classical, x = nn.Conv2d(2, 4, 2, groups=2), torch.randn(3, 2, 4, 3)
    conv = qa.convert(classical, convolutions=True, backend="emulator")
    assert conv(x[:0]).shape == conv.estimate(x[:0]).value.shape == (0, 4, 3, 2)
    with torch.autocast("cpu"):
        assert conv(x).dtype == classical(x).dtype == torch.bfloat16
    graph = torch.export.export(conv, (x,), dynamic_shapes=({0: torch.export.Dim("n")},)).module()
    assert_close(graph(x[:2]), classical(x[:2]), 1e-6)


@pytest.mark.parametrize("tile", [None, 2])
@pytest.mark.parametrize("groups", [1, 2])
def test_error_bars_are_honest(groups, tile):
    classical, x = nn.Conv2d(2, 4, 2, groups=groups, dtype=F64), doubles(4, 2, 6, 5)
    conv = qa.convert(classical, convolutions=True, shots=20_000, seed=0, tile=tile)
    estimate = conv.estimate(x)
    scores = (estimate.value - classical(x).detach()) / estimate.stderr
    # The root mean square of 320 standard scores is 1 ± 0.04.
    assert scores.square().mean().sqrt() == pytest.approx(1, abs=0.2)
    assert estimate.success_probability.shape == ((4, 5, 4) if groups == 1 else (4, 2, 5, 4))


def test_a_read_out_is_over_the_channels_of_a_group():
    classical, x = nn.Conv1d(2, 6, 2, groups=2, dtype=F64), doubles(3, 2, 4)
    conv = qa.convert(classical, convolutions=True, readout="probs")
    squares = classical(x).square().unflatten(1, (2, 3))
    assert_close(conv(x), (squares / squares.sum(2, keepdim=True)).flatten(1, 2))


def small_network():
    return nn.Sequential(nn.Conv1d(2, 2, 2, 2, groups=2), nn.Tanh(), nn.Flatten(), nn.Linear(4, 2))


def test_the_quote_is_the_bill_and_a_journal_replays_it(tmp_path):
    model, x = qa.convert(small_network(), convolutions=True), torch.randn(1, 2, 4)
    device, meter = Hardware(), qa.Budget()
    qa.set_backend(model, device, 2000, budget=meter)
    cost = qa.resources(model, x, backward=True)
    model(x).sum().backward()
    assert cost.circuits == meter.circuits_spent == len(device.tapes)
    assert (cost.shots, cost.jobs) == (meter.shots_spent, meter.jobs_spent)
    assert len(model[0].tapes(x)) == 4

    qa.set_backend(model, "default.qubit", 2000, journal=tmp_path / "first.db")
    first = model(x)
    (tmp_path / "second.db").write_bytes((tmp_path / "first.db").read_bytes())
    meter = qa.Budget()
    qa.set_backend(model, "default.qubit", 2000, journal=tmp_path / "second.db", budget=meter)
    assert_close(model(x), first, 0)
    assert meter.circuits_spent == 0


def test_a_plan_meets_its_error():
    classical, x = small_network(), torch.randn(200, 2, 4)
    plan = qa.plan(qa.convert(classical, convolutions=True), "emulator", x, error=0.05)
    with torch.no_grad():
        error = (plan.apply()(x) - classical(x)).norm() / classical(x).norm()
    assert error == pytest.approx(plan.error, rel=0.25)


def test_convert_takes_convolutions_only_when_asked():
    classical = nn.Sequential(
        nn.Conv2d(1, 2, 2), nn.Flatten(2), nn.Conv1d(2, 2, 2), nn.Linear(3, 2)
    )
    classical.double()[0].bias.requires_grad_(False)
    assert [type(m) for m in qa.convert(classical)][::2] == [nn.Conv2d, nn.Conv1d]
    state = torch.get_rng_state()
    model = qa.convert(classical, convolutions=True)
    assert torch.equal(state, torch.get_rng_state())
    assert [type(m) for m in model][::2] == [qa.AffineConv2d, qa.AffineConv1d]
    assert not model[0].bias.requires_grad
    classical.load_state_dict(model.state_dict())
    x = doubles(2, 1, 3, 3)
    assert_close(model(x), classical(x))
    with pytest.raises(ValueError, match="pass convolutions=True"):
        qa.convert(classical[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qa.AffineConv2d(3, 4, 2, groups=2), "divisible by groups"),
        (lambda: qa.AffineConv2d(1, 1, (2, 2, 2)), "kernel_size must be one integer"),
        (lambda: qa.AffineConv1d(1, 1, 2, stride=0), "stride must be an integer of at least 1"),
        (lambda: qa.AffineConv1d(1, 1, 2, 2, "same"), "not supported for strided"),
        (lambda: qa.AffineConv1d(1, 1, 2, padding_mode="wrap"), "padding_mode must be one of"),
        (lambda: qa.AffineConv2d(2, 1, 2)(torch.ones(1, 3, 3, 2)), "in_channels=2, height, width"),
        (lambda: qa.AffineConv1d(1, 1, 3, dilation=2)(torch.ones(1, 4)), r"kernel spans \(5,\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
