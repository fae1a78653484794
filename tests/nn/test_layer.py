"""The dense layer against `nn.Linear`, without shots."""

import copy

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import assert_close, assert_same_module, doubles, read
from torch import nn

import qaffine_ml as qa

F64, C128 = torch.float64, torch.complex128


def pair(inputs, outputs, bias=True, dtype=F64, **options):
    linear = nn.Linear(inputs, outputs, bias, dtype=dtype)
    return qa.AffineLayer.from_linear(linear, **options), linear


@pytest.mark.parametrize("dtype", [torch.float32, C128])
@pytest.mark.parametrize("bias", [True, False])
def test_it_starts_and_resets_as_linear_does(dtype, bias):
    modules = []
    for kind in (qa.AffineLayer, nn.Linear):
        torch.manual_seed(3)
        module = kind(5, 3, bias, dtype=dtype)
        first = copy.deepcopy(module.state_dict())
        module.reset_parameters()
        modules.append((first, module.state_dict()))
    for ours, theirs in zip(*modules, strict=True):
        assert list(ours) == list(theirs)
        assert all(torch.equal(ours[key], theirs[key]) for key in ours)


@pytest.mark.parametrize(
    "backend", ["lightning.qubit", "default.qubit", "default.mixed", "emulator"]
)
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize(
    ("inputs", "outputs", "bias"), [(3, 5, True), (5, 3, False), (1, 1, True), (4, 4, True)]
)
@pytest.mark.parametrize("rows", [2, 7])
def test_values_and_gradients_equal_linear(backend, dtype, inputs, outputs, bias, rows):
    assert_same_module(
        *pair(inputs, outputs, bias, dtype, backend=backend), torch.randn(rows, inputs, dtype=dtype)
    )


@pytest.mark.parametrize("backend", ["lightning.qubit", "default.qubit", "lightning.kokkos"])
@pytest.mark.parametrize(("inputs", "outputs"), [(40, 33), (200, 3), (2, 130), (300, 20)])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_large_and_lopsided_matrices(backend, inputs, outputs, dtype):
    assert_same_module(
        *pair(inputs, outputs, dtype=dtype, backend=backend), torch.randn(5, inputs, dtype=dtype)
    )


@pytest.mark.parametrize("backend", ["lightning.qubit", "default.qubit"])
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_a_large_matrix_with_more_rows_than_inputs(backend, bias, dtype):
    assert_same_module(
        *pair(40, 33, bias, dtype, backend=backend), torch.randn(50, 40, dtype=dtype)
    )


@pytest.mark.parametrize("method", ["transpose", "closed-form", "backprop"])
@pytest.mark.parametrize(
    "weight",
    [
        torch.eye(4),
        torch.zeros(4, 4),
        torch.ones(4, 4),
        torch.eye(4)[[2, 0, 3, 1]],
        torch.diag(torch.arange(4.0)),
    ],
)
@pytest.mark.parametrize("bias", [torch.zeros(4), torch.eye(4)[1], -torch.eye(4)[0]])
def test_singular_points(method, weight, bias):
    layer, linear = pair(4, 4, backend="default.qubit", diff_method=method)
    for module in (layer, linear):
        module.load_state_dict({"weight": weight, "bias": bias})
    assert_same_module(layer, linear, torch.cat([torch.eye(4)[:2], torch.zeros(1, 4)]).double())


@pytest.mark.parametrize("trainable", ["x", "weight", "bias"])
def test_only_one_tensor_trainable(trainable):
    x, grads = doubles(3, 4), []
    for module in pair(4, 2):
        tensors = {"x": x.clone(), **dict(module.requires_grad_(False).named_parameters())}
        tensors[trainable].requires_grad_()
        module(tensors["x"]).square().sum().backward()
        assert [name for name, t in tensors.items() if t.grad is not None] == [trainable]
        grads.append(tensors[trainable].grad)
    assert_close(*grads)


def test_magnitudes_are_kept():
    layer = qa.AffineLayer(2, 2, dtype=F64)
    layer.load_state_dict({"weight": 2 * torch.eye(2), "bias": torch.tensor([1.0, -1])})
    x = torch.tensor([[1.0, 1], [3, 3], [0, 0]], dtype=F64)
    assert_close(layer(x), np.array([[3, 1], [7, 5], [1, -1]]), 1e-13)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("repeats", [1, 3])
def test_each_row_keeps_its_own_relative_precision(bias, repeats):
    layer, linear = pair(6, 4, bias)
    sizes = torch.tensor([1e-200, 1e-12, 1, 1e12, 1e200], dtype=F64).repeat(repeats)
    x = doubles(len(sizes), 6) * sizes[:, None]
    scale = linear(x).abs().amax(1, keepdim=True)
    assert_close(layer(x) / scale, linear(x) / scale, 1e-13)


@pytest.mark.parametrize("shape", [(4,), (1, 4), (5, 4), (2, 3, 4), (0, 4), (2, 0, 4)])
def test_batch_shapes_behind_a_trainable_layer(shape):
    classical = nn.Sequential(
        nn.Linear(4, 3), nn.Linear(3, 5), nn.ReLU(inplace=True), nn.Linear(5, 2)
    ).double()
    quantum = qa.convert(classical)
    quantum[0] = copy.deepcopy(classical[0])
    assert_same_module(quantum, classical, doubles(*shape))


@pytest.mark.parametrize(
    "dtype", [torch.bfloat16, torch.float16, torch.float32, F64, torch.complex64, C128]
)
def test_dtypes_are_those_of_linear(dtype):
    layer, linear = pair(4, 3, dtype=dtype)
    x = torch.randn(5, 4, dtype=dtype, requires_grad=True)
    y = layer(x)
    y.abs().sum().backward()
    assert (y.dtype, x.grad.dtype, layer.weight.grad.dtype) == (dtype,) * 3
    assert_close(y.to(C128), linear(x).to(C128), 16 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    "backend", ["lightning.qubit", "default.qubit", "default.mixed", "emulator"]
)
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("outputs", [3, 4])
@pytest.mark.parametrize("readout", ["probs", "expval", "observables"])
def test_readouts(backend, dtype, outputs, readout):
    hermitian = qml.Hermitian(np.array([[1, 2j], [-2j, 0.5]]), 1)
    given = [
        qml.X(0) @ qml.Y(1),
        0.5 * qml.Z(1) + qml.X(1) + 2 * qml.I(0),
        hermitian,
        qml.Projector([1], [0]),
    ]
    options = (
        {"readout": "expval", "observables": given}
        if readout == "observables"
        else {"readout": readout}
    )
    layer, linear = pair(3, outputs, dtype=dtype, backend=backend, **options)
    assert_same_module(layer, linear, torch.randn(5, 3, dtype=dtype), lambda y: read(y, **options))
    assert layer(torch.zeros(0, 3, dtype=dtype)).shape[0] == 0


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_gradcheck(readout, dtype):
    layer = qa.AffineLayer(3, 2, readout=readout, dtype=dtype)

    def function(x, weight, bias):
        return torch.func.functional_call(layer, {"weight": weight, "bias": bias}, x)

    inputs = [
        torch.randn(shape, dtype=dtype, requires_grad=True) for shape in [(2, 3), (2, 3), (2,)]
    ]
    assert torch.autograd.gradcheck(function, inputs)


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("wires", [3, 7, [2, 0, 1], ["a", "b", "c", "spare"], [5, 3, 4, 0]])
def test_device_objects_with_any_wires(name, wires):
    layer, linear = pair(2, 2, backend=qml.device(name, wires=wires))
    assert_same_module(layer, linear, doubles(5, 2))


def test_too_few_wires_gives_both_counts():
    layer = qa.AffineLayer(4, 4, backend=qml.device("default.qubit", wires=3))
    with pytest.raises(ValueError, match=r"needs 4 wires.* has 3"):
        layer(torch.ones(4))


@pytest.mark.parametrize("rows", [1, 9, 5000])
def test_a_training_step_takes_one_batch_a_direction_and_few_circuits(rows):
    device = qml.device("lightning.qubit")
    layer = qa.AffineLayer(16, 16, backend=device, diff_method="transpose")
    x = torch.randn(rows, 16, requires_grad=True)
    with qml.Tracker(device) as tracker:
        layer(x).sum().backward()
    assert tracker.totals["batches"] == 2
    assert tracker.totals["executions"] <= 3
    with qml.Tracker(device) as tracker, torch.no_grad():
        layer(x)
    assert tracker.totals["batches"] == 1


def test_a_large_batch_runs_in_chunks(monkeypatch):
    monkeypatch.setattr(qa.limits, "memory", 64 * 2**8)
    device = qml.device("lightning.qubit")
    layer, linear = pair(16, 16, backend=device)
    with qml.Tracker(device) as tracker:
        assert_same_module(layer, linear, doubles(14, 16))
    assert max(r.num_allocs for r in tracker.history["resources"]) == 8


@pytest.mark.parametrize("rows", [2, 20])
def test_a_faulty_device_gives_a_faulty_answer(rows):
    class Faulty(qml.devices.DefaultQubit):
        name = "default.qubit"

        def execute(self, circuits, execution_config=None):
            flipped = [c.copy(operations=[*c.operations, qml.X(max(c.wires))]) for c in circuits]
            return super().execute(flipped, execution_config)

    layer, linear = pair(4, 2, backend=Faulty())
    x = doubles(rows, 4)
    assert_close(layer(x), linear(x).flip(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"in_features": 0}, "in_features must be an integer of at least 1; got 0"),
        ({"out_features": 2.5}, "out_features must be an integer"),
        ({"shots": 0}, "shots must be an integer of at least 1; got 0"),
        ({"shots": 1e3}, "shots must be an integer"),
        (
            {"readout": "state"},
            "readout must be one of 'amplitudes', 'expval', 'probs'; got 'state'",
        ),
        ({"encoding": "sparse"}, "encoding must be one of"),
        ({"diff_method": "magic"}, "diff_method must be one of"),
        ({"diff_method": "adjoint"}, "no gate angles.*'best', 'transpose', 'closed-form'"),
        ({"diff_method": "backprop"}, "needs default.qubit"),
        ({"backend": "lightning.qbit"}, "Did you mean 'lightning.qubit'"),
        ({"backend": "lightning.gpu"}, "pip install pennylane-lightning-gpu"),
        ({"backend": 3}, "backend must be a PennyLane device"),
        ({"backend": "qiskit.aer"}, "shots must be given"),
        ({"backend": "emulator", "mitigation": "calibrate"}, "sends no circuits"),
        ({"mitigation": "calibrate"}, "no noise to correct"),
        ({"mitigation": "zne", "shots": 10}, "mitigation must be one of"),
        ({"device": "lightning.qubit"}, "goes in `backend`"),
        ({"dtype": torch.int64}, "dtype must be.*torch.int64"),
        ({"depth": 3}, "depth is for"),
        ({"seed": -1}, "seed must be"),
        ({"observables": [qml.Z(0)]}, "needs readout='expval'"),
        ({"readout": "expval", "observables": [qml.Z(5)]}, r"qubits 0 to 0; got \[5\]"),
        ({"readout": "expval", "observables": [qml.S(0)]}, "must be Hermitian"),
        ({"colour": "red"}, "colour"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises((TypeError, ValueError, ImportError), match=message):
        qa.AffineLayer(**{"in_features": 4, "out_features": 2, **options})


@pytest.mark.parametrize("emulate", [False, True])
@pytest.mark.parametrize(
    ("x", "spoiled", "message"),
    [
        (torch.tensor([1, torch.nan]), None, "x must be finite"),
        (torch.tensor([1, torch.inf]), None, "x must be finite"),
        (torch.ones(2), "weight", "weight must be finite"),
        (torch.ones(2), "bias", "bias must be finite"),
        (torch.ones(5, 3), None, r"in_features=2\); got \(5, 3\)"),
        (torch.tensor(1.0), None, "x must have shape"),
        (torch.ones(2, dtype=torch.uint8), None, "torch.float32; got torch.uint8"),
        (torch.ones(2, dtype=F64), None, "torch.float32; got torch.float64"),
        (np.ones(2), None, "x must be a torch.Tensor; got ndarray"),
    ],
)
def test_bad_input_is_refused_before_any_circuit(emulate, x, spoiled, message):
    device = qml.device("default.qubit")
    layer = qa.AffineLayer(2, 2, backend="emulator" if emulate else device)
    if spoiled:
        getattr(layer, spoiled).data.view(-1)[0] = torch.nan
    with qml.Tracker(device) as tracker, pytest.raises((TypeError, ValueError), match=message):
        layer(x)
    assert not tracker.totals


@pytest.mark.parametrize("backend", ["lightning.qubit", "default.mixed", "emulator"])
def test_probabilities_of_a_zero_output_raise(backend):
    layer = qa.AffineLayer(2, 2, readout="probs", backend=backend)
    layer.load_state_dict({"weight": torch.eye(2), "bias": torch.tensor([-1.0, 0])})
    with pytest.raises(ValueError, match="success probability"):
        layer(torch.tensor([1.0, 0]))


def test_device_and_dtype_are_positional_as_in_linear():
    assert qa.AffineLayer(3, 4, True, "cpu", torch.float64).weight.dtype == torch.float64


def test_an_embedding_takes_integer_bits():
    layer = qa.AffineLayer(4, 3, embedding=qml.BasisEmbedding)
    y = layer(torch.tensor([[0, 1], [1, 0], [1, 1]]))
    assert_close(y, layer.weight.T[1:] + layer.bias, 1e-6)
