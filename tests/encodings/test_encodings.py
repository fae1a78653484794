"""Every encoding, in the template, the layer and the sequence."""

import copy
import math

import numpy as np
import pennylane as qml
import pytest
import scipy.linalg
import torch
from custom_encodings import Combination, Fable
from fake_devices import Hardware
from helpers import (
    assert_close,
    assert_same_function,
    assert_same_module,
    cnots,
    decomposed,
    doubles,
    finite_differences,
    read,
    result,
    state,
)

import qaffine_ml as qa

F64, C128 = torch.float64, torch.complex128
CASES = [
    ("ansatz", 4, 4, F64),
    ("ansatz", 3, 2, C128),
    ("ansatz", 2, 5, F64),
    ("unitary", 8, 8, F64),
    ("unitary", 2, 2, C128),
    ("unitary", 4, 3, F64),
    ("diagonal", 3, 3, F64),
    ("diagonal", 4, 4, C128),
    ("circulant", 4, 4, F64),
    ("circulant", 3, 3, C128),
    ("combination", 4, 4, F64),
    ("fable", 2, 2, F64),
]
ROUTES = [
    ("lightning.qubit", "best"),
    ("lightning.qubit", "adjoint"),
    ("lightning.qubit", "parameter-shift"),
    ("lightning.qubit", "closed-form"),
    ("default.qubit", "backprop"),
    ("default.qubit", "adjoint"),
    ("gates", "parameter-shift"),
    ("emulator", "best"),
]


def make(name, inputs, outputs, dtype, **options):
    encoding = {
        "combination": Combination([0.5, -0.3, 0.8, 0.2]),
        "fable": Fable([[0.1, -0.7], [0.5, 0.3]]),
    }.get(name, name)
    depth = {"depth": 2} if name in ("ansatz", "unitary") else {}
    layer = qa.AffineLayer(inputs, outputs, encoding=encoding, dtype=dtype, **depth, **options)
    if name == "diagonal":
        layer.diagonal.data = torch.randn(inputs, dtype=dtype)
    return layer


def move(model, backend, method):
    transforms = [qml.transforms.remove_barrier] * (backend == "gates")
    backend = "lightning.qubit" if backend == "gates" else backend
    return qa.set_backend(model, backend, diff_method=method, transforms=transforms)


def reference(layer):
    """A from its definition, or else from PennyLane's matrix of the public gates."""
    encoding = layer.block_encoding()
    if hasattr(encoding, "reference"):
        return encoding.reference()
    if isinstance(encoding, qa.DiagonalEncoding):
        return torch.diag(layer.diagonal)
    if isinstance(encoding, qa.CirculantEncoding):
        return layer.kernel[scipy.linalg.circulant(np.arange(layer.in_features)).copy()]
    wires = range(encoding.ancillas + (max(encoding.shape) - 1).bit_length())
    tape = qml.tape.make_qscript(encoding.gates)(
        wires[: encoding.ancillas], wires[encoding.ancillas :]
    )
    corner = qml.matrix(tape, wire_order=wires)[: layer.out_features, : layer.in_features]
    matrix = encoding.alpha * torch.as_tensor(corner)
    return matrix if hasattr(layer, "phase") else matrix.real


@pytest.mark.parametrize(("backend", "method"), ROUTES)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_layers_on_every_route(case, backend, method):
    layer = move(make(*case), backend, method)
    x = torch.randn(1 if backend == "gates" else 5, case[1], dtype=case[3], requires_grad=True)
    assert_same_function(layer(x), x @ reference(layer).T + layer.bias, [x, *layer.parameters()])


@pytest.mark.parametrize("case", CASES, ids=str)
def test_gradients_against_finite_differences(case):
    layer, x = make(*case, readout="expval"), torch.randn(2, case[1], dtype=case[3])
    parameters = list(layer.parameters())
    loss = lambda: layer(x).sin().sum()  # noqa: E731
    assert_close(
        torch.autograd.grad(loss(), parameters), finite_differences(loss, parameters), 1e-7
    )


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_shots_on_a_device(case, readout):
    layer = make(*case, readout=readout, backend=Hardware(), shots=20_000)
    x = torch.randn(case[1], dtype=case[3])
    estimate = layer.estimate(x)
    error = estimate.value - read(reference(layer) @ x + layer.bias, readout)
    assert (error.abs() < 5 * estimate.stderr.abs()).all()


@pytest.mark.parametrize(("backend", "method"), ROUTES)
def test_a_sequence_of_every_encoding(backend, method):
    cases = [
        ("ansatz", 4, 3),
        ("circulant", 3, 3),
        ("unitary", 3, 4),
        ("combination", 4, 4),
        ("dense", 4, 2),
        ("diagonal", 2, 2),
    ]
    layers = [make(*case, F64) for case in cases[3 if backend == "gates" else 0 :]]
    sequence = move(qa.AffineSequence(*layers), backend, method)
    y = x = doubles(1, 4).requires_grad_()
    for layer in layers:
        y = y @ (layer.weight if hasattr(layer, "weight") else reference(layer)).T + layer.bias
    assert_same_function(sequence(x), y, [x, *sequence.parameters()])


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_template_whole_as_gates_and_adjoint(case):
    layer, x = make(*case).requires_grad_(False), torch.randn(case[1], dtype=case[3])
    encoding, matrix = layer.block_encoding(), reference(layer)
    assert_close([encoding.matrix(), encoding.adjoint().matrix()], [matrix, matrix.mH])
    op = qa.Affine(x, [(encoding, layer.bias), (encoding.adjoint(), None)])
    expected = matrix.mH @ (matrix @ x + layer.bias)
    assert_close(result(op, case[1]), expected)
    assert_close(op.scale * state(decomposed(op), op.wires)[: case[1]], expected)
    qml.ops.functions.assert_valid(op)


@pytest.mark.parametrize(
    ("device", "method"),
    [
        ("default.qubit", "backprop"),
        ("lightning.qubit", "adjoint"),
        ("lightning.qubit", "parameter-shift"),
    ],
)
@pytest.mark.parametrize("case", [CASES[i] for i in (0, 4, 6, 8, 10, 11)], ids=str)
def test_the_template_in_a_users_qnode(case, device, method):
    layer, x = make(*case), torch.randn(case[1], dtype=case[3])
    parameters = list(layer.parameters())

    def loss(device="default.qubit", method="backprop"):
        op = qa.Affine(x, [(layer.block_encoding(), layer.bias)])

        @qml.qnode(qml.device(device, wires=op.wires), diff_method=method)
        def circuit():
            qml.apply(op)
            return qml.expval(qml.Z(op.wires[-1]) + qml.X(op.wires[0]))

        return circuit()

    actual = torch.autograd.grad(loss(device, method), parameters)
    assert_close(actual, finite_differences(loss, parameters), 1e-6)


@pytest.mark.parametrize("kind", [qa.DiagonalEncoding, qa.CirculantEncoding])
@pytest.mark.parametrize("entries", [[1.0, 1, 1, 1], [0.0, 0, 0, 0], [1j, 0, -1, 0]])
def test_backprop_at_ties_and_zeros(kind, entries):
    entries = torch.tensor(np.array(entries), requires_grad=True)
    x, b = doubles(4), doubles(4)
    op = qa.Affine(x, [(kind(entries), b)])
    y = (
        op.scale
        * qml.QNode(
            lambda: qml.apply(op) and qml.state(), qml.device("default.qubit", wires=op.wires)
        )()[:4]
    )
    indices = scipy.linalg.circulant(np.arange(4)).copy()
    matrix = torch.diag(entries) if kind is qa.DiagonalEncoding else entries[indices]
    assert_same_function(y, matrix.to(C128) @ x.to(C128) + b, [entries], tolerance=1e-8)


@pytest.mark.parametrize(("size", "depth"), [(4, 6), (8, 20)])
def test_the_ansatz_fits_a_random_matrix(size, depth):
    target = doubles(size, size) / math.sqrt(size)
    layer = qa.AffineLayer(size, size, bias=False, encoding="ansatz", depth=depth, dtype=F64)
    optimiser = torch.optim.LBFGS(
        layer.parameters(), max_iter=600, tolerance_grad=1e-5, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        loss = (layer(torch.eye(size, dtype=F64)).T - target).square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    assert_close(reference(layer), target, 1e-3)


@pytest.mark.parametrize("name", ["ansatz", "unitary"])
@pytest.mark.parametrize(("qubits", "depth"), [(4, 2), (12, 3), (24, 6)])
def test_parameters_and_gates_grow_as_n_times_depth(name, qubits, depth):
    layer = qa.AffineLayer(2**qubits, 2**qubits, bias=False, encoding=name, depth=depth)
    assert sum(p.numel() for p in layer.parameters()) <= 3 * qubits * depth + 2
    assert len(layer.block_encoding().gates(["ancilla"], range(qubits))) <= 8 * qubits * depth


def test_a_unitary_layer_keeps_lengths_and_needs_no_ancilla():
    layer, x = qa.AffineLayer(8, 8, bias=False, encoding="unitary", dtype=F64), doubles(3, 8)
    assert_close(layer(x).norm(dim=1), x.norm(dim=1))
    assert layer(x).dtype == F64
    assert qa.resources(layer, x).qubits == 3


def test_a_controlled_ansatz_leaves_its_entanglers_uncontrolled():
    layer = make("unitary", 8, 8, F64)
    (tape,) = layer.tapes(doubles(8))
    loading, merging, rotations, entanglers = 26, 1, 2 * 6, 2
    assert cnots(tape.operations) <= loading + merging + rotations + entanglers


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diff_method": "transpose"}, "'best', 'closed-form', 'parameter-shift', 'adjoint'"),
        ({"diff_method": "adjoint", "shots": 100}, "'best', 'closed-form', 'parameter-shift'."),
        (
            {"diff_method": "parameter-shift", "backend": "emulator"},
            "'best', 'closed-form', 'backprop'.",
        ),
        ({"encoding": "diagonal"}, "in_features == out_features"),
        ({"encoding": Fable(np.eye(2))}, r"\(4, 2\); got \(2, 2\)"),
        ({"depth": 0}, "depth must be"),
    ],
)
def test_impossible_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qa.AffineLayer(2, 4, **{"encoding": "ansatz", **options})


@pytest.mark.parametrize(
    ("gates", "alpha", "message"),
    [
        (lambda: qml.X(7), 1, "keep to the wires"),
        (lambda: qml.RY(torch.tensor(0.3, requires_grad=True), 0), 1, "not in self.parameters"),
        (lambda: qml.X(0), -1, "alpha"),
    ],
)
def test_a_users_mistakes_are_named(gates, alpha, message):
    kind = type("Mine", (qa.Encoding,), {"gates": lambda *_: gates(), "alpha": alpha})
    with pytest.raises(ValueError, match=message):
        qa.AffineLayer(2, 2, bias=False, encoding=kind((2, 2)))(torch.ones(2))


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
def test_an_encoding_that_is_real_only_where_it_starts(backend):
    class Phase(qa.Encoding):
        def gates(self, ancilla_wires, data_wires):
            qml.RZ(self.parameters["angle"], data_wires)

    options = {"readout": "expval", "observables": [qml.Y(0)], "backend": backend, "dtype": F64}
    layer = qa.AffineLayer(2, 2, False, encoding=Phase((2, 2), angle=0.0), **options)
    layer(torch.tensor([1, 0.5], dtype=F64)).backward()
    assert_close(layer.angle.grad, 0.8)  # ⟨Y⟩ = 0.8 sin(angle).


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
@pytest.mark.parametrize("case", [CASES[i] for i in (0, 3, 6, 8)], ids=str)
def test_half_precision(case, backend):
    layer, x = make(*case, backend=backend), doubles(2, case[1])
    expected = layer(x)
    y = layer.half()(x.half())
    assert y.dtype == torch.float16
    assert_close(y.double(), expected, 0.02)


def test_a_large_batch_of_many_gates_runs_in_chunks():
    device = qml.device("lightning.qubit")
    layer = qa.AffineLayer(4096, 4096, encoding="ansatz", depth=1, backend=device, dtype=F64)
    emulated = qa.set_backend(copy.deepcopy(layer), "emulator")
    with qml.Tracker(device) as tracker:
        assert_same_module(layer, emulated, doubles(40, 4096))
    assert max(r.num_allocs for r in tracker.history["resources"]) == 18
