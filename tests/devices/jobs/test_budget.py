"""Budgets of seconds, and budgets that threads share."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from fake_devices import Service, raising
from helpers import doubles
from pennylane.exceptions import DeviceError

import qaffine_ml as qa
from qaffine_ml.devices.base import FAILED, Timing
from qaffine_ml.devices.jobs import dispatch
from qaffine_ml.devices.jobs.budget import Bill, charge


@pytest.fixture
def layer():
    return qa.AffineLayer(2, 2, dtype=torch.float64).requires_grad_(False)


@pytest.fixture
def service(tmp_path):
    """At 100 shots, a job of two circuits takes 4 seconds, and a job of one takes 3."""
    service = Service(tmp_path / "service", job_circuits=2, queued=3)
    service.timing = Timing(job=2.0, shot=0.01)
    return service


def test_bills_add_the_seconds_that_are_stated():
    assert (Bill(1) + Bill(2)).seconds is None
    assert Bill() + Bill(1, 2, 3, 0.5) + Bill(seconds=1.0) == Bill(1, 2, 3, 1.5)


def test_the_price_in_seconds_is_what_is_charged(layer, service, monkeypatch):
    prices, send = [], qa.devices.backend.send

    def priced(device, batch, *rest):
        prices.append(dispatch.price(device, batch.items))
        return send(device, batch, *rest)

    monkeypatch.setattr(qa.devices.backend, "send", priced)
    meter = qa.Budget()
    qa.set_backend(layer, service, 100, budget=meter)(doubles(5, 2))
    assert prices == [Bill(5, 500, 3, 11.0)]
    assert (meter.seconds_spent, service.caps) == (11, [])
    assert "about 11.0 seconds" in repr(meter)


def test_seconds_are_refused_in_advance(layer, service):
    budget = qa.Budget(seconds=10.5)
    with pytest.raises(qa.BudgetExceededError, match=r"an estimated 11\.00 seconds, but 10\.50"):
        qa.set_backend(layer, service, 100, budget=budget)(doubles(5, 2))
    assert (service.sent, budget.seconds_spent) == ([], 0)


def test_each_job_is_capped_at_what_the_reported_usage_has_left(layer, service):
    budget = qa.Budget(seconds=20)
    service.usage = {"job-1": 7.0, "job-2": raising(ConnectionError()), "job-3": 1.0}
    qa.set_backend(layer, service, 100, budget=budget)(doubles(5, 2))
    assert service.caps == [20, 13, 9]
    assert budget.seconds_spent == 7 + 4 + 1


def test_a_job_that_overruns_stops_the_batch_and_keeps_its_results(layer, service):
    budget, service.usage = qa.Budget(seconds=11), {"job-1": 9.0}
    with pytest.raises(qa.BudgetExceededError, match="longer than estimated") as caught:
        qa.set_backend(layer, service, 100, budget=budget)(doubles(5, 2))
    assert [result is not None for result in caught.value.results] == [True] * 2 + [False] * 3
    assert (budget.seconds_spent, budget.jobs_spent, budget.shots_spent) == (9, 1, 200)


def test_a_failed_job_costs_its_reported_usage(layer, service):
    budget, service.usage, service.ends = qa.Budget(seconds=11), {"job-1": 0.5}, {"job-1": FAILED}
    with pytest.raises(DeviceError):
        qa.set_backend(layer, service, 100, budget=budget)(doubles(5, 2))
    assert budget.seconds_spent == 0.5


@pytest.mark.parametrize("same_budget", [False, True])
def test_a_collected_job_counts_once_and_a_replay_is_free(layer, service, tmp_path, same_budget):
    x, budget, journal = doubles(2, 2), qa.Budget(seconds=9), tmp_path / "journal"
    service.polls, service.usage = [raising(KeyboardInterrupt())], {"job-1": 5.0}
    with pytest.raises(KeyboardInterrupt):
        qa.set_backend(layer, service, 100, budget=budget, journal=journal)(x)
    assert budget.seconds_spent == 4

    budget = budget if same_budget else qa.Budget(seconds=9)
    qa.set_backend(layer, service, 100, budget=budget, journal=journal)(x)
    assert (budget.seconds_spent, len(service.sent)) == (5, 1)

    nothing, again = qa.Budget(seconds=0), tmp_path / "again"
    again.write_bytes(journal.read_bytes())
    qa.set_backend(layer, service, 100, budget=nothing, journal=again)(x)
    assert nothing.seconds_spent == 0


def test_seconds_need_a_device_that_states_its_times(layer, service):
    with pytest.raises(ValueError, match=r"default\.qubit states none"):
        qa.set_backend(layer, "default.qubit", 100, budget=qa.Budget(seconds=5))
    service.timing = None
    with pytest.raises(ValueError, match="states none"):
        qa.set_backend(layer, service, 100, budget=qa.Budget(seconds=5))(doubles(2))
    assert service.sent == []


@pytest.mark.parametrize("seconds", [-1, float("nan"), float("inf"), True, "600"])
def test_bad_seconds_are_refused(seconds):
    with pytest.raises((TypeError, ValueError), match="seconds must be"):
        qa.Budget(seconds=seconds)


def test_a_budget_pickled_without_seconds_loads():
    old = qa.Budget(shots=5)
    for name in ("seconds", "seconds_spent", "jobs_spent"):
        delattr(old, name)
    assert vars(pickle.loads(pickle.dumps(old))) == vars(qa.Budget(shots=5))


def test_threads_never_overdraw_a_budget():
    budget = qa.Budget(seconds=50)

    def pay(_):
        try:
            charge(budget, Bill(1, 10, 1, 0.1))
        except qa.BudgetExceededError:
            return 0
        return 1

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(pay, range(1000))) == budget.jobs_spent == 500


def test_a_batch_under_way_has_its_whole_price_set_aside(layer, service):
    budget, refused = qa.Budget(circuits=5), []

    def another_caller():
        with pytest.raises(qa.BudgetExceededError):
            charge(budget, Bill(circuits=1))
        refused.append(True)

    service.limits = type(service.limits)(job_circuits=2)
    service.polls = [another_caller]
    qa.set_backend(layer, service, 100, budget=budget)(doubles(5, 2))
    assert (refused, budget.circuits_spent) == ([True], 5)


@pytest.mark.parametrize(
    ("limits", "circuits", "shots"), [({}, 40, 128), ({"most_shots": 100}, 80, 64)]
)
def test_bills_limits_and_error_bars_use_the_shots_that_run(
    layer, tmp_path, limits, circuits, shots
):
    x, meter = doubles(40, 2), qa.Budget()
    service = Service(tmp_path, job_shots=1000, **limits)
    service.step = 64
    rounded = qa.set_backend(layer, service, 65, budget=meter, seed=0).estimate(x)
    assert {tape.shots.total_shots for job in service.sent for tape in job} == {shots}
    assert max(map(len, service.sent)) == 1000 // shots
    assert (meter.circuits_spent, meter.shots_spent) == (circuits, 40 * 128)
    assert qa.resources(layer, x).shots == 40 * 128

    service.step = 1
    asked = qa.set_backend(layer, service, 128, seed=0).estimate(x)
    assert torch.equal(rounded.stderr, asked.stderr)


def test_a_job_that_waits_leaves_another_thread_only_the_other_seconds(layer, service):
    budget, x = qa.Budget(seconds=8), doubles(2, 2)
    service.usage = {"job-1": 4.5, "job-2": 2.5}

    def other_calls():
        with pytest.raises(qa.BudgetExceededError, match=r"7\.00 seconds, but 4\.00"):
            layer(doubles(3, 2))
        layer(x[0])

    with ThreadPoolExecutor(1) as pool:
        service.polls = [lambda: pool.submit(other_calls).result(timeout=30)]
        qa.set_backend(layer, service, 100, budget=budget)(x)
    assert (service.caps, budget.seconds_spent, budget.jobs_spent) == ([8, 4], 7, 2)
