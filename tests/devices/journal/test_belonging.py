"""A journal replays a result only for the device and the calibration to which it belongs."""

# ruff: noqa: F811 (the fixtures are imported)

import itertools
import shutil
import sqlite3
import warnings
from contextlib import closing

import pennylane as qml
import pytest
import torch
from fake_clouds import KEY, aws, cloud  # noqa: F401
from fake_devices import Hardware, Service, depolarising, raising
from helpers import doubles
from pennylane.exceptions import DeviceError

import qaffine_ml as qa
from qaffine_ml.devices.base import FAILED
from qaffine_ml.devices.gates.plugin import Plugin

pytestmark = pytest.mark.filterwarnings("ignore:The journal .* has results of an earlier run")
CALIBRATED = {"mitigation": "calibrate"}


@pytest.fixture
def layer():
    return qa.AffineLayer(2, 2, dtype=torch.float64).requires_grad_(False)


@pytest.fixture
def run(layer, tmp_path):
    """Each call is a new run of a script, on a copy of the last one's journal. It returns the
    estimate and the circuits paid for."""
    numbers = itertools.count(1)

    def run(device, x, shots=1000, **options):
        number, meter = next(numbers), qa.Budget()
        journal = tmp_path / f"{number}.db"
        if number > 1:
            shutil.copy(tmp_path / f"{number - 1}.db", journal)
        qa.set_backend(layer, device, shots, journal=journal, budget=meter, **options)
        return layer.estimate(x), meter.circuits_spent

    return run


def unit_rows(count):
    """Rows of one length all get the same calibration circuits."""
    return torch.nn.functional.normalize(doubles(count, 2))


class Drifting(qml.devices.DefaultMixed):
    """Its error rate changes as a chip's does: none of its settings shows it."""

    def __init__(self, rates):
        super().__init__(seed=0)
        self._current = rates

    def execute(self, circuits, execution_config=None):
        noisy = [depolarising(self._current[0])(tape)[0][0] for tape in circuits]
        return super().execute(noisy, execution_config)


def test_new_rows_get_a_new_calibration(layer, run):
    old, new = unit_rows(2), unit_rows(2)
    expected = layer(new)
    first, paid = run(Drifting([0.01]), old, 200_000, **CALIBRATED)
    with pytest.warns(UserWarning, match="only with the calibration that was measured with them"):
        second, paid_again = run(Drifting([0.06]), new, 200_000, **CALIBRATED)
    assert paid == paid_again == 2 + 8
    assert ((second.value - expected).abs() < 5 * second.stderr).all()

    for x, estimate in ((new, second), (old, first)):
        replayed, paid = run(Drifting([0.3]), x, 200_000, **CALIBRATED)
        assert torch.equal(replayed.value, estimate.value)
        assert paid == 0


@pytest.mark.filterwarnings("ignore:The journal .* has only part")
def test_old_rows_do_not_get_a_later_calibration(run):
    x = unit_rows(3)
    run(Hardware(), x[:2], **CALIBRATED)
    run(Hardware(), x[2:], **CALIBRATED)
    assert run(Hardware(), x[1:], **CALIBRATED)[1] == 2 + 8


def test_rows_and_a_calibration_that_the_first_release_sent_apart_are_not_joined(run, tmp_path):
    """That release left no gap between batches, so only their jobs show that there were two."""
    x = unit_rows(1)
    run(Hardware(), x, **CALIBRATED)
    with closing(sqlite3.connect(tmp_path / "1.db")) as database, database:
        database.execute("INSERT INTO jobs VALUES (2, 'Hardware', NULL, 8, 1000, 'done', '')")
        database.execute("UPDATE circuits SET job = 2 WHERE position > 0")
    with pytest.warns(UserWarning, match="has only part of this batch"):
        assert run(Hardware(), x, **CALIBRATED)[1] == 1 + 8


def test_a_calibrated_batch_is_collected_whole_or_sent_whole(run, tmp_path):
    service, x = Service(tmp_path / "jobs", job_circuits=5, queued=2), unit_rows(2)
    service.ends["job-2"] = FAILED
    with pytest.raises(DeviceError, match="pays for this calibrated batch again"):
        run(service, x, **CALIBRATED)

    service.polls = [None, raising(KeyboardInterrupt())]
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="only part"):
        run(service, x, **CALIBRATED)
    assert len(service.sent) == 4
    assert run(service, x, **CALIBRATED)[1] == 0


class WithRate(Hardware):
    def __init__(self, rate):
        super().__init__()
        self._rate = rate


class WithName(Hardware):
    """It counts and logs its work, which makes it no other device."""

    def __init__(self, log=(), **options):
        super().__init__()
        self.target, self.api_key = options["target"], options.get("key")
        self.log, self.cost, self.last_request = list(log), 0.0, ""

    def execute(self, circuits, execution_config=None):
        self.cost, self.last_request = self.cost + 0.3, str(circuits[0].operations)
        self.log.append(len(circuits))
        return super().execute(circuits, execution_config)


def tilted(angle):
    return lambda tape: tape.copy(operations=[*tape.operations, qml.RX(angle, 0)])


def class_around(angle):
    class Tilted(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            return super().execute(list(map(tilted(angle), circuits)), execution_config)

    return Tilted()


def noise_model(rate):
    flips = {qml.noise.op_eq("CNOT"): qml.noise.partial_wires(qml.BitFlip, rate)}
    return qml.add_noise(qml.device("default.mixed"), qml.NoiseModel(flips))


def ionq(**options):
    return qml.device("ionq.simulator", wires=3, api_key=KEY, **options)


def braket(rate):
    from braket.circuits import Gate, noises
    from braket.circuits.noise_model import GateCriteria, NoiseModel

    noise = NoiseModel().add_noise(noises.TwoQubitDepolarizing(rate), GateCriteria(Gate.CNot))
    return qml.device("braket.local.qubit", wires=3, backend="braket_dm", noise_model=noise)


DEVICES = {
    "an argument": (WithRate, 0.01, 0.3),
    "a string": (lambda name: WithName(target=name), "one chip", "another"),
    "a function": (lambda angle: Hardware(noise=tilted(angle)), 0.01, 0.3),
    "a class around a number": (class_around, 0.01, 0.3),
    "a device transform": (noise_model, 0.01, 0.05),
    "wires": (Hardware, [0, 1, 2], [3, 4, 5]),
    "IonQ's noise": (lambda name: ionq(noise_model=name), "aria-1", "forte-1"),
    "Braket's noise": (braket, 0.01, 0.05),
}


@pytest.mark.parametrize("case", DEVICES)
def test_a_device_with_other_settings_is_run_anew(run, case):
    (make, one, other), x = DEVICES[case], doubles(2)
    first, _ = run(make(one), x)
    assert run(make(other), x)[1] == 1
    replayed, paid = run(make(one), x)
    assert torch.equal(replayed.value, first.value)
    assert paid == 0


def test_other_transforms_are_run_anew(run):
    x = doubles(2)
    paid = [run("default.mixed", x, transforms=[depolarising(p)])[1] for p in (0.01, 0.05, 0.01)]
    assert paid == [1, 1, 0]


def test_other_parameters_of_a_braket_task_are_run_anew(run, aws):
    x = doubles(2)
    devices = [aws.device(disable_qubit_rewiring=fixed) for fixed in (False, True, True)]
    assert [run(device, x)[1] for device in devices] == [1, 1, 0]


def test_counters_logs_and_credentials_are_no_settings(layer, run):
    x = doubles(2, 2)
    run(WithName(target="chip", key="old"), x[0])
    layer(x[1])
    idle = WithName(target="chip", key="new")
    run(idle, x[0])
    layer(x[1])
    assert not idle.tapes


@pytest.mark.parametrize("provider", ["unknown", "ionq"])
def test_a_setting_that_changes_between_two_calls_counts(layer, run, cloud, provider):
    x, device = doubles(2, 2), WithRate(0.01) if provider == "unknown" else ionq()
    run(device, x)
    run(device, x[0])
    vars(device if provider == "unknown" else device.target_device).update(
        _rate=0.3, noise_model="aria-1"
    )
    layer(x[1])
    assert len(device.batches if provider == "unknown" else cloud.jobs) == 2


def test_an_old_entry_that_names_no_settings_draws_a_warning_before_paying(run, monkeypatch):
    x, device = doubles(2), WithRate(0.01)
    with monkeypatch.context() as patch:
        patch.setattr(Plugin, "identity", lambda self: None)
        run(WithRate(0.3), x)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The journal")
        with pytest.raises(UserWarning, match="cannot be shown to come from a WithRate"):
            run(device, x)
    assert not device.tapes


def test_a_restart_within_one_process_is_told_how_to_replay(tmp_path):
    def cell(device, journal):
        torch.manual_seed(0)
        model = torch.nn.Sequential(qa.AffineLayer(2, 2), qa.AffineLayer(2, 2))
        qa.set_backend(model, device, 1000, journal=journal)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outputs = [model(x) for x in torch.ones(2, 2)]
        return torch.cat(outputs), [str(w.message) for w in caught if "journal" in str(w.message)]

    journal, idle = tmp_path / "journal.db", Hardware()
    first, said = cell(Hardware(), journal)
    assert not said
    _, (warning,) = cell(Hardware(seed=1), journal)
    assert "restart Python" in warning
    assert "pass a copy of the file" in warning

    replayed, said = cell(idle, shutil.copy(journal, tmp_path / "copy.db"))
    assert torch.equal(replayed, first)
    assert (said, idle.tapes) == ([], [])
