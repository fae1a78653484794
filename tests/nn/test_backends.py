"""What `set_backend` does with its options."""

import warnings

import pennylane as qml
import pytest
import torch
from torch import nn

import qaffine_ml as qa


def test_gathering_lowers_the_error_of_sparse_rows():
    layer, x = qa.AffineLayer(32, 4, bias=False), torch.zeros(1, 32)
    x[0, ::8] = 1
    errors = {}
    for gather in (False, True):
        qa.set_backend(layer, "emulator", shots=40_000, seed=0, tile=4, gather=gather)
        estimate = layer.estimate(x)
        assert ((estimate.value - x @ layer.weight.T).abs() < 5 * estimate.stderr).all()
        assert ("gather=True" in repr(layer)) == gather
        errors[gather] = estimate.stderr.norm()
    assert errors[True] < errors[False]


def test_gather_is_a_bool_and_needs_tiles():
    layer = qa.AffineLayer(8, 4)
    with pytest.raises(TypeError, match="gather must be True or False; got 4"):
        qa.set_backend(layer, "emulator", tile=4, gather=4)
    with pytest.raises(ValueError, match="Pass tile too"):
        qa.set_backend(layer, "emulator", gather=True)


def test_an_option_of_convert_is_not_dropped_in_silence():
    model = qa.convert(nn.Linear(8, 8), tile=4)
    with pytest.warns(UserWarning, match="had tile, .* pass tile=None") as caught:
        qa.set_backend(model, "default.qubit", 1000)
    assert caught[0].filename == __file__
    assert "tile" not in repr(model)


@pytest.mark.parametrize(
    ("name", "value", "default"),
    [
        ("gather", True, False),
        ("mitigation", "calibrate", None),
        ("pack", True, False),
        ("transforms", [qml.transforms.cancel_inverses], ()),
        ("budget", qa.Budget(shots=10), None),
        ("journal", "run.db", None),
    ],
)
def test_a_dropped_option_is_named_unless_it_is_dropped_by_name(name, value, default, tmp_path):
    layer, device = qa.AffineLayer(8, 8), qml.device("default.mixed", wires=8)
    value = tmp_path / value if name == "journal" else value
    with warnings.catch_warnings(action="error"):
        qa.set_backend(layer, device, 1000, tile=4, **{name: value})
        qa.set_backend(layer, device, 1000, tile=4, **{name: default})
        qa.set_backend(layer, device, 1000, tile=4, **{name: value})
    with pytest.warns(UserWarning, match=f"had {name}, which set_backend has dropped"):
        qa.set_backend(layer, device, 1000, tile=4)


@pytest.mark.filterwarnings("error")
def test_options_that_the_new_backend_cannot_use_go_in_silence():
    layer, device = qa.AffineLayer(8, 8), qml.device("default.mixed", wires=8)
    options = {"mitigation": "calibrate", "pack": True, "budget": qa.Budget(shots=10)}
    qa.set_backend(layer, device, 1000, tile=4, gather=True, **options)
    assert "mitigation" not in repr(qa.set_backend(layer, "emulator", tile=None))
