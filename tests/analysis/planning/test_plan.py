"""Plans on simulators and on devices of our own, against the runs that they lead to."""

import copy
import math
import pickle
import re
import warnings
from contextlib import nullcontext

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware, Service, Wide
from torch import nn

import qaffine_ml as qa
from qaffine_ml.devices.base import Timing


def network():
    return nn.Sequential(qa.AffineLayer(8, 4), nn.Tanh(), qa.AffineLayer(4, 3))


def timed_service(folder, step=1, **limits):
    service = Service(folder, **limits)
    service.timing, service.step = Timing(job=2.0, shot=1e-3), step
    return service


def lines_of(plan):
    """The cells of the printed table, by layer and by column."""
    header, *lines, _ = (re.split(r"\s{2,}", line.strip()) for line in str(plan).splitlines())
    return {line[0]: dict(zip(header, line, strict=True)) for line in lines}


def number(cell):
    return int(cell.replace(",", ""))


def assert_error_is_as_planned(plan, run, exact):
    """The length of n independent errors varies by 1/√(2n). Errors that a hidden layer passes on
    are not independent, so only the rows are counted."""
    with torch.no_grad():
        error = float((run() - exact).norm() / exact.norm())
    assert error == pytest.approx(plan.error, rel=4 / math.sqrt(2 * len(exact)))


class Mixed(nn.Module):
    """A dense layer that can be tiled, among layers that cannot, with a second input."""

    def __init__(self):
        super().__init__()
        self.dense = qa.AffineLayer(8, 4)
        self.diagonal = qa.AffineLayer(4, 4, encoding="diagonal")
        self.sequence = qa.AffineSequence(qa.AffineLayer(4, 2), qa.AffineLayer(2, 2))

    def forward(self, x, shift, *, gain):
        return gain * self.sequence(self.diagonal(self.dense(x) + shift))


@pytest.mark.parametrize("backend", ["emulator", "lightning.qubit"])
@pytest.mark.parametrize("readout", ["amplitudes", "probs"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_run_has_the_planned_error(backend, readout, dtype):
    first, last = (
        qa.AffineLayer(8, 4, dtype=dtype),
        qa.AffineLayer(4, 4, dtype=dtype, readout=readout),
    )
    model, x = nn.Sequential(first, last), torch.randn(400, 8, dtype=dtype)
    exact = model(x).detach()
    plan = qa.plan(model, backend, x, error=0.03)
    assert 0.029 < plan.error <= 0.03
    assert plan.seconds is None
    assert_error_is_as_planned(plan, lambda: plan.apply()(x), exact)


def test_further_inputs_and_layers_that_cannot_be_tiled():
    model, x, shift = Mixed(), torch.randn(300, 8), torch.ones(4)
    exact = model(x, shift, gain=3).detach()
    plan = qa.plan(model, "lightning.qubit", x, shift, gain=3, error=0.05)
    assert_error_is_as_planned(plan, lambda: plan.apply()(x, shift, gain=3), exact)

    lines = lines_of(qa.plan(model, Hardware(), x[:2], shift, gain=3, error=0.05))
    assert [line["tile"] for line in lines.values()][1:] == ["–", "–"]
    assert lines["dense"]["tile"] != "–"
    # A device that reports no errors is not taken to have none.
    assert {line["calibrate"] for line in lines.values()} == {"yes"}


def test_it_sends_nothing_and_leaves_the_model_alone():
    model, x, device = network(), torch.randn(3, 8), Hardware()
    before, state = str(model), torch.get_rng_state()
    qa.plan(model, device, x, error=0.1)
    assert (device.batches, str(model)) == ([], before)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("step", [1, 64])
def test_a_plan_in_seconds_uses_them_and_no_more(tmp_path, backward, step):
    model, x = network(), torch.randn(2, 8)
    service = timed_service(tmp_path, step, job_shots=30_000)
    plan = qa.plan(model, service, x, seconds=150, backward=backward)
    assert 140 < plan.seconds <= 150

    budget = qa.Budget(seconds=plan.seconds)
    with torch.set_grad_enabled(backward):
        y = plan.apply(budget=budget)(x)
    if backward:
        y.square().sum().backward()
    assert budget.seconds_spent == pytest.approx(plan.seconds)
    assert budget.jobs_spent == sum(number(line["jobs"]) for line in lines_of(plan).values())


def test_the_table_holds_the_options_of_set_backend():
    model, device = network(), Wide(12)
    x = torch.randn(6, 8) * (torch.rand(6, 8) < 0.4)
    plan, by_hand = qa.plan(model, device, x, error=0.1), copy.deepcopy(model)
    for name, line in lines_of(plan).items():
        qa.set_backend(
            by_hand.get_submodule(name),
            device,
            number(line["shots a row"]),
            tile=number(line["tile"]),
            gather=line["gather"] == "yes",
            pack=line["pack"] == "yes",
            mitigation="calibrate" if line["calibrate"] == "yes" else None,
        )
    assert plan.apply() is model
    assert str(qa.resources(model, x)) == str(qa.resources(by_hand, x))
    assert qa.resources(model, x).error == pytest.approx(plan.error)
    assert "estimates" in str(plan)


def test_no_other_split_of_the_shots_has_a_smaller_error():
    model, x = network(), torch.randn(20, 8)
    plan = qa.plan(model, "lightning.qubit", x, error=0.02)
    first, last = (number(line["shots a row"]) for line in lines_of(plan).values())
    for moved in (-first // 5, first // 5):
        qa.set_backend(model[0], "lightning.qubit", first + moved)
        qa.set_backend(model[2], "lightning.qubit", last - moved)
        assert qa.resources(model, x).error > plan.error


def test_rows_that_the_output_ignores_do_not_hide_those_that_it_reads():
    class FirstToken(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = qa.AffineLayer(256, 256)

        def forward(self, tokens):
            return self.layer(tokens)[:, 0]

    model, x = FirstToken(), torch.randn(4, 50, 256)
    qa.set_backend(model, "emulator", 4096 * 100, tile=4)
    alone = qa.resources(model.layer, x[:, 0]).error
    assert qa.resources(model, x).error == pytest.approx(alone, rel=0.05)


def test_an_output_without_a_gradient_takes_each_layers_own_error():
    class Classes(nn.Sequential):
        def forward(self, x):
            return super().forward(x).argmax(1)

    layer, x = qa.AffineLayer(4, 4), torch.randn(10, 4)
    plans = [qa.plan(layer, "emulator", x, error=0.1)]
    with pytest.warns(RuntimeWarning, match="No gradient leads .* back to 0,"):
        plans.append(qa.plan(Classes(layer), "emulator", x, error=0.1))
    shots = [number(line["shots a row"]) for plan in plans for line in lines_of(plan).values()]
    assert shots[0] == pytest.approx(shots[1], abs=1)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_an_error_that_cannot_be_followed_to_the_output_is_not_given_in_silence(mode):
    class Differences(nn.Sequential):
        @mode()
        def forward(self, x):
            return super().forward(x).diff(dim=0)

    model, x = Differences(qa.AffineLayer(4, 4)), 1 + 0.1 * torch.randn(16, 4)
    with pytest.warns(RuntimeWarning, match="the model's may be far larger"):
        qa.plan(model, "emulator", x, error=0.05).apply()
    cost = qa.resources(model, x)
    with pytest.warns(RuntimeWarning, match="the model's may be far larger"):
        assert cost.error == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("initialise", [nn.init.zeros_, nn.init.eye_])
def test_a_training_plan_pays_for_the_tiles_that_training_will_fill(tmp_path, initialise, bias):
    layer, x, meter = qa.AffineLayer(8, 8, bias), torch.randn(2, 8), qa.Budget()
    initialise(layer.weight)
    plan = qa.plan(layer, timed_service(tmp_path), x, seconds=20, backward=True)
    plan.apply(budget=meter)
    optimiser = torch.optim.SGD(layer.parameters(), 0.1)
    for _ in range(2):
        before = meter.seconds_spent
        (layer(x) - 1).square().mean().backward()
        optimiser.step()
    assert meter.seconds_spent - before == pytest.approx(plan.seconds)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_training_plan_counts_the_gradients_of_angles_in_any_mode(tmp_path, mode):
    layer, x, meter = qa.AffineLayer(2, 2, encoding="ansatz"), torch.randn(2, 2), qa.Budget()
    with mode():
        plan = qa.plan(layer, timed_service(tmp_path), x, seconds=60, backward=True)
    plan.apply(budget=meter)(x).sum().backward()
    assert meter.seconds_spent == pytest.approx(plan.seconds)


def test_a_model_in_bfloat16_is_planned():
    layer, x = qa.AffineLayer(2, 2, dtype=torch.bfloat16), torch.randn(3, 2).bfloat16()
    assert qa.plan(layer, "emulator", x, error=0.1).error == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize("transform", [torch.vmap, torch.func.jacrev])
def test_a_layer_under_vmap_is_refused_by_name(transform):
    class Mapped(nn.Sequential):
        def forward(self, x):
            return transform(self[0])(x)

    model, x = Mapped(qa.AffineLayer(2, 2, shots=1000)), torch.randn(3, 2)
    with pytest.raises(ValueError, match=r"cannot be priced if torch\.vmap"):
        qa.resources(model, x)
    with pytest.raises(ValueError, match=r"cannot be priced if torch\.vmap"):
        qa.plan(model, "emulator", x, error=0.1)


def test_too_few_seconds_are_refused_with_a_figure_that_works(tmp_path):
    model, x, service = network(), torch.randn(4, 8), timed_service(tmp_path)
    with pytest.raises(ValueError, match="No plan is as cheap as seconds=3") as refusal:
        qa.plan(model, service, x, seconds=3)
    advised = float(re.search(r"needs seconds=([\d.]+)", str(refusal.value))[1])
    with pytest.warns(RuntimeWarning, match="mostly noise"):
        assert qa.plan(model, service, x, seconds=advised).seconds <= advised


def test_a_journal_keeps_the_plan_when_the_prices_change(tmp_path):
    model, x, journal = network(), torch.randn(2, 8), tmp_path / "run.db"
    service, outputs = timed_service(tmp_path / "jobs"), []
    for shot in (1e-3, 2e-3):
        service.timing = Timing(2.0, shot)
        plan = qa.plan(model, service, x, seconds=100)
        (restart := tmp_path / f"{shot}.db").write_bytes(journal.read_bytes() if outputs else b"")
        with pytest.warns(UserWarning, match="an earlier plan") if outputs else nullcontext():
            plan.apply(journal=restart, seed=0)
        with torch.no_grad():
            outputs.append(model(x))
        journal = restart
    assert len(service.sent) == 2
    assert torch.equal(*outputs)


def test_a_journal_keeps_the_plans_of_two_calls_apart(tmp_path):
    class Search(nn.Sequential):
        def forward(self, query, documents):
            return self[0](query) @ self[1](documents).T

    model, query = Search(qa.AffineLayer(4, 2), qa.AffineLayer(4, 2)), torch.randn(1, 4)
    for documents in (torch.randn(2, 4), torch.randn(20, 4)):
        plan = qa.plan(model, timed_service(tmp_path / "jobs"), query, documents, seconds=30)
        plan.apply(journal=tmp_path / "run.db")
        assert qa.resources(model, query, documents).seconds == pytest.approx(plan.seconds)


def test_a_journal_keeps_the_plans_for_training_and_for_evaluation_apart(tmp_path):
    model, x = nn.Sequential(qa.AffineLayer(6, 4), nn.BatchNorm1d(4)), 1 + torch.randn(16, 6) / 10
    for training in (False, True):
        plan = qa.plan(model.train(training), "lightning.qubit", x, error=0.05)
        plan.apply(journal=tmp_path / "run.db")
        assert qa.resources(model, x).error == pytest.approx(plan.error)


def test_an_unpickled_model_asks_for_its_device_and_not_for_another_budget(tmp_path):
    model, x = network(), torch.randn(2, 8)
    qa.plan(model, timed_service(tmp_path), x, seconds=30).apply(budget=qa.Budget(seconds=40))
    with pytest.raises(RuntimeError, match="saved without its device"):
        pickle.loads(pickle.dumps(model))(x)


def test_a_layer_that_the_call_does_not_reach_is_named():
    model, x = network(), torch.randn(2, 8)
    model[0].spare = qa.AffineLayer(2, 2)
    model[1].spare = qa.AffineLayer(2, 2)
    with pytest.warns(UserWarning, match=r"does not reach the layers 1\.spare, so"):
        qa.plan(model, "emulator", x, error=0.1).apply()


def test_a_second_plan_does_not_drop_a_budget_or_a_journal_in_silence(tmp_path):
    plan = qa.plan(network(), Hardware(), torch.randn(2, 8), error=0.1)
    options = {"budget": qa.Budget(shots=10), "journal": tmp_path / "run.db"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan.apply(**options)
        plan.apply(**options)
    with pytest.warns(UserWarning, match="had budget, journal, which apply has dropped"):
        plan.apply()


def test_a_narrow_simulator_gets_tiles():
    plan = qa.plan(
        qa.AffineLayer(16, 16), qml.device("lightning.qubit", wires=4), torch.ones(16), error=0.1
    )
    assert lines_of(plan)["AffineLayer"]["tile"] == "4"


@pytest.mark.parametrize(
    ("backend", "figures", "message"),
    [
        ("emulator", {}, "either seconds or error"),
        ("emulator", {"seconds": 1, "error": 1}, "either seconds or error"),
        ("emulator", {"error": 0}, "error must be a positive number; got 0"),
        ("emulator", {"seconds": math.nan}, "seconds must be a positive number"),
        ("lightning.qubit", {"seconds": 10}, "lightning.qubit states no times"),
        (Hardware(2), {"error": 0.1}, "(?s)needs 3 wires.*no plan can run the layer 0"),
    ],
)
def test_bad_arguments(backend, figures, message):
    with pytest.raises(ValueError, match=message):
        qa.plan(network(), backend, torch.randn(2, 8), **figures)


def test_an_argument_of_apply_is_sent_there():
    with pytest.raises(TypeError, match="Pass budget to apply"):
        qa.plan(network(), "emulator", torch.randn(2, 8), error=0.1, budget=qa.Budget())
