"""Layers on fake chips, against their exact outputs."""

import copy
import warnings

import numpy as np
import pennylane as qml
import pytest
import torch
from chips import fake
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from torch import nn

import qaffine_ml as qa
from qaffine_ml.devices.providers.qiskit.backends import fake_chip


@pytest.fixture
def sent(monkeypatch):
    """For each job, the PUBs that it holds."""
    jobs, simulate = [], fake_chip.FakeChip.simulate

    def recorded(self, pubs, shots, seed):
        jobs.append(pubs)
        return simulate(self, pubs, shots, seed)

    monkeypatch.setattr(fake_chip.FakeChip, "simulate", recorded)
    return jobs


def on_chip(model, shots, name="Fez", **options):
    defaults = {"tile": 4, "pack": True, "mitigation": "calibrate", "seed": 0}
    return qa.set_backend(copy.deepcopy(model), fake(name), shots, **defaults | options)


def error(seen, exact):
    return float(((seen - exact).norm(dim=1) / exact.norm(dim=1)).detach().median())


def assert_honest(estimate, exact):
    """The errors in units of their bars have a root mean square of 1. Those of a group's fit are
    shared by its rows, so the tolerance is wider than the number of entries would give."""
    deviations = (estimate.value - exact).detach().abs() / estimate.stderr.abs()
    assert 0.7 < deviations.square().mean().sqrt() < 1.4


@pytest.mark.both_clients
def test_a_network_goes_out_as_a_job_a_layer(sent):
    model = nn.Sequential(qa.AffineLayer(64, 32), nn.ReLU(), qa.AffineLayer(32, 10))
    meter, x = qa.Budget(), torch.rand(8, 64)
    chip = on_chip(model, 128_000, budget=meter)
    assert error(chip(x), model(x)) < 0.15
    assert meter.jobs_spent == 2
    assert meter.circuits_spent <= 90
    for (pub,) in sent:
        assert pub.circuit.count_ops()["cz"] <= 21 * len(pub.groups)
        assert len(pub.groups) >= 24


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
def test_calibration_corrects_tiles_within_their_error_bars(readout):
    layer, x = qa.AffineLayer(10, 7, readout=readout), torch.randn(40, 10)
    exact, estimate = layer(x), on_chip(layer, 120_000, "Marrakesh").estimate(x)
    assert_honest(estimate, exact)
    raw = on_chip(layer, 120_000, "Marrakesh", mitigation=None)(x)
    # Normalising undoes a part of the shrinkage by itself.
    factor = 4 if readout == "amplitudes" else 1.5
    assert error(estimate.value, exact) < error(raw, exact) / factor


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
def test_whole_rows_are_packed_and_calibrated(readout):
    layer, x = qa.AffineLayer(4, 4, readout=readout), torch.randn(60, 4)
    chip = on_chip(layer, 40_000, "GuadalupeV2", tile=None)
    raw = on_chip(layer, 40_000, "GuadalupeV2", tile=None, mitigation=None)
    assert error(chip(x), layer(x)) < error(raw(x), layer(x)) / 2


@pytest.mark.parametrize(("tile", "dtype"), [(4, torch.complex64), (2, torch.float32)])
def test_all_tiles_and_their_calibration_have_the_same_gates(tile, dtype, sent):
    layer, x = qa.AffineLayer(2 * tile, tile, dtype=dtype), torch.randn(12, 2 * tile, dtype=dtype)
    estimate = on_chip(layer, 80_000, "GuadalupeV2", tile=tile).estimate(x)
    assert error(estimate.value, layer(x)) < 0.2
    assert_honest(estimate, layer(x))
    (pubs,) = sent
    assert len(pubs) == 1 + dtype.is_complex  # The real parts, and the imaginary ones.
    assert len(pubs[0].groups) > 1


def test_each_group_has_its_own_calibration(monkeypatch):
    """Every other group is made to lose half of its signal, which no reported error tells."""
    probabilities = fake_chip.probabilities

    def uneven(pub, noise):
        for number, table in enumerate(probabilities(pub, noise)):
            yield (table + 1 / 16) / 2 if number % 2 else table

    monkeypatch.setattr(fake_chip, "probabilities", uneven)
    layer, x = qa.AffineLayer(8, 8), torch.randn(30, 8)
    assert error(on_chip(layer, 400_000)(x), layer(x)) < 0.05


def test_a_faulty_chip_gives_a_faulty_answer(monkeypatch):
    probabilities = fake_chip.probabilities

    def shifted(pub, noise):
        return (np.roll(table, 1, 0) for table in probabilities(pub, noise))

    monkeypatch.setattr(fake_chip, "probabilities", shifted)
    with pytest.raises(RuntimeError, match="almost no signal on group") as caught:
        on_chip(qa.AffineLayer(8, 8), 40_000)(torch.randn(8, 8))
    assert caught.value.frequencies.shape == (8 * 4, 8)


def test_gradients_come_through_tiles(sent):
    model = nn.Sequential(qa.AffineLayer(6, 8), nn.Tanh(), qa.AffineLayer(8, 5))
    chip, x = on_chip(model, 200_000), torch.randn(16, 6)
    for each in (model, chip):
        each(x).square().sum().backward()
    assert len(sent) == 3  # The first layer's input needs no gradient.
    for seen, exact in zip(chip.parameters(), model.parameters(), strict=True):
        assert 0 < (seen.grad - exact.grad).norm() < 0.1 * exact.grad.norm()


def test_parameter_shift_on_a_chip():
    layer, x = qa.AffineLayer(2, 2, encoding="ansatz"), torch.randn(2, 2)
    chip = on_chip(layer, 200_000, tile=None, diff_method="parameter-shift")
    gradients = []
    for each in (layer, chip):
        each(x).square().sum().backward()
        gradients.append(torch.cat([parameter.grad.ravel() for parameter in each.parameters()]))
    assert torch.cosine_similarity(*gradients, dim=0) > 0.99


@pytest.mark.both_clients
def test_a_sequence_is_routed_on_a_chip():
    sequence, x = qa.AffineSequence(*(qa.AffineLayer(2, 2) for _ in range(3))), torch.randn(9, 2)
    assert error(on_chip(sequence, 10**6, tile=None, pack=False)(x), sequence(x)) < 0.2


@pytest.mark.parametrize("make", [lambda: fake("Fez"), AerSimulator], ids=["fake chip", "Aer"])
def test_a_gated_layer_runs(make):
    layer, x = qa.GatedLayer(2, 2), torch.randn(2, 2)
    exact = layer(x)
    qa.set_backend(layer, make(), 20_000, mitigation="calibrate", seed=0)
    assert (layer(x) - exact).norm() < 0.25 * exact.norm()


def test_transforms_run_on_a_chip():
    def extrapolate(tape):
        fold, fit = qml.noise.fold_global, qml.noise.richardson_extrapolate
        return qml.noise.mitigate_with_zne(tape, [1, 3], fold, fit)

    layer, x = qa.AffineLayer(2, 2), torch.randn(3, 2)
    options = {"tile": None, "mitigation": None, "pack": False}
    raw = on_chip(layer, 10**6, **options)(x)
    folded = on_chip(layer, 10**6, transforms=[extrapolate], **options)(x)
    # Folding leaves the errors of the read-out as they are.
    assert error(folded, layer(x)) < 0.8 * error(raw, layer(x))


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: qa.AffineLayer(16, 16), "Pass tile=4"),
        (lambda: qa.AffineSequence(*(qa.AffineLayer(8, 8) for _ in range(3))), "with tile=4"),
    ],
)
def test_a_circuit_that_would_drown_is_warned_of_before_it_is_sent(make, advice, sent):
    layer = on_chip(make(), 10**6, "GuadalupeV2", tile=None, pack=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        with pytest.raises(RuntimeWarning, match=f"would drown this circuit.*{advice}"):
            layer(torch.randn(layer.in_features))
        with pytest.raises(RuntimeWarning, match=advice):
            qa.resources(layer, torch.randn(layer.in_features))
    assert not sent


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_advised_tile_gets_no_warning():
    layer, x = qa.AffineLayer(16, 16), torch.randn(4, 16)
    assert error(on_chip(layer, 10**6)(x), layer(x)) < 0.05


@pytest.mark.parametrize(("tile", "pack"), [(4, True), (None, False), (None, True)])
def test_the_price_is_what_the_chip_takes(tile, pack):
    meter, x = qa.Budget(), torch.randn(7, 3)
    layer = on_chip(qa.AffineLayer(3, 5), 20_000, tile=tile, pack=pack, budget=meter)
    cost = qa.resources(layer, x)
    layer(x)
    assert cost.jobs == meter.jobs_spent == 1
    assert (cost.circuits, cost.shots) == (meter.circuits_spent, meter.shots_spent)


def test_a_seed_repeats_a_run_but_not_a_call():
    layer, x = qa.AffineLayer(4, 4), torch.randn(2, 4)
    one, other = (on_chip(layer, 1000, pack=False) for _ in range(2))
    first = one(x)
    assert torch.equal(first, other(x))
    assert not torch.equal(first, one(x))


@pytest.mark.both_clients
def test_the_fast_simulation_agrees_with_aer(monkeypatch):
    layer, x = on_chip(qa.AffineLayer(4, 4), 20_000, "ManilaV2", mitigation=None), torch.randn(3, 4)
    fast = layer(x.repeat(30, 1)).reshape(30, 3, 4).mean(0)
    monkeypatch.setattr(fake_chip, "MOST_QUBITS", 3)
    monkeypatch.setattr(fake_chip, "probabilities", None)
    by_aer = layer.estimate(x)
    assert ((by_aer.value - fast).abs() < 4 * by_aer.stderr).all()
    assert fake("ManilaV2").options.noise_model is None


@pytest.mark.parametrize("place", ["sampler_options", "backend", "run"])
@pytest.mark.both_clients
def test_the_users_own_noise_is_not_replaced(place):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.5, 0.5], [0.5, 0.5]]))

    class Deaf(FakeManilaV2):
        def run(self, circuits, **options):
            return super().run(circuits, noise_model=noise, **options)

    backend, options = Deaf() if place == "run" else FakeManilaV2(), None
    if place == "backend":
        backend.set_options(noise_model=noise)
    elif place == "sampler_options":
        options = {"simulator": {"noise_model": noise}}
    layer, x = qa.AffineLayer(4, 4), torch.randn(8, 4)
    exact = layer(x)
    qa.set_backend(layer, backend, 4000, sampler_options=options, seed=0)
    with warnings.catch_warnings(action="ignore"):
        assert all(layer(x).norm() < 0.3 * exact.norm() for _ in range(2))


@pytest.mark.parametrize(
    ("name", "given", "delay"),
    [
        ("Fez", None, 250e-6),
        ("Fez", 20e-6, 20e-6),
        pytest.param("Miami", None, 4e-3, marks=pytest.mark.current_client),
        pytest.param("Miami", 1e-3, 1e-3, marks=pytest.mark.current_client),
    ],
)
@pytest.mark.both_clients
def test_a_shot_takes_the_chips_delay_and_a_few_microseconds(name, given, delay):
    options = {"execution": {"rep_delay": given}}
    layer = on_chip(qa.AffineLayer(8, 8), 40_000, name, sampler_options=options)
    cost = qa.resources(layer, torch.randn(4, 8))
    assert 2e-6 < (cost.seconds - 2 * cost.jobs) / cost.shots - delay < 8e-6


@pytest.mark.both_clients
def test_a_delay_that_the_chip_would_refuse_is_refused():
    with pytest.raises(ValueError, match=r"rep_delay=20, but fake_fez takes 0 to 0\.0005 seconds"):
        on_chip(qa.AffineLayer(4, 4), 1000, sampler_options={"execution": {"rep_delay": 20}})
