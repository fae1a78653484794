"""A simulator serves a batch from a few runs. Its shots must be those of single circuits."""

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware
from helpers import doubles
from scipy import stats

import qaffine_ml as qa

F64, C128 = torch.float64, torch.complex128
OBSERVABLES = [qml.X(0) @ qml.Z(1), qml.Y(1)]


def layer(inputs=4, outputs=3, dtype=F64, **options):
    return qa.AffineLayer(inputs, outputs, dtype=dtype, **options)


MODELS = {
    "dense": layer,
    "complex": lambda: layer(2, 2, C128),
    "probs": lambda: layer(readout="probs"),
    "expval": lambda: layer(readout="expval", observables=OBSERVABLES),
    "tiles": lambda: layer(4, 2, tile=2),
    "sequence": lambda: qa.AffineSequence(layer(2, 2), layer(2, 2)),
    "gated": lambda: qa.AffineSequence(qa.GatedLayer(2, 2, dtype=F64), layer(2, 2)),
    "embedding": lambda: layer(2, 2, embedding=qml.AngleEmbedding),
}


def input_of(name, model, rows):
    x = torch.randn(1 if name == "embedding" else model.in_features, dtype=F64)
    return (x.to(C128) if name == "complex" else x).expand(rows, -1)


def assert_same_distribution(one, other):
    one, other = (torch.view_as_real(y).flatten(1) if y.is_complex() else y for y in (one, other))
    mix = torch.arange(1.0, one.shape[1] + 1, dtype=F64)  # It sees the correlations too.
    for a, b in zip([*one.T, one @ mix], [*other.T, other @ mix], strict=True):
        a, b = a.numpy().round(9), b.numpy().round(9)
        assert stats.ks_2samp(a, b, method="asymp").pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:.*survived post-selection")
@pytest.mark.parametrize("name", MODELS)
def test_shots_are_those_of_circuits_sampled_gate_by_gate(name):
    model = MODELS[name]()
    shots = 300 if name in ("probs", "expval") else 60
    with torch.no_grad():
        x = input_of(name, model, 4000)
        gates = qa.set_backend(model, Hardware(), shots)(x[:120])
        batched = qa.set_backend(model, "lightning.qubit", shots)(x)
    assert_same_distribution(batched, gates)


@pytest.mark.parametrize("name", MODELS)
def test_the_runs_do_not_grow_with_the_rows_but_the_bill_does(name):
    device, model, runs, bills = qml.device("lightning.qubit"), MODELS[name](), [], []
    for rows in (20, 200):
        budget = qa.Budget()
        qa.set_backend(model, device, 6000, budget=budget)
        x = input_of(name, model, rows).clone().requires_grad_(name != "embedding")
        cost = qa.resources(model, x, backward=True)
        with qml.Tracker(device) as tracker:
            model(x).abs().sum().backward()
        assert tracker.totals["shots"] == budget.shots_spent == cost.shots
        assert budget.circuits_spent == cost.circuits
        runs.append(tracker.totals["executions"])
        bills.append(budget.circuits_spent)
    assert runs[0] == runs[1] <= 7  # A gated network takes most, since it runs part by part.
    assert bills[1] == 10 * bills[0]


def test_shifted_circuits_have_the_noise_of_gates():
    model, x, repeats = layer(2, 2, encoding="unitary", depth=1), doubles(1, 2), 150
    samples = []
    for backend in ("lightning.qubit", Hardware()):
        qa.set_backend(model, backend, 40)
        y = model(x).sum()
        grads = [torch.autograd.grad(y, model.angles, retain_graph=True) for _ in range(repeats)]
        samples.append(torch.cat([grad for (grad,) in grads]))
    assert_same_distribution(*samples)


@pytest.mark.parametrize("shots", [None, 100_000])
def test_a_fault_in_the_simulators_state_reaches_the_output(shots, monkeypatch):
    device, model, x = qml.device("lightning.qubit"), layer(4, 4), doubles(32, 4)
    execute = type(device).execute
    qa.set_backend(model, device, shots, seed=0)
    monkeypatch.setattr(type(device), "execute", lambda *a: [0.5 * s for s in execute(*a)])
    estimate = model.estimate(x)
    halved = 0.5 * (x @ model.weight.T + model.bias)
    assert ((estimate.value - halved).abs() <= 5 * estimate.stderr + 1e-12).all()


@pytest.mark.parametrize("name", ["lightning.qubit", "default.qubit"])
def test_the_seed_of_a_device_object_decides_its_shots(name):
    model, x = layer(), doubles(3, 4)
    outputs = [qa.set_backend(model, qml.device(name, seed=s), 1000)(x) for s in (1, 1, 2)]
    assert torch.equal(outputs[0], outputs[1])
    assert not torch.equal(outputs[0], outputs[2])
    assert not torch.equal(outputs[2], model(x))
