"""Checkpoints load for good. The fixtures are never written again: a new format adds its own."""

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


ADDED_IN_FORMAT_2 = {
    "grid": lambda: layer_of(
        qa.BandedEncoding([1, 1], [(0, 1), (-1, 0)], (2, 3), periodic=(True, False))
    ),
    "adjoint": lambda: layer_of(Fable(torch.zeros(2, 2)).adjoint()),
    "convolution": lambda: qa.AffineConv1d(2, 2, 2, dtype=F64),
}
ALL_MODELS = MODELS | ADDED_IN_FORMAT_2


def layer_of(encoding, dtype=F64):
    return qa.AffineLayer(*encoding.shape[::-1], encoding=encoding, dtype=dtype)


def load(name, format_=1):
    if format_ == 2:
        return torch.load(FIXTURES / "checkpoints-2.pt", weights_only=True)[name]
    return torch.load(FIXTURES / f"{name}-1.pt", weights_only=True)


@pytest.mark.parametrize(
    ("name", "format_"), [*((name, 1) for name in MODELS), *((name, 2) for name in ALL_MODELS)]
)
def test_a_saved_model_gives_its_saved_output(name, format_, tmp_path):
    saved, model = load(name, format_), ALL_MODELS[name]()
    tolerance = 1e-5 if "complex" in name else 1e-12
    model.load_state_dict(saved["state_dict"])
    assert_close(model(saved["x"]), saved["y"], tolerance)

    save_file(model.state_dict(), tmp_path / "model.safetensors")
    model = ALL_MODELS[name]()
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


def stencil(offsets=(-1, 0, 1), size=4, **options):
    return layer_of(qa.BandedEncoding([1, 2, 3], offsets, size, **options))


def pauli(hamiltonian=HAMILTONIAN, **options):
    return layer_of(qa.PauliEncoding(hamiltonian), **options)


class Other(Fable):
    pass


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(
    ("saved", "other", "message"),
    [
        (pauli, stencil, "kind='pauli', but this layer's has 'banded'"),
        (pauli, lambda: pauli(qml.X(0) + qml.X(1) + qml.Z(0)), "words="),
        (stencil, lambda: stencil((1, 0, -1)), "offsets="),
        (stencil, lambda: stencil(periodic=True), "periodic="),
        (stencil, lambda: stencil([(0, -1), (0, 0), (0, 1)], (2, 2)), "grid="),
        (MODELS["custom"], lambda: layer_of(Other(torch.zeros(2, 2))), "class='Fable'"),
        (MODELS["custom"], ADDED_IN_FORMAT_2["adjoint"], "kind='custom'"),
        (
            lambda: qa.AffineLayer(3, 4, encoding="unitary"),
            lambda: qa.AffineLayer(4, 4, encoding="unitary"),
            r"shape=\[4, 3\]",
        ),
    ],
)
def test_the_checkpoint_of_another_matrix_is_refused(saved, other, message, strict):
    state, model = qa.AffineSequence(saved()).state_dict(), qa.AffineSequence(other())
    before = [parameter.clone() for parameter in model.parameters()]
    with pytest.raises(RuntimeError, match=f"another matrix.*{message}"):
        model.load_state_dict(state, strict=strict)
    assert_close(list(model.parameters()), before, 0)
    del state["0.encoding_structure"]
    model.load_state_dict(state)
    assert_close(list(model.parameters()), list(state.values()), 0)


def test_hand_made_and_averaged_checkpoints_load():
    layer, states = stencil(), [stencil().state_dict() for _ in range(3)]
    mean = {key: torch.stack([state[key] for state in states]).mean(0).half() for key in states[0]}
    layer.load_state_dict(mean)
    assert "encoding_structure" in mean
    layer.load_state_dict({"coefficients": torch.tensor([4, 5, 6]), "bias": torch.zeros(4)})
    assert layer(torch.tensor([0, 1, 0, 0], dtype=F64)).tolist() == pytest.approx([6, 5, 4, 0])
    mean["encoding_structure"] *= 0.5
    with pytest.raises(RuntimeError, match="Delete that entry"):
        layer.load_state_dict(mean)


@pytest.mark.parametrize("name", ["dense", "ansatz", "unitary", "diagonal", "circulant"])
def test_an_encoding_by_name_and_as_an_object_share_their_checkpoints(name):
    named = MODELS[name]()
    given = layer_of(MODELS[name]().block_encoding())
    named.load_state_dict(given.state_dict())
    given.load_state_dict(named.state_dict())
    assert_close(named.block_encoding().matrix(), given.block_encoding().matrix())


@pytest.mark.filterwarnings("error")
def test_complex_numbers_load_into_a_real_layer_only_if_they_are_real():
    layer = pauli()
    state = {"coefficients": torch.tensor([1, 2, 3], dtype=C128), "bias": torch.ones(4, dtype=C128)}
    layer.load_state_dict(state)
    assert layer.coefficients.tolist() == [1, 2, 3]
    state["bias"] += 1j
    with pytest.raises(RuntimeError, match=r"dtype=torch\.complex128"):
        layer.load_state_dict(state)
