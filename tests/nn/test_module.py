"""A layer is an ordinary torch module."""

import copy
import gc
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import assert_close, assert_same_module, doubles
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.optim.swa_utils import AveragedModel

import qaffine_ml as qa

F64 = torch.float64
# Few rows take the index register and the adjoint circuit, many the measured response.
ROWS = [1, 9]


@pytest.fixture
def classical():
    return nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 2)).double()


def saved_and_loaded(model):
    buffer = io.BytesIO()
    torch.save(model, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=False)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), saved_and_loaded]
)
@pytest.mark.parametrize("by_object", [False, True])
@pytest.mark.parametrize("used", [False, True])
def test_copies_work_and_are_independent(classical, clone, by_object, used):
    model = qa.convert(
        classical, backend=qml.device("lightning.qubit") if by_object else "lightning.qubit"
    )
    x = doubles(3, 5)
    if used:
        model(x).sum().backward()
    twin = clone(model)
    model[0].weight.data += 1
    assert_same_module(twin, classical, x)
    assert not torch.allclose(model(x), classical(x))


@pytest.mark.parametrize("encoding", ["ansatz", "circulant"])
def test_other_layers_and_sequences_pickle(encoding):
    first = qa.AffineLayer(4, 4, encoding=encoding, embedding=qml.AngleEmbedding)
    model = qa.AffineSequence(first, qa.AffineLayer(4, 2), readout="expval", observables=[qml.X(0)])
    x = torch.randn(2, 2)
    model(x).sum().backward()
    assert_close(saved_and_loaded(model)(x), model(x), 0)


def test_state_dicts_load_strictly_both_ways(classical):
    model = nn.Sequential(qa.AffineLayer(5, 6), nn.Tanh(), qa.AffineLayer(6, 2)).double()
    model.load_state_dict(classical.state_dict())
    classical.load_state_dict(model.state_dict())
    assert_same_module(model, classical, doubles(3, 5))


@pytest.mark.parametrize("shared_device", [False, True])
def test_threads(classical, shared_device):
    model = qa.convert(
        classical, backend=qml.device("lightning.qubit") if shared_device else "lightning.qubit"
    )
    batches = [doubles(1 + i % 7, 5).requires_grad_() for i in range(24)]

    def work(module, x):
        y = module(x)
        return [y, *torch.autograd.grad(y.square().sum(), x)]

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(work, [model] * len(batches), batches))
    assert_close(results, [work(classical, x) for x in batches])


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
@pytest.mark.parametrize("method", ["best", "closed-form"])
@pytest.mark.parametrize("rows", ROWS)
def test_function_transforms(classical, backend, method, rows):
    x = doubles(2, rows, 5)

    def results(model):
        def loss(parameters, x):
            return torch.func.functional_call(model, parameters, x).square().sum()

        parameters = {name: p.detach() for name, p in model.named_parameters()}
        ensemble = {name: torch.stack([p, 2 * p]) for name, p in parameters.items()}
        return [
            torch.vmap(model)(x),
            torch.vmap(loss, (0, None))(ensemble, x[0]),
            torch.func.jacrev(model)(x[0]),
            torch.func.grad(lambda s: model(x[0]).sum() * s)(doubles(1)[0] * 0),
            *torch.func.grad(loss)(parameters, x[0]).values(),
            *torch.vmap(torch.func.grad(loss), (None, 0))(parameters, x).values(),
        ]

    assert_close(
        results(qa.convert(classical, backend=backend, diff_method=method)), results(classical)
    )


def gradient_penalty(model, x):
    x = x.clone().requires_grad_()
    y = model(x).sum()
    (slope,) = torch.autograd.grad(y, x, create_graph=True)
    return torch.autograd.grad(y + slope.square().sum(), list(model.parameters()))


@pytest.mark.parametrize(("method", "rows"), [("closed-form", 1), ("best", 9)])
def test_second_derivatives_are_right(classical, method, rows):
    x = doubles(rows, 5)
    assert_close(
        gradient_penalty(qa.convert(classical, diff_method=method), x),
        gradient_penalty(classical, x),
    )


def test_second_derivatives_of_gradient_circuits_are_refused(classical):
    with pytest.raises(NotImplementedError, match="closed-form"):
        gradient_penalty(qa.convert(classical, diff_method="transpose"), doubles(2, 5))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_forward_mode_is_right_or_refused(classical):
    x, direction = doubles(2, 5), doubles(2, 5)
    actual = torch.func.jvp(qa.convert(classical, diff_method="closed-form"), (x,), (direction,))
    assert_close(actual, torch.func.jvp(classical, (x,), (direction,)))
    with pytest.raises(NotImplementedError, match="closed-form"):
        torch.func.jvp(qa.convert(classical, diff_method="transpose"), (x,), (direction,))


@pytest.mark.parametrize("rows", ROWS)
def test_compile(classical, rows):
    torch.compiler.reset()
    assert_same_module(
        torch.compile(qa.convert(classical), backend="aot_eager"), classical, doubles(rows, 5)
    )


@pytest.mark.parametrize(
    "options", [{}, {"backend": "emulator"}, {"backend": "emulator", "shots": 10**8}]
)
@pytest.mark.parametrize("rows", ROWS)
def test_autocast(classical, options, rows):
    classical, x = classical.float(), torch.randn(rows, 5)
    outputs, grads = [], []
    for model in (qa.convert(classical, **options), classical):
        with torch.autocast("cpu"):
            outputs.append(model(x))
        grads.append(torch.autograd.grad(outputs[-1].float().sum(), list(model.parameters())))
    assert [y.dtype for y in outputs] == [torch.bfloat16] * 2
    assert_close(outputs[0].float(), outputs[1].float(), 0.02)
    assert_close(*grads, 0.02 * rows)


@pytest.mark.parametrize("rows", ROWS)
def test_inference_mode_then_training(classical, rows):
    model, x = qa.convert(classical), doubles(rows, 5)
    with torch.inference_mode():
        assert_close(model(x), classical(x))
    assert_same_module(model, classical, x)


def test_activation_checkpointing_replays_the_same_shots():
    from torch.utils.checkpoint import checkpoint

    model, x, grads = (
        nn.Sequential(qa.AffineLayer(3, 3, shots=500), nn.Tanh()),
        torch.randn(2, 3),
        [],
    )
    for run in (model, lambda x: checkpoint(model, x, use_reentrant=False)):
        torch.manual_seed(1)
        grads.append(torch.autograd.grad(run(x).sum(), list(model.parameters())))
    assert_close(*grads, 0)


class Symmetric(nn.Module):
    def forward(self, weight):
        return weight + weight.T


@pytest.mark.parametrize(
    "apply",
    [
        lambda m: parametrize.register_parametrization(m, "weight", Symmetric()),
        parametrizations.orthogonal,
        parametrizations.weight_norm,
        lambda m: torch.manual_seed(0) and parametrizations.spectral_norm(m),
    ],
)
@pytest.mark.parametrize("rows", ROWS)
def test_parametrize(apply, rows):
    linear = nn.Linear(4, 4, dtype=F64)
    layer = qa.AffineLayer.from_linear(linear)
    assert_same_module(apply(layer), apply(linear), doubles(rows, 4))


def test_weight_averaging(classical):
    averages = []
    for model in (qa.convert(classical), classical):
        torch.manual_seed(0)
        average, optimiser = AveragedModel(model), torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(3):
            optimiser.zero_grad()
            model(doubles(4, 5)).square().mean().backward()
            optimiser.step()
            average.update_parameters(model)
        averages.append(average)
    assert_same_module(*averages, doubles(3, 5))


def test_skorch_cross_validates():
    from sklearn.datasets import load_iris
    from sklearn.model_selection import cross_val_score
    from skorch import NeuralNetClassifier

    x, y = load_iris(return_X_y=True)
    net = NeuralNetClassifier(
        qa.AffineLayer,
        module__in_features=4,
        module__out_features=3,
        criterion=nn.CrossEntropyLoss,
        optimizer=torch.optim.Adam,
        lr=0.2,
        max_epochs=40,
        train_split=None,
        verbose=0,
    )
    assert cross_val_score(net, (x - x.mean(0)).astype(np.float32), y, cv=2).min() > 0.9


@pytest.mark.parametrize(("rows", "options"), [(2, {}), (9, {}), (1, {"shots": 10_000})])
def test_memory_stays_level(rows, options):
    model = nn.Sequential(*(qa.AffineLayer(8, 8, **options) for _ in range(4)))
    optimiser, x = torch.optim.SGD(model.parameters(), 1e-3), torch.randn(rows, 8)

    def after(steps):
        for _ in range(steps):
            optimiser.zero_grad()
            model(x).square().mean().backward()
            optimiser.step()
        gc.collect()
        return len(gc.get_objects())

    first = after(10)
    assert after(60) - first < 40  # Keeping one object a step would show.


def test_convert_keeps_ties_keys_and_the_original():
    shared, head, table = nn.Linear(3, 3), nn.Linear(3, 7, bias=False), nn.Embedding(7, 3)
    head.weight = table.weight
    shared.bias.requires_grad_(False)
    original = nn.Sequential(table, shared, nn.ReLU(), shared, head).eval()
    state = torch.get_rng_state()
    model = qa.convert(original, backend="default.qubit")
    assert torch.equal(state, torch.get_rng_state())
    assert [type(m).__name__ for m in model][1::2] == ["AffineLayer"] * 2
    assert model[1] is model[3]
    assert model[4].weight is model[0].weight is not table.weight
    assert not model[1].bias.requires_grad
    assert not model[1].training
    assert list(model.state_dict()) == list(original.state_dict())
    assert type(original[1]) is nn.Linear
    assert_close(model(torch.arange(7)), original(torch.arange(7)), 1e-5)


def test_a_converted_transformer_does_not_slip_past_its_circuits():
    device = qml.device("default.qubit")
    block = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True).eval()
    x = torch.randn(1, 3, 4)
    with qml.Tracker(device) as tracker, torch.no_grad():
        assert_close(qa.convert(block, backend=device)(x), block(x), 1e-5)
    assert tracker.totals["batches"] == 2


def test_the_emulator_says_what_it_is_and_stays_on_its_torch_device():
    layer = qa.AffineLayer(4, 3, backend="emulator", device="meta")
    assert "'emulator' (closed form, no circuits)" in repr(layer)
    assert layer(torch.empty(5, 4, device="meta")).device.type == "meta"


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "apply",
    [
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
        lambda m: prune.l1_unstructured(m, "weight", 0.5),
    ],
)
def test_weights_that_a_hook_sets_are_fresh_in_estimates_and_sequences(apply):
    layer, x = apply(qa.AffineLayer(2, 2, dtype=F64)).eval(), doubles(3, 2)
    for run in (lambda: layer.estimate(x).value, lambda: qa.AffineSequence(layer)(x)):
        for parameter in layer.parameters():
            parameter.data += 1
        assert_close(run(), layer(x))
    with pytest.raises(ValueError, match="forward hook"):
        qa.convert(apply(nn.Linear(2, 2)))


def test_a_grad_scaler_skips_an_overflow_without_circuits():
    device = qml.device("lightning.qubit", seed=0)
    layer = qa.AffineLayer(4, 4, backend=device, shots=1000)
    before, scaler = layer.weight.clone(), torch.amp.GradScaler("cpu")
    with torch.autocast("cpu", torch.float16):
        loss = layer(input=torch.randn(2, 4, requires_grad=True)).float().sum()
    with qml.Tracker(device) as tracker:
        scaler.scale(loss).backward()
    scaler.step(torch.optim.SGD(layer.parameters(), 1))
    assert not tracker.totals
    assert torch.equal(layer.weight, before)


def test_a_dry_run_leaves_the_input_alone():
    model, x = nn.Sequential(nn.LeakyReLU(0.5, inplace=True), qa.AffineLayer(2, 2)), -torch.ones(2)
    expected = model(x.clone())
    qa.resources(model, x)
    assert_close(
        qa.set_backend(model, "default.qubit", budget=qa.Budget(circuits=9))(x), expected, 1e-6
    )
