"""What a user is told when too few shots stand behind a result."""

import re
import warnings

import pytest
import torch

import qaffine_ml as qa


def layer_of(weight, **options):
    layer = qa.AffineLayer(*weight.shape[::-1], bias=False, **options)
    layer.weight.data = weight
    return layer


@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
def test_an_output_that_is_all_noise_warns_once_with_shots_that_would_do(backend):
    layer = layer_of(torch.diag(torch.tensor([1.0, 1e-3])), backend=backend, shots=1000)
    x = torch.tensor([0.0, 1.0]).expand(8, 2)
    with pytest.warns(RuntimeWarning, match="cannot be told from zero") as caught:
        layer(x)
    (warning,) = caught
    shots = int(re.search(r"shots=([\d,]+)", str(warning.message))[1].replace(",", ""))
    with warnings.catch_warnings(action="error"):
        y = qa.set_backend(layer, backend, shots)(x)
    assert (y - 1e-3 * x).norm() < 0.5 * (1e-3 * x).norm()


@pytest.mark.parametrize("readout", ["amplitudes", "probs"])
def test_ten_shots_that_all_survive_give_no_warning(readout):
    with warnings.catch_warnings(action="error"), torch.no_grad():
        y = layer_of(torch.eye(2), shots=10, readout=readout)(torch.tensor([1.0, 0.0]))
    assert y[0] > y[1]


def test_one_row_without_survivors_does_not_cost_the_others():
    layer = layer_of(torch.diag(torch.tensor([1.0, 1e-6])), shots=1000, readout="probs")
    with pytest.raises(RuntimeError, match="0 of 1,000 shots") as caught, torch.no_grad():
        layer(torch.eye(2))
    kept, lost = caught.value.estimate.value
    assert kept.tolist() == [1, 0]
    assert lost.isnan().all()
