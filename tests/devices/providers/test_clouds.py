"""The limits, queues and failures of IonQ and Amazon Braket, through their real plugins."""

# ruff: noqa: F811 (the fixtures are imported)

import json
import shutil
import warnings
from types import SimpleNamespace

import pennylane as qml
import pytest
import requests
import torch
from botocore.exceptions import EndpointConnectionError
from fake_clouds import KEY, aws, aws_error, cloud  # noqa: F401
from helpers import doubles
from pennylane_ionq.api_client import JobExecutionError
from urllib3.exceptions import MaxRetryError, NewConnectionError

import qaffine_ml as qa
from qaffine_ml.devices.base import Options
from qaffine_ml.devices.jobs.splitting import split
from qaffine_ml.devices.opening import open_device


def forte(wires=3, **options):
    return qml.device("ionq.qpu", wires=wires, backend="forte-1", api_key=KEY, **options)


@pytest.fixture
def layer():
    return qa.AffineLayer(2, 2, dtype=torch.float64).requires_grad_(False)


def assert_right(layer, x):
    """Braket's simulator takes no seed. Six standard errors are passed twice in 10⁹ draws."""
    estimate = layer.estimate(x)
    assert ((estimate.value - x @ layer.weight.T - layer.bias).abs() < 6 * estimate.stderr).all()


def test_ionq_repeats_a_failed_poll_and_not_the_job(layer, cloud):
    cloud.polls = ["ready", 502, requests.ConnectionError(), 429, "completed", "completed", 503]
    assert_right(qa.set_backend(layer, forte(), 1000), doubles(2, 2))
    assert len(cloud.jobs) == 1
    assert cloud.pauses == [0.1, 1, 2, 4, 1]


@pytest.mark.parametrize(
    ("status", "error", "message"),
    [
        ("canceled", JobExecutionError, "'canceled'"),
        ("failed", JobExecutionError, "'failed'"),
        (401, requests.HTTPError, "401"),
        (502, requests.HTTPError, "502"),
    ],
)
def test_an_ionq_error_has_the_jobs_id(layer, cloud, status, error, message):
    cloud.status = status
    with pytest.raises(error, match=rf"(?s){message}.*ionq.qpu is job-1") as caught:
        qa.set_backend(layer, forte(), 1000)(doubles(2))
    assert caught.value.job_id == "job-1"
    assert (len(cloud.jobs), len(cloud.pauses)) == (1, 10 * (status == 502))


@pytest.mark.parametrize(
    ("gate", "circuits", "gates", "jobs"),
    [
        (qml.RY(0.1, 0), 5001, 1, [5000, 1]),
        (qml.CNOT([0, 1]), 151, 1000, [150, 1]),
        (qml.RY(0.1, 0), 150, 1000, [146, 4]),
    ],
    ids=["circuits", "gates", "bytes"],
)
def test_ionqs_limits_split_a_batch(gate, circuits, gates, jobs):
    tapes = [qml.tape.QuantumScript([gate] * gates)] * circuits
    parts = split(open_device(forte(), Options()), tapes, 100)
    assert [len(tapes[part]) for part in parts] == jobs


def test_the_bytes_reckoned_for_ionq_cover_the_longest_request(cloud):
    gates = [qml.RY(-1.2345678901234567e-05, 35), qml.CNOT([34, 35])] * 100
    tapes = [qml.tape.QuantumScript(gates, [qml.counts(wires=[35])])] * 2
    device = open_device(forte(36), Options())
    device.submit(tapes, 100, lambda: None)
    settings = 200
    assert 0.9 < (cloud.lengths[0] - settings) / sum(device.size(t).bytes for t in tapes) <= 1


def test_ionq_is_not_asked_to_sharpen(layer, cloud):
    with pytest.warns(UserWarning, match="sharpen=True would bias") as caught:
        qa.set_backend(layer, forte(sharpen=True), 1000)
    assert [w.filename for w in caught if "sharpen" in str(w.message)] == [__file__]
    layer(doubles(2))
    assert set(cloud.queries) == {None}


def test_ionqs_machine_and_settings(layer, cloud):
    qa.set_backend(layer, "ionq.qpu", 1000)(doubles(2))
    qa.set_backend(layer, forte(error_mitigation={"debiasing": False}), 1000)(doubles(2))
    assert [job["backend"] for job in cloud.jobs] == ["qpu.forte-1"] * 2
    assert cloud.jobs[1]["settings"] == {"error_mitigation": {"debiasing": False}}
    with pytest.warns(UserWarning, match=r"retired qpu\.aria-1"):
        qa.set_backend(layer, qml.device("ionq.qpu", wires=3), 1000)


def test_a_transform_on_an_ionq_device_is_applied(layer, cloud):
    flipped = qml.noise.insert(forte(), qml.RX, torch.pi, position="end")
    qa.set_backend(layer, flipped, 1000).estimate(doubles(2))
    assert [gate["gate"] for gate in cloud.jobs[0]["input"]["circuit"][-3:]] == ["rx"] * 3


@pytest.mark.parametrize(("name", "circuits"), [("ionq.qpu", 1), ("ionq.simulator", 3)])
def test_packing_on_ionq_makes_no_table_of_all_states(layer, cloud, name, circuits):
    device = forte(36) if name == "ionq.qpu" else qml.device(name, wires=29)
    budget = qa.Budget()
    assert_right(qa.set_backend(layer, device, 1000, pack=True, budget=budget), doubles(12, 2))
    assert (budget.jobs_spent, budget.circuits_spent) == (len(cloud.jobs), circuits)


@pytest.mark.parametrize("provider", ["ionq", "braket"])
@pytest.mark.parametrize("forgotten", [False, True])
def test_a_queued_job_is_collected_by_the_next_run(
    layer, cloud, aws, tmp_path, provider, forgotten
):
    service, make, queued = (cloud, forte, "ready")
    if provider == "braket":
        service, make, queued = aws, aws.device, "QUEUED"
    x, budget = doubles(2, 2), qa.Budget()
    service.polls = [queued, KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        qa.set_backend(layer, make(), 1000, journal=tmp_path / "first")(x)
    assert KEY.encode() not in (tmp_path / "first").read_bytes()

    service.polls = [queued, queued]
    if forgotten:
        cloud.polls, aws.polls = [404], [aws_error("ResourceNotFoundException", 404)]
    second = shutil.copy(tmp_path / "first", tmp_path / "second")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_right(qa.set_backend(layer, make(), 1000, journal=second, budget=budget), x)
    assert any("cannot be collected" in str(w.message) for w in caught) == forgotten
    assert len(cloud.jobs + aws.tasks) - 1 == budget.jobs_spent == forgotten


def test_braket_program_sets_keep_to_the_devices_limits(layer, aws):
    aws.sets.maximumExecutables, aws.sets.maximumTotalShots = 3, 1000
    x = doubles(5, 2)
    for shots, tasks in ((100, [300, 200]), (400, [800, 800, 400])):
        aws.tasks.clear()
        budget = qa.Budget()
        assert_right(qa.set_backend(layer, aws.device(), shots, budget=budget), x)
        assert [task["shots"] for task in aws.tasks] == tasks
        assert budget.jobs_spent == len(tasks)


def test_brakets_least_and_most_shots(layer, aws):
    aws.properties.service.shotsRange = (10, 500)
    device, budget = aws.device(program_sets=False), qa.Budget()
    with pytest.raises(ValueError, match="at least 10 shots a circuit"):
        qa.set_backend(layer, device, 9, budget=budget)(doubles(2))
    assert (aws.tasks, budget.circuits_spent) == ([], 0)
    assert_right(qa.set_backend(layer, device, 1200), doubles(2))
    assert [task["shots"] for task in aws.tasks] == [400] * 3


@pytest.mark.parametrize(
    ("maker", "options", "expected"),
    [
        ("rigetti", {}, {"gates": 20_000, "gate_shots": None, "least_shots": 1}),
        ("ionq", {}, {"gates": None, "gate_shots": 10**6, "most_shots": 100_000}),
        ("ionq", {"reservation_arn": "mine"}, {"gate_shots": None, "most_shots": 7000}),
        ("ionq", {"device_parameters": {"errorMitigation": []}}, {"least_shots": 2500}),
    ],
)
def test_brakets_limits_follow_the_machine_and_the_settings(aws, maker, options, expected):
    aws.properties.service.reservationShotsRange = (1, 7000)
    schemes = {"debias": SimpleNamespace(minimumShots=2500)}
    vars(aws.properties)["provider"] = SimpleNamespace(errorMitigation=schemes)
    limits = open_device(aws.device(maker=maker, **options), Options()).limits
    assert {name: getattr(limits, name) for name in expected} == expected


@pytest.mark.parametrize("parallel", [False, True])
def test_a_failed_braket_task_is_named_and_not_sent_again(layer, aws, parallel):
    aws.failing = {2}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*max_retries")
        qa.set_backend(layer, aws.device(program_sets=False, parallel=parallel), 100)
    with pytest.raises(RuntimeError, match="FAILED: The fridge was warm") as caught:
        layer(doubles(3, 2))
    assert caught.value.job_id == "task-2"
    assert len(aws.tasks) == 2 + parallel
    assert [result is not None for result in caught.value.results] == [True, False, parallel]


def test_braket_retries_draw_a_warning_where_the_plugin_would_make_them(layer, aws):
    device = aws.device(parallel=True)
    device.__class__ = type("Subclass", (type(device),), {"__module__": __name__})
    with pytest.warns(UserWarning, match=r"max_retries=3.*max_retries=0") as caught:
        qa.set_backend(layer, device, 100)
    assert [w.filename for w in caught if "max_retries" in str(w.message)] == [__file__]


def test_a_program_set_that_fails_in_part_is_paid_again_only_in_that_part(layer, aws, tmp_path):
    aws.failing, x = {1}, doubles(3, 2)
    qa.set_backend(layer, aws.device(), 200, journal=tmp_path / "journal")
    with pytest.raises(RuntimeError, match="answered 2 of 3"):
        layer(x)
    assert_right(layer, x)
    assert [task["shots"] for task in aws.tasks] == [600, 200]


def test_braket_repeats_a_failed_poll_and_stops_at_a_cancelled_or_overdue_task(layer, aws):
    dropped = EndpointConnectionError(endpoint_url="nowhere")
    aws.polls = ["QUEUED", aws_error("ThrottlingException", 400), dropped, aws_error("Oops", 503)]
    assert_right(qa.set_backend(layer, aws.device(), 200), doubles(2))
    aws.polls = ["QUEUED", *["CANCELLED"] * 3]
    with pytest.raises(RuntimeError, match="CANCELLED"):
        layer(doubles(2))
    aws.polls = ["QUEUED"]
    with pytest.raises(RuntimeError, match=r"(?s)still QUEUED.*task-3"):
        qa.set_backend(layer, aws.device(poll_timeout_seconds=-1), 200)(doubles(2))
    assert len(aws.tasks) == 3


def test_packing_on_braket(layer, aws):
    x = doubles(4, 2)
    assert_right(qa.set_backend(layer, aws.device(list("abcdefg")), 500, pack=True), x)
    assert [task["shots"] for task in aws.tasks] == [1000]
    local = qml.device("braket.local.qubit", wires=100)
    assert_right(qa.set_backend(layer, local, 500, pack=True), x[:2])


@pytest.mark.parametrize("provider", ["ionq", "braket", "local"])
def test_an_execute_of_the_users_is_not_bypassed(layer, cloud, aws, provider):
    makers = {"ionq": forte, "braket": aws.device}
    device = makers.get(provider, lambda: qml.device("braket.local.qubit", wires=3))()
    execute, seen = device.execute, []
    device.execute = lambda tapes, config: seen.extend(tapes) or execute(tapes, config)
    assert_right(qa.set_backend(layer, device, 1000), doubles(2, 2))
    assert len(seen) == 2
    if provider == "ionq":
        cloud.drop = True
        with pytest.raises(requests.ConnectionError):
            layer(doubles(2))
        assert (len(cloud.jobs), device.max_retries) == (2, None)


def test_a_missing_ionq_key_is_found_before_the_budget_is_charged(layer, monkeypatch):
    for name in ("PENNYLANE_IONQ_API_KEY", "IONQ_API_KEY"):
        monkeypatch.delenv(name, raising=False)
    budget = qa.Budget()
    with pytest.raises(PermissionError, match="API key"):
        qa.set_backend(layer, "ionq.qpu", 100, budget=budget)(doubles(2))
    assert budget.jobs_spent == 0


def test_the_bytes_reckoned_for_braket_cover_the_longest_task(aws):
    gates = [qml.RY(-1.2345678901234567e-05, 101), qml.CNOT([100, 101])] * 1000
    tapes = [qml.tape.QuantumScript(gates, [qml.counts(wires=range(102))])] * 2
    aws.properties.paradigm.qubitCount = 102
    device = open_device(aws.device(102), Options())
    device.submit(tapes, 100, lambda: None)
    assert 0.8 < len(json.dumps(aws.tasks[0]["action"])) / device.size(tapes[0]).bytes / 2 <= 1
    assert 4.9e6 < device.limits.job_bytes < 5e6


def test_a_program_set_is_never_below_its_least_total(layer, aws):
    aws.sets.minimumTotalShots = 101
    with pytest.raises(ValueError, match="at least 51 shots a circuit"):
        qa.set_backend(layer, aws.device(), 50)(doubles(2, 2))


@pytest.mark.parametrize("rows", [1, 3])
def test_ionqs_results_are_read_from_artifacts_too(layer, cloud, rows):
    cloud.formats = (
        "ionq.result.probabilities.json.v1",
        "ionq.result.probabilities-aggregate.json.v1",
    )
    assert_right(qa.set_backend(layer, forte(), 20_000), doubles(rows, 2))


def test_an_unknown_format_of_ionqs_is_named_and_its_job_kept(layer, cloud, tmp_path):
    cloud.formats, x = ["ionq.result.other.v9"], doubles(2)
    qa.set_backend(layer, forte(), 1000, journal=tmp_path / "journal")
    with pytest.raises(RuntimeError, match=r"(?s)ionq\.result\.other\.v9.*is job-1"):
        layer(x)
    cloud.formats = None
    assert_right(layer, x)
    assert len(cloud.jobs) == 1


@pytest.mark.parametrize("provider", ["ionq", "braket"])
@pytest.mark.parametrize("pack", [False, True])
def test_the_shots_that_a_provider_ran_set_the_error_bars(layer, cloud, aws, provider, pack):
    device, x = forte() if provider == "ionq" else aws.device(), doubles(2)
    qa.set_backend(layer, device, 8000, pack=pack)
    full = layer.estimate(x).stderr
    cloud.shots = aws.shots = 500
    with pytest.warns(RuntimeWarning, match="only 500 of the 8,000 shots"):
        short = layer.estimate(x).stderr
    # An error bar from 500 shots is itself known to 4%.
    assert (short / full).tolist() == pytest.approx([4, 4], rel=0.3)


def unreachable():
    """What `requests` raises if it cannot connect."""
    return requests.ConnectionError(MaxRetryError(None, "jobs", NewConnectionError(None, "No")))


@pytest.mark.parametrize(
    ("provider", "refusal", "jobs"),
    [
        ("ionq", 401, 0),
        ("ionq", unreachable(), 0),
        ("ionq", requests.ReadTimeout(), 1),
        ("ionq", 500, 1),
        ("braket", aws_error("AccessDeniedException", 403), 0),
        ("braket", EndpointConnectionError(endpoint_url="nowhere"), 0),
        ("braket", aws_error("InternalServiceException", 500), 1),
    ],
)
def test_a_job_is_charged_only_if_the_provider_may_have_it(
    layer, cloud, aws, provider, refusal, jobs
):
    cloud.refusal = aws.refusal = refusal
    budget = qa.Budget()
    qa.set_backend(layer, forte() if provider == "ionq" else aws.device(), 1000, budget=budget)
    with pytest.raises(
        Exception, match="Not taken" if isinstance(refusal, int) else None
    ) as caught:
        layer(doubles(2))
    assert isinstance(refusal, int) or caught.value is refusal
    assert (budget.jobs_spent, budget.shots_spent) == (jobs, 1000 * jobs)
