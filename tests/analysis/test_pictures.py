import matplotlib
import numpy as np
import pytest
import torch
from helpers import assert_close
from matplotlib import pyplot

import qaffine_ml as qa

matplotlib.use("Agg")


def test_a_drawing_names_the_wires_and_the_stages():
    title, *lines = qa.draw(qa.AffineLayer(4, 4), torch.randn(4)).splitlines()
    assert title == "AffineLayer"
    assert [line.split(":")[0].strip() for line in lines] == [
        "ancilla 0",
        "ancilla 1",
        "data 0",
        "data 1",
    ]
    positions = [lines[-1].index(stage) for stage in ("load", "V†", "Σ", "U")]
    assert positions == sorted(positions)


def test_a_model_that_takes_a_jacobian_is_drawn_as_its_forward_pass():
    class Jacobian(torch.nn.Sequential):
        def forward(self, x):
            return torch.func.jacrev(self[0])(x)

    layer, x = qa.AffineLayer(2, 2, shots=1000), torch.randn(3, 2)
    assert qa.draw(Jacobian(layer), x) == qa.draw(torch.nn.Sequential(layer), x)


def test_a_drawing_of_the_gates_shows_every_cnot():
    op = qa.Affine([1.0, 2.0], [([[1.0, 2.0], [3.0, 4.0]], [1.0, 0.0])])
    assert qa.draw(op, gates=True).count("●") == qa.resources(op).cnots


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_plot_shows_the_values_and_their_bars(dtype):
    estimate = qa.AffineLayer(3, 4, shots=500, dtype=dtype).estimate(torch.randn(3, dtype=dtype))
    ax = qa.plot_estimate(estimate, expected=estimate.value)
    assert len(ax.containers) == 1 + dtype.is_complex
    points, _, (bars,) = ax.containers[0]
    assert_close(np.array(points.get_ydata(), float), estimate.value.real)
    assert_close(
        np.ptp(np.array(bars.get_segments())[:, :, 1], axis=1), 2 * estimate.stderr.real, 1e-6
    )
    pyplot.close("all")
    with pytest.raises(ValueError, match=r"shape \(4,\); got \(2,\)"):
        qa.plot_estimate(estimate, expected=[1, 2])
