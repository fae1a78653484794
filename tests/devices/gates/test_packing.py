"""Circuits side by side on a wide PennyLane device."""

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware, Service, Wide, depolarising
from helpers import assert_close, doubles

import qaffine_ml as qa


def dense(inputs=2, outputs=2, dtype=torch.float64, **options):
    return qa.AffineLayer(inputs, outputs, dtype=dtype, **options).requires_grad_(False)


def assert_right(estimate, y):
    assert ((estimate.value - y).abs() < 5 * estimate.stderr.abs()).all()


@pytest.mark.parametrize("measurement", ["ProbabilityMP", "CountsMP", "SampleMP"])
def test_rows_go_side_by_side_whatever_the_device_measures(measurement):
    layer, x, budget = dense(), doubles(5, 2), qa.Budget()
    y, device = layer(x), Hardware(list("gfedcbaxyz"), measurement=measurement)
    qa.set_backend(layer, device, 2000, pack=True, budget=budget)
    cost = qa.resources(layer, x)
    assert_right(layer.estimate(x), y)
    assert [tape.num_wires for tape in device.tapes] == [9, 6]
    assert (cost.circuits, cost.shots) == (budget.circuits_spent, budget.shots_spent) == (2, 4000)
    if measurement == "ProbabilityMP":
        assert {len(m.wires) for tape in device.tapes for m in tape.measurements} == {3}


def test_a_hundred_wires_keep_the_statistics_of_single_circuits():
    layer, x, device = dense(), doubles(66, 2), Wide(100)
    y = layer(x)
    single = qa.set_backend(layer, "emulator", 1000).estimate(x)
    estimate = qa.set_backend(layer, device, 1000, pack=True).estimate(x)
    assert [tape.num_wires for tape in device.tapes] == [99, 99]
    assert_close(estimate.stderr.mean() / single.stderr.mean(), 1.0, 0.02)
    # A mean of 132 squared errors is 1 ± 0.12.
    assert 0.6 < ((estimate.value - y) / estimate.stderr).square().mean() < 1.5


def test_tiles_and_both_parts_of_a_complex_layer_share_a_circuit():
    layer, device = dense(4, 3, torch.complex128), Wide(30)
    x = torch.randn(4, dtype=torch.complex128)
    y = layer(x)
    assert_right(qa.set_backend(layer, device, 16_000, tile=2, pack=True).estimate(x), y)
    assert [(tape.num_wires, tape.shots.total_shots) for tape in device.tapes] == [(24, 2000)]


def test_shifted_circuits_are_packed_and_give_the_same_gradient():
    layer = qa.AffineLayer(2, 2, encoding="ansatz", depth=1, dtype=torch.float64)
    x, g = doubles(2).requires_grad_(), doubles(2)
    gradients, budgets = [], [qa.Budget(), qa.Budget()]
    for pack, budget in zip((False, True), budgets, strict=True):
        device = qml.noise.insert(qml.device("default.qubit", wires=9), qml.RY, 0.1, position="end")
        qa.set_backend(layer, device, diff_method="parameter-shift", pack=pack, budget=budget)
        gradients.append(torch.autograd.grad(layer(x), [x, *layer.parameters()], g))
    assert_close(*map(list, gradients))
    assert budgets[1].circuits_spent <= 1 + budgets[0].circuits_spent / 2


def test_a_calibration_runs_on_the_wires_of_the_rows_that_it_corrects():
    layer, x = dense(), doubles(3, 2)
    y, device = layer(x), Wide(7)
    qa.set_backend(layer, device, 4000, pack=True, mitigation="calibrate")
    assert_close(layer(x), y, 0.15)
    rows, last, known, *_ = (tape.measurements[0].wires.tolist() for tape in device.tapes)
    # The calibration starts a circuit of its own, although the third row leaves a group free.
    assert (rows, last, known) == ([*range(6)], [*range(3)], [*range(6)])


def test_transforms_see_the_packed_circuit_and_may_extrapolate():
    def extrapolate(tape):
        fold, fit = qml.noise.fold_global, qml.noise.richardson_extrapolate
        return qml.noise.mitigate_with_zne(tape, [1, 3], fold, fit)

    layer, x, outputs = dense(), doubles(2, 2), []
    for pack in (False, True):
        device, budget = qml.device("default.mixed", wires=6), qa.Budget()
        transforms = [extrapolate, depolarising(0.01)]
        qa.set_backend(layer, device, transforms=transforms, pack=pack, budget=budget)
        outputs.append(layer(x))
        assert qa.resources(layer, x).circuits == budget.circuits_spent == (2 if pack else 4)
    assert_close(*outputs)


def test_fewer_are_packed_to_keep_to_a_limit_on_gates(tmp_path):
    layer, x = dense(), doubles(4, 2)
    y, gates = layer(x), max(len(tape.operations) for tape in layer.tapes(x))
    service = Service(tmp_path, qubits=12, gate_shots=2 * gates * 1000)
    assert_right(qa.set_backend(layer, service, 1000, pack=True).estimate(x), y)
    assert [tape.num_wires for tape in service.sent[0]] == [6, 6]
    assert qa.resources(layer, x).circuits == 2


@pytest.mark.parametrize(("name", "circuits"), [("default.qubit", 2), ("default.mixed", 4)])
def test_fewer_are_packed_to_keep_to_the_memory_limit(monkeypatch, name, circuits):
    layer, x, budget = dense(), doubles(4, 2), qa.Budget()
    y = layer(x)
    monkeypatch.setattr(qa.limits, "memory", 64 * 2**7)
    qa.set_backend(layer, qml.device(name, wires=23, seed=0), 1000, pack=True, budget=budget)
    assert_right(layer.estimate(x), y)
    assert budget.circuits_spent == circuits


def test_lightning_with_wires_is_packed():
    layer, x, budget = dense(), doubles(4, 2), qa.Budget()
    y, device = layer(x), qml.device("lightning.qubit", wires=6)
    qa.set_backend(layer, device, 1000, pack=True, budget=budget, seed=0)
    assert_right(layer.estimate(x), y)
    assert budget.circuits_spent == 2


@pytest.mark.parametrize("reply", [{"0101": 10}, {"01012x": 10}, [0.5, 0.5], {}])
def test_a_packed_reply_that_cannot_be_taken_apart(reply):
    device = Hardware(6, reply=lambda results: [reply])
    with pytest.raises(RuntimeError, match="The device returned"):
        qa.set_backend(dense(), device, 100, pack=True)(doubles(2, 2))


def test_packing_needs_a_width_except_on_a_plain_simulator():
    layer, x = dense(), doubles(2, 2)
    y = layer(x)
    for backend in ("default.mixed", Hardware()):
        with pytest.raises(ValueError, match=r"pack=True needs to know how many wires"):
            qa.set_backend(layer, backend, 100, pack=True)
    for backend in ("emulator", "lightning.qubit"):
        assert_close(qa.set_backend(layer, backend, pack=True)(x), y)


def test_aer_packs_forty_wires_as_a_matrix_product_state():
    layer, x, budget = dense(), doubles(13, 2), qa.Budget()
    y = layer(x)
    device = qml.device("qiskit.aer", wires=40, method="matrix_product_state", seed_simulator=1)
    assert_right(qa.set_backend(layer, device, 500, pack=True, budget=budget).estimate(x), y)
    assert budget.circuits_spent == 1


def test_a_simulator_is_not_packed_beyond_what_it_runs_quickly():
    layer = qa.set_backend(dense(), qml.device("default.mixed", wires=23), 100, pack=True)
    assert qa.resources(layer, doubles(6, 2)).circuits == 2


def test_each_group_of_wires_is_calibrated_by_itself():
    def noise_on_the_second_group(tape):
        ops = [qml.DepolarizingChannel(0.15, wire) for wire in (3, 4, 5)]
        return [tape.copy(operations=[*tape.operations, *ops])], lambda results: results[0]

    layer, x = dense(), doubles(2).expand(2, 2)
    y, device = layer(x), qml.device("default.mixed", wires=6)

    def errors(**options):
        qa.set_backend(layer, device, pack=True, transforms=[noise_on_the_second_group], **options)
        return (layer(x) - y).norm(dim=1)

    (_, raw), (clean, corrected) = errors(), errors(mitigation="calibrate")
    assert clean < 1e-8
    assert corrected < raw / 2
