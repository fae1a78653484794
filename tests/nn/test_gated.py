"""Gated layers against plain torch."""

import os

import numpy as np
import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, assert_same_function, cnots, doubles, read
from scipy import stats

import qaffine_ml as qa

F64, C128 = torch.float64, torch.complex128
CASES = int(os.environ.get("QAFFINE_CASES", "400")) // 10
GATES = {"transforms": [qml.transforms.remove_barrier]}  # Exact frequencies, from gates.


def gated(inputs=2, outputs=2, bias=True, dtype=F64, **options):
    return qa.GatedLayer(inputs, outputs, bias, dtype=dtype, **options)


def affine(inputs=2, outputs=2, bias=True, dtype=F64, **options):
    return qa.AffineLayer(inputs, outputs, bias, dtype=dtype, **options)


def plain(layer, x):
    """In torch, from the matrices."""
    if isinstance(layer, qa.AffineSequence):
        for inner in layer:
            x = plain(inner, x)
        return x
    if isinstance(layer, qa.GatedLayer):
        return plain(layer.value, x) * plain(layer.gate, x)
    matrix = layer.block_encoding().matrix()
    dtype = torch.promote_types(x.dtype, matrix.dtype)
    return x.to(dtype) @ matrix.to(dtype).T + (0 if layer.bias is None else layer.bias)


def assert_plain(model, x, readout="amplitudes", tolerance=1e-9):
    x = x.clone().requires_grad_()
    expected = read(plain(model, x), readout)
    assert_same_function(model(x), expected, [x, *model.parameters()], tolerance=tolerance)


def network(depth, **options):
    return qa.AffineSequence(*(gated() for _ in range(depth)), affine(), **options)


@pytest.mark.parametrize("backend", ["lightning.qubit", "default.qubit", "emulator"])
@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
def test_values_and_gradients_are_torchs(backend, readout):
    # More rows than features, where an affine layer would combine basis vectors.
    assert_plain(gated(3, 2, readout=readout, backend=backend), doubles(2, 3, 3), readout)


@pytest.mark.parametrize("method", ["transpose", "closed-form", "backprop"])
def test_every_method_gives_the_gradient(method):
    assert_plain(network(2, backend="default.qubit", diff_method=method), doubles(1, 2))


@pytest.mark.parametrize("method", ["best", "parameter-shift"])
@pytest.mark.parametrize("encoding", ["ansatz", "unitary"])
def test_gate_angles_train(encoding, method):
    assert_plain(gated(encoding=encoding, depth=1, diff_method=method), doubles(2, 2))


@pytest.mark.parametrize("dtype", [F64, C128])
def test_gradcheck(dtype):
    model = qa.AffineSequence(affine(dtype=dtype), gated(dtype=dtype), affine(2, 1, dtype=dtype))
    names = [name for name, _ in model.named_parameters()]

    def function(x, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), (x,))

    inputs = (torch.randn(1, 2, dtype=dtype, requires_grad=True), *model.parameters())
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


def random_stack(rng):
    """Up to two gated layers among affine ones, and a row for them."""
    dtype = C128 if rng.random() < 0.3 else F64
    count = int(rng.integers(1, 6))
    places = set(rng.integers(count, size=2 if count < 4 else 1).tolist())
    widths = rng.integers(1, 3 if len(places) > 1 else 6, size=count + 1).tolist()
    layers = []
    for i in range(count):
        square = widths[i] == widths[i + 1]
        encoding = str(rng.choice(["dense", "diagonal", "circulant"])) if square else "dense"
        make = gated if i in places else affine
        layers.append(make(*widths[i : i + 2], bool(rng.random() < 0.7), dtype, encoding=encoding))
    weighting = "hadamard" if count < 3 and rng.random() < 0.4 else "optimal"
    x = torch.randn(1, widths[0], dtype=dtype) * (rng.random() > 0.15)
    return qa.AffineSequence(*layers, weighting=weighting), x


@pytest.mark.parametrize("seed", range(CASES))
def test_random_stacks(seed):
    torch.manual_seed(seed)
    model, x = random_stack(np.random.default_rng(seed))
    if qa.resources(model, x).qubits > 17:
        model = qa.AffineSequence(*model[:2])
    assert_plain(model, x)
    expected = plain(model, x)
    with torch.no_grad():
        assert_close(qa.set_backend(model, "lightning.qubit", **GATES)(x), expected)


def test_long_stretches_and_tied_layers():
    """Beyond three biases, the select register is binary and the ancillas are shared."""
    step, product, x = affine(), gated(), doubles(1, 2)
    for layers in (
        [*[step] * 4, product],
        [product, *[step] * 5],
        [product, product, product.gate],
    ):
        model = qa.AffineSequence(*layers)
        assert_plain(model, x)
        with torch.no_grad():
            assert_close(qa.set_backend(model, "lightning.qubit", **GATES)(x), plain(model, x))


@pytest.mark.parametrize("options", [{}, GATES])
def test_an_embedding_runs_on_both_registers(options):
    layer = qa.set_backend(gated(embedding=qml.AngleEmbedding), "lightning.qubit", **options)
    x = doubles(2, 1).requires_grad_()
    state = torch.cat([torch.cos(x / 2), -1j * torch.sin(x / 2)], dim=1)
    assert_same_function(layer(x), plain(layer, state), [x, *layer.parameters()])


def test_a_row_is_one_circuit_and_a_faulty_device_shows():
    model, x = network(1), doubles(3, 2)
    cost = qa.resources(qa.set_backend(model, device := Hardware(), 50_000), x)
    with torch.no_grad():
        good = model.estimate(x)
    assert [len(batch) for batch in device.batches] == [3] == [cost.circuits]
    assert max(cnots(tape.operations) for tape in device.tapes) == cost.cnots
    assert {tape.num_wires for tape in device.tapes} == {cost.qubits}
    assert ((good.value - plain(model, x)).abs() < 5 * good.stderr).all()

    def faulty(tape):
        return tape.copy(operations=[*tape.operations, qml.RY(1.0, cost.qubits - 1)])

    bad = qa.set_backend(model, Hardware(noise=faulty), 50_000).estimate(x)
    assert ((bad.value - plain(model, x)).abs() > 5 * good.stderr).any()


def test_gradients_from_shots_are_unbiased():
    model, x, repeats = (
        network(2, backend="emulator", shots=50, diff_method="transpose"),
        doubles(1, 2),
        300,
    )
    inputs = [x.requires_grad_(), *model.parameters()]
    expected = torch.autograd.grad(plain(model, x).sum(), inputs)
    y = model(x.expand(20, 2)).sum() / 20
    runs = [torch.autograd.grad(y, inputs, retain_graph=True) for _ in range(repeats)]
    for samples, exact in zip(zip(*runs, strict=True), expected, strict=True):
        samples = torch.stack(samples)
        assert (
            (samples.mean(0) - exact).abs() <= 4.5 * samples.std(0) / repeats**0.5 + 1e-12
        ).all()


def test_a_training_step_from_gates_costs_what_was_quoted():
    budget, model, x = qa.Budget(), network(1), doubles(1, 2).requires_grad_()
    cost = qa.resources(qa.set_backend(model, Hardware(), 200_000, budget=budget), x, backward=True)
    # An entry of a factor errs by at most λ/√shots, and these λ and their products are below 10.
    assert_plain(model, x, tolerance=5 * 10 / 200_000**0.5)
    assert (budget.circuits_spent, budget.jobs_spent) == (cost.circuits, cost.jobs)


def test_frozen_layers_are_not_paid_for():
    model, x = network(2, backend=Hardware(), shots=100), doubles(1, 2)
    whole = qa.resources(model, x, backward=True).circuits
    for layer in model[:2]:
        layer.requires_grad_(False)
    assert qa.resources(model, x, backward=True).circuits == 3 < whole
    qa.set_backend(model, "lightning.qubit")
    assert_same_function(model(x), plain(model, x), list(model[2].parameters()))


def test_the_emulator_has_the_noise_of_the_circuit():
    layer, x = gated(), doubles(2).expand(150, 2)
    with torch.no_grad():
        circuit, emulator = (qa.set_backend(layer, b, 50)(x) for b in (Hardware(), "emulator"))
    for one, other in zip(circuit.T, emulator.T, strict=True):
        one, other = one.numpy().round(9), other.numpy().round(9)
        assert stats.ks_2samp(one, other, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("amplification", ["final", "fixed-point"])
def test_amplification_keeps_the_value_and_raises_the_success(amplification):
    layers, x = (gated(), affine()), doubles(1, 2)
    model = qa.AffineSequence(*layers, amplification=amplification)
    assert_plain(model, x)
    before = qa.AffineSequence(*layers).estimate(x).success_probability
    assert before < 0.5
    assert model.estimate(x).success_probability > 0.9
    estimate = qa.set_backend(model, Hardware(), 20_000).estimate(x)
    assert ((estimate.value - plain(model, x)).abs() < 5 * estimate.stderr).all()


def test_the_penalty_and_the_drawing():
    layer, x = gated(), doubles(5, 2)
    scale = 1
    for side in (layer.value, layer.gate):
        scale = scale * (
            torch.linalg.matrix_norm(side.weight, 2) * x.norm(dim=1) + side.bias.norm()
        )
    expected = -2 * (plain(layer, x).norm(dim=1) / scale).log().mean()
    assert_same_function(qa.success_penalty(layer, x), expected, list(layer.parameters()))
    drawing = qa.draw(layer, x)
    assert drawing.count("⊙") == 2
    assert drawing.count("merge") == 2


@pytest.mark.parametrize("depth", [1, 2, 3, 40])
def test_a_network_that_is_too_big_is_refused_with_its_count(depth):
    qubits = 5 * 2**depth - 2
    x = doubles(1, 2)
    if depth < 4:
        assert qa.resources(network(depth), x).qubits == qubits
    device = Hardware(qubits - 1) if depth < 4 else Hardware(100)
    with pytest.raises(ValueError, match=f"needs {qubits} wires"):
        network(depth, backend=device, shots=100)(x)
    assert not device.batches
    if depth > 2:
        with pytest.raises(ValueError, match=f"{qubits} qubits"):
            network(depth)(x)
    if depth > 3:
        with pytest.raises(ValueError, match=f"{qubits:,} qubits"):
            network(depth, backend=Hardware(), shots=100)(x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gated(8, 8, tile=4), "tile=.*GatedLayer"),
        (lambda: network(1, amplification="interleaved"), "interleaved.*GatedLayer"),
        (lambda: network(1, balance=True), "balance.*GatedLayer"),
        (lambda: qa.AffineSequence(gated(2, 3), gated(2, 2)), "out_features=3"),
    ],
)
def test_what_cannot_apply_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_torch_treats_it_as_any_module():
    layer, x = qa.GatedLayer(2, 3), torch.randn(4, 2)
    assert layer(x).dtype == torch.float32
    assert layer(x[:0]).shape == (0, 3)
    assert_close(torch.vmap(layer)(x), layer(x), 1e-6)
    before = layer(x)
    layer.gate.bias.data += 1
    assert_close(layer(x), before + layer.value(x), 1e-5)


@pytest.mark.parametrize("alone", [True, False])
def test_a_factor_may_be_replaced_by_one_with_equal_parameters(alone):
    def band(offset):
        return {"bias": False, "encoding": qa.BandedEncoding([1.0, -1.0], [0, offset], 4)}

    layer, x = gated(4, 4, **band(1)), doubles(4)
    model = layer if alone else qa.AffineSequence(layer)
    model(x)
    layer.gate = affine(4, 4, **band(-1))
    assert_close(model(x), plain(layer, x))
