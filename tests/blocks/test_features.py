"""A batch through a feature map: each row gets the state that it would get alone."""

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import assert_close, assert_same_module, doubles

import qaffine_ml as qa

F64, C128 = torch.float64, torch.complex128


def layer(**options):
    return qa.AffineLayer(4, 3, dtype=F64, **options)


def by_position(features, wires):
    qml.RY(features[0] * features[1], wires[0])
    qml.CRY(torch.sin(torch.as_tensor(features[1])), wires)


def by_value(features, wires):
    qml.RY(features[0], wires[0])
    if features[1] > 0:
        qml.Hadamard(wires[1])


def with_phase(features, wires):
    qml.IQPEmbedding(features, wires)
    qml.GlobalPhase(features[0])


@pytest.mark.parametrize("feature_map", [qml.AngleEmbedding, by_position, by_value, with_phase])
def test_a_feature_map_gives_each_row_its_own_state(feature_map):
    """Two rows of two features, which a broadcast along the wrong axis would not notice."""
    model = layer(embedding=feature_map)

    @qml.qnode(qml.device("default.qubit", wires=2))
    def state(features):
        feature_map(features, wires=[0, 1])
        return qml.state()

    class Reference(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight, self.bias = model.weight, model.bias

        def forward(self, x):
            y = torch.stack([state(row) for row in x]) @ self.weight.T.to(C128) + self.bias
            return y.real if feature_map in (by_position, by_value) else y

    assert_same_module(model, Reference(), torch.tensor([[0.3, -1.1], [2.0, 0.7]], dtype=F64))


def test_a_feature_map_is_not_called_for_every_row():
    calls = []

    def feature_map(features, wires):
        calls.append(None)
        qml.AngleEmbedding(features, wires)

    model, counts = layer(embedding=feature_map), []
    for rows in (2, 50):
        calls.clear()
        model(doubles(rows, 2).requires_grad_()).abs().sum().backward()
        with torch.inference_mode():
            model(doubles(rows, 2))
        counts.append(len(calls))
    assert counts[0] == counts[1]


def whole_part(features, wires):
    qml.BasisEmbedding([int(bit) for bit in features], wires)


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
@pytest.mark.parametrize("feature_map", [qml.BasisEmbedding, whole_part])
def test_bits_that_require_a_gradient_stay_bits(feature_map, backend):
    model = layer(embedding=feature_map, backend=backend)
    x = torch.tensor([[1.0, 0], [1, 1]], dtype=F64, requires_grad=True)
    assert_close(model(x), model.weight.T[2:] + model.bias)
    assert model(x[:0]).shape == (0, 3)


def test_a_random_map_draws_for_each_row(rng):
    model = layer(embedding=lambda f, wires: qml.RY(f[0] + rng.normal(), wires[0]))
    assert len(model(torch.zeros(3, 1, dtype=F64)).unique(dim=0)) == 3


@pytest.mark.parametrize("tanh", [torch.tanh, lambda features: features.tanh(), np.tanh])
def test_a_map_may_use_torch_or_numpy_without_a_gradient(tanh):
    model, x = layer(embedding=lambda f, wires: qml.AngleEmbedding(tanh(f), wires)), doubles(3, 2)
    reference = layer(embedding=qml.AngleEmbedding)
    reference.load_state_dict(model.state_dict())
    assert_close(model(x), reference(x.tanh()))


def test_a_map_that_trains_a_tensor_of_its_own_is_refused_in_training_too():
    weight = torch.ones((), dtype=F64, requires_grad=True)
    model = layer(embedding=lambda f, wires: qml.RY(weight * f[0], wires[0]))
    with pytest.raises(ValueError, match="module before the layer"):
        model(doubles(3, 1).requires_grad_())


def test_a_map_on_fixed_wires_is_refused_before_any_shot():
    meter, model = qa.Budget(), layer(embedding=lambda f, wires: qml.RY(f[0], 0))
    with pytest.raises(ValueError, match="keep to the wires"):
        qa.set_backend(model, "lightning.qubit", 100, budget=meter)(doubles(3, 1))
    assert meter.shots_spent == 0


def test_calibration_says_that_it_cannot_make_bits():
    model = layer(embedding=qml.BasisEmbedding, shots=100, mitigation="calibrate")
    with pytest.raises(ValueError, match="refuses random features"):
        model(torch.ones(1, 2, dtype=F64))


def test_the_emulator_follows_vmap_and_autocast():
    model = qa.AffineLayer(4, 3, embedding=qml.AngleEmbedding, readout="probs", backend="emulator")
    x = torch.randn(5, 2, requires_grad=True)
    y = model(x)
    assert_close(torch.vmap(model)(x), y, 1e-6)
    slopes = torch.vmap(torch.func.grad(lambda row: model(row)[0]))(x)
    assert_close(slopes, torch.autograd.grad(y[:, 0].sum(), x)[0], 1e-5)
    with torch.autocast("cpu"):
        assert_close(model(x.detach()).float(), y, 0.05)
