"""Graphs of a model, and other ways of calling it that circuits cannot follow."""

import pennylane as qml
import pytest
import torch
from helpers import assert_close, doubles
from torch import nn

import qaffine_ml as qa


def exported(model, x):
    any_rows = ({0: torch.export.Dim("rows")},)
    return torch.export.export(model, (x,), dynamic_shapes=any_rows).module()


LAYERS = {
    "dense": lambda: qa.AffineLayer(4, 3),
    "probs": lambda: qa.AffineLayer(4, 3, readout="probs"),
    "expval": lambda: qa.AffineLayer(4, 4, readout="expval", observables=[qml.X(0), qml.Z(1)]),
    "circulant": lambda: qa.AffineLayer(4, 4, encoding="circulant", dtype=torch.float32),
    "ansatz": lambda: qa.AffineLayer(4, 4, encoding="ansatz", depth=1),
    "sequence": lambda: qa.AffineSequence(qa.AffineLayer(4, 2), qa.AffineLayer(2, 2)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_exact_emulator_becomes_a_graph(name):
    model = qa.set_backend(nn.Sequential(LAYERS[name](), nn.Tanh()), "emulator")
    example, other = torch.randn(5, 4), torch.randn(7, 4)
    assert_close(exported(model, example)(other), model(other), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "backend='emulator'"),
        ({"backend": "emulator", "shots": 100}, "shots=None"),
        ({"backend": "emulator", "embedding": qml.AngleEmbedding}, "embedding"),
    ],
)
def test_anything_else_says_why_not(options, message):
    with pytest.raises(NotImplementedError, match=message):
        exported(qa.AffineLayer(2, 2, **options), torch.randn(3, 2))


@pytest.mark.skipif(not hasattr(getattr(torch, "jit", None), "trace"), reason="torch dropped it")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_tracing_points_to_export():
    with pytest.raises(NotImplementedError, match=r"Use torch\.export"):
        torch.jit.trace(qa.AffineLayer(2, 2, backend="emulator"), torch.randn(3, 2))


def test_a_forward_pass_needs_no_tracer(monkeypatch):
    layer, x = qa.AffineLayer(2, 2, dtype=torch.float64), doubles(3, 2)
    monkeypatch.delattr("torch.jit.is_tracing", raising=False)
    assert_close(layer(x), x @ layer.weight.T + layer.bias)


def test_a_vectorised_jacobian_is_right_or_says_why_not():
    layer, x = qa.AffineLayer(3, 2, diff_method="closed-form", dtype=torch.float64), doubles(3)
    assert_close(torch.autograd.functional.jacobian(layer, x, vectorize=True), layer.weight)
    qa.set_backend(layer, "lightning.qubit", diff_method="transpose")
    with pytest.raises(NotImplementedError, match="jacrev"):
        torch.autograd.functional.jacobian(layer, x, vectorize=True)
