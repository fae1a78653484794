"""Journals of format 1 open for good. The fixture is never written again: a new format adds a file
of its own. A transform puts fixed circuits in place of the layer's, which may get better."""

# ruff: noqa: F811 (the fixtures are imported)

import json
import pickle
import shutil
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from fake_clouds import KEY, aws, cloud  # noqa: F401
from fake_devices import Hardware, Service

import qaffine_ml as qa
from qaffine_ml.devices.journal.file import Journal

FIXTURE = Path(__file__).parents[2] / "fixtures" / "journal-1.db"
BOTH = qml.probs(wires=[0, 1])


@pytest.fixture
def journal(tmp_path):
    return shutil.copy(FIXTURE, tmp_path / "journal.db")


def run(journal, device, measurements=(BOTH,), angle=1.25, **options):
    """The result of one fixed circuit, and how many circuits were paid for."""
    results, budget = [], qa.Budget()

    def fixed(tape):
        def keep(replies):
            results.extend(replies)
            return np.arange(1.0, 1 + 2 ** len(tape.measurements[0].wires))

        gates = [qml.RY(angle, 0), qml.CNOT([0, 1]), qml.RZ(-0.5, 1), qml.RX(0.75, 1)]
        return [qml.tape.QuantumScript(gates, measurements, shots=tape.shots)], keep

    layer = qa.AffineLayer(2, 2, readout="probs").requires_grad_(False)
    qa.set_backend(
        layer, device, 200, transforms=[fixed], journal=journal, budget=budget, **options
    )
    layer(torch.ones(2))
    return results[0], budget.circuits_spent


def finished_calls(aws):
    """The arguments of `run` for the first jobs of the fixture, in their order."""
    return [
        {"device": Hardware()},
        {"device": Hardware()},
        {"device": Hardware(), "measurements": [qml.counts(wires=[0, 1])]},
        {"device": Hardware(), "measurements": [qml.sample(wires=[0, 1])]},
        {"device": Hardware(), "measurements": [qml.probs(wires=0), qml.probs(wires=1)]},
        {"device": "lightning.qubit", "seed": 7},
        {"device": "default.mixed"},
        {"device": "qiskit.aer"},
        {"device": qml.device("ionq.qpu", wires=3, backend="forte-1", api_key=KEY)},
        {"device": aws.device()},
    ]


def as_documented(result):
    if isinstance(result, dict):
        return {"counts": result}
    if isinstance(result, tuple):
        return {"tuple": list(map(as_documented, result))}
    return {"array": result.tolist(), "dtype": result.dtype.name}


def test_every_result_is_replayed(journal, aws):
    with closing(sqlite3.connect(journal)) as database:
        rows = database.execute("SELECT result FROM circuits WHERE result NOT NULL ORDER BY job")
        stored = [json.loads(zlib.decompress(result)) for (result,) in rows]
    assert stored[2] == {"counts": {"00": 109, "01": 16, "10": 10, "11": 65}}
    for call, expected in zip(finished_calls(aws), stored, strict=True):
        result, paid = run(journal, **call)
        assert (as_documented(result), paid) == (expected, 0)
    assert Path(journal).read_bytes() == FIXTURE.read_bytes()
    assert run(journal, Hardware())[1] == 1


def test_its_queued_job_is_collected_and_its_failed_one_sent_again(journal, tmp_path):
    service = Service(tmp_path / "jobs")
    (service.folder / "job-2").write_bytes(pickle.dumps([np.full(4, 0.25)]))
    result, paid = run(journal, service, angle=2.0)
    assert (result.tolist(), paid, service.log) == ([0.25] * 4, 0, ["fetch job-2"])
    assert run(journal, service, angle=1.0)[1] == 1


def test_its_note_is_remembered(journal):
    assert Journal(journal).note("errors", dict) == {"qubits": [[0.01, 0.002], None]}
