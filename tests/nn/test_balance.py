"""`balance=True`: the same map, with a scale that is smaller and never larger."""

import copy
import pickle
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import (
    assert_close,
    assert_same_function,
    doubles,
    finite_differences,
    normal,
    read,
    state,
)
from torch.utils.checkpoint import checkpoint

import qaffine_ml as qa
from qaffine_ml.circuits.balancing import Factor, ScaleBound, Term
from qaffine_ml.nn import balance

F64 = torch.float64
# The page that each page links to.
GRAPHS = {
    "chain": lambda pages, rng: np.minimum(np.arange(pages) + 1, pages - 1),
    "sink": lambda pages, rng: np.zeros(pages, int),
    "tree": lambda pages, rng: np.arange(pages) // 2,
    "random": lambda pages, rng: rng.integers(pages, size=pages),
}


def layer_of(a, b=None, **options):
    a = torch.as_tensor(a)
    layer = qa.AffineLayer(a.shape[1], len(a), b is not None, dtype=a.dtype, **options)
    layer.load_state_dict({"weight": a} | ({} if b is None else {"bias": torch.as_tensor(b)}))
    return layer


def pagerank(pages=4, graph="sink", rng=None):
    """One step, and the uniform vector."""
    links = np.eye(pages)[:, GRAPHS[graph](pages, rng)]
    uniform = torch.full((pages,), 1 / pages, dtype=F64)
    return layer_of(0.85 * links, 0.15 * uniform), uniform


def pair(layers, **options):
    return [qa.AffineSequence(*layers, balance=flag, **options) for flag in (False, True)]


def success(sequence, x):
    return qa.resources(sequence, x).success_probability


def classical(layers, x):
    for layer in layers:
        x = x @ layer.block_encoding().matrix().to(x.dtype).T
        x = x if layer.bias is None else x + layer.bias
    return x


@pytest.mark.parametrize("pages", [8, 21, 64])
@pytest.mark.parametrize("graph", GRAPHS)
def test_pagerank_keeps_its_success_probability(rng, graph, pages):
    step, x = pagerank(pages, graph, rng)
    plain, balanced = pair([step] * 50, backend="emulator")
    assert success(plain, x) < 1e-7
    assert success(balanced, x) > 0.01


def test_fifty_steps_of_pagerank_from_the_shots_of_a_circuit():
    step, x = pagerank(8, "tree")
    sequence = qa.AffineSequence(*[step] * 50, balance=True, shots=100_000, seed=0)
    estimate = sequence.estimate(x)
    ranks = torch.linalg.solve(torch.eye(8) - step.weight, step.bias)
    assert estimate.stderr.max() < 0.01
    assert ((estimate.value - ranks).abs() < 5 * estimate.stderr).all()
    # It is twice a share of the shots, less one.
    assert estimate.success_probability == pytest.approx(success(sequence, x), abs=5 / 100_000**0.5)


@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize("seed", range(8))
def test_no_input_gets_a_worse_scale(weighting, seed):
    rng = np.random.default_rng(seed)

    def draw():
        units = np.exp(seed / 3 * normal(rng, 3))
        bias = normal(rng, 3) / units if rng.random() < 0.7 else None
        return layer_of(units[:, None] * normal(rng, 3, 3) / units / 2, bias)

    layers = [draw()] * int(rng.integers(1, 6)) + [draw() for _ in range(seed % 3)]
    x = torch.cat([1e3 * torch.eye(3), 1e-3 * torch.eye(3), doubles(3, 3)])
    sequences = pair(layers, weighting=weighting, backend="emulator")
    plain, balanced = (s.estimate(x).success_probability for s in sequences)
    assert (balanced >= plain * (1 - 1e-9)).all()


def test_a_late_bias_does_not_stand_in_the_way():
    step, x = pagerank(8, "tree")
    google = layer_of(step.weight.detach() + 0.15 / 8)
    head = [qa.AffineLayer(8, 8, dtype=F64) for _ in range(2)]
    plain, balanced = pair([google] * 50 + head, backend="emulator")
    assert success(balanced, x) > 1e6 * success(plain, x)
    assert success(balanced, 0 * x) >= success(plain, 0 * x)


def test_coordinates_in_mismatched_units():
    units = np.array([1e3, 1e-2])
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    sequence = qa.AffineSequence(*[layer_of(units[:, None] * turn / units)] * 20, balance=True)
    x = torch.tensor(units)
    assert_close(sequence(x) / x, np.linalg.matrix_power(turn, 20).sum(1))
    assert success(sequence, x) > 0.1


def iteration(dtype=F64):
    step, _ = pagerank()
    if dtype.is_complex:
        step = layer_of(step.weight.detach() * np.exp(0.3j), 1j * step.bias.detach())
    return [step] * 5


def with_ends(layers):
    return [qa.AffineLayer(3, 4, dtype=F64), *layers, qa.AffineLayer(4, 2, dtype=F64)]


def with_encoding(encoding, layers):
    other = qa.AffineLayer(4, 4, encoding=encoding, dtype=F64)
    return [other, *layers[:3], other, *layers[:3]]


SEQUENCES = {
    "tied": iteration,
    "complex": partial(iteration, torch.complex128),
    "untied": lambda: [copy.deepcopy(layer) for layer in iteration()],
    "not square": lambda: with_ends(iteration()),
    "diagonal": lambda: with_encoding("diagonal", iteration()),
    "ansatz": lambda: with_encoding("ansatz", iteration()),
    "band": lambda: with_encoding(qa.BandedEncoding([0.5, 0.4], [0, 1], 4), iteration()),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_values_and_gradients_are_those_of_the_layers(name):
    layers = SEQUENCES[name]()
    plain, balanced = pair(layers)
    x = torch.randn(2, layers[0].in_features, dtype=layers[0].bias.dtype, requires_grad=True)
    assert success(balanced, x) > 2 * success(plain, x)
    assert_same_function(balanced(x), classical(layers, x), [x, *balanced.parameters()])


@pytest.mark.parametrize(
    "options",
    [
        {"readout": "probs"},
        {"readout": "expval", "observables": [qml.X(0) @ qml.Z(1), qml.Z(0)]},
        {"amplification": "final"},
        {"weighting": "hadamard"},
        {"diff_method": "closed-form"},
        {"backend": "emulator"},
    ],
    ids=str,
)
def test_other_options(options):
    layers, x = iteration()[:3], doubles(2, 4).requires_grad_()
    sequence = qa.AffineSequence(*layers, balance=True, **options)
    readout = options.get("readout", "amplitudes")
    expected = read(classical(layers, x), readout, options.get("observables"))
    assert_same_function(sequence(x), expected, [x, *sequence.parameters()])


def test_a_feature_map():
    step, _ = pagerank()
    embedding = partial(qml.AngleEmbedding, rotation="Y")
    first = layer_of(step.weight.detach(), embedding=embedding)
    plain, balanced = pair([first, *[step] * 4])
    x = doubles(2, 2).requires_grad_()
    assert success(balanced, x) > 10 * success(plain, x)
    assert_same_function(balanced(x), plain(x), [x, *plain.parameters()])


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
def test_error_bars_and_gradients_from_shots(readout):
    step, x = pagerank()
    layers, rows = [step] * 15, x.expand(2000, 4)
    options = {"readout": readout, "backend": "emulator", "diff_method": "transpose", "seed": 0}
    sequence = qa.AffineSequence(*layers, balance=True, shots=10**6, **options)
    exact, estimate = read(classical(layers, x), readout), sequence.estimate(rows)
    # A standard deviation from 2,000 rows is good to 1.6%.
    scatter = (estimate.value - exact).square().mean(0).sqrt()
    assert_close(scatter / estimate.stderr.mean(0), np.ones(len(exact)), 0.08)
    if readout == "amplitudes":
        wanted = qa.resources(sequence, x).shots_for(scatter.square().mean().sqrt().item())
        assert wanted == pytest.approx(10**6, rel=0.16)

    def gradient(y):
        return torch.autograd.grad(y[..., 1].mean(), step.weight)[0]

    samples = torch.stack([gradient(sequence(rows[:20])) for _ in range(12)])
    stderr, expected = samples.std(0) / 12**0.5, gradient(exact)
    assert stderr.norm() < 0.05 * expected.norm()
    assert ((samples.mean(0) - expected).abs() < 6 * stderr).all()


def test_a_gate_device_gets_the_circuits_that_are_exported():
    (step, x), device = pagerank(), Hardware()
    sequence = qa.AffineSequence(*[step] * 4, balance=True, backend=device, shots=20_000)
    estimate, (tape,) = sequence.estimate(x), sequence.tapes(x)
    assert ((estimate.value - classical(sequence, x)).abs() < 5 * estimate.stderr).all()
    wires = range(tape.num_wires)
    exported, sent = (abs(state(t.operations, wires)) for t in (tape, device.tapes[0]))
    assert_close(exported, sent)


def test_the_penalty_is_that_of_the_balanced_circuit():
    step, x = pagerank(8, "tree")
    sequence = qa.AffineSequence(*[step] * 50, balance=True, backend="emulator")
    penalty = qa.success_penalty(sequence, x.requires_grad_())
    assert penalty.item() == pytest.approx(-np.log(success(sequence, x)))
    expected = finite_differences(lambda: qa.success_penalty(sequence, x), [x])
    assert_close(torch.autograd.grad(penalty, [x]), expected, 1e-6)


@pytest.mark.parametrize(
    "encoding", ["circulant", "unitary", qa.PauliEncoding(qml.X(0) + qml.Z(1))]
)
def test_structured_steps_are_left_alone(encoding):
    layer, x = qa.AffineLayer(4, 4, encoding=encoding, dtype=F64), doubles(4)
    plain, balanced = pair([layer] * 3, shots=100_000, seed=0)
    assert torch.equal(balanced(x), plain(x))


def test_units_follow_the_parameters_and_nothing_else(monkeypatch):
    searches, choose = [], balance.choose_units
    monkeypatch.setattr(balance, "choose_units", lambda p: searches.append(p) or choose(p))
    step, x = pagerank(8)
    sequence = qa.AffineSequence(*[step] * 50, balance=True, backend="emulator")
    sequence(x)  # The closed form has no use for them.
    assert not searches
    first = sequence.estimate(x).success_probability
    sequence.estimate(doubles(3, 8))
    assert len(searches) == 1
    saved = copy.deepcopy(sequence.state_dict())
    step.weight.data = step.weight.data.flip(0)
    assert sequence.estimate(x).success_probability > 0.01
    sequence.load_state_dict(saved)
    assert sequence.estimate(x).success_probability == first


def test_checkpoints_and_copies():
    step, x = pagerank(8)
    plain, balanced = pair([step] * 50, backend="emulator")
    expected = success(balanced, x)
    assert list(balanced.state_dict()) == list(plain.state_dict()) == ["0.weight", "0.bias"]
    for twin in (copy.deepcopy(balanced), pickle.loads(pickle.dumps(balanced))):
        assert success(twin, x) == expected
    assert "balance=True" in repr(balanced)
    assert "balance" not in repr(plain)


def test_the_modes_of_torch():
    layers, x = iteration()[:3], doubles(4)
    sequence = qa.AffineSequence(*layers, balance=True)
    weight = layers[0].weight

    def total(weight):
        return torch.func.functional_call(sequence, {"0.weight": weight}, x).sum()

    with torch.inference_mode():
        assert_close(sequence(x), classical(layers, x))
    (expected,) = torch.autograd.grad(classical(layers, x).sum(), weight)
    assert_close(torch.func.grad(total)(weight), expected)
    weights = torch.stack([weight, weight.T]).detach()
    assert_close(torch.vmap(total)(weights), torch.stack([total(w) for w in weights]))
    again = checkpoint(total, 1 * weight, use_reentrant=False)
    assert_close(torch.autograd.grad(again, weight)[0], expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_lower_precision(dtype):
    layers = [layer.to(dtype) for layer in iteration()]
    x = torch.ones(4, dtype=dtype)
    y, expected = qa.AffineSequence(*layers, balance=True)(x), classical(layers, x.double())
    assert y.dtype == dtype
    assert_close(y.double(), expected, 10 * torch.finfo(dtype).eps)


def test_zeros_and_a_scale_that_would_overflow():
    zero, x = layer_of(np.zeros((2, 2)), np.zeros(2)), doubles(2)
    assert_close(qa.AffineSequence(zero, zero, balance=True)(x), 0 * x)
    step = layer_of(np.array([[0.5, 1e4], [1e-5, 0.5]]), np.ones(2))
    plain, balanced = pair([step] * 100, backend="emulator")
    with pytest.raises(OverflowError):
        success(plain, x)
    assert success(balanced, x) > 0.01


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
def test_bad_input(backend):
    step, x = pagerank()
    with pytest.raises(TypeError, match="balance must be True or False"):
        qa.AffineSequence(step, balance="yes")
    sequence = qa.AffineSequence(step, step, balance=True, backend=backend)
    step.weight.data[0, 0] = torch.nan
    for call in (sequence, partial(qa.resources, sequence)):
        with pytest.raises(ValueError, match=r"0\.weight"):
            call(x)


def test_a_drowned_sequence_names_the_cure_if_it_is_one():
    step, x = pagerank(8, "tree")
    options = {"backend": "emulator", "shots": 1000, "seed": 0}
    with pytest.warns(RuntimeWarning, match="all noise.*balance=True"):
        qa.AffineSequence(*[step] * 50, **options)(x)
    with pytest.raises(RuntimeError, match=r"0 of 1,000 shots.*balance=True"):
        qa.AffineSequence(*[step] * 50, readout="probs", **options)(x)
    damped = layer_of(np.array([[1.0, -0.99], [1.0, -0.99]]))
    band = qa.AffineLayer(2, 2, False, encoding=qa.BandedEncoding([1, -0.9], [0, 0], 2), dtype=F64)
    for layer, flag in ((damped, True), (band, False)):
        with pytest.warns(RuntimeWarning, match="all noise.* with amplification"):
            qa.AffineSequence(*[layer] * 3, balance=flag, **options)(x[:2])


def test_the_gradient_of_the_bound(rng):
    first, second = slice(0, 3), slice(3, 5)
    tied = Factor(normal(rng, 3, 3, complex_=True), first, first)
    wide, diagonal = Factor(normal(rng, 2, 3), second, first), Factor(np.ones(2), None, second)
    bias = Factor(normal(rng, 3, 1), first)
    terms = [Term(Factor(np.ones(1), first), 0), Term(bias, 1), Term(bias, 2)]
    bound = ScaleBound([tied, tied, wide, diagonal], terms)
    logs, pressure = torch.tensor(normal(rng, 5)), np.array([0.3, 0.7])
    (expected,) = finite_differences(lambda: bound(logs.numpy(), pressure)[0], [logs])
    assert_close(bound(logs.numpy(), pressure)[1], expected, 1e-7)
