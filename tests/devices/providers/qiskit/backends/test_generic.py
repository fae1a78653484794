"""Other vendors' backends and Qiskit's local simulators, each through its own `run`."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
import torch
from chips import assert_right
from fake_qiskit import Vendor
from qiskit.circuit import Parameter
from qiskit.circuit.library import CZGate, RGate
from qiskit.providers import JobStatus
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator

import qaffine_ml as qa
from qaffine_ml.devices.jobs import polling

pytestmark = [
    pytest.mark.both_clients,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:.*has no QubitProperties"),
]


@pytest.fixture
def layer():
    return qa.AffineLayer(4, 4).requires_grad_(False)


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(polling, "sleep", taken.append)
    return taken


def test_jobs_are_cut_at_max_circuits_and_keep_their_ids(layer, tmp_path):
    vendor, meter, x = Vendor(max_circuits=2), qa.Budget(), torch.randn(5, 4)
    qa.set_backend(layer, vendor, 2000, budget=meter, journal=tmp_path / "journal")
    cost = qa.resources(layer, x)
    assert_right(layer, x)
    assert [len(job.circuits) for job in vendor.jobs.values()] == [2, 2, 1]
    assert (cost.jobs, meter.jobs_spent, meter.shots_spent, cost.seconds) == (3, 3, 10_000, None)
    with closing(sqlite3.connect(tmp_path / "journal")) as database:
        assert [name for (name,) in database.execute("SELECT id FROM jobs")] == list(vendor.jobs)


def test_packed_tiles_are_read_from_their_registers():
    vendor, layer = Vendor(), qa.AffineLayer(8, 3).requires_grad_(False)
    assert_right(qa.set_backend(layer, vendor, 8000, tile=4, pack=True), torch.randn(3, 8))
    (job,) = vendor.jobs.values()
    assert [len(circuit.cregs) for circuit in job.circuits] == [2, 2, 2]


def test_a_chip_without_rz_gets_its_own_gates(layer):
    vendor = Vendor(gates=[RGate(Parameter("theta"), Parameter("phi")), CZGate()])
    assert_right(qa.set_backend(layer, vendor, 2000), torch.randn(2, 4))


def test_a_vendors_limit_on_shots_is_kept(layer):
    vendor = Vendor()
    vendor.options.set_validator("shots", (1, 1000))
    assert_right(qa.set_backend(layer, vendor, 3000), torch.randn(2, 4))
    assert [(len(job.circuits), job.shots) for job in vendor.jobs.values()] == [(6, 1000)]


def test_a_queue_and_a_lost_connection_are_waited_out(layer, pauses):
    from requests import ConnectionError as Lost

    vendor = Vendor()
    vendor.polls = [JobStatus.QUEUED, Lost(), JobStatus.RUNNING]
    assert_right(qa.set_backend(layer, vendor, 2000), torch.randn(2, 4))
    assert (len(vendor.jobs), len(pauses)) == (1, 3)


def test_fewer_shots_than_were_asked_for_widen_the_error_bars(layer):
    vendor, x = Vendor(), torch.randn(4, 4)
    whole = assert_right(qa.set_backend(layer, vendor, 16_000), x)
    vendor.share_of_shots = 1 / 4
    with pytest.warns(RuntimeWarning, match="only 4,000 of the 16,000"):
        quarter = assert_right(layer, x)
    assert (quarter.stderr / whole.stderr).mean() == pytest.approx(2, rel=0.1)


def test_a_vendor_is_no_simulator_and_takes_none_of_ibms_options(layer):
    with pytest.raises(ValueError, match="seed=1 cannot"):
        qa.set_backend(layer, Vendor(), 500, seed=1)
    with pytest.warns(UserWarning, match="no effect on vendor"):
        qa.set_backend(layer, Vendor(), 500, sampler_options={"max_execution_time": 5})


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize(
    "make", [BasicSimulator, AerSimulator, lambda: GenericBackendV2(9, noise_info=False, seed=0)]
)
def test_a_local_simulator_is_right_and_takes_a_seed(make, pack):
    layer, x = qa.AffineLayer(8, 4).requires_grad_(False), torch.randn(1, 8).repeat(3, 1)
    options = {"tile": 4, "pack": pack, "seed": 0}
    first = assert_right(qa.set_backend(layer, make(), 8000, **options), x).value
    assert torch.equal(qa.set_backend(layer, make(), 8000, **options)(x), first)
    assert len(first.unique(dim=0)) == 3  # Equal circuits get shots of their own.


def test_a_simulator_with_a_limit_gets_as_many_jobs_as_are_counted(layer):
    sizes, meter = [], qa.Budget()

    class Limited(GenericBackendV2):
        max_circuits = 2

        def run(self, circuits, **options):
            sizes.append(len(circuits))
            return super().run(circuits, **options)

    backend = Limited(8, coupling_map=CouplingMap.from_line(8), noise_info=False, seed=0)
    assert_right(qa.set_backend(layer, backend, 2000, pack=True, budget=meter), torch.randn(6, 4))
    assert (sizes, meter.jobs_spent) == ([2, 1], 2)


@pytest.mark.current_client
def test_qiskit_alone_is_enough_and_what_is_missing_leads_to_the_extra():
    script = """
import sys
sys.modules["qiskit_aer"] = sys.modules["qiskit_ibm_runtime"] = None
import pytest, torch, qaffine_ml as qa
assert "qiskit" not in sys.modules
from qiskit.providers.basic_provider import BasicSimulator
layer = qa.set_backend(qa.AffineLayer(2, 2), BasicSimulator(), 1000)
layer(torch.ones(2))
for backend, options in [(BasicSimulator(), {}), ("qiskit.aer", None), ("qiskit.remote", None)]:
    with pytest.raises(ImportError, match=r"qaffine-ml.ibm."):
        qa.set_backend(layer, backend, 1000, sampler_options=options)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
