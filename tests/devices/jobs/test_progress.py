"""The bar. No test waits for a time: each blocks until the bar has drawn what it looks for."""

import io
import sys
import threading
from types import SimpleNamespace

import pytest
from fake_devices import Hardware, Service
from helpers import doubles

import qaffine_ml as qa
from qaffine_ml.devices.jobs import polling, progress


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.changed = terminal, threading.Condition()

    def isatty(self):
        return self.terminal

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def wait_for(self, text):
        with self.changed:
            assert self.changed.wait_for(lambda: text in self.getvalue(), timeout=60)


@pytest.fixture
def screen(monkeypatch):
    monkeypatch.setattr(progress, "TICK", 0.01)

    def attach(terminal, patience=0):
        monkeypatch.setattr(progress, "PATIENCE", patience)
        monkeypatch.setattr(sys, "stderr", Screen(terminal))
        return sys.stderr

    return attach


def run(device, **options):
    layer = qa.set_backend(qa.AffineLayer(2, 2).double(), device, 100, **options)
    layer(doubles(3, 2))


@pytest.mark.parametrize("where", ["terminal", "notebook"])
def test_the_bar_names_the_job_that_it_waits_for(screen, tmp_path, monkeypatch, where):
    shown, service = screen(where == "terminal"), Service(tmp_path, job_circuits=2)
    if where == "notebook":
        ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
        monkeypatch.setitem(sys.modules, "IPython", ipython)
    service.polls = [None, "queued"]
    monkeypatch.setattr(polling, "sleep", lambda _: shown.wait_for("queued, job job-2"))
    run(service)
    *_, last, wiped, rest = shown.getvalue().split("\r")
    assert last.startswith(("service: 2/3", "service: 3/3"))
    assert wiped.isspace()
    assert not rest


def test_the_bar_shows_while_circuits_are_made_and_while_a_local_job_blocks(screen):
    shown = screen(terminal=True)

    def slow_transform(tape):
        shown.wait_for("making circuits")
        return [tape], lambda results: results[0]

    def slow_job(results):
        shown.wait_for("running")
        return results

    run(Hardware(reply=slow_job), transforms=[slow_transform])
    assert "Hardware: 0/3 circuits" in shown.getvalue()


@pytest.mark.parametrize(
    ("terminal", "patience", "setting", "shows"),
    [
        (False, 0, None, False),
        (True, 3600, None, False),
        (True, 0, False, False),
        (False, 3600, True, True),
        (True, 0, None, True),
    ],
    ids=["pipe", "quick", "off", "on", "slow"],
)
def test_when_there_is_a_bar(screen, terminal, patience, setting, shows):
    shown = screen(terminal, patience)
    with progress.Progress("device", setting) as watched:
        for each in progress._watched.copy():  # noqa: SLF001 (as the thread does)
            each.draw()
        watched.done = 1
    assert bool(shown.getvalue()) == shows


def test_set_backend_passes_the_setting_on(screen):
    shown = screen(terminal=False)
    run(Hardware())
    assert not shown.getvalue()
    run(Hardware(), progress=True)
    assert "Hardware" in shown.getvalue()
    with pytest.raises(TypeError, match="progress must be True, False or None"):
        run(Hardware(), progress="yes")


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit", "default.mixed"])
def test_a_local_job_moves_the_bar_and_draws_the_same_shots(screen, monkeypatch, name):
    screen(terminal=False)
    layer, x, seen = qa.AffineLayer(2, 2).double(), doubles(3, 2), []

    def record(self, attribute, value):
        vars(self)[attribute] = value
        if attribute == "done" and value:
            seen.append((self.status, value))

    def outputs(setting):
        as_it_is = [lambda tape: ([tape], lambda results: results[0])]
        return qa.set_backend(layer, name, 500, seed=0, transforms=as_it_is, progress=setting)(x)

    quiet = outputs(False)
    monkeypatch.setattr(progress.Progress, "__setattr__", record)
    assert outputs(True).equal(quiet)
    assert seen[:6] == [(status, n) for status in ("making circuits", "running") for n in (1, 2, 3)]


def test_each_cell_of_a_notebook_starts_its_own_thread(screen, monkeypatch):
    screen(terminal=False)
    shell, threads = SimpleNamespace(kernel=None), []
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    for shell.execution_count in (1, 1, 2):
        with progress.Progress("device", None):
            threads.append(progress._watcher)  # noqa: SLF001
    assert threads[0] is threads[1] is not threads[2]
    threads[0].join(timeout=60)
    assert not threads[0].is_alive()
