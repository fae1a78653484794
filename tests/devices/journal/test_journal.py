"""Paid results are kept. A journal under a new name is one that this process has not seen: to
copy it is to start the script again."""

import copy
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pennylane as qml
import pytest
import torch
from fake_devices import Hardware, Service, raising
from helpers import doubles
from pennylane.exceptions import DeviceError
from torch import nn

import qaffine_ml as qa
from qaffine_ml.devices.base import FAILED
from qaffine_ml.devices.journal.file import Journal


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "journal.db"


@pytest.fixture
def layer():
    return qa.AffineLayer(2, 2, dtype=torch.float64).requires_grad_(False)


def restarted(journal):
    return Path(shutil.copy(journal, f"{journal}+"))


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def train(service, **options):
    """Two steps of six jobs each. Dropout shows any change in torch's random state."""
    torch.manual_seed(0)
    model = nn.Sequential(qa.AffineLayer(2, 2), nn.Dropout(0.1), qa.AffineLayer(2, 2))
    qa.set_backend(model, service, 500, **options)
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(2):
        optimiser.zero_grad()
        model(torch.randn(3, 2)).square().sum().backward()
        optimiser.step()
    return torch.cat([*(p.detach().ravel() for p in model.parameters()), torch.rand(1)])


def test_a_killed_script_goes_on_where_it_was(tmp_path, journal):
    folder = tmp_path / "jobs"
    child = subprocess.run(
        [sys.executable, __file__, folder, journal],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        check=False,
    )
    assert child.returncode == -signal.SIGKILL
    assert execute(journal, "SELECT id FROM jobs WHERE state = 'sent'") == [("job-8",)]
    service, budget = Service(folder, job_circuits=2), qa.Budget()
    resumed = train(service, journal=journal, budget=budget)
    assert service.log[:2] == ["fetch job-8", "submit job-9"]
    assert (budget.jobs_spent, budget.circuits_spent) == (4, 6)
    assert torch.equal(resumed, train(Service(tmp_path / "unbroken", job_circuits=2)))


def test_a_retry_in_the_same_process_is_told_that_earlier_layers_are_paid_again(tmp_path, journal):
    model, x = torch.nn.Sequential(qa.AffineLayer(2, 2), qa.AffineLayer(2, 2)), torch.randn(1, 2)
    service = Service(tmp_path / "jobs")
    qa.set_backend(model, service, 1000, journal=journal)
    service.ends["job-2"] = FAILED
    with pytest.raises(DeviceError, match="Restart Python"):
        model(x)
    with pytest.warns(UserWarning, match="this process has had them already"):
        model(x)


@pytest.mark.parametrize("seed", [None, 3])
@pytest.mark.parametrize(
    ("fault", "error", "jobs"), [("Ctrl-C", KeyboardInterrupt, 12), ("failure", DeviceError, 13)]
)
def test_an_interrupted_run_ends_as_an_unbroken_one(tmp_path, journal, seed, fault, error, jobs):
    service = Service(tmp_path / "jobs", job_circuits=2)
    if fault == "Ctrl-C":
        service.polls = [*[None] * 5, lambda: signal.raise_signal(signal.SIGINT)]
    else:
        service.ends["job-6"] = FAILED
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error, match="goes on from here"):
            train(service, journal=journal, seed=seed)
    finally:
        signal.signal(signal.SIGINT, previous)
    journal = restarted(journal)
    resumed = train(service, journal=journal, seed=seed)
    assert len(service.sent) == jobs
    assert torch.equal(resumed, train(Service(tmp_path / "unbroken", job_circuits=2), seed=seed))

    assert torch.equal(resumed, train(service, journal=restarted(journal), seed=seed))
    assert len(service.sent) == jobs


def tiled_and_calibrated():
    layers = qa.AffineLayer(4, 2), qa.AffineLayer(2, 2)
    return nn.Sequential(*layers), {"tile": 2, "pack": True, "mitigation": "calibrate"}


def amplified():
    """A pilot's shots decide the circuits that follow it."""
    return qa.AffineSequence(qa.AffineLayer(2, 2), amplification="final"), {}


def shifted():
    return qa.AffineLayer(2, 2, encoding="ansatz", depth=1, readout="expval"), {}


@pytest.mark.parametrize("make", [tiled_and_calibrated, amplified, shifted])
def test_a_restart_pays_for_the_rest_alone_whatever_the_options(tmp_path, journal, make):
    def script(service, budget, **more):
        torch.manual_seed(0)
        model, options = make()
        x = torch.randn(2, 4 if options else 2)
        shots = qa.resources(qa.set_backend(model, "emulator"), x).shots_for(0.02)
        qa.set_backend(model, service, shots, budget=budget, **options, **more)
        optimiser = torch.optim.Adam(model.parameters(), 0.1)
        for _ in range(2):
            model(x).square().sum().backward()
            optimiser.step()
        return torch.cat([p.detach().ravel() for p in model.parameters()])

    whole = qa.Budget()
    unbroken = script(Service(tmp_path / "unbroken", qubits=6), whole)
    service, first = Service(tmp_path / "jobs", qubits=6), qa.Budget()
    service.polls = [*[None] * (whole.jobs_spent - 2), raising(KeyboardInterrupt())]
    with pytest.raises(KeyboardInterrupt):
        script(service, first, journal=journal)
    rest = qa.Budget(shots=whole.shots_spent - first.shots_spent)
    assert torch.equal(script(service, rest, journal=restarted(journal)), unbroken)
    assert (rest.jobs_spent, rest.shots_spent) == (1, rest.shots)


def test_a_script_that_makes_other_circuits_is_told_once(layer, journal):
    qa.set_backend(layer, Hardware(), 100, journal=journal)(doubles(2))
    qa.set_backend(layer, Hardware(), 100, journal=restarted(journal))
    with pytest.warns(UserWarning, match="none for this run's first circuits") as caught:
        layer(layer(doubles(2)))
    assert sum("journal" in str(warning.message) for warning in caught) == 1


def test_a_replay_is_not_refused_by_the_budget(tmp_path, journal):
    service = Service(tmp_path / "jobs")
    first = train(service, journal=journal)
    again = train(service, journal=restarted(journal), budget=qa.Budget(circuits=0))
    assert torch.equal(first, again)


@pytest.mark.parametrize("measurement", ["ProbabilityMP", "CountsMP", "SampleMP"])
@pytest.mark.parametrize("pack", [False, True])
def test_repeated_calls_get_fresh_shots_and_replay_in_order(layer, journal, measurement, pack):
    x = doubles(2).expand(2, 2)

    def run(device, journal):
        qa.set_backend(layer, device, 5000, journal=journal, pack=pack)
        outputs = [layer(x), copy.deepcopy(layer)(x)]
        other = qa.set_backend(copy.deepcopy(layer), device, 5000, journal=str(journal), pack=pack)
        return torch.cat([*outputs, other(x)])

    first = run(Hardware(6, measurement=measurement), journal)
    idle = Hardware(6, measurement=measurement, seed=1)
    assert len(first.unique(dim=0)) == 6
    journal = restarted(journal)
    assert torch.equal(run(idle, journal), first)
    assert not idle.tapes
    assert len(torch.cat([first, layer(x)]).unique(dim=0)) == 8


@pytest.mark.parametrize("name", ["lightning.qubit", "default.qubit", "default.mixed"])
def test_a_simulator_with_shots_is_replayed(layer, journal, name):
    x, budget = doubles(2, 2), qa.Budget()
    first = qa.set_backend(layer, name, 500, journal=journal)(x)
    qa.set_backend(layer, name, 500, journal=restarted(journal), budget=budget)
    assert torch.equal(layer(x), first)
    assert budget.circuits_spent == 0
    assert not torch.equal(layer(x), first)


@pytest.mark.filterwarnings("ignore:The journal .* has results of an earlier run")
def test_only_equal_circuits_on_the_same_machine_are_replayed(layer, journal):
    x = doubles(3, 2)

    def paid(x, shots=100, backend="default.mixed", **options):
        budget, path = qa.Budget(), shutil.copy(journal, f"{journal}{next(names)}")
        qa.set_backend(layer, backend, shots, journal=path, budget=budget, **options)(x)
        return budget.circuits_spent

    names = iter(range(9))
    qa.set_backend(layer, "default.mixed", 100, journal=journal)(x[:2])
    assert paid(x.flip(0)) == 1
    assert paid(x[:1] * (1 + 1e-15)) == 0
    assert paid(x[:1] + 1e-6) == paid(x[:1], shots=101) == paid(x[:1], seed=1) == 1
    assert paid(x[:1], backend="default.qubit") == 1
    assert paid(x[:1], backend=qml.device("default.mixed")) == 0
    assert paid(x[:1], backend=type("Noisier", (qml.devices.DefaultMixed,), {})()) == 1


def test_a_call_that_failed_is_made_again_for_the_rest_alone(layer, tmp_path, journal):
    service, x = Service(tmp_path / "jobs", job_circuits=1), doubles(3, 2)
    service.polls = [None, raising(KeyboardInterrupt())]
    with pytest.raises(KeyboardInterrupt):
        qa.set_backend(layer, service, 100, journal=journal)(x)
    layer(x)
    assert len(service.sent) == 3


@pytest.mark.parametrize(
    ("rows", "message"), [(2, "job-1 of an earlier run has failed"), (1, "only the call that sent")]
)
def test_a_queued_job_that_is_of_no_use_is_sent_again(layer, tmp_path, journal, rows, message):
    service, x = Service(tmp_path / "jobs"), doubles(2, 2)
    service.polls = [raising(KeyboardInterrupt())]
    with pytest.raises(KeyboardInterrupt):
        qa.set_backend(layer, service, 500, journal=journal)(x)
    service.ends["job-1"], journal = FAILED, restarted(journal)
    with pytest.warns(UserWarning, match=message):
        y = qa.set_backend(layer, service, 500, journal=journal)(x[:rows])
    assert torch.equal(qa.set_backend(layer, service, 500, journal=restarted(journal))(x[:rows]), y)
    assert [len(job) for job in service.sent] == [2, rows]


@pytest.mark.parametrize("spoil", [lambda result: {}, lambda result: result * float("nan")])
def test_an_unusable_result_is_not_kept(layer, journal, spoil):
    x, spoils = doubles(2, 2), [spoil]
    device = Hardware(reply=lambda got: [got[0], spoils.pop()(got[1])] if spoils else got)
    with pytest.raises(RuntimeError, match="The device returned"):
        qa.set_backend(layer, device, 100, journal=journal)(x)
    qa.set_backend(layer, device, 100, journal=restarted(journal))(x)
    assert list(map(len, device.batches)) == [2, 1]


def test_a_model_saved_with_a_name_keeps_its_journal(layer, journal):
    qa.set_backend(layer, "default.mixed", 100, journal=journal)
    pickle.loads(pickle.dumps(layer))(doubles(2))
    assert execute(journal, "SELECT device, circuits, shots, state FROM jobs") == [
        ("default.mixed", 1, 100, "done")
    ]


def test_a_note_keeps_what_the_first_run_saw(journal):
    assert Journal(journal).note("errors", lambda: [0.1]) == [0.1]
    assert Journal(restarted(journal)).note("errors", lambda: [0.2]) == [0.1]


def overwrite(path, start, length):
    data = bytearray(path.read_bytes())
    data[start : start + length] = b"\xff" * length
    path.write_bytes(data)


def spoil_a_result(path):
    ((result,),) = execute(path, "SELECT result FROM circuits")
    overwrite(path, path.read_bytes().index(result) + len(result) // 2, 2)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("my thesis"), "is not a journal"),
        (lambda path: (path.unlink(), execute(path, "CREATE TABLE jobs (id)")), "is not a journal"),
        (lambda path: execute(path, "PRAGMA user_version = 2"), "has format 2"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:80]), "is damaged"),
        (lambda path: overwrite(path, 4096, 4096), "is damaged"),
        (lambda path: execute(path, "DROP TABLE jobs"), "is damaged"),
        (lambda path: execute(path, "ALTER TABLE jobs RENAME sent TO other"), "is damaged"),
        (lambda path: overwrite(path, path.read_bytes().index(b"CREATE"), 2), "is damaged"),
        (lambda path: execute(path, "INSERT INTO notes VALUES ('a', x'00')"), "is damaged"),
        (spoil_a_result, "is damaged"),
    ],
)
def test_a_bad_file_is_refused_and_left_as_it_is(layer, tmp_path, journal, spoil, message):
    device = Hardware()
    qa.set_backend(layer, device, 100, journal=journal)(doubles(2))
    spoil(journal)
    before = journal.read_bytes()
    with pytest.raises(ValueError, match=f"{message}.*left as it is"):
        qa.set_backend(layer, device, 100, journal=journal)
    assert journal.read_bytes() == before
    assert list(tmp_path.iterdir()) == [journal]


@pytest.mark.parametrize(
    ("backend", "shots", "path", "error", "message"),
    [
        ("emulator", 100, "new", ValueError, "journal= .* backend='emulator' has none"),
        ("lightning.qubit", None, "new", ValueError, "journal= .* without shots"),
        ("default.mixed", 100, "missing/new", FileNotFoundError, "folder .* does not exist"),
        ("default.mixed", 100, ".", ValueError, "is not a file"),
        ("default.mixed", 100, True, TypeError, "journal must be the path"),
    ],
)
def test_a_journal_that_cannot_be_kept(layer, tmp_path, backend, shots, path, error, message):
    with pytest.raises(error, match=message):
        qa.set_backend(layer, backend, shots, journal=path is True or tmp_path / path)
    assert not list(tmp_path.iterdir())


if __name__ == "__main__":
    doomed = Service(Path(sys.argv[1]), job_circuits=2)
    doomed.polls = [*[None] * 7, lambda: signal.raise_signal(signal.SIGKILL)]
    train(doomed, journal=sys.argv[2])
