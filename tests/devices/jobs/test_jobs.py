"""Limits, polls and failures, on a provider with a queue."""

import sqlite3
import threading
from contextlib import closing

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware, Service, raising
from helpers import assert_close, doubles
from pennylane.devices import QubitDevice
from pennylane.exceptions import DeviceError

import qaffine_ml as qa
from qaffine_ml.circuits import forms
from qaffine_ml.devices.base import FAILED
from qaffine_ml.devices.jobs import polling
from qaffine_ml.devices.jobs.budget import Bill
from qaffine_ml.devices.jobs.dispatch import price


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    pauses = []
    monkeypatch.setattr(polling, "sleep", pauses.append)
    return pauses


@pytest.fixture
def layer():
    return qa.AffineLayer(2, 2, dtype=torch.float64).requires_grad_(False)


@pytest.fixture
def priced(monkeypatch):
    """The price of each batch that is sent."""
    bills, send = [], qa.devices.backend.send

    def spy(device, batch, *rest):
        bills.append(price(device, batch.items))
        return send(device, batch, *rest)

    monkeypatch.setattr(qa.devices.backend, "send", spy)
    return bills


def gates_of(layer, x):
    return max(len(tape.operations) for tape in layer.tapes(x))


@pytest.mark.parametrize(
    ("limits", "jobs", "shots"),
    [
        (lambda gates: {}, [5], 900),
        (lambda gates: {"job_circuits": 2}, [2, 2, 1], 900),
        (lambda gates: {"job_shots": 2700}, [3, 2], 900),
        (lambda gates: {"job_gates": 2 * gates}, [2, 2, 1], 900),
        (lambda gates: {"job_bytes": 40 * gates}, [4, 1], 900),
        (lambda gates: {"job_bytes": 40 * gates, "job_circuits": 3}, [3, 2], 900),
        (lambda gates: {"most_shots": 400, "job_circuits": 10}, [10, 5], 300),
        (lambda gates: {"job_shots": 500}, [1] * 10, 450),
    ],
)
def test_a_batch_is_split_at_the_limits(layer, tmp_path, priced, limits, jobs, shots):
    x, budget = doubles(5, 2), qa.Budget()
    y, service = layer(x), Service(tmp_path, **limits(gates_of(layer, x)))
    estimate = qa.set_backend(layer, service, 900, budget=budget).estimate(x)
    assert ((estimate.value - y).abs() < 5 * estimate.stderr).all()
    assert [len(job) for job in service.sent] == jobs
    assert {tape.shots.total_shots for job in service.sent for tape in job} == {shots}
    spent = Bill(budget.circuits_spent, budget.shots_spent, budget.jobs_spent)
    assert priced[-1] == spent == Bill(sum(jobs), 4500, len(jobs))


def test_shots_over_the_limit_all_count_and_no_job_repeats_anothers(layer, tmp_path):
    x = doubles(2).expand(40, 2)
    y, service = layer(x), Service(tmp_path, most_shots=100, job_circuits=40)
    estimate = qa.set_backend(layer, service, 400, seed=0).estimate(x)
    # A mean of 80 squared errors is 1 ± 0.16. With the shots of one job it would be 4.
    assert 0.5 < ((estimate.value - y) / estimate.stderr).square().mean() < 1.7


@pytest.mark.parametrize(
    ("limits", "allowance", "message"),
    [
        ({"least_shots": 101}, None, "at least 101 shots a circuit, and this call gives each 100"),
        ({"gates": 5}, None, r"gates, and service takes at most 5\. Nothing was sent"),
        ({"gate_shots": 500}, None, "at most 5 at 100 shots"),
        ({"job_bytes": 50}, None, "bytes, and service takes at most 50"),
        ({"job_circuits": 1}, 2, "needs 3 circuits"),
    ],
)
def test_what_cannot_be_split_is_refused_before_any_job(
    layer, tmp_path, limits, allowance, message
):
    service, budget = Service(tmp_path, **limits), qa.Budget(circuits=allowance)
    with pytest.raises((ValueError, qa.BudgetExceededError), match=message):
        qa.set_backend(layer, service, 100, budget=budget)(doubles(3, 2))
    assert (service.sent, budget.circuits_spent, budget.jobs_spent) == ([], 0, 0)


@pytest.mark.parametrize("pack", [False, True])
def test_a_price_needs_no_gates(layer, tmp_path, monkeypatch, pack):
    model = torch.nn.Sequential(layer)
    service = Service(tmp_path, job_circuits=2, qubits=6)
    qa.set_backend(model, service, 100, budget=qa.Budget(circuits=2), pack=pack)
    monkeypatch.setattr(forms, "gate_stages", None)
    with pytest.raises(qa.BudgetExceededError, match=f"needs {3 if pack else 6} circuits"):
        model(doubles(6, 2))


def test_polls_slow_down_and_failed_ones_are_repeated(layer, tmp_path, pauses):
    service = Service(tmp_path)
    service.polls = [*["queued"] * 20, *[raising(ConnectionError())] * 3]
    qa.set_backend(layer, service, 100)(doubles(2))
    assert pauses[:20] == sorted(pauses[:20])
    assert (pauses[0], *pauses[19:]) == (0.1, 10, 1, 2, 4)
    assert len(service.sent) == 1


@pytest.mark.parametrize(("queued", "sent", "kept"), [(1, 2, [0]), (2, 3, [0, 2])])
def test_a_failed_job_ends_the_batch_and_costs_no_other_result(layer, tmp_path, queued, sent, kept):
    service, budget = Service(tmp_path, job_circuits=1, queued=queued), qa.Budget()
    service.ends["job-2"] = FAILED
    with pytest.raises(DeviceError, match=rf"(?s)warm.*is job-2.*{len(kept)} of 5") as caught:
        qa.set_backend(layer, service, 100, budget=budget)(doubles(5, 2))
    assert caught.value.job_id == "job-2"
    assert [i for i, result in enumerate(caught.value.results) if result is not None] == kept
    assert len(service.sent) == budget.jobs_spent == budget.circuits_spent == sent


def test_ctrl_c_does_not_wait_and_names_the_jobs_left(layer, tmp_path):
    service = Service(tmp_path, job_circuits=1, queued=3)
    service.polls = [None, raising(KeyboardInterrupt())]
    with pytest.raises(KeyboardInterrupt, match=r"(?s)is job-2.*too: job-3") as caught:
        qa.set_backend(layer, service, 100)(doubles(3, 2))
    assert [result is not None for result in caught.value.results] == [True, False, False]


def test_jobs_that_could_not_be_collected_are_named(layer, tmp_path):
    service = Service(tmp_path, job_circuits=1, queued=4)
    expired = raising(PermissionError("the token has expired"))
    service.polls = [expired, expired, None, expired]
    with pytest.raises(PermissionError, match=r"(?s)is job-1.*too: job-2, job-4\.") as caught:
        qa.set_backend(layer, service, 100)(doubles(4, 2))
    assert [result is not None for result in caught.value.results] == [False, False, True, False]


def test_an_error_in_reading_carries_the_results(layer):
    device = Hardware(reply=lambda results: [results[0], {}])
    with pytest.raises(RuntimeError, match="no shots") as caught:
        qa.set_backend(layer, device, 100)(doubles(2, 2))
    assert_close(caught.value.results[0].sum(), 1.0)


def test_a_plugin_that_runs_circuits_one_by_one_gets_a_job_for_each(layer):
    class OneByOne(QubitDevice):
        name = short_name = "one.by.one"
        pennylane_requires = version = author = "0"
        operations = frozenset({"RX", "RY", "RZ", "CNOT"})
        runs = 0

        def apply(self, operations, **_):
            self.runs += 1
            if self.runs == 3:
                raise ConnectionError("the queue closed")

        def generate_samples(self):
            return torch.zeros(self.shots, 3, dtype=torch.int64).numpy()

    with pytest.raises(ConnectionError) as caught:
        qa.set_backend(layer, OneByOne(3), 100)(doubles(4, 2))
    assert [result is not None for result in caught.value.results] == [True, True, False, False]


def test_one_row_without_survivors_does_not_cost_the_others():
    layer = qa.AffineLayer(2, 2, bias=False, readout="probs", dtype=torch.float64)
    layer.requires_grad_(False).weight.copy_(torch.diag(torch.tensor([1, 1e-6])))
    x = torch.tensor([[1.0, 0.5]] * 31 + [[0.0, 1.0]], dtype=torch.float64)
    with pytest.raises(RuntimeError, match="0 of 100 shots") as caught:
        qa.set_backend(layer, Hardware(), 100)(x)
    assert_close(caught.value.estimate.value[:31, 0], torch.ones(31))
    assert caught.value.estimate.value[31].isnan().all()
    assert len(caught.value.results) == 32


def test_a_job_that_never_left_is_neither_charged_nor_in_the_journal(layer, tmp_path):
    service, budget, journal = (
        Service(tmp_path / "jobs", job_circuits=2),
        qa.Budget(),
        tmp_path / "db",
    )
    service.submissions = [None, raising(ValueError("a bad option"))]
    with pytest.raises(ValueError, match="a bad option"):
        qa.set_backend(layer, service, 100, budget=budget, journal=journal)(doubles(5, 2))
    assert (budget.jobs_spent, budget.circuits_spent, budget.shots_spent) == (1, 2, 200)
    with closing(sqlite3.connect(journal)) as database:
        jobs = database.execute("SELECT id, circuits, shots, state FROM jobs").fetchall()
    assert jobs == [("job-1", 2, 100, "done")]


def test_a_simulator_that_fails_is_not_charged(layer):
    class Broken(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            raise MemoryError

    budget = qa.Budget()
    with pytest.raises(MemoryError):
        qa.set_backend(layer, Broken(), 100, budget=budget)(doubles(2))
    assert budget.shots_spent == 0


@pytest.mark.filterwarnings("ignore:Hardware returned only")
@pytest.mark.parametrize("measurement", ["CountsMP", "SampleMP"])
@pytest.mark.parametrize(("ran", "charged"), [(250, 1000), (1200, 1200)])
@pytest.mark.parametrize("options", [{}, {"tile": 2}, {"mitigation": "calibrate"}])
def test_other_shots_than_were_asked_for_are_used_at_their_count(
    layer, measurement, ran, charged, options
):
    x, budget = doubles(2, 2), qa.Budget()
    device = Hardware(measurement=measurement, noise=lambda tape: tape.copy(shots=ran))
    estimate = qa.set_backend(layer, device, 1000, budget=budget, **options).estimate(x)
    asked = qa.set_backend(layer, Hardware(measurement=measurement), ran, **options).estimate(x)
    assert_close([estimate.value, estimate.stderr], [asked.value, asked.stderr])
    assert budget.shots_spent == charged * budget.circuits_spent


@pytest.mark.parametrize("waits_in", ["a queue", "a plugin's execute"])
def test_a_job_that_waits_blocks_no_other_thread(layer, tmp_path, waits_in):
    """While the first job waits, another thread uses the same layer, budget and journal."""
    x, budget, outputs = doubles(2, 2), qa.Budget(circuits=100), []
    y, other = layer(x), qa.AffineLayer(2, 2)

    def work():
        other(x.float()).sum().backward()
        qa.resources(layer, x)
        outputs.append(layer.estimate(x[1]))

    thread = threading.Thread(target=work, daemon=True)

    def wait(results=None):
        if thread.ident is None:
            thread.start()
            thread.join(timeout=30)
            assert outputs, "The other thread was kept waiting."
        return results

    device = Service(tmp_path / "jobs") if waits_in == "a queue" else Hardware(reply=wait)
    device.polls = [wait]
    qa.set_backend(layer, device, 4000, budget=budget, journal=tmp_path / "journal")
    outputs.insert(0, layer.estimate(x[0]))
    for estimate, expected in zip(outputs, y, strict=True):
        assert ((estimate.value - expected).abs() < 5 * estimate.stderr).all()
    assert (budget.jobs_spent, budget.shots_spent) == (2, 8000)


def test_a_layer_inside_a_qnode_leaves_no_gate_in_it(layer):
    device = Hardware(noise=lambda tape: tape.copy(operations=[*tape.operations, qml.RZ(0.1, 0)]))
    qa.set_backend(layer, device, 1000)
    with qml.queuing.AnnotatedQueue() as queue:
        layer(doubles(2))
        gate = qml.X(0)
    assert queue.queue == [gate]
