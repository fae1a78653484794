import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import assert_close, finite_differences, leaves, normal, recursion

import qaffine_ml as qa

EYE, ZERO = np.eye(4), np.zeros(4)
RANDOM = np.random.default_rng(1).normal(size=(6, 4))
METHODS = [
    ("default.qubit", "backprop"),
    ("default.qubit", "parameter-shift"),
    ("default.qubit", "adjoint"),
    ("lightning.qubit", "adjoint"),
    ("lightning.qubit", "parameter-shift"),
    ("lightning.qubit", "best"),
]


def run(make, measure, device="default.qubit", method="backprop"):
    op = make()

    @qml.qnode(qml.device(device, wires=op.wires), diff_method=method)
    def circuit():
        qml.apply(op)
        return measure(op)

    return circuit()


def amplitudes(x, steps, **options):
    op = qa.Affine(x, steps, **options)
    return op.scale * run(lambda: op, lambda _: qml.state())[: len(steps[-1][0])]


def assert_gradient_of_y(x, steps, inputs, **options):
    expected = recursion(x, steps)
    cotangent = torch.randn_like(expected)
    actual = amplitudes(x, steps, **options)
    assert_close(actual, expected)
    losses = [(y * cotangent).real.sum() for y in (actual, expected)]
    assert_close(*(torch.autograd.grad(loss, inputs) for loss in losses), 1e-8)


@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("x", "a", "b"),
    [
        (RANDOM[4], RANDOM[:4], RANDOM[5]),
        (RANDOM[4], EYE, RANDOM[5]),
        (EYE[0], EYE, -EYE[0]),
        (EYE[2], RANDOM[:4], EYE[3]),
        (RANDOM[4], RANDOM[:4], ZERO),
        (ZERO, RANDOM[:4], RANDOM[5]),
        (RANDOM[4], 0 * EYE, RANDOM[5]),
        (ZERO, 0 * EYE, ZERO),
        (ZERO, 1e-6 * RANDOM[:4], RANDOM[5]),
        (RANDOM[4], np.outer(RANDOM[0], RANDOM[1]), RANDOM[5]),
        (RANDOM[4], EYE[[2, 0, 3, 1]], RANDOM[5]),
        (RANDOM[4], np.diag([1, 1, 0.5, 0.5]), RANDOM[5]),
        (RANDOM[4, :3], RANDOM[:5, :3], RANDOM[:5, 3]),
        (RANDOM[:5, 3], RANDOM[:5, :3].T, RANDOM[5, :3]),
        (RANDOM[4, :3], RANDOM[:3, :3], RANDOM[5, :3]),
        (RANDOM[4], 1e-12 * RANDOM[:4], RANDOM[5]),
        ([2.0], [[0.0]], [1.0]),
        ([2.0], [[-3.0]], [1.0]),
    ],
)
def test_backprop_gives_the_gradient_of_ax_plus_b(x, a, b, dtype, weighting):
    phase = np.exp(0.7j) if dtype is complex else 1
    x, a, b = leaves(*(phase * np.array(value, dtype=dtype) for value in (x, a, b)))
    assert_gradient_of_y(x, [(a, b)], [x, a, b], weighting=weighting)


@pytest.mark.parametrize("trainable", range(3))
@pytest.mark.parametrize("a", [RANDOM[:4], EYE])
def test_only_one_input_trainable(trainable, a):
    x, a, b = values = [torch.tensor(value) for value in (EYE[1], a, ZERO)]
    assert_gradient_of_y(x, [(a, b)], [values[trainable].requires_grad_()])


@pytest.mark.parametrize("weighting", ["optimal", "hadamard"])
@pytest.mark.parametrize("count", [2, 5])
def test_gradient_of_a_sequence_with_tied_and_singular_steps(rng, count, weighting):
    x, a, eye, *biases = leaves(
        normal(rng, 2), normal(rng, 2, 2), np.eye(2), [0.0, 0.0], *normal(rng, count - 1, 2)
    )
    steps = [(a, bias) for bias in biases] + [(eye, None)]
    assert_gradient_of_y(x, steps, [x, a, eye, *biases], weighting=weighting)


@pytest.mark.parametrize(("device", "method"), METHODS)
@pytest.mark.parametrize(("complex_", "weighting"), [(False, "optimal"), (True, "hadamard")])
def test_gradients_that_see_the_failed_branches(rng, device, method, complex_, weighting):
    x, a, b = inputs = leaves(*(normal(rng, *s, complex_=complex_) for s in [(2,), (2, 2), (2,)]))

    def loss(device="default.qubit", method="backprop"):
        make = lambda: qa.Affine(x, [(a, b)], weighting=weighting)  # noqa: E731
        observable = qml.Z(2) + 0.5 * qml.X(1) @ qml.X(2) + 0.3 * qml.X(0)
        return run(make, lambda _: qml.expval(observable), device, method)

    actual = torch.autograd.grad(loss(device, method), inputs)
    # PennyLane hands lightning's results to torch in single precision.
    assert_close(actual, finite_differences(loss, inputs), 1e-6)


@pytest.mark.parametrize(("device", "method"), [METHODS[0], METHODS[3]])
def test_the_failed_branches_of_a_padded_matrix(rng, device, method):
    x, a, b = inputs = leaves(normal(rng, 3), normal(rng, 3, 3), normal(rng, 3))
    observable = qml.Z(2) + 0.5 * qml.X(1) @ qml.X(3) + 0.3 * qml.X(0)

    def loss(*where):
        return run(lambda: qa.Affine(x, [(a, b)]), lambda _: qml.expval(observable), *where)

    actual = torch.autograd.grad(loss(device, method), inputs)
    assert_close(actual, finite_differences(loss, inputs), 1e-6)


@pytest.mark.parametrize(("device", "method"), METHODS)
@pytest.mark.parametrize("wrap", [lambda op: op, qml.adjoint, lambda op: qml.ctrl(op, 4)])
def test_the_gates_around_a_constant_template_keep_their_gradients(device, method, wrap):
    (angles,) = inputs = leaves([0.9, 0.4, 1.3])

    def circuit():
        qml.RY(angles[0], 4)
        wrap(qa.Affine(RANDOM[4], [(RANDOM[:4], RANDOM[5])]))
        qml.RY(angles[1], 3)
        qml.RX(angles[2], 2)
        return qml.expval(qml.Z(3) + qml.Z(2) @ qml.X(4) + qml.Z(2))

    actual = qml.QNode(circuit, qml.device(device, wires=5), diff_method=method)()
    reference = qml.QNode(circuit, qml.device("default.qubit", wires=5))
    assert_close(torch.autograd.grad(actual, inputs), finite_differences(reference, inputs), 1e-7)


@pytest.mark.parametrize("method", ["backprop", "parameter-shift"])
def test_gradient_of_the_adjoint_on_another_state(rng, method):
    x, a, b = inputs = leaves(normal(rng, 4), normal(rng, 4, 4), normal(rng, 4))

    @qml.qnode(qml.device("default.qubit"), diff_method=method)
    def loss():
        for wire in range(4):
            qml.RY(0.4 + wire, wire)
        qml.adjoint(qa.Affine(x, [(a, b)]))
        return qml.expval(qml.Z(3) @ qml.X(1))

    assert_close(torch.autograd.grad(loss(), inputs), finite_differences(loss, inputs), 1e-7)


@pytest.mark.parametrize(("device", "method"), METHODS)
@pytest.mark.parametrize("a", [np.diag([1, 1, 0.5, 0.2]), RANDOM[:3]])
def test_a_gradient_that_does_not_exist_raises_and_the_value_does_not(device, method, a):
    (a,) = leaves(a)
    make = lambda: qa.Affine(RANDOM[4], [(a, RANDOM[5, : len(a)])])  # noqa: E731
    value = run(make, lambda op: qml.expval(qml.Z(op.wires[-1])), device, method)
    assert value.isfinite()
    with pytest.raises(NotImplementedError, match="gradient of Affine is not defined"):
        value.backward()


def test_a_sparse_vector_on_another_state_raises():
    (x,) = leaves(EYE[0])

    @qml.qnode(qml.device("default.qubit"))
    def loss():
        qml.RY(1.0, 0)
        qa.Affine(x, [(EYE, None)])
        return qml.expval(qml.X(0) + qml.X(1))

    with pytest.raises(NotImplementedError, match="zero or sparse"):
        loss().backward()


@pytest.mark.parametrize(("device", "method"), METHODS[:4])
def test_amplification_refuses_a_gradient(device, method):
    (b,) = leaves(RANDOM[5])
    make = lambda: qa.Affine(RANDOM[4], [(RANDOM[:4], b)], amplification="final")  # noqa: E731
    with pytest.raises(NotImplementedError, match="no gradient with amplification"):
        run(make, lambda _: qml.expval(qml.Z(3)), device, method).backward()


def test_second_derivatives_raise():
    (a,) = leaves(EYE)
    loss = amplitudes(RANDOM[4], [(a, RANDOM[5])]).abs().square().sum()
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(loss, a, create_graph=True)


@pytest.mark.parametrize("a", [RANDOM[:4], EYE, RANDOM[:4] + 1j * RANDOM[2:]])
def test_autograd_interface(a):
    def loss(x, a, b):
        return qml.numpy.real(amplitudes(x, [(a, b)]) @ RANDOM[0])

    x, a, b = (qml.numpy.array(value) for value in (EYE[1], a, RANDOM[5]))
    expected = [np.real(RANDOM[0] @ a), np.outer(RANDOM[0], x), RANDOM[0]]
    assert_close(qml.grad(loss)(x, a, b), expected)


@pytest.mark.parametrize(
    ("device", "method"),
    [
        ("default.mixed", "parameter-shift"),
        ("default.qubit", "parameter-shift"),
        ("lightning.qubit", "adjoint"),
    ],
)
@pytest.mark.parametrize(("matrix", "controls"), [(True, [3]), (False, [3]), (False, [3, 4])])
def test_gradients_under_control_survive_the_decomposition(device, method, controls, matrix):
    (value,) = inputs = leaves([[1, 2], [0.3, -1]] if matrix else 0.0)

    def circuit():
        for wire in controls:
            qml.RY(1.9, wire)
        a = value if matrix else qml.RY(value, 2)
        qml.ctrl(qa.Affine([0.6, -0.4], [(a, [0.5, 0.2])], range(not matrix, 3)), controls)
        return qml.expval(qml.X(3) @ qml.Z(2) + qml.X(2))

    actual = qml.QNode(circuit, qml.device(device, wires=5), diff_method=method)()
    reference = qml.QNode(circuit, qml.device("default.qubit", wires=5))
    assert_close(torch.autograd.grad(actual, inputs), finite_differences(reference, inputs), 1e-6)


@pytest.mark.parametrize("interface", ["torch", "autograd"])
def test_lists_of_trainable_scalars_keep_their_gradient(interface):
    def loss(t):
        steps = [([[t, 1], [0, 2]], [1.0, t**2]), (qa.DiagonalEncoding([3, t]), None)]
        op = qa.Affine([t, 2], steps)
        y = op.scale * run(lambda: op, lambda _: qml.state())[:2]
        return qml.math.real(y[0] + y[1])  # 3(t² + 3) + t(4 + t²)

    if interface == "torch":
        (t,) = leaves(0.5)
        (slope,) = torch.autograd.grad(loss(t), t)
    else:
        slope = qml.grad(loss)(qml.numpy.array(0.5))
    assert_close(slope, 6 * 0.5 + 4 + 3 * 0.5**2)


def test_the_nan_of_backprop_on_default_mixed_raises():
    (b,) = leaves([0.5, 0.2])
    make = lambda: qa.Affine([0.6, -0.4], [(np.eye(2), b)], range(3))  # noqa: E731
    with pytest.raises(FloatingPointError, match="parameter-shift"):
        run(make, lambda _: qml.expval(qml.Z(2)), "default.mixed").backward()
