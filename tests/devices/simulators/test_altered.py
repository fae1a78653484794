"""A simulator in a device transform, or subclassed, is not taken for a plain one."""

import pennylane as qml
import pytest
import torch
from helpers import assert_close, doubles

import qaffine_ml as qa

NOISE = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.RY(0.3, op.wires[1])})


@qml.transform
def tilt(tape):
    """The same noise, by hand."""
    ops = []
    for op in tape.operations:
        ops += [op, qml.RY(0.3, op.wires[1])] if op.name == "CNOT" else [op]
    return [tape.copy(operations=ops)], lambda results: results[0]


@qml.transform
def twice_averaged(tape):
    return [tape, tape], lambda results: (results[0] + results[1]) / 2


class OwnExecute(qml.devices.DefaultQubit):
    def execute(self, circuits, execution_config=None):
        return super().execute(tilt(circuits)[0], execution_config)


class OwnPreprocess(qml.devices.DefaultQubit):
    def preprocess_transforms(self, execution_config=None):
        return tilt(super().preprocess_transforms(execution_config))


def patched():
    device = qml.device("lightning.qubit")
    execute = device.execute
    device.execute = lambda circuits, config=None: execute(tilt(circuits)[0], config)
    return device


DEVICES = {
    "add_noise": lambda: qml.add_noise(qml.device("default.qubit"), NOISE),
    "lightning": lambda: tilt(qml.device("lightning.qubit", wires=3)),
    "twice": lambda: qml.transforms.merge_rotations(tilt(qml.device("default.qubit"))),
    "mixed": lambda: tilt(qml.device("default.mixed")),
    "execute": OwnExecute,
    "preprocess": OwnPreprocess,
    "patched": patched,
}


@pytest.mark.parametrize("kind", DEVICES)
def test_it_gets_gates_as_with_transforms(kind):
    layer, x = qa.AffineLayer(2, 2, dtype=torch.float64), doubles(2, 2)
    clean = layer(x)
    noisy = qa.set_backend(layer, "default.qubit", transforms=[tilt])(x)
    assert (noisy - clean).norm() > 0.05
    assert_close(qa.set_backend(layer, DEVICES[kind]())(x), noisy)


def test_it_takes_shots():
    layer, x = qa.AffineLayer(2, 2, dtype=torch.float64), doubles(2, 2)
    noisy = qa.set_backend(layer, "default.qubit", transforms=[tilt])(x)
    estimate = qa.set_backend(layer, tilt(qml.device("default.qubit", seed=0)), 20_000).estimate(x)
    assert ((estimate.value - noisy).abs() < 5 * estimate.stderr).all()


def test_a_seed_keeps_the_transform_and_gives_way_where_it_would_drop_a_subclass():
    layer, x = qa.AffineLayer(2, 2, dtype=torch.float64), doubles(2, 2)
    expected = qa.set_backend(layer, "default.qubit", 500, transforms=[tilt], seed=1)(x)
    assert_close(qa.set_backend(layer, DEVICES["add_noise"](), 500, seed=1)(x), expected)
    for device in (OwnExecute(), patched(), tilt(OwnExecute())):
        with pytest.warns(UserWarning, match="seed=1 has no effect"):
            qa.set_backend(layer, device, 500, seed=1)


def test_a_whole_training_step_is_as_with_transforms():
    layer = qa.AffineLayer(2, 2, encoding="ansatz", depth=1, dtype=torch.float64)
    x, g = doubles(2).requires_grad_(), doubles(2)

    def gradients(device, **options):
        y = qa.set_backend(layer, device, **options)(x)
        return list(torch.autograd.grad(y, [x, *layer.parameters()], g))

    assert_close(gradients(DEVICES["add_noise"]()), gradients("default.qubit", transforms=[tilt]))


@pytest.mark.parametrize(
    ("name", "method"),
    [("default.qubit", "backprop"), ("default.qubit", "adjoint"), ("lightning.qubit", "adjoint")],
)
def test_it_keeps_the_simulators_gradients_and_they_see_the_transform(name, method):
    layer = qa.AffineLayer(4, 4, bias=False, encoding="unitary", depth=1, dtype=torch.float64)
    x, g = doubles(4), doubles(4)

    def gradient(device, method):
        qa.set_backend(layer, device, diff_method=method)
        return torch.cat([t.ravel() for t in torch.autograd.grad(layer(x), layer.parameters(), g)])

    clean = gradient(name, method)
    assert_close(gradient(qml.transforms.cancel_inverses(qml.device(name)), method), clean)
    assert (gradient(tilt(qml.device(name)), method) - clean).norm() > 0.05
    assert_close(gradient(twice_averaged(qml.device(name)), method), clean)
    if (name, method) == ("default.qubit", "adjoint"):
        with pytest.warns(UserWarning, match="does not call the `execute`"):
            gradient(OwnExecute(), method)
