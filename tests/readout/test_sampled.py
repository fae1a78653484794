"""Read-outs from shots. Tolerances are multiples of a standard error that theory gives."""

import math

import numpy as np
import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, cnots, doubles, read
from scipy import stats
from torch import nn

import qaffine_ml as qa

F64, C128 = torch.float64, torch.complex128
OBSERVABLES = [qml.X(0) @ qml.Z(1), qml.Z(0) + 0.5 * qml.X(1), qml.Y(1)]
READOUTS = [
    {},
    {"readout": "probs"},
    {"readout": "expval"},
    {"readout": "expval", "observables": OBSERVABLES},
]


def parts(tensor):
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def bound(linear, x):
    bias = 0 if linear.bias is None else linear.bias.norm()
    return (torch.linalg.matrix_norm(linear.weight, 2) * x.norm(dim=-1) + bias).detach()


@pytest.mark.parametrize(("size", "most"), [(2, 5), (4, 16), (8, 57), (16, 212)])
@pytest.mark.parametrize("bias", [True, False])
def test_a_real_step_takes_n_plus_2_qubits_and_few_cnots(size, most, bias):
    device = Hardware(size.bit_length() + 1)
    layer = qa.AffineLayer(size, size, bias, backend=device, shots=100)
    layer(torch.randn(2, size, requires_grad=True)).sum().backward()
    assert [len(batch) for batch in device.batches] == [2, 2]
    assert max(cnots(tape.operations) for tape in device.tapes) <= most


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize(
    "weight", ["random", "orthogonal", "near the identity", "repeated", "zero"]
)
@pytest.mark.parametrize("shape", [(4, 4), (8, 8), (3, 5), (5, 2), (1, 1)])
def test_the_gates_are_exact(dtype, weight, shape):
    """Any transform makes a simulator take gates; without shots it gives exact frequencies."""
    linear = nn.Linear(*shape, dtype=dtype)
    noise, eye = linear.weight.detach(), torch.eye(*shape[::-1], dtype=dtype)
    left, _, right = torch.linalg.svd(noise, full_matrices=False)
    values = torch.tensor([1, 1, 0.5, 0.5, 0.5, 0, 0, 0])[: len(right)]
    choices = {"random": noise, "orthogonal": left @ right, "near the identity": eye + 1e-6 * noise}
    linear.weight.data = {**choices, "repeated": left * values @ right, "zero": 0 * eye}[weight]
    layer = qa.AffineLayer.from_linear(linear)
    qa.set_backend(layer, "lightning.qubit", transforms=[qml.transforms.remove_barrier])
    x = torch.randn(2, shape[0], dtype=dtype)
    assert_close(layer(x), linear(x), 1e-11)


def test_a_is_synthesised_once_for_each_value(monkeypatch):
    from qaffine_ml.synthesis import operations

    calls, original = [], operations.unitary_gates
    monkeypatch.setattr(operations, "unitary_gates", lambda *a: calls.append(a) or original(*a))
    layer = qa.AffineLayer(4, 4, backend=Hardware(), shots=100)
    for _ in range(2):
        layer(torch.randn(6, 4))
    assert len(calls) == 2  # U and V†.
    layer.weight.data += 1
    layer(torch.randn(6, 4))
    assert len(calls) == 4


def test_simulators_keep_whole_blocks_with_shots():
    device = qml.device("lightning.qubit", seed=0)
    with qml.Tracker(device) as tracker:
        qa.AffineLayer(16, 16, backend=device, shots=100)(torch.randn(16))
    (sent,) = tracker.history["resources"]
    assert sent.gate_types["QubitUnitary"] == 1
    assert sent.num_gates < 10


@pytest.mark.parametrize("hardware", [False, True])
@pytest.mark.parametrize("case", ["random", "no bias", "near the identity", "complex"])
def test_amplitudes_are_unbiased_and_within_their_bound(case, hardware):
    rows, shots = 150, 400
    linear = nn.Linear(8, 8, case != "no bias", dtype=C128 if case == "complex" else F64)
    if case == "near the identity":  # ‖y‖ ≈ λ is the worst case.
        linear.weight.data = torch.eye(8) + 1e-3 * linear.weight.data
        linear.bias.data *= 1e-3
    x = torch.randn(8, dtype=linear.weight.dtype)
    device = Hardware() if hardware else qml.device("lightning.qubit", seed=0)
    with qml.Tracker(device) as tracker, torch.no_grad():
        y = qa.AffineLayer.from_linear(linear, backend=device, shots=shots)(x.expand(rows, 8))
        errors = parts(y - linear(x)) * math.sqrt(shots) / bound(linear, x)
    assert tracker.totals["shots"] == rows * shots
    assert errors.square().mean().sqrt() < 1.2
    assert (errors.mean(0).abs() < 4.5 * errors.std(0) / math.sqrt(rows)).all()


@pytest.mark.parametrize("options", READOUTS)
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
def test_error_bars_cover_at_their_stated_rate(options, dtype, backend):
    rows = 200
    linear = nn.Linear(4, 3, dtype=dtype)
    layer = qa.AffineLayer.from_linear(linear, backend=backend, shots=9000, **options)
    x = torch.randn(rows, 4, dtype=dtype)
    estimate = layer.estimate(x)
    scores = parts(estimate.value - read(linear(x), **options)).abs() / parts(estimate.stderr)
    for width in (1, 2):
        rate = 2 * stats.norm.cdf(width) - 1
        # The entries of a row are correlated, so only the rows count as independent.
        assert abs((scores < width).double().mean() - rate) < 3 * math.sqrt(
            rate * (1 - rate) / rows
        )
    success = (linear(x).norm(dim=1) / bound(linear, x)) ** 2
    assert_close(estimate.success_probability, success, 5 / math.sqrt(9000 / 3))


def test_an_exact_estimate_has_no_error_and_keeps_the_batch_shape():
    linear, x = nn.Linear(4, 3, dtype=F64), doubles(2, 5, 4)
    estimate = qa.AffineLayer.from_linear(linear).estimate(x)
    assert_close(estimate.value, linear(x))
    assert_close(estimate.stderr, torch.zeros(2, 5, 3), 0)
    assert_close(estimate.success_probability, (linear(x).norm(dim=-1) / bound(linear, x)) ** 2)
    assert qa.AffineLayer(4, 3, shots=9).estimate(torch.ones(0, 4)).success_probability.shape == (
        0,
    )


def test_float32_rows_of_any_size_keep_their_relative_error():
    linear = nn.Linear(4, 4, bias=False)
    x = torch.randn(4, 4) * torch.tensor([[1e-12], [0], [1], [1e12]])
    y = qa.AffineLayer.from_linear(linear, shots=10_000)(x)
    assert y.dtype == torch.float32
    assert ((y - linear(x)).abs() <= 5 * bound(linear, x)[:, None] / 100).all()


@pytest.mark.parametrize(
    "backend",
    [
        "lightning.qubit",
        "default.qubit",
        "default.mixed",
        "emulator",
        "lightning object",
        "default object",
    ],
)
def test_a_seed_repeats_a_run_while_calls_differ(backend):
    layer, x = qa.AffineLayer(2, 2), torch.ones(2, 2)

    def run(seed):
        device = qml.device(backend.replace(" object", ".qubit")) if " " in backend else backend
        qa.set_backend(layer, device, shots=2000, seed=seed)
        return torch.stack([layer(x), layer(x)])

    first = run(1)
    assert torch.equal(first, run(1))
    assert not torch.equal(first, run(2))
    assert not torch.equal(first[0], first[1])
    assert not torch.equal(first[0, 0], first[0, 1])


def test_without_a_seed_shots_follow_torch():
    layer, x = qa.AffineLayer(2, 2, shots=2000), torch.ones(2)
    outputs = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        outputs.append(layer(x))
    assert torch.equal(outputs[0], outputs[1])
    assert not torch.equal(outputs[0], outputs[2])


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
def test_few_survivors_give_a_message(backend):
    layers = [qa.AffineLayer(2, 2, bias=False) for _ in range(5)]
    for layer in layers:
        layer.weight.data = 0.1 * torch.eye(2)
    options = {"weighting": "hadamard", "backend": backend, "shots": 10}
    with (
        torch.no_grad(),
        pytest.raises(RuntimeError, match=r"0 of 10 shots.*success probability.*shots=1,000"),
    ):
        qa.AffineSequence(*layers, readout="probs", **options)(torch.ones(2))
    with pytest.warns(RuntimeWarning, match="success probability"):
        assert qa.AffineSequence(*layers, **options)(torch.ones(2)).isfinite().all()


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
@pytest.mark.parametrize("x", [[1.0, 0], [0.0, 0]])
def test_probabilities_of_a_zero_output_raise(backend, x):
    layer = qa.AffineLayer(2, 2, readout="probs", backend=backend, shots=1000)
    layer.load_state_dict({"weight": torch.eye(2), "bias": -torch.tensor(x)})
    with pytest.raises((RuntimeError, ValueError), match="success probability"):
        layer(torch.tensor(x))


def test_too_few_shots_to_split():
    with pytest.raises(ValueError, match="split 2 ways; got 1"):
        qa.AffineLayer(2, 2, shots=1, dtype=C128)(torch.ones(2, dtype=C128))


@pytest.mark.filterwarnings("ignore:.*survived post-selection")
@pytest.mark.parametrize("options", READOUTS)
def test_the_emulator_has_the_noise_of_the_circuit(options):
    """Few shots, so that the distribution is far from any Gaussian stand-in."""
    linear, x = nn.Linear(4, 3, dtype=F64), doubles(4).expand(400, 4)
    linear.bias.data *= 8
    shots = 240 if "observables" in options else 80
    with torch.no_grad():
        circuit, emulator = (
            qa.AffineLayer.from_linear(linear, backend=backend, shots=shots, **options)(x).numpy()
            for backend in ("lightning.qubit", "emulator")
        )
    mix = np.arange(1, circuit.shape[1] + 1)  # A combination sees the correlations too.
    for one, other in zip([*circuit.T, circuit @ mix], [*emulator.T, emulator @ mix], strict=True):
        assert stats.ks_2samp(one.round(10), other.round(10), method="asymp").pvalue > 1e-3
