"""A provider is one small class: limits, budgets, packing and the journal come with it."""

import shutil

import pennylane as qml
import torch
from helpers import doubles

import qaffine_ml as qa
from qaffine_ml.devices.base import DeviceLimits, Ticket, provider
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
