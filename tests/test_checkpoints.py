"""Checkpoints of format 1 load for good. The fixtures are never written again: a new format adds
files of its own."""

from pathlib import Path

import pennylane as qml
import pytest
import torch
from custom_encodings import Fable
from helpers import assert_close
from safetensors.torch import load_file, save_file

import qaffine_ml as qa

FIXTURES = Path(__file__).with_name("fixtures")
F64, C128 = torch.float64, torch.complex128
HAMILTONIAN = qml.X(0) @ qml.Z(1) + qml.Y(0) @ qml.Y(1) + qml.Z(0)


def sequence():
    tied = qa.AffineLayer(4, 4, encoding="unitary", depth=2, dtype=F64)
    return qa.AffineSequence(
        qa.AffineLayer(3, 4, dtype=F64), tied, tied, qa.AffineLayer(4, 2, False, dtype=F64)
    )


MODELS = {
    "dense": lambda: qa.AffineLayer(3, 5, dtype=F64),
    "ansatz": lambda: qa.AffineLayer(8, 6, encoding="ansatz", depth=2, dtype=F64),
    "ansatz-complex": lambda: qa.AffineLayer(4, 4, encoding="ansatz", dtype=torch.complex64),
    "unitary": lambda: qa.AffineLayer(16, 16, encoding="unitary", dtype=F64),
    "unitary-complex": lambda: qa.AffineLayer(
        8, 8, encoding="unitary", depth=3, dtype=torch.complex64
    ),
    "diagonal": lambda: qa.AffineLayer(3, 3, encoding="diagonal", dtype=F64),
    "circulant": lambda: qa.AffineLayer(5, 5, encoding="circulant", dtype=F64),
    "custom": lambda: qa.AffineLayer(2, 2, encoding=Fable(torch.zeros(2, 2)), dtype=F64),
    "sequence": sequence,
    "gated": lambda: qa.AffineSequence(
        qa.GatedLayer(3, 2, dtype=F64), qa.AffineLayer(2, 2, dtype=F64)
    ),
    "pauli": lambda: qa.AffineLayer(4, 4, encoding=qa.PauliEncoding(HAMILTONIAN), dtype=F64),
    "banded": lambda: qa.AffineLayer(
        5, 5, encoding=qa.BandedEncoding([1, 1, 1], [-1, 0, 2], 5), dtype=F64
    ),
}


def load(name):
    return torch.load(FIXTURES / f"{name}-1.pt", weights_only=True)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_gives_its_saved_output(name, tmp_path):
    saved, model = load(name), MODELS[name]()
    tolerance = 1e-5 if "complex" in name else 1e-12
    model.load_state_dict(saved["state_dict"])
    assert_close(model(saved["x"]), saved["y"], tolerance)

    save_file(model.state_dict(), tmp_path / "model.safetensors")
    model = MODELS[name]()
    model.load_state_dict(load_file(tmp_path / "model.safetensors"))
    assert_close(model(saved["x"]), saved["y"], tolerance)


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("saved", ["dense", "ansatz", "unitary", "diagonal", "circulant"])
def test_the_wrong_encoding_is_named_and_nothing_is_loaded(saved, strict):
    other = "circulant" if saved == "diagonal" else "diagonal"
    state = load(saved)["state_dict"]
    size = len(state["bias"])
    layer = qa.AffineLayer(size, size, encoding=other)
    bias = layer.bias.clone()
    with pytest.raises(
        RuntimeError, match=f"encoding='{saved}'.*this layer has encoding='{other}'"
    ):
        layer.load_state_dict(state, strict=strict)
    assert torch.equal(layer.bias, bias)
