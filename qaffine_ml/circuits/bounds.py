"""The scale λ of a circuit, from bounds on the norms of what it adds.

Unrolled, the output of affine steps is a sum of terms: x after all the matrices, and each bias
after the later ones. A block encoding holds A/α, so a term's norm is at most that of its vector
times the α of each matrix that it passes. The circuit leaves y/λ, and λ follows from those bounds.
"""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from qaffine_ml._checks import is_finite
from qaffine_ml._tensors import norm
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.steps import AnyStep, Step, segments


def circuit_blocks(steps: Sequence[Step], weighting: str) -> list[Block]:
    """The blocks as the circuit runs them. The paper's circuit never has an α below 1."""
    blocks = [step.block for step in steps]
    return [block.with_alpha_floor(1.0) for block in blocks] if weighting == "hadamard" else blocks


def gains(blocks: Sequence[Block], like: Tensor) -> Tensor:
    """Entry j is the product of α over blocks j, j + 1, …, and the last entry is 1.

    The result has at least the precision of the real tensor `like`, and is on its device.
    """
    one = like.new_ones(())
    alphas = {block: block.alpha * one for block in dict.fromkeys(blocks)}
    factors = torch.stack([one, *(alphas[block] for block in reversed(blocks))])
    return factors.cumprod(0).flip(0)


def term_bounds(lengths: Tensor, steps: Sequence[Step], weighting: str) -> Tensor:
    """A bound on the norm of each term, for rows of x with these norms: (rows, 1 + biases)."""
    gain = gains(circuit_blocks(steps, weighting), lengths)
    terms = (lengths * gain[0])[:, None]
    biases = [norm(s.bias) * gain[i + 1] for i, s in enumerate(steps) if s.bias is not None]
    if biases:
        terms = torch.cat([terms, torch.stack(biases).expand(len(terms), -1)], dim=1)
    if not is_finite(terms):
        raise OverflowError(
            f"The product of ‖A‖ over {len(steps)} steps and the norms of the vectors "
            "overflow. Scale the matrices or the inputs down."
        )
    return terms


def scale_of_terms(terms: Tensor, weighting: str) -> Tensor:
    """λ for each row of a circuit that adds terms with these bounds. See `weighting.py`."""
    if weighting == "optimal":
        return terms.sum(1)
    biases = terms.shape[1] - 1
    return norm(terms) * (2.0**biases / (biases + 1) ** 0.5)


def gated_scale(lengths: Tensor, steps: Sequence[AnyStep], weighting: str) -> Tensor:
    """λ for each row of a circuit with gated steps, for rows of x with these norms.

    The scale of a product is the product of its factors' scales. It then stands in for the norm of
    x in the steps that follow.
    """
    parts = segments(steps)
    for segment in parts:
        terms = [term_bounds(lengths, path, weighting) for path in segment.paths]
        lengths = cast(Tensor, math.prod(scale_of_terms(bounds, weighting) for bounds in terms))
        if not is_finite(lengths):
            raise OverflowError(
                f"The scale is squared by each of {len(parts) - 1} gated layers, and "
                "overflows. Use fewer, or scale the weights and the inputs down."
            )
    return lengths
