"""Each shortcut gives what a circuit of gates for each row gives, and shows a device's faults."""

from typing import NamedTuple

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import assert_close, doubles, normal

import qaffine_ml as qa
from qaffine_ml._limits import BYTES_PER_AMPLITUDE
from qaffine_ml.devices.simulators.shortcuts import batching, matrices

F64, C128 = torch.float64, torch.complex128
# With a transform, a simulator gets a circuit of gates for each row, and returns exact frequencies.
PLAIN_PATH = {"transforms": [qml.transforms.remove_barrier]}


def affine(inputs, outputs, bias=True, dtype=F64, **options):
    return qa.AffineLayer(inputs, outputs, bias, dtype=dtype, **options)


def gated(inputs, outputs, bias=True, dtype=F64, **options):
    return qa.GatedLayer(inputs, outputs, bias, dtype=dtype, **options)


def two_steps(size):
    return qa.AffineSequence(affine(size, 2), affine(2, 2))


def gated_network():
    return qa.AffineSequence(gated(2, 2), gated(2, 2), affine(2, 1))


class Case(NamedTuple):
    """A model, its rows, and the functions of `batching` that its forward pass must call."""

    make: object
    rows: int
    calls: set
    options: tuple = ()


CASES = {
    "response": Case(lambda: affine(3, 2), 4, {"response"}),
    "response without a bias": Case(lambda: affine(2, 3, False), 3, {"response"}),
    "complex response": Case(lambda: affine(3, 2, dtype=C128), 3, {"response"}),
    "response of gates": Case(lambda: affine(4, 4, encoding="ansatz"), 3, {"response"}),
    "response of a long matrix": Case(lambda: affine(1, 70), 1, {"response"}),
    "rows of one step": Case(lambda: affine(8, 8, encoding="ansatz", depth=1), 3, {"rows_circuit"}),
    "rows of a sequence": Case(lambda: two_steps(3), 3, {"build"}),
    "basis vectors": Case(lambda: two_steps(2), 5, {"_on_basis_vectors", "build"}),
    "tiles": Case(lambda: affine(3, 3), 2, {"tile_stack", "response"}, (("tile", 2),)),
    "feature map": Case(lambda: affine(2, 2, embedding=qml.AngleEmbedding), 3, {"response"}),
    "product": Case(lambda: gated(3, 2), 3, {"product_circuit"}),
    "wide product": Case(lambda: gated(2, 3, False), 3, {"product_circuit"}),
    "complex product": Case(lambda: gated(2, 2, dtype=C128), 3, {"product_circuit"}),
    "product of gates": Case(lambda: gated(2, 2, encoding="ansatz"), 3, {"product_circuit"}),
    "product between steps": Case(
        lambda: qa.AffineSequence(affine(3, 2), gated(2, 2), affine(2, 1)),
        3,
        {"response", "product_circuit"},
    ),
}
SHORTCUTS = set().union(*(case.calls for case in CASES.values()))


def model_and_input(name):
    model = CASES[name].make()
    features = 1 if name == "feature map" else model.in_features
    dtype = C128 if name.startswith("complex") else F64
    return model, torch.randn(CASES[name].rows, features, dtype=dtype)


def record_calls(monkeypatch):
    called = set()

    def recorded(name, function):
        return lambda *args, **keywords: (called.add(name), function(*args, **keywords))[1]

    for name in SHORTCUTS:
        monkeypatch.setattr(batching, name, recorded(name, getattr(batching, name)))
    return called


def break_simulator(monkeypatch, *, state=lambda s: s, keeps=lambda op: True):
    """Make lightning.qubit drop the operations that `keeps` refuses, and alter its final states."""
    kind = type(qml.device("lightning.qubit"))
    execute = kind.execute

    def faulty(device, tapes, config):
        tapes = [tape.copy(operations=list(filter(keeps, tape.operations))) for tape in tapes]
        return [state(result) for result in execute(device, tapes, config)]

    monkeypatch.setattr(kind, "execute", faulty)


def output_and_gradients(model, x):
    x = x.clone().requires_grad_()
    y = model(x)
    cotangent = torch.linspace(-1, 2, y.numel(), dtype=F64).reshape(y.shape).to(y.dtype)
    return [y, *torch.autograd.grad(y, [x, *model.parameters()], cotangent)]


@pytest.mark.parametrize("name", CASES)
def test_a_shortcut_agrees_with_a_circuit_of_gates_for_each_row(name, monkeypatch):
    (model, x), options = model_and_input(name), dict(CASES[name].options)
    called = record_calls(monkeypatch)
    plain = qa.set_backend(model, "lightning.qubit", **PLAIN_PATH, **options)
    expected = output_and_gradients(plain, x)
    assert not called
    qa.set_backend(model, "lightning.qubit", transforms=(), **options)(x)
    assert called == CASES[name].calls
    for backend in ("lightning.qubit", "default.qubit"):
        assert_close(output_and_gradients(qa.set_backend(model, backend, **options), x), expected)


@pytest.mark.parametrize("shots", [None, 10**12])
@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_all_of_a_shortcuts_output_comes_from_the_simulator(name, shots, monkeypatch):
    """Halved amplitudes halve y. If A or b came from the parameters, that part would not halve."""
    model, x = model_and_input(name)
    is_staged = name == "product between steps"
    expected = x
    for part in model if is_staged else [model]:
        expected = 0.5 * qa.set_backend(part, "emulator")(expected)
    qa.set_backend(model, "lightning.qubit", shots, **dict(CASES[name].options))
    break_simulator(monkeypatch, state=lambda state: 0.5 * state)
    # An entry errs by about λ/√shots, and these λ are below 20.
    assert_close(model(x), expected, 1e-9 if shots is None else 5 * 20 / shots**0.5)


@pytest.mark.parametrize("shots", [None, 10**6])
@torch.no_grad()
def test_the_circuit_forms_the_product(shots, monkeypatch):
    """Without its CNOTs, the gate's register reads 0 only for the first entry of the gate."""
    layer, x = gated(2, 2, shots=shots), doubles(5, 2)
    value, gate = (torch.addmm(s.bias, x, s.weight.T) for s in (layer.value, layer.gate))
    break_simulator(monkeypatch, keeps=lambda op: op.name != "CNOT")
    estimate = layer.estimate(x)
    tolerance = 5 * estimate.stderr + 1e-12
    assert ((estimate.value - value * gate[:, :1]).abs() <= tolerance).all()
    assert ((estimate.value - value * gate).abs() > tolerance).any()


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("way", ["_FREE_QUBITS", "_CHOLESKY_ROWS"])
def test_a_dense_step_is_the_same_on_either_side_of_a_threshold(way, size, monkeypatch):
    """Large matrices take the rows in place of the response, and the SVD in place of Cholesky."""
    layer, x = affine(size, 3 if size == 3 else size), doubles(1, size)
    expected = output_and_gradients(qa.set_backend(layer, "emulator"), x)
    monkeypatch.setattr(batching if way == "_FREE_QUBITS" else matrices, way, 0)
    assert_close(output_and_gradients(qa.set_backend(layer, "lightning.qubit"), x), expected)


def test_two_gated_layers_agree_with_their_whole_circuit():
    model, x = gated_network(), doubles(64, 2)
    with torch.no_grad():
        shared = model(x)
        assert_close(shared[:1], qa.set_backend(model, "lightning.qubit", **PLAIN_PATH)(x[:1]))
        assert_close(shared, qa.set_backend(model, "emulator")(x))


@pytest.mark.parametrize("shots", [None, 10_000])
@pytest.mark.filterwarnings("ignore:.*noise")
def test_the_rows_of_a_gated_network_share_their_runs_and_cost_what_was_quoted(shots):
    device, model, runs = qml.device("lightning.qubit"), gated_network(), []
    for rows in (4, 64):
        budget, x = qa.Budget(), doubles(rows, 2).requires_grad_()
        qa.set_backend(model, device, shots, budget=budget)
        cost = qa.resources(model, x, backward=True)
        with qml.Tracker(device) as tracker:
            model(x).sum().backward()
        spent = (budget.circuits_spent, budget.shots_spent, budget.jobs_spent)
        assert spent == (cost.circuits, cost.shots, cost.jobs)
        assert shots or cost.circuits == tracker.totals["executions"]
        runs.append(tracker.totals["executions"])
    assert runs[0] == runs[1] < 20


@pytest.mark.parametrize("limit", ["memory", "wires"])
@pytest.mark.parametrize("qubits", [8, 10])
def test_a_gated_batch_is_cut_to_fit(limit, qubits, monkeypatch):
    model, x = qa.AffineSequence(gated(2, 2), affine(2, 1)), doubles(37, 2)
    expected = qa.set_backend(model, "emulator")(x)
    if limit == "memory":
        monkeypatch.setattr(qa.limits, "memory", BYTES_PER_AMPLITUDE * 2**qubits)
    device, budget = (
        qml.device("lightning.qubit", qubits if limit == "wires" else None),
        qa.Budget(),
    )
    cost = qa.resources(qa.set_backend(model, device, budget=budget), x)
    with qml.Tracker(device) as tracker:
        assert_close(model(x), expected)
    assert max(run.num_allocs for run in tracker.history["resources"]) == qubits
    assert cost.circuits == budget.circuits_spent == tracker.totals["executions"] < len(x)


def test_a_product_of_unitaries_needs_no_more_wires_than_its_own_circuit():
    layer, x = gated(2, 2, False, backend=qml.device("lightning.qubit", wires=2)), doubles(3, 2)
    for side in (layer.value, layer.gate):
        torch.nn.init.orthogonal_(side.weight)
    with torch.no_grad():
        assert_close(layer(x), (x @ layer.value.weight.T) * (x @ layer.gate.weight.T))


@torch.no_grad()
def test_rows_of_any_size_keep_their_digits_in_a_product():
    layer = gated(2, 2, False)
    sizes = torch.tensor([1e-100, 1, 1e100, 0], dtype=F64)[:, None]
    x = doubles(4, 2)
    expected = (x @ layer.value.weight.T) * (x @ layer.gate.weight.T) * (sizes > 0)
    assert_close(layer(x * sizes) / (sizes + (sizes == 0)) ** 2, expected)
    with pytest.raises(OverflowError, match="overflow"):
        layer(x * 1e200)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("size", [0, 1e-200, 1, 1e200])
@pytest.mark.parametrize("qubits", [3, 6])
def test_the_cholesky_dilation_is_a_unitary_with_a_in_its_corner(rng, qubits, size, complex_):
    rows, columns = 3, 2**qubits - 1
    matrix = normal(rng, rows, columns, complex_=complex_)
    alpha, unitary = matrices.cholesky_dilation(torch.tensor(size * matrix))
    assert_close(unitary @ unitary.conj().T, np.eye(2 * 2**qubits), 1e-14)
    assert_close(unitary[:rows, :columns] * (alpha / (size or 1)), matrix * bool(size), 1e-14)
