"""What `set_backend` does with its options."""

import pytest
import torch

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
