"""A later layer that the device cannot take is refused before an earlier one is paid for."""

import pytest
import torch
from fake_devices import Service

import qaffine_ml as qa


@pytest.mark.parametrize(
    ("limits", "tile", "message"),
    [({"qubits": 3}, None, "needs 4 wires"), ({"least_shots": 60}, 2, "gives each 50")],
)
def test_nothing_is_sent(tmp_path, limits, tile, message):
    model = torch.nn.Sequential(qa.AffineLayer(2, 2), torch.nn.Tanh(), qa.AffineLayer(2, 4))
    service = Service(tmp_path, **limits)
    with pytest.raises(ValueError, match=message):
        qa.set_backend(model, service, 100, tile=tile)(torch.randn(2))
    assert not service.sent
