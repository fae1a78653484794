"""Keep trainable terms from having no weight, where the gradient could not reach them.

A zero term has no branch weight, so the circuit does not depend on its direction, though
Ax + b does. A zero vector is moved by a hair, 1e-13 of the scale. A zero or faint matrix stays as
it is, and is encoded with an α that gives it 1e-7 of the scale.
"""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from qaffine_ml._tensors import norm
from qaffine_ml.circuits.problem import Problem, Step

_HAIR = 1e-13
_FAINT = 1e-7
# The gradient in A is off by as much as the hair on x, so that has an absolute cap as well.
_LONGEST_HAIR = 1e-10


def nudged(problem: Problem, trainable: Collection[int]) -> Problem:
    """`trainable` holds the `id` of each tensor that may be asked for a gradient."""
    with torch.no_grad():
        scales = replace(problem).terms.sum(1)
        scales = scales + _HAIR * ~scales.any()
        alphas = [float(block.alpha) or 1.0 for block in problem.blocks]
        gains = (
            torch.tensor([*alphas, 1.0], dtype=torch.float64).flip(0).cumprod(0).flip(0).tolist()
        )
    smallest, largest = float(scales[scales > 0].min()), float(scales.max())

    def moved(vectors: Tensor, gain: float) -> Tensor:
        if id(vectors) not in trainable or vectors.any(-1).all():
            return vectors
        hair = torch.zeros_like(vectors)
        length = min(_HAIR * smallest / (gain or 1), _LONGEST_HAIR)
        hair[..., 0] = length * (~vectors.any(-1)).double()
        return vectors + hair

    steps, bound = [], float(norm(problem.x.detach()).max())
    for step, alpha, gain in zip(problem.steps, alphas, gains[1:], strict=True):
        block, bias = step.block, step.bias
        if block.ancillas and any(id(p) in trainable for p in block.parameters.values()):
            least = _FAINT * min(1, largest / (gain * bound or largest))
            if block.alpha < least:
                block = block.loosened(least)
        steps.append(Step(block, None if bias is None else moved(bias, gain), step.source))
        bound = alpha * bound + (0 if bias is None else float(norm(bias.detach())))
    return replace(problem, x=moved(problem.x, gains[0]), steps=tuple(steps))
