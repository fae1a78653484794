"""A provider is one small class: limits, budgets, packing and the journal come with it."""

import shutil
from typing import ClassVar
from unittest.mock import Mock

import pennylane as qml
import pytest
import torch
from helpers import doubles

import qaffine_ml as qa
from qaffine_ml._queuing import without_queuing
from qaffine_ml.devices.base import DONE, DeviceLimits, Ticket, before_sending, provider
from qaffine_ml.devices.gates.device import GateDevice


@provider
class Toy(GateDevice):
    name = "toy"
    limits = DeviceLimits(qubits=6, job_circuits=2)
    seedable = True

    @classmethod
    def claims(cls, source, options):
        return isinstance(source, str) and source == cls.name

    def submit(self, circuits, shots, seeds):
        return Ticket(None, qml.device("default.qubit", seed=seeds()).execute(circuits))


def test_a_toy_provider_has_every_feature(tmp_path):
    layer, x = qa.AffineLayer(4, 2, dtype=torch.float64), doubles(3, 4)
    y = layer(x)

    def run(journal):
        budget = qa.Budget()
        qa.set_backend(layer, "toy", 4000, tile=2, pack=True, journal=journal, budget=budget)
        return layer.estimate(x), (budget.jobs_spent, budget.circuits_spent, budget.shots_spent)

    estimate, bill = run(tmp_path / "journal")
    assert ((estimate.value - y).abs() < 5 * estimate.stderr).all()
    assert bill == (2, 3, 6000)

    replayed, bill = run(shutil.copy(tmp_path / "journal", tmp_path / "another run"))
    assert torch.equal(replayed.value, estimate.value)
    assert bill == (0, 0, 0)


@provider
class QueuedToy(GateDevice):
    """A provider with a queue, which replies with counts."""

    name = "queued toy"
    cloud: ClassVar = {}

    @classmethod
    def claims(cls, source, options):
        return isinstance(source, str) and source == cls.name

    def submit(self, circuits, shots, seeds):
        with before_sending(), without_queuing():
            counting = [
                t.copy(measurements=[qml.counts(wires=t.measurements[0].wires)]) for t in circuits
            ]
        job = f"job-{len(self.cloud)}"
        self.cloud[job] = qml.device("default.qubit", seed=0).execute(counting)
        return Ticket(job, None)

    def state(self, ticket):
        return DONE

    def fetch(self, ticket):
        return self.cloud[ticket.id]

    def recover(self, job, circuits, shots):
        return Ticket(job, None) if job in self.cloud else None


def test_the_job_of_a_toy_provider_is_collected_after_an_interruption(tmp_path, monkeypatch):
    layer, x = qa.AffineLayer(2, 2, dtype=torch.float64), doubles(3, 2)
    y = layer(x)
    qa.set_backend(layer, "queued toy", 4000, journal=tmp_path / "journal")
    with monkeypatch.context() as patch:
        patch.setattr(QueuedToy, "state", Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt, match="job-0"):
            layer(x)

    estimate = layer.estimate(x)
    assert ((estimate.value - y).abs() < 5 * estimate.stderr).all()
    assert list(QueuedToy.cloud) == ["job-0"]
