"""Quantum inputs: layers behind a PennyLane feature map."""

from functools import partial

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, assert_same_function, doubles, finite_differences, leaves, read

import qaffine_ml as qa

F64 = torch.float64
REAL = partial(qml.AngleEmbedding, rotation="Y")


def expected(layer, embedding, x):
    @qml.qnode(qml.device("default.qubit", wires=2))
    def prepare(features):
        embedding(features, wires=[0, 1])
        return qml.state()

    matrix = layer.block_encoding().matrix().to(torch.complex128)
    y = torch.stack([prepare(row) for row in x]) @ matrix.T + layer.bias
    return y.real if embedding is REAL else y


@pytest.mark.parametrize(
    ("backend", "method"),
    [
        ("lightning.qubit", "best"),
        ("lightning.qubit", "parameter-shift"),
        ("lightning.qubit", "closed-form"),
        ("default.qubit", "backprop"),
        ("default.mixed", "best"),
        ("emulator", "best"),
    ],
)
@pytest.mark.parametrize("embedding", [REAL, qml.AngleEmbedding, qml.IQPEmbedding])
@pytest.mark.parametrize(("encoding", "readout"), [("dense", "amplitudes"), ("unitary", "expval")])
def test_gradients_reach_the_features(backend, method, embedding, encoding, readout):
    options = {"encoding": encoding, "readout": readout, "backend": backend, "diff_method": method}
    depth = {"depth": 1} if encoding == "unitary" else {}
    layer = qa.AffineLayer(4, 3, embedding=embedding, dtype=F64, **options, **depth)
    x = doubles(2, 2).requires_grad_()
    assert_same_function(
        layer(x), read(expected(layer, embedding, x), readout), [x, *layer.parameters()]
    )


@pytest.mark.parametrize("amplification", [None, "final", "interleaved"])
def test_an_embedding_at_the_head_of_a_sequence(amplification):
    first, second = qa.AffineLayer(4, 3, embedding=REAL, dtype=F64), qa.AffineLayer(3, 2, dtype=F64)
    sequence, x = (
        qa.AffineSequence(first, second, amplification=amplification),
        doubles(2, 2).requires_grad_(),
    )
    y = expected(first, REAL, x) @ second.weight.T + second.bias
    assert_same_function(sequence(x), y, [x, *sequence.parameters()])


@pytest.mark.parametrize("mitigation", [None, "calibrate"])
def test_an_embedding_with_shots(mitigation):
    layer = qa.AffineLayer(
        4,
        2,
        embedding=qml.AngleEmbedding,
        backend=Hardware(),
        shots=8000,
        mitigation=mitigation,
        dtype=F64,
    )
    x = doubles(3, 2)
    estimate = layer.estimate(x)
    assert (
        (estimate.value - expected(layer, qml.AngleEmbedding, x)).abs() < 5 * estimate.stderr.abs()
    ).all()


@pytest.mark.parametrize("shape", [(2,), (0, 2), (2, 3, 2)])
def test_batch_shapes(shape):
    y = qa.AffineLayer(4, 3, embedding=qml.AngleEmbedding)(torch.zeros(shape))
    assert (y.shape, y.dtype) == ((*shape[:-1], 3), torch.complex64)


def test_widths_that_do_not_fit():
    with pytest.raises(ValueError, match="in_features must be 2ⁿ"):
        qa.AffineLayer(3, 2, embedding=REAL)
    with pytest.raises(ValueError, match=r"4 features on 2 wires.*counts amplitudes"):
        qa.AffineLayer(4, 2, embedding=REAL)(torch.ones(4))


@pytest.mark.parametrize(
    ("device", "method"),
    [
        ("default.qubit", "backprop"),
        ("lightning.qubit", "adjoint"),
        ("default.qubit", "parameter-shift"),
    ],
)
def test_trainable_operators_in_the_template(device, method):
    features, time = inputs = leaves([0.3, 1.2], 0.7)

    def circuit():
        evolution = qml.TrotterProduct(qml.X(0) @ qml.X(1) + 0.5 * qml.Z(0), time)
        qa.Affine(qml.AngleEmbedding(features, [0, 1]), [(evolution, [0.3, 0.1, -0.5, 0.2])])
        return qml.expval(qml.Z(2) + qml.X(0))

    actual = qml.QNode(circuit, qml.device(device, wires=3), diff_method=method)()
    reference = qml.QNode(circuit, qml.device("default.qubit", wires=3))
    assert_close(torch.autograd.grad(actual, inputs), finite_differences(reference, inputs), 1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: qml.evolve(qml.X(0) @ qml.Y(1), t),
        lambda t: qml.exp(qml.X(0) @ qml.Y(1), -1j * t),
        lambda t: qml.TrotterProduct(t * qml.X(0) + qml.Z(0) @ qml.Y(1), 0.4),
    ],
)
def test_trainable_evolutions(make):
    (t,) = inputs = leaves(0.7)
    x = torch.tensor([0.3, 0.1, -0.5, 0.2], dtype=F64)
    op = qa.Affine(x, [(make(t), x)])
    circuit = qml.QNode(lambda: qml.apply(op) and qml.state(), qml.device("default.qubit", wires=3))

    def total(y):
        return (y * torch.tensor([1, 2j, -3, 1 + 1j])).real.sum()

    def reference():
        return total(torch.tensor(qml.matrix(make(t.item()), wire_order=[0, 1]) @ x.numpy()) + x)

    actual = total(op.scale * circuit()[:4])
    assert_close(actual, reference())
    assert_close(torch.autograd.grad(actual, inputs), finite_differences(reference, inputs), 1e-7)


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
def test_weights_inside_an_embedding_are_refused(backend):
    weight = torch.ones((), requires_grad=True)
    layer = qa.AffineLayer(
        2, 2, embedding=lambda x, wires: qml.RY(weight * x[0], wires), backend=backend
    )
    with pytest.raises(ValueError, match="module before the layer"):
        layer(torch.ones(1))


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
def test_the_nan_gradient_of_a_stock_embedding_raises(backend):
    layer = qa.AffineLayer(
        4, 3, embedding=partial(qml.AmplitudeEmbedding, normalize=True), backend=backend
    )
    y = layer(torch.eye(4)[0].requires_grad_())
    with pytest.raises(FloatingPointError, match="singular at zeros"):
        y.abs().sum().backward()
