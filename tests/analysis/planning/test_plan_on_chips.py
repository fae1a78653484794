"""Plans and their warnings, against the noisy simulation of IBM's chips."""

import re
import warnings

import pytest
import torch
from chips import fake
from torch import nn

import qaffine_ml as qa

pytestmark = pytest.mark.current_client


def network():
    model = nn.Sequential(nn.Linear(16, 8), nn.ReLU(), nn.Linear(8, 4))
    return qa.convert(model), torch.randn(150, 16)


def sparse_layer():
    return qa.AffineLayer(48, 8), torch.randn(60, 48) * (torch.rand(60, 48) < 0.3)


def head():
    return nn.Sequential(qa.AffineLayer(32, 3), nn.Softmax(1)), torch.randn(150, 32)


@pytest.mark.parametrize("chip", ["Fez", "Kingston", "Miami"])
@pytest.mark.parametrize("make", [network, sparse_layer, head])
def test_the_planned_error_is_within_a_quarter_of_the_simulated_one(chip, make):
    """With 150 independent errors or more, sampling alone moves the ratio by 6% or less."""
    model, x = make()
    exact = model.requires_grad_(False)(x)
    plan, budget = qa.plan(model, fake(chip), x, error=0.08), qa.Budget()
    error = float((plan.apply(budget=budget, seed=0)(x) - exact).norm() / exact.norm())
    assert plan.error == pytest.approx(error, rel=0.25)
    assert budget.seconds_spent <= plan.seconds * (1 + 1e-9)


def test_the_error_counts_the_noise_of_a_calibration_that_all_tiles_share():
    """The mean of many outputs loses their own noise, but not that of the fitted offsets, which is
    twice as large here. A run draws those once. Forty runs give their size to 11%."""
    layer, x = qa.AffineLayer(16, 64).requires_grad_(False), torch.randn(1, 16)
    model = nn.Sequential(layer, nn.AdaptiveAvgPool1d(1))
    exact = model(x)
    qa.set_backend(model, fake("Fez"), 64 * 1000, tile=4, mitigation="calibrate", seed=0)
    errors = torch.cat([model(x) / exact - 1 for _ in range(40)])
    assert errors.square().mean().sqrt() == pytest.approx(qa.resources(model, x).error, rel=0.35)


def test_an_error_below_the_chips_own_is_refused_with_one_that_works():
    (model, x), chip = sparse_layer(), fake("Fez")
    with pytest.raises(ValueError, match="however many shots") as refusal:
        qa.plan(model, chip, x, error=1e-4)
    advised, seconds = re.search(r"error=([\d.]+) .* ([\d,]+) seconds", str(refusal.value)).groups()
    plan = qa.plan(model, chip, x, error=float(advised))
    assert plan.seconds == pytest.approx(int(seconds.replace(",", "")), rel=0.2)


@pytest.mark.filterwarnings("ignore:.*would drown")
def test_a_layer_that_is_too_deep_for_the_chip_is_named():
    stencil = qa.BandedEncoding([0.35, 0.5, 0.15], [-1, 0, 1], 32)
    model = nn.Sequential(qa.AffineLayer(4, 32), qa.AffineLayer(32, 32, encoding=stencil))
    with pytest.raises(ValueError, match="layer 1 is too deep"):
        qa.plan(model, fake("Fez"), torch.randn(1, 4), error=0.1)


def test_a_poor_chip_gets_smaller_tiles():
    from qiskit.providers.fake_provider import GenericBackendV2

    chip = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=0)
    for coupler in chip.target["cx"].values():
        coupler.error = 0.05
    plan = qa.plan(qa.AffineLayer(4, 4), chip, torch.ones(4), error=0.3)
    assert str(plan).splitlines()[1].split()[1] == "2"


def test_the_delay_between_shots_sets_the_price():
    layer, x = qa.AffineLayer(64, 16), torch.randn(20, 64)

    def seconds_a_shot(chip, **options):
        plan = qa.plan(layer, fake(chip), x, seconds=3000, **options)
        cost = qa.resources(plan.apply(), x)
        return (cost.seconds - 2 * cost.jobs) / cost.shots

    # A tile takes a few microseconds beyond the delay.
    assert 250e-6 < seconds_a_shot("Fez") < 260e-6
    assert (
        50e-6 < seconds_a_shot("Fez", sampler_options={"execution": {"rep_delay": 50e-6}}) < 60e-6
    )
    assert 4e-3 < seconds_a_shot("Miami") < 4.02e-3


def test_a_wide_layer_with_too_few_shots_says_so_before_its_job():
    layer, x, budget = qa.AffineLayer(512, 1000), torch.randn(1, 512), qa.Budget()
    qa.set_backend(layer, fake("Fez"), 128_000, tile=4, pack=True, budget=budget)
    cost = qa.resources(layer, x)
    header, line = (re.split(r"\s{2,}", row) for row in str(cost).splitlines())
    assert dict(zip(header, line, strict=True))["shots a tile"] == "4"
    assert cost.error > 1
    with warnings.catch_warnings(), pytest.raises(RuntimeWarning, match="4 for each tile"):  # noqa: PT012
        warnings.simplefilter("error", RuntimeWarning)
        layer(x)
    assert budget.jobs_spent == 0


@pytest.mark.filterwarnings("ignore:.*noise")
@pytest.mark.parametrize("error", [0.5, 1.0, 100.0])
def test_the_advised_shots_give_a_calibrated_result(error):
    layer, x = qa.AffineLayer(768, 2).requires_grad_(False), torch.randn(40, 768)
    exact, options = layer(x), {"tile": 4, "pack": True, "mitigation": "calibrate", "seed": 0}
    qa.set_backend(layer, fake("Fez"), 1000, **options)
    qa.set_backend(layer, fake("Fez"), qa.resources(layer, x).shots_for(error), **options)
    # Eighty errors give their root mean square to 8%.
    assert (layer(x) - exact).square().mean().sqrt() < 1.3 * error
