"""A batch of x: each row is what the template makes of that row alone."""

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import (
    assert_close,
    assert_same_function,
    decomposed,
    doubles,
    leaves,
    normal,
    recursion,
    state,
)

import qaffine_ml as qa

SIMULATORS = [("default.qubit", "backprop"), ("lightning.qubit", "adjoint")]


def amplitudes(op, size):
    device = qml.device("default.qubit", wires=op.wires)
    return op.scale[:, None] * qml.QNode(lambda: qml.apply(op) and qml.state(), device)()[:, :size]


@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize(
    ("biases", "complex_", "device"),
    [
        (0, False, "default.qubit"),
        (0, True, "default.qubit"),
        (1, True, "lightning.qubit"),
        (2, False, "default.qubit"),
        (4, True, "default.qubit"),
    ],
)
def test_each_row_has_the_state_and_scale_of_its_own_template(
    rng, biases, complex_, device, weighting
):
    rows = normal(rng, 4, 3, complex_=complex_) * [[1, 1, 1], [0, 0, 0], [0, 0, 50], [-1, 1, 0]]
    steps = [(normal(rng, 3, 3), normal(rng, 3) if biases else None) for _ in range(biases or 1)]
    op = qa.Affine(rows, steps, weighting=weighting)
    singles = [qa.Affine(row, steps, weighting=weighting) for row in rows]
    states = state([op], op.wires, device)
    assert op.batch_size == 4
    assert_close(op.scale, np.array([single.scale for single in singles]))
    assert_close(states, np.stack([state([single], op.wires) for single in singles]))
    assert_close(op.scale[:, None] * states[:, :3], np.stack([recursion(r, steps) for r in rows]))


@pytest.mark.parametrize("rows", [1, 2])
def test_a_batch_under_pennylanes_own_tools(rng, rows):
    x, a, b = normal(rng, rows, 2, complex_=True), normal(rng, 2, 2), normal(rng, 2)
    op = qa.Affine(x, [(a, b)])
    states = state([op], op.wires)
    assert states.shape == (rows, 8)
    assert_close(state(decomposed(op), op.wires, "default.qubit"), states)
    assert_close(state([op, qml.adjoint(op)], op.wires), np.eye(8)[[0] * rows])
    controlled = state([qml.X("c"), qml.ctrl(op, "c")], ["c", *op.wires], "default.qubit")
    assert_close(controlled[:, 8:], states)
    tapes, _ = qml.transforms.broadcast_expand(qml.tape.QuantumScript([op]))
    assert_close(np.stack([state(tape.operations, op.wires) for tape in tapes]), states)
    cost, single = qa.resources(op), qa.resources(qa.Affine(x[0], [(a, b)]))
    assert (cost.circuits, cost.cnots) == (rows, single.cnots)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("special", [False, True])
def test_gradients_of_a_batch(rng, rows, special):
    x, a, b = normal(rng, rows, 4), normal(rng, 4, 4), normal(rng, 4)
    if special:
        x, a, b = x * [[0] * 4, [0, 0, 1, 0], [1] * 4][:rows], np.eye(4), 0 * b
    x, a, b = inputs = leaves(x, a, b)
    op = qa.Affine(x, [(a, b)])
    assert_same_function(amplitudes(op, 4).real, x @ a.T + b, inputs, tolerance=1e-7)


def test_a_batch_under_autograd(rng):
    x, a = normal(rng, 3, 2), qml.numpy.array(normal(rng, 2, 2))
    grad = qml.grad(lambda a: qml.math.real(amplitudes(qa.Affine(x, [(a, None)]), 2)).sum())(a)
    assert_close(grad, np.stack([x.sum(0)] * 2))


@pytest.mark.parametrize(
    "preparation",
    [
        lambda x: qml.AngleEmbedding(x, [0, 1]),
        lambda x: -2 * qml.IQPEmbedding(x, [0, 1]),
        lambda x: qml.QAOAEmbedding(x, np.linspace(0, 1, 9).reshape(3, 3), [0, 1]),
        lambda x: qml.AmplitudeEmbedding(x, [0, 1], pad_with=0.5, normalize=True),
        lambda x: qml.prod(qml.CRX(x[..., 0], [0, 1]), qml.adjoint(qml.RY(x[..., 1], 0)), qml.H(1)),
    ],
)
@pytest.mark.parametrize("trainable", [False, True])
def test_a_broadcast_preparation_as_x(rng, preparation, trainable):
    x, (a, b) = doubles(3, 2).requires_grad_(trainable), leaves(normal(rng, 4, 4), normal(rng, 4))
    op = qa.Affine(preparation(x), [(a, b)])
    singles = [qa.Affine(preparation(row), [(a, b)]) for row in x]
    run = qml.QNode(lambda op: qml.apply(op) and qml.state(), qml.device("default.qubit", wires=4))
    expected = torch.stack([single.scale * run(single)[:4] for single in singles])
    assert_same_function(amplitudes(op, 4), expected, [a, b, x][: 2 + trainable])
    assert qa.resources(op).circuits == 3


def torch_layer(device, method, feature_map, transform=lambda node: node):
    @transform
    @qml.qnode(qml.device(device, wires=4), diff_method=method)
    def circuit(inputs, a, b):
        x = qml.AngleEmbedding(inputs, [2, 3]) if feature_map else inputs
        qa.Affine(x, [(a, b)], wires=range(4))
        return [qml.expval(qml.Z(2)), qml.expval(qml.X(3) @ qml.Z(0))]

    torch.manual_seed(1)
    layer = qml.qnn.TorchLayer(circuit, {"a": (4, 4), "b": (4,)})
    return torch.nn.Sequential(torch.nn.Linear(3, 2 if feature_map else 4), layer)


@pytest.mark.parametrize("feature_map", [False, True])
@pytest.mark.parametrize(("device", "method"), SIMULATORS)
def test_torch_layer_with_a_data_loader(device, method, feature_map):
    """Batches of two and one in single precision, against rows one by one in double."""
    model = torch_layer(device, method, feature_map)
    reference = torch_layer("default.qubit", "backprop", feature_map).double()
    for (x,) in torch.utils.data.DataLoader(torch.utils.data.TensorDataset(torch.randn(3, 3)), 2):
        y, expected = model(x), torch.stack([reference(row) for row in x.double()])
        parameters = [list(module.parameters()) for module in (model, reference)]
        assert_same_function(y.double(), expected, *parameters, tolerance=2e-5)
        with torch.no_grad():
            assert_close(model(x), y, 1e-6)


def test_parameter_shift_needs_the_rows_apart(rng):
    x, (b,) = normal(rng, 2, 2), leaves([0.3, -0.5])

    def circuit():
        qa.Affine(x, [(np.eye(2), b)])
        return qml.expval(qml.Z(1))

    shifted = qml.QNode(circuit, qml.device("default.qubit"), diff_method="parameter-shift")
    with pytest.raises(NotImplementedError, match="broadcasted"):
        shifted().sum().backward()
    reference = qml.QNode(circuit, qml.device("default.qubit"))
    assert_same_function(qml.transforms.broadcast_expand(shifted)(), reference(), [b])


def test_the_scale_of_a_constant_batch_is_of_its_kind():
    steps = [(np.eye(2), None)]
    assert type(qa.Affine(np.ones((2, 2)), steps).scale) is np.ndarray
    assert torch.is_tensor(qa.Affine(torch.ones(2, 2), steps).scale)


@pytest.mark.parametrize(
    ("x", "a", "b", "options", "message"),
    [
        (np.ones((2, 2)), np.eye(2), None, {"amplification": "final"}, "cannot amplify a batch"),
        (np.ones(2), np.ones((3, 2, 2)), None, {}, "Only x may be a batch"),
        (np.ones(2), np.eye(2), np.ones((2, 2)), {}, "Only x may be a batch"),
        (np.ones(2), qml.RY(np.ones(2), 0), None, {}, "Only x may be broadcast"),
        (np.ones(2), np.eye(2), qml.RY(np.ones(2), 0), {}, "Only x may be broadcast"),
        (np.ones((0, 2)), np.eye(2), None, {}, r"got shape \(0, 2\)"),
    ],
)
def test_what_cannot_be_broadcast(x, a, b, options, message):
    with pytest.raises(ValueError, match=message):
        qa.Affine(x, [(a, b)], **options)
