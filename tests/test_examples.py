"""Every example runs, saves its picture, and agrees with an independent answer.

The extra `examples` installs IBM's current client, so those that use a chip are tested on that.
"""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread
from torch import nn

EXAMPLES = Path(__file__).parents[1] / "examples"
NAMES = sorted(path.stem for path in EXAMPLES.glob("[!_]*.py"))


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.fixture
def run(load, tmp_path):
    def figures(name, *, quick=True):
        result = load(name).main(quick=quick, output=tmp_path)
        assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0
        return result

    return figures


@pytest.mark.parametrize("name", NAMES)
def test_each_example_has_a_test(name):
    assert f"test_{name}" in globals()


def test_command_line_makes_the_folder_without_a_display(tmp_path):
    environment = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    command = [sys.executable, EXAMPLES / "digits.py", "--quick", "--output", "new/folder"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert {path.name for path in (tmp_path / "new/folder").iterdir()} == {
        "digits.png",
        "digits.pt",
    }


def test_digits(run):
    figures = run("digits")
    assert figures["qubits"] == 8
    assert figures["accuracy"] > 0.85
    assert figures["accuracy"] == pytest.approx(figures["classical_accuracy"], abs=0.005)


def test_digits_in_full_reaches_96_percent_and_its_checkpoint_loads(run, load, tmp_path):
    figures = run("digits", quick=False)
    assert figures["accuracy"] >= 0.96

    digits = load("digits")
    _, test = digits.split_digits()
    for model in (digits.network(), digits.network(nn.Linear)):
        model.load_state_dict(torch.load(tmp_path / "digits.pt"))
        assert digits.accuracy(model, test) == pytest.approx(figures["accuracy"])


def test_signal_processing(run):
    figures = run("signal_processing")
    assert figures["fft_error"] < 1e-10
    assert figures["learned_snr"] > figures["noisy_snr"] + 8
    assert figures["learned_snr"] == pytest.approx(figures["least_squares_snr"], abs=2)


def test_driven_dynamics(run):
    figures = run("driven_dynamics")
    assert figures["three_step_error"] < 1e-10
    assert figures["ode_error"] < 0.08
    assert figures["order"] == pytest.approx(1, abs=0.03)
    assert figures["undriven_fidelity"] < 0.4
    assert figures["circuit_fidelity"] > 0.999
    assert figures["ode_fidelity"] > 0.97
    assert figures["ode_distance"] < 0.2


def test_heat(run):
    figures = run("heat")
    assert figures["step_error"] < 1e-10
    assert figures["ode_error"] < 0.05
    assert figures["halves_error"] < 5 * 1.2 * 0.5 / 100_000**0.5  # λ² is 1.2.
    for name, truth in {"diffusion": 0.2, "strength": 0.03}.items():
        assert figures[name] == pytest.approx(figures[f"scipy_{name}"], rel=1e-3)
        assert figures[name] == pytest.approx(truth, rel=0.15)  # Three coarse steps.
    assert figures["cnots_30"] < (30 / 6) ** 2 * figures["cnots"]


def test_pagerank(run):
    figures = run("pagerank")
    assert figures["plain_success"] < 1e-6 < 0.01 < figures["balanced_success"]
    assert figures["balanced_error"] < 0.01 < 0.1 < figures["plain_error"]
    assert max(figures["plain_sigmas"], figures["balanced_sigmas"]) < 5
    assert (figures["plain_warnings"], figures["balanced_warnings"]) == (1, 0)


def test_shot_budget(run):
    figures = run("shot_budget")
    assert figures["budget_accuracy_100"] > figures["plain_accuracy_100"]
    for training in ("plain", "budget"):
        assert figures[f"{training}_accuracy_1000"] > max(figures[f"{training}_accuracy_100"], 0.85)


def test_shot_budget_reaches_95_percent_at_1000_shots(load):
    example = load("shot_budget")
    train, test = example.centred_digits()
    model = example.train_for_budget(train, seed=0, epochs=example.EPOCHS)
    assert example.sampled_accuracy(model, test, shots=1000) >= 0.95


def test_reuploading(run):
    figures = run("reuploading")
    assert figures["quantum_parameters"] == figures["tanh_parameters"] == 54
    assert figures["quantum_accuracy"] > max(figures["linear_accuracy"] + 0.03, 0.9)


@pytest.mark.current_client
def test_mnist(run):
    figures = run("mnist")
    assert figures["lightning_accuracy"] > 0.75
    # The quick run has 60 rows, so shot noise alone moves an accuracy by several points.
    for other in ("emulator", "classical"):
        assert figures["lightning_accuracy"] == pytest.approx(figures[f"{other}_accuracy"], abs=0.1)


@pytest.mark.current_client
def test_digits_on_chip(run):
    figures = run("digits_on_chip")
    assert figures["jobs"] == 2
    assert figures["calibrated error"] < figures["not calibrated error"] / 2
    # The quick run has 12 rows, and one may change sides.
    assert figures["calibrated accuracy"] == pytest.approx(figures["exact accuracy"], abs=0.09)


@pytest.mark.current_client
def test_iris_hardware(run):
    figures = run("iris_hardware")
    exact, noisy, mitigated = (
        figures[f"{name} loss before"] for name in ("exact", "noisy", "mitigated")
    )
    assert exact < noisy
    assert abs(mitigated - exact) < noisy - exact
    for name in ("exact", "noisy", "mitigated"):
        assert figures[f"{name} accuracy after"] >= 0.75


@pytest.mark.current_client
def test_two_moons(run):
    figures = run("two_moons")
    assert figures["gated_accuracy"] > figures["linear_accuracy"] + 0.03
    assert figures["circuits_accuracy"] > 0.7
    assert (figures["qubits_1"], figures["qubits_2"]) == (8, 18)
    assert figures["calibrated_error"] < figures["raw_error"]
