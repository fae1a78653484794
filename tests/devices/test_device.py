"""Odd replies, failures, budgets and what is saved."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
import torch
from fake_devices import Hardware, depolarising
from helpers import assert_close, doubles
from torch import nn

import qaffine_ml as qa


@pytest.fixture
def linear():
    return nn.Linear(2, 2, dtype=torch.float64)


def on(device, linear, shots=4000, **options):
    return qa.AffineLayer.from_linear(linear, backend=device, shots=shots, **options)


@pytest.mark.parametrize("measurement", ["ProbabilityMP", "CountsMP", "SampleMP"])
@pytest.mark.parametrize("wires", [None, ["c", "a", "b", "spare"]])
def test_a_device_with_one_kind_of_measurement(linear, measurement, wires):
    device, x = Hardware(wires, measurement=measurement), doubles(3, 2)
    estimate = on(device, linear).estimate(x)
    assert len(device.batches) == 1
    assert ((estimate.value - linear(x)).abs() < 5 * estimate.stderr).all()


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
@pytest.mark.parametrize(
    "reply",
    [{"000": 90}, {"000": 60, "001": 30, "111": 10}, np.array([0.91, -0.01, 0, 0, 0.1, 0, 0, 0])],
)
def test_missing_bit_strings_and_quasi_probabilities(linear, readout, reply):
    device = Hardware(reply=lambda results: [reply] * len(results))
    estimate = on(device, linear, readout=readout).estimate(doubles(2))
    assert all(
        t.isfinite().all() for t in (estimate.value, estimate.stderr, estimate.success_probability)
    )


def test_a_partial_reply_is_normalised_by_what_came_back(linear):
    device = Hardware(measurement="SampleMP", reply=lambda results: [r[:1000] for r in results])
    x = doubles(3, 2)
    estimate = on(device, linear).estimate(x)
    assert ((estimate.value - linear(x)).abs() < 10 * estimate.stderr).all()


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (lambda results: results[:-1], "answered 1 of 2 circuits"),
        (lambda results: [{} for _ in results], "no shots"),
        (lambda results: [[] for _ in results], r"shape \(0,\)"),
        (lambda results: [r * np.nan for r in results], "NaN"),
    ],
)
def test_unusable_replies_raise_and_are_not_retried(linear, reply, message):
    device = Hardware(reply=reply)
    with pytest.raises(RuntimeError, match=message):
        on(device, linear)(doubles(2, 2))
    assert len(device.batches) == 1


@pytest.mark.parametrize("failing", [1, 2, 3])
def test_a_device_error_reaches_the_caller_and_changes_nothing(failing):
    def reply(results):
        if len(device.batches) == failing:
            raise ConnectionError("the queue closed")
        return results

    device = Hardware(reply=reply)
    model = qa.set_backend(nn.Sequential(qa.AffineLayer(2, 2), qa.AffineLayer(2, 2)), device, 200)
    before, optimiser = copy.deepcopy(model.state_dict()), torch.optim.SGD(model.parameters(), 1)
    with pytest.raises(ConnectionError, match="the queue closed"):
        optimiser.step(lambda: model(torch.randn(3, 2)).sum().backward())
    assert len(device.batches) == failing
    assert_close(list(model.state_dict().values()), list(before.values()), 0)
    assert model(torch.randn(2)).isfinite().all()


@pytest.mark.parametrize("allowance", [{"circuits": 9}, {"shots": 900}])
def test_a_budget_refuses_a_whole_model_before_its_first_layer(allowance):
    device, budget = Hardware(), qa.Budget(**allowance)
    model = nn.Sequential(qa.AffineLayer(2, 2), nn.BatchNorm1d(2), qa.AffineLayer(2, 2))
    qa.set_backend(model, device, 100, budget=budget)
    model(torch.randn(3, 2))
    assert (budget.circuits_spent, budget.shots_spent) == (6, 600)
    assert model[1].num_batches_tracked == 1
    with pytest.raises(
        qa.BudgetExceededError, match=r"needs (4 circuits|400 shots).*Nothing was sent"
    ):
        model(torch.randn(2, 2))
    assert len(device.tapes) == 6


def test_a_budget_counts_gradients_transforms_and_copies(linear):
    device, budget = Hardware(), qa.Budget(circuits=5)
    twice = lambda tape: ([tape, tape], lambda results: sum(results) / 2)  # noqa: E731
    layer = qa.set_backend(on(device, linear), device, 100, budget=budget, transforms=[twice])
    y = copy.deepcopy(layer)(doubles(2, 2).requires_grad_())
    with pytest.raises(qa.BudgetExceededError):
        y.sum().backward()
    assert budget.circuits_spent == len(device.tapes) == 4


def test_a_pickle_holds_no_device_and_does_not_run_elsewhere_in_silence(linear):
    device = Hardware()
    device.token = "a-secret-token"
    layer = on(device, linear)
    layer(doubles(2))
    saved = pickle.dumps(layer)
    assert b"a-secret-token" not in saved
    loaded = pickle.loads(saved)
    with pytest.raises(RuntimeError, match="set_backend"):
        loaded(doubles(2))
    x = doubles(2)
    assert_close(qa.set_backend(loaded, "default.qubit")(x), linear(x))


def test_set_backend_moves_all_layers_or_none():
    model = nn.Sequential(
        qa.AffineLayer(2, 2), qa.AffineLayer(2, 2, encoding="unitary", diff_method="adjoint")
    )
    with pytest.raises(ValueError, match="'parameter-shift'"):
        qa.set_backend(model, Hardware(), 100)
    assert repr(model).count("lightning.qubit") == 2
    qa.set_backend(model, Hardware(), 100, diff_method="best")
    assert repr(model).count("backend='Hardware', shots=100") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": nn.ReLU()}, "holds no AffineLayer"),
        ({"shots": None}, "shots must be given"),
        ({"seed": 1}, "seed=1 cannot be handed"),
        ({"budget": 10}, "budget must be a qaffine_ml.Budget"),
        ({"transforms": qml.transforms.merge_rotations}, "transforms must be a list"),
        ({"mitigate": "calibrate"}, "mitigate"),
    ],
)
def test_bad_arguments_of_set_backend(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qa.set_backend(
            **{"model": qa.AffineLayer(2, 2), "backend": Hardware(), "shots": 10, **arguments}
        )


@pytest.mark.parametrize("readout", ["amplitudes", "probs", "expval"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_calibration_removes_most_of_the_error_of_a_noisy_device(readout, dtype):
    layer, x = qa.AffineLayer(4, 4, readout=readout, dtype=dtype), torch.randn(4, 4, dtype=dtype)
    with torch.no_grad():
        truth, errors = layer(x), []
        for mitigation in (None, "calibrate"):
            noise = depolarising(0.004 if dtype.is_complex else 0.01)
            qa.set_backend(layer, "default.mixed", transforms=[noise], mitigation=mitigation)
            errors.append((layer(x) - truth).norm())
    assert errors[1] < 0.6 * errors[0]


def test_calibration_does_not_mend_a_broken_device(linear):
    uniform = Hardware(reply=lambda results: [np.full(8, 1 / 8) for _ in results])
    with pytest.raises(RuntimeError, match="almost no signal"):
        on(uniform, linear, mitigation="calibrate")(doubles(2))

    # Only the user's circuit, the first, goes wrong: the answer has to go wrong with it.
    swapped = Hardware(
        reply=lambda results: [results[0].reshape(-1, 2)[:, ::-1].ravel(), *results[1:]]
    )
    x = doubles(2)
    estimate = on(swapped, linear, mitigation="calibrate").estimate(x)
    assert ((estimate.value - linear(x).flip(0)).abs() < 5 * estimate.stderr).all()


def test_zero_noise_extrapolation_as_a_users_transform(linear):
    def extrapolate(tape):
        return qml.noise.mitigate_with_zne(
            tape, [1, 3, 5], qml.noise.fold_global, qml.noise.richardson_extrapolate
        )

    layer, x, errors = qa.AffineLayer.from_linear(linear), doubles(3, 2), []
    for transforms in ([], [extrapolate]):
        qa.set_backend(layer, "default.mixed", transforms=[*transforms, depolarising(0.01)])
        errors.append((layer(x) - linear(x)).norm())
    assert errors[1] < 0.1 * errors[0]


def test_circuits_export_to_openqasm(linear):
    from qiskit import qasm2
    from qiskit.quantum_info import Statevector

    (tape,) = qa.AffineLayer.from_linear(linear).tapes(doubles(2))
    circuit = qasm2.loads(qml.to_openqasm(tape)).remove_final_measurements(inplace=False)
    (expected,) = qml.execute([tape], qml.device("default.qubit"))
    order = [tape.wires.index(wire) for wire in (2, 1, 0)]
    assert_close(Statevector(circuit).probabilities(order), expected)


def test_the_layers_of_a_seeded_plan_keep_their_own_shots_in_a_copy():
    def outputs(restore):
        torch.manual_seed(0)
        layer, x = qa.AffineLayer(2, 2), torch.ones(2)
        layer.requires_grad_(False).weight.copy_(torch.eye(2))
        layer.bias.zero_()
        model = nn.Sequential(layer, copy.deepcopy(layer))
        plan = qa.plan(model, "default.mixed", x, error=0.05)
        return [layer(x).tolist() for layer in restore(plan.apply(seed=0))]

    first, second = outputs(lambda model: model)
    assert first != second
    assert outputs(copy.deepcopy) == [first, second]
    assert outputs(lambda model: pickle.loads(pickle.dumps(model))) == [first, second]
