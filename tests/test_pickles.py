"""Whole pickled models open for good. The fixtures are never written again."""

import copy
import io
import pickle
import pickletools
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from helpers import assert_close
from pickled_models import MODELS, input_for
from torch import nn

import qaffine_ml as qa

pytestmark = pytest.mark.filterwarnings("ignore:This model had")
FIXTURES = Path(__file__).with_name("fixtures")
ARCHIVES = {
    name: zipfile.ZipFile(io.BytesIO((FIXTURES / f"pickles-{name}.zip").read_bytes()))
    for name in ("first-release", "second-release", "1")
}
STORED = [(name, Path(file).stem) for name, files in ARCHIVES.items() for file in files.namelist()]
DISCONNECTED = ("device", "transforms", "chip")


@pytest.fixture(autouse=True)
def away_from_the_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # For the journals.


def stored(archive, name):
    return torch.load(io.BytesIO(ARCHIVES[archive].read(f"{name}.pt")), weights_only=False)


def names_in(model):
    """The classes and functions of ours that a pickle of the model names."""
    codes = pickletools.genops(pickle.dumps(model, protocol=2))
    return {name for code, name, _ in codes if code.name == "GLOBAL" and "qaffine_ml" in name}


def assert_public(model):
    names = names_in(model)
    assert names
    assert names <= {f"qaffine_ml {name}" for name in qa.__all__}


def exact(model, x):
    return qa.set_backend(model, "emulator", diff_method="best")(x)


@pytest.mark.parametrize(("archive", "name"), STORED)
def test_a_stored_model_opens_whole(archive, name):
    saved = stored(archive, name)
    model, x, y = saved["model"], saved["x"], saved["y"]
    # The second release left `pack` out of its pickles.
    assert repr(model).replace(", pack=True", "") == saved["repr"].replace(", pack=True", "")
    assert_public(model)
    if name in DISCONNECTED:
        with pytest.raises(RuntimeError, match="set_backend"):
            model(x)
    elif name != "aer":  # Its plugin takes seconds to import.
        output = model(x)
        # At 100,000 shots a row, the standard errors of these models are below 0.02.
        assert_close(output, y, 0.1 if "shots" in saved["repr"] else 1e-6)
        output.abs().sum().backward()
    assert_close(exact(model, x), y, 1e-6)


@pytest.mark.parametrize("archive", ARCHIVES)
def test_a_stored_budget_is_still_shared_and_refuses_early(archive):
    saved = stored(archive, "budget")
    model, x = saved["model"], saved["x"]
    with pytest.raises(qa.BudgetExceededError, match="needs 10 circuits, but 8 of the budget's 14"):
        model(x[:1].repeat(5, 1))


@pytest.mark.parametrize("archive", ARCHIVES)
def test_stored_layers_go_on_with_one_stream_of_seeds(archive):
    model, x = stored(archive, "emulator")["model"], torch.ones(4, dtype=torch.float64)
    torch.manual_seed(0)
    fresh = MODELS["emulator"]()
    fresh(input_for("emulator", fresh))
    assert_close(model(x), fresh(x), 1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_a_new_pickle_holds_only_public_names_and_keeps_every_option(name):
    model = MODELS[name]()
    x = input_for(name, model)
    qa.success_penalty(model, x)
    assert_public(model)
    loaded = pickle.loads(pickle.dumps(model))
    assert repr(loaded) == repr(model)
    assert_close(exact(loaded, x), exact(model, x), 1e-12)


def test_a_planned_model_holds_only_public_names():
    model = nn.Sequential(qa.AffineLayer(4, 4), qa.AffineLayer(4, 2))
    qa.plan(model, "default.qubit", torch.randn(3, 4), error=0.1).apply(budget=qa.Budget())
    assert_public(model)
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_device_that_a_pickle_leaves_out(clone):
    layer, x = MODELS["transforms"]()[0], torch.ones(4, dtype=torch.float64)
    assert_close(clone(layer)(x), x @ layer.weight.T + layer.bias)


def test_an_old_pickle_opens_before_the_package_is_imported(tmp_path):
    ARCHIVES["first-release"].extract("budget.pt", tmp_path)
    script = "import torch; print(torch.load('budget.pt', weights_only=False)['model'])"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "shots=100000" in printed.stdout, printed.stderr
