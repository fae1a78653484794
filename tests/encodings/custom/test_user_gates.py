"""A user's encoding gets the right gradient or an error, wherever its parameters go."""

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import assert_close, leaves
from torch.utils.checkpoint import checkpoint

import qaffine_ml as qa

F64 = torch.float64
X = torch.tensor([0.6, -0.8], dtype=F64)
WORDS = torch.tensor([[[0, 1], [1, 0]], [[1, 0], [0, -1]], [[1, 0], [0, 1]]], dtype=F64)


class PauliSum(qa.Encoding):
    """Of X, Z and perhaps I."""

    def __init__(self, values):
        super().__init__((2, 2), ancillas=len(values) - 1, values=values)

    @property
    def alpha(self):
        return self.parameters["values"].abs().sum()

    def gates(self, ancilla_wires, data_wires):
        values = self.parameters["values"]
        words = [word(data_wires[0]) for word in (qml.X, qml.Z, qml.I)[: len(values)]]
        qml.PrepSelPrep(qml.dot(values, words), ancilla_wires)


class Custom(qa.Encoding):
    def __init__(self, values, gates, alpha=lambda _: 1.0):
        super().__init__((2, 2), ancillas=1, values=values)
        self._gates, self._alpha = gates, alpha

    @property
    def alpha(self):
        return self._alpha(self.parameters["values"])

    def gates(self, ancilla_wires, data_wires):
        self._gates(self.parameters["values"], *ancilla_wires, *data_wires)


def in_template(make, values):
    (values,) = leaves(values)
    op = qa.Affine(X, [(make(values), None)])
    device = qml.device("default.qubit", wires=op.wires)
    state = qml.QNode(lambda: qml.apply(op) and qml.state(), device)()
    return torch.autograd.grad(op.scale * state[:2].real.sum(), values)[0]


def layer_of(make, values, backend="emulator"):
    encoding = make(torch.tensor(values, dtype=F64))
    return qa.AffineLayer(2, 2, False, encoding=encoding, backend=backend, dtype=F64)


def on_lightning(make, values):
    layer = layer_of(make, values, "lightning.qubit")
    return torch.autograd.grad(layer(X).real.sum(), layer.values)[0]


def in_a_checkpoint(make, values):
    layer = layer_of(make, values)
    y = checkpoint(layer, X, use_reentrant=False)
    return torch.autograd.grad(y.real.sum(), layer.values)[0]


def under_torch_func(make, values):
    layer = layer_of(make, values)

    def loss(values):
        return torch.func.functional_call(layer, {"values": values}, X).real.sum()

    return torch.func.grad(loss)(layer.values.detach())


ROUTES = [in_template, on_lightning, in_a_checkpoint, under_torch_func]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("values", [[1.0, -0.3], [0.5, 1.0, -0.2]])
def test_a_sum_by_prepselprep_has_its_gradient(route, values):
    assert_close(route(PauliSum, values), (WORDS @ X).sum(1)[: len(values)], 1e-6)


def test_a_sum_of_three_terms_trains():
    layer, x = layer_of(PauliSum, [1.0, 1.0, 1.0], "lightning.qubit"), torch.eye(2, dtype=F64)
    target = torch.tensor([0.7, -0.4, 0.3], dtype=F64)
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.2)
    for _ in range(6):
        optimiser.zero_grad()
        (layer(x).real - torch.tensordot(target, WORDS, 1)).square().sum().backward()
        optimiser.step()
    assert_close(layer.values, target, 1e-3)


def turn(values, _, wire):
    qml.RY(values[0] + values[1], wire)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "parts",
    [
        [lambda v, _, wire: qml.RY(v[0] + v[1].item(), wire)],
        [lambda v, _, wire: qml.RY(v.sum() + v[1].item(), wire)],
        [lambda v, _, wire: [qml.RY(angle, wire) for angle in v if angle != 0]],
        [turn, lambda v: 1 + v[0].item()],
    ],
)
def test_a_parameter_that_drops_out_is_an_error(route, parts):
    with pytest.raises(ValueError, match="parameter of Custom drops out"):
        route(lambda values: Custom(values, *parts), [0.4, 0.0])


@pytest.mark.parametrize("route", ROUTES[:2])
def test_an_alpha_without_a_gradient_is_right_if_the_gates_share_it(route):
    def alpha(values):
        return 2 * values.detach().abs().max()

    def gates(values, ancilla, wire):
        for bit, value in enumerate(values):
            qml.ctrl(qml.RY(2 * torch.acos(value / alpha(values)), ancilla), wire, bit)

    assert_close(route(lambda values: Custom(values, gates, alpha), [0.4, -0.4]), X, 1e-6)


def test_angles_in_single_precision_pass():
    def gates(values, _, wire):
        qml.RY(values.float().square().sum(), wire)

    slope = (-X.sum() * np.sin(0.125) + (X[0] - X[1]) * np.cos(0.125)) / 2
    gradient = in_template(lambda values: Custom(values, gates), [0.3, 0.4])
    assert_close(gradient, slope * torch.tensor([0.6, 0.8]), 1e-6)


def test_the_gradient_is_checked_while_pennylane_records():
    """PennyLane locks its queue for as long as it records, so no other thread may do the check."""
    (values,) = leaves([0.3, 0.4])

    @qml.qnode(qml.device("default.qubit", wires=2))
    def circuit():
        op = qa.Affine([1.0, 0.0], [(Custom(values, turn), None)])
        qml.QueuingManager.remove(op)
        op.decomposition()
        return qml.expval(qml.Z(1))

    assert_close(torch.autograd.grad(circuit(), values)[0], np.full(2, -np.sin(0.7)))


def test_a_users_encoding_under_vmap():
    layer = layer_of(lambda values: Custom(values, turn), [0.3, 0.4])

    def first_output(values, x):
        return torch.func.functional_call(layer, {"values": values}, x)[0]

    values = torch.tensor([[0.3, 0.4], [0.1, 0.2]], dtype=F64)
    half = values.sum(1, keepdim=True).expand(2, 2) / 2
    gradients = torch.vmap(torch.func.grad(first_output), (0, None))(values, X)
    assert_close(gradients, -(half.sin() * X[0] + half.cos() * X[1]) / 2)
