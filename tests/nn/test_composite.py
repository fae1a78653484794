"""Layers that hold other layers: a part that is replaced, and factors that start equal."""

import pennylane as qml
import pytest
import torch
from helpers import assert_close
from torch import nn

import qaffine_ml as qa


def gated():
    return qa.GatedLayer(2, 2)


def sequence(**options):
    return qa.AffineSequence(qa.AffineLayer(2, 2), qa.AffineLayer(2, 2), **options)


def gated_in_sequence():
    return qa.AffineSequence(qa.GatedLayer(2, 2), qa.AffineLayer(2, 2))


def embedding_layer():
    return qa.AffineLayer(2, 2, embedding=qml.AngleEmbedding)


@pytest.mark.parametrize(
    ("make", "name", "part", "message"),
    [
        (gated, "gate", qa.AffineLayer(2, 1), "need the same shape"),
        (gated, "value", qa.AffineLayer(1, 2), "need the same shape"),
        (gated, "gate", nn.Linear(2, 2), "gate must be an AffineLayer"),
        (gated, "gate", qa.AffineLayer(2, 2, readout="probs"), "nothing is measured"),
        (gated, "gate", embedding_layer(), "same embedding"),
        (gated_in_sequence, "0.gate", qa.AffineLayer(2, 1), "need the same shape"),
        (sequence, "0", qa.AffineLayer(2, 1), "Make them equal"),
        (sequence, "1", nn.Identity(), "must be an AffineLayer"),
        (sequence, "1", qa.AffineLayer(2, 2, readout="probs"), "nothing is measured"),
        (sequence, "1", embedding_layer(), "only the first layer"),
        (lambda: sequence(balance=True), "1", gated(), "not affine"),
        (lambda: sequence(readout="expval"), "1", qa.AffineLayer(2, 4), "are for 2 outputs"),
        (
            lambda: sequence(diff_method="transpose"),
            "1",
            qa.AffineLayer(2, 2, encoding="unitary"),
            "no gradient for gate angles",
        ),
    ],
)
def test_a_replaced_layer_is_checked_in_every_call(make, name, part, message):
    model, x = make(), torch.ones(2)
    model(x)
    model.set_submodule(name, part)
    for call in (model, model, model.estimate, lambda x: qa.resources(model, x)):
        with pytest.raises((TypeError, ValueError), match=message):
            call(x)


@pytest.mark.parametrize(
    ("encoding", "name", "shape", "message"),
    [
        ("dense", "bias", (1,), r"bias must have the shape \(2,\)"),
        ("dense", "weight", (3, 2), r"bias must have the shape \(3,\)"),
        ("dense", "weight", (2, 1), "in_features=2"),
        ("diagonal", "diagonal", (1,), "in_features=2"),
    ],
)
def test_a_replaced_parameter_is_checked(encoding, name, shape, message):
    layer = qa.AffineLayer(2, 2, encoding=encoding)
    setattr(layer, name, nn.Parameter(torch.ones(shape)))
    with pytest.raises(ValueError, match=message):
        layer(torch.ones(2))


def test_a_sequence_takes_the_sizes_of_new_ends():
    model, x = sequence(), torch.randn(3)
    model.set_submodule("0", qa.AffineLayer(3, 2))
    model.set_submodule("1", qa.AffineLayer(2, 5))
    assert_close(model(x), model[1](model[0](x)), 1e-6)
    assert (model.in_features, model.out_features) == (3, 5)


def test_set_backend_keeps_no_gates_of_a_replaced_layer():
    diagonal, circulant = (
        qa.AffineLayer(2, 2, False, encoding=e) for e in ("diagonal", "circulant")
    )
    circulant.kernel.data = diagonal.diagonal.data.clone()
    model, x = qa.AffineSequence(diagonal), torch.tensor([1.0, 2.0])
    model(x)
    model.set_submodule("0", circulant)
    assert_close(qa.set_backend(model, "default.qubit")(x), torch.tensor([3.0, 3.0]), 1e-6)


def test_the_options_of_an_inner_layer_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match=r"layers\[0\] has tile=\(2, 2\)"):
        qa.AffineSequence(qa.AffineLayer(4, 4, tile=2))
    layer = gated()
    layer.gate = qa.AffineLayer(2, 2, shots=100)
    with pytest.warns(UserWarning, match="gate has backend='lightning.qubit' and shots=100"):
        layer(torch.ones(2))


@pytest.mark.parametrize("reset", [False, True])
def test_diagonal_factors_without_a_bias_learn_a_negative_square(reset):
    layer = qa.GatedLayer(4, 4, bias=False, encoding="diagonal", backend="emulator")
    if reset:
        layer.reset_parameters()
    optimiser, x = torch.optim.Adam(layer.parameters(), 0.05), torch.randn(32, 4)
    for _ in range(200):
        optimiser.zero_grad()
        (layer(x) + x**2).square().mean().backward()
        optimiser.step()
    assert_close(layer(x), -(x**2), 0.01)


def test_factors_that_start_as_one_given_encoding_are_warned_of():
    with pytest.warns(UserWarning, match="can learn only squares"):
        qa.GatedLayer(2, 2, bias=False, encoding=qa.DiagonalEncoding([1.0, 2.0]))
