import itertools
import math

import numpy as np
import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import assert_close, cnots, contraction, decomposed, doubles, read, success, unit
from torch import nn

import qaffine_ml as qa

F64 = torch.float64


def dense(*widths, **options):
    return [qa.AffineLayer(a, b, dtype=F64, **options) for a, b in itertools.pairwise(widths)]


MODELS = {
    "layer": lambda: dense(4, 4)[0],
    "stack": lambda: nn.Sequential(*dense(4, 7), nn.Tanh(), *dense(7, 2, readout="probs")),
    "observables": lambda: dense(4, 4, readout="expval", observables=[qml.X(0), qml.Z(0)])[0],
    "ansatz": lambda: dense(4, 3, encoding="ansatz", depth=2)[0],
    "embedding": lambda: dense(16, 2, embedding=qml.AngleEmbedding)[0],
    "sequence": lambda: qa.AffineSequence(*dense(4, 2, 2, 2, 2, 2)),
    "hadamard": lambda: qa.AffineSequence(*dense(4, 2, 2), weighting="hadamard"),
}


@pytest.mark.parametrize("mitigation", [None, "calibrate"])
@pytest.mark.parametrize("name", MODELS)
def test_it_counts_what_is_really_sent(name, mitigation):
    device, x = Hardware(), doubles(2, 4)
    model = qa.set_backend(MODELS[name](), device, 20_000, mitigation=mitigation)
    cost = qa.resources(model, x)
    assert cost.cnots
    assert not device.batches
    with torch.no_grad():
        model(x)
    assert cost.circuits == len(device.tapes)
    assert cost.shots == sum(tape.shots.total_shots for tape in device.tapes)
    assert cost.qubits == max(tape.num_wires for tape in device.tapes)
    assert cost.cnots == max(cnots(tape.operations) for tape in device.tapes)
    assert cost.depth == max(tape.specs["resources"].depth for tape in device.tapes)


@pytest.mark.parametrize("kind", ["final", "interleaved", "fixed-point"])
def test_amplified_sequences_as_sent(kind):
    device, x = Hardware(), doubles(1, 2)
    model = qa.AffineSequence(*dense(2, 2, 2), amplification=kind, backend=device, shots=200_000)
    cost = qa.resources(model, x)
    model.estimate(x)
    assert cost.circuits == len(device.tapes)
    assert cost.shots == sum(tape.shots.total_shots for tape in device.tapes) <= 200_000
    assert cost.cnots == cnots(device.tapes[-1].operations)
    assert cost.step_calls > 2


@pytest.mark.parametrize("rows", [1, 3, 50])
@pytest.mark.parametrize("name", MODELS)
def test_circuits_on_an_exact_simulator(name, rows):
    device, x = qml.device("lightning.qubit"), doubles(rows, 4)
    model = qa.set_backend(MODELS[name](), device)
    with qml.Tracker(device) as tracker, torch.no_grad():
        cost = qa.resources(model, x)
        assert not tracker.totals
        model(x)
    assert (cost.circuits, cost.shots) == (tracker.totals["executions"], 0)


def test_transforms_multiply_the_circuits():
    def twice(tape):
        return [tape, tape], lambda results: results[0]

    layer = qa.set_backend(qa.AffineLayer(2, 2), Hardware(), 100, transforms=[twice])
    assert qa.resources(layer, torch.randn(3, 2)).circuits == 6


@pytest.mark.parametrize("amplification", [None, "final", "interleaved", "fixed-point"])
def test_a_template(rng, amplification):
    steps = [(contraction(rng, 2), unit(rng, 2)) for _ in range(2)]
    op = qa.Affine(unit(rng, 2), steps, amplification=amplification)
    cost = qa.resources(op)
    assert (cost.qubits, cost.cnots) == (len(op.wires), cnots(decomposed(op)))
    assert cost.success_probability == pytest.approx(success(op))
    assert (cost.step_calls == 2) == (amplification is None)


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_shots_for_reaches_the_error(readout, dtype):
    rows, linear = 200, nn.Linear(4, 4, dtype=dtype)
    layer, x = qa.AffineLayer.from_linear(linear, readout=readout), torch.randn(4, dtype=dtype)
    qa.set_backend(layer, "lightning.qubit", shots=qa.resources(layer, x).shots_for(0.03))
    errors = layer.estimate(x.expand(rows, 4)).value - read(linear(x), readout)
    rms = (errors.abs().square().mean() / (1 + errors.is_complex())).sqrt().item()
    assert rms == pytest.approx(0.03, rel=4 / math.sqrt(2 * rows))


def test_the_table_and_the_model_is_left_alone():
    model = nn.Sequential(
        qa.AffineLayer(4, 4, shots=1000), nn.BatchNorm1d(4), nn.Dropout(), qa.AffineLayer(4, 2)
    )
    x = torch.randn(8, 4)
    state = torch.get_rng_state()
    header, first, _, total = str(qa.resources(model, x)).splitlines()
    assert header.split()[:4] == ["layer", "qubits", "CNOTs", "depth"]
    assert first.split()[:3] == ["0", "4", "16"]
    assert total.split()[0] == "model"
    assert model[1].num_batches_tracked == 0
    assert torch.equal(state, torch.get_rng_state())


def test_a_layer_too_large_to_synthesise_still_prints():
    cost = qa.resources(qa.AffineLayer(784, 784), torch.randn(784))
    assert cost.qubits == 12
    assert "over limit" in str(cost)


def test_bad_arguments():
    with pytest.raises(ValueError, match="No row of x reached"):
        qa.resources(nn.ReLU(), torch.ones(2))
    with pytest.raises(ValueError, match="error must be a positive number; got 0"):
        qa.resources(qa.AffineLayer(2, 2), torch.ones(2)).shots_for(0)
    with pytest.raises(TypeError, match=r"x must be a torch\.Tensor; got NoneType"):
        qa.resources(qa.AffineLayer(2, 2))


def test_the_penalty_is_minus_log_success_and_has_its_gradient():
    classical, x = (
        nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2)).double(),
        doubles(5, 4),
    )
    device = Hardware()
    model = qa.convert(classical, backend=device, shots=100)
    expected = 0
    for linear, h in [(classical[0], x), (classical[2], classical[:2](x))]:
        scale = torch.linalg.matrix_norm(linear.weight, 2) * h.norm(dim=1) + linear.bias.norm()
        expected = expected - 2 * (linear(h).norm(dim=1) / scale).log().mean()
    penalty = qa.success_penalty(model, x)
    assert_close(penalty, expected)
    assert_close(
        torch.autograd.grad(penalty, list(model.parameters())),
        torch.autograd.grad(expected, list(classical.parameters())),
    )
    assert not device.batches


@pytest.mark.parametrize("weight", [np.eye(2), np.zeros((2, 2))])
def test_the_penalty_is_finite_at_singular_points(weight):
    layer = qa.AffineLayer(2, 2)
    layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.zeros(2)})
    penalty = qa.success_penalty(layer, torch.tensor([[0.0, 0], [1, 0]]))
    assert all(
        t.isfinite().all()
        for t in (penalty, *torch.autograd.grad(penalty, list(layer.parameters())))
    )


def test_the_groups_of_a_convolution_read_the_same_exact_input():
    meter, x = qa.Budget(), torch.tensor([[1.0, 1, 1], [0, 0, 0]])
    layer = qa.AffineConv1d(2, 2, 3, groups=2, bias=False)
    qa.set_backend(layer, "lightning.qubit", 10_000, tile=2, budget=meter)
    layer.estimate(x)
    assert qa.resources(layer, x).circuits == meter.circuits_spent == 2
