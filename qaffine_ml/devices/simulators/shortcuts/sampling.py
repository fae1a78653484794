"""Shots drawn from known distributions."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, padded, qubits_for, to_numpy

# Up to so many shots, one number for each is quicker than a binomial draw for each outcome.
_FEW_SHOTS = 64


def draw(distributions: Sequence[Tensor], shots: int, seed: int) -> list[Tensor]:
    """The frequencies of `shots` draws from each row of each table of probabilities.

    A row may add up to less than 1. The rest is the probability that an ancilla reads 1.
    """
    if distributions[0].is_cpu:
        rng = np.random.default_rng(seed)
        way = _shot_by_shot if shots <= _FEW_SHOTS else _by_binomials
        counts = [torch.from_numpy(way(to_numpy(r.double()), shots, rng)) for r in distributions]
    else:
        generator = torch.Generator(distributions[0].device).manual_seed(seed)
        counts = [_down_a_tree(rows, shots, generator) for rows in distributions]
    return [c.to(rows.dtype) / shots for c, rows in zip(counts, distributions, strict=True)]


def _shot_by_shot(probabilities: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Count the uniform numbers between each outcome's cumulative probability and the last."""
    uniforms = rng.random((shots, len(probabilities)))
    edges = np.ascontiguousarray(probabilities.T).cumsum(0)
    below = np.stack([(uniforms < edge).sum(0, dtype=np.int8) for edge in edges])
    return np.ascontiguousarray(np.diff(below, axis=0, prepend=np.int8(0)).T)


def _by_binomials(probabilities: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
    rows, outcomes = probabilities.shape
    # NumPy gives the last column whatever is left. Rounding may have lifted a total above 1.
    table = np.zeros((rows, outcomes + 1))
    table[:, :outcomes] = probabilities / np.maximum(probabilities.sum(1, keepdims=True), 1)
    return rng.multinomial(shots, table)[:, :outcomes]


def _down_a_tree(probabilities: Tensor, shots: int, generator: torch.Generator) -> Tensor:
    """Draw counts on an accelerator, where torch has a binomial but no multinomial of counts.

    The shots are split between the two halves of the outcomes, and then within each half.
    """
    outcomes = probabilities.shape[1]
    dtype = torch.float32 if probabilities.is_mps else torch.float64
    levels = [padded(probabilities.to(dtype), 2 ** qubits_for(outcomes))]
    while levels[-1].shape[1] > 1:
        levels.append(levels[-1].unflatten(1, (-1, 2)).sum(2))
    total = levels.pop()
    counts = torch.binomial(torch.full_like(total, shots), total.clamp(max=1), generator=generator)
    for level in reversed(levels):
        first = torch.binomial(counts, level[:, 0::2] / nonzero(total), generator=generator)
        counts, total = torch.stack([first, counts - first], dim=2).flatten(1), level
    return counts[:, :outcomes]
