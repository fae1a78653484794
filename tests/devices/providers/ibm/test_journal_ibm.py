"""The journal on a fake IBM chip, and on one with a queue that stands in for a real one."""

import copy
import shutil
from types import SimpleNamespace

import pytest
import torch
from chips import fake
from qiskit.providers import BackendV2, Options
from qiskit_aer.primitives import SamplerV2
from torch import nn

import qaffine_ml as qa
from qaffine_ml.devices.providers.ibm import sampler


class Queued(BackendV2):
    """It is its own service. Ctrl-C comes while the job with the id `interrupted` waits."""

    max_circuits = target = None

    def __init__(self):
        super().__init__(name="ibm_nowhere")
        self.target = copy.deepcopy(fake("GuadalupeV2").target)
        self.service, self.token = self, "a-made-up-token"
        self.jobs, self.interrupted = {}, None

    @classmethod
    def _default_options(cls):
        return Options()

    def run(self, pubs, shots):
        name = f"job-{len(self.jobs) + 1}"
        sampling = SamplerV2(
            seed=0, options={"backend_options": {"method": "matrix_product_state"}}
        )
        self.jobs[name] = sampling.run(pubs, shots=shots).result()
        return self.job(name)

    def job(self, name):
        def status():
            if name == self.interrupted:
                raise KeyboardInterrupt
            return "DONE"

        return SimpleNamespace(job_id=lambda: name, status=status, result=lambda: self.jobs[name])


def train(backend, **options):
    """Two steps of three jobs each, and the jobs that were paid for."""
    torch.manual_seed(0)
    model, budget = nn.Sequential(qa.AffineLayer(4, 2), qa.AffineLayer(2, 2)), qa.Budget()
    options |= {"tile": 2, "pack": True, "mitigation": "calibrate", "budget": budget}
    qa.set_backend(model, backend, 1000, **options)
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for x in torch.randn(2, 2, 4):
        model(x).square().sum().backward()
        optimiser.step()
    return torch.cat([p.detach().ravel() for p in model.parameters()]), budget.jobs_spent


def test_a_rehearsal_is_replayed(tmp_path):
    first, jobs = train(fake("GuadalupeV2"), journal=tmp_path / "first")
    second = shutil.copy(tmp_path / "first", tmp_path / "second")
    again, paid = train(fake("GuadalupeV2"), journal=second)
    assert torch.equal(again, first)
    assert (jobs, paid) == (6, 0)


def test_a_queued_job_is_collected_though_the_chips_errors_have_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(sampler, "SamplerV2", lambda backend, options: backend)
    backend = Queued()
    backend.interrupted = "job-5"
    with pytest.raises(KeyboardInterrupt, match="ibm_nowhere is job-5"):
        train(backend, journal=tmp_path / "first")
    assert backend.token.encode() not in (tmp_path / "first").read_bytes()

    backend.interrupted = None
    for properties in backend.target["cx"].values():
        properties.error = 0.03 - properties.error
    second = shutil.copy(tmp_path / "first", tmp_path / "second")
    resumed, paid = train(backend, journal=second)
    assert (paid, len(backend.jobs)) == (1, 6)
    assert torch.equal(resumed, train(Queued())[0])
