"""Shots that are drawn from known probabilities."""

import pytest
import torch

from qaffine_ml.devices.simulators.shortcuts.sampling import _down_a_tree, draw

F64 = torch.float64


@pytest.mark.parametrize("way", ["few", "many", "tree"])
def test_draws_are_multinomial(way):
    shots, rows = 5 if way == "few" else 200, 20_000
    p = torch.tensor([0.5, 0.0, 0.2, 0.05], dtype=F64)
    if way == "tree":
        counts = _down_a_tree(p.expand(rows, -1), shots, torch.Generator().manual_seed(0))
    else:
        counts = shots * draw([p.expand(rows, -1)], shots, 0)[0]
    covariance = shots * (p.diag() - p.outer(p))
    spread = covariance.diagonal()
    assert ((counts.mean(0) - shots * p).abs() <= 4 * (spread / rows).sqrt()).all()
    # A sample covariance has the variance (σᵢ²σⱼ² + σᵢⱼ²)/rows; twice that allows for kurtosis.
    error = (2 * (spread.outer(spread) + covariance**2) / rows).sqrt()
    assert ((counts.T.cov() - covariance).abs() <= 4 * error).all()
