"""The values at which y has a derivative, but the circuit as a whole has none.

λ is made of norms. A norm has no derivative at a zero vector, or where the largest singular value
repeats, as at A = I. The failed branches hold square roots that start from zero there.
`singular_points` finds such values, so that `gradient_checks` can let only the gradient of y pass.

A term that is zero also has no branch weight. The circuit then does not depend on its direction,
though Ax + b does. `regularised` gives such a term a weight too small to change any result.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qaffine_ml._interfaces import is_trainable
from qaffine_ml._tensors import norm
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import Step
from qaffine_ml.circuits.weighting import are_faint
from qaffine_ml.encodings.base import EncodedBlock
from qaffine_ml.encodings.custom.gradients import random_direction
from qaffine_ml.encodings.custom.user_gates import UserBlock
from qaffine_ml.encodings.dense.block import DenseBlock
from qaffine_ml.encodings.linear.base import LinearBlock

# The share of the scale that `regularised` gives a zero vector, and a matrix that is nearly zero.
_VECTOR_SHARE = 1e-13
_MATRIX_SHARE = 1e-7
# The gradient in A is off by as much as x was moved, so the move has an absolute limit as well.
_LONGEST_MOVE = 1e-10
# The relative step of finite differences, and the relative size of what counts as zero.
_RESOLUTION = 1e-8


def regularised(problem: Problem, trainable: Collection[int]) -> Problem:
    """The problem with a tiny weight on each trainable term that has none.

    A zero vector is moved off zero. A matrix that is nearly zero stays as it is, and is encoded
    with a larger α.

    Args:
        problem: The problem as the user gave it.
        trainable: The `id` of each tensor that may be asked for a gradient.
    """
    with torch.no_grad():
        scales = replace(problem).terms.sum(1)
        scales = scales + _VECTOR_SHARE * ~scales.any()
        alphas = [float(block.alpha) or 1.0 for block in problem.blocks]
        gains = (
            torch.tensor([*alphas, 1.0], dtype=torch.float64).flip(0).cumprod(0).flip(0).tolist()
        )
    smallest, largest = float(scales[scales > 0].min()), float(scales.max())

    def moved(vectors: Tensor, gain: float) -> Tensor:
        if id(vectors) not in trainable or vectors.any(-1).all():
            return vectors
        move = torch.zeros_like(vectors)
        length = min(_VECTOR_SHARE * smallest / (gain or 1), _LONGEST_MOVE)
        move[..., 0] = length * (~vectors.any(-1)).double()
        return vectors + move

    steps, bound = [], float(norm(problem.x.detach()).max())
    for step, alpha, gain in zip(problem.affine_steps, alphas, gains[1:], strict=True):
        block, bias = step.block, step.bias
        if block.ancillas and any(id(p) in trainable for p in block.parameters.values()):
            least = _MATRIX_SHARE * min(1, largest / (gain * bound or largest))
            if block.alpha < least:
                block = block.with_alpha_floor(least)
        steps.append(Step(block, None if bias is None else moved(bias, gain), step.source))
        bound = alpha * bound + (0 if bias is None else float(norm(bias.detach())))
    return replace(problem, x=moved(problem.x, gains[0]), steps=tuple(steps))


class SingularPoint(NamedTuple):
    """Why the circuit has no derivative, and in which of the problem's tensors."""

    reason: str
    tensors: list[Tensor]


def singular_points(
    given: Problem, built: Problem, *, stays_unitary: bool
) -> Iterator[SingularPoint]:
    """The singular points that the values of a problem sit on.

    Args:
        given: The problem as the user gave it.
        built: The same problem after `regularised`, from which the circuit is built.
        stays_unitary: Whether the template's wires have no room for a matrix that is not unitary.
    """
    optimal = given.weighting == "optimal"
    faint = are_faint(given.terms).any(0) & optimal
    # The Hadamard weights are linear in the vectors, so they are smooth unless all are zero.
    singular_at_zero = optimal or not given.terms.any(1).all()
    for vector, is_faint in zip((given.x, *given.biases.values()), faint, strict=True):
        if is_faint or (singular_at_zero and not vector.any(-1).all()):
            yield SingularPoint("x or b is zero or nearly so", [vector])

    for block, used in dict(zip(given.blocks, built.blocks, strict=True)).items():
        if not block.trainable:
            continue
        reason = ""
        if (optimal and used is not block) or (faint.any() and block.alpha < 1e-6):
            reason = f"A ({block.name}) is zero or nearly so"
        elif spare_ancillas(block) and block.shape[0] > 1:
            advice = "if it always will be, pass `wires` without an ancilla for it"
            reason = "" if stays_unitary else f"A is a multiple of a unitary ({advice})"
        elif _alpha_is_singular(block):
            reason = f"α of {block.name} has a kink, as at a zero coefficient or a tied maximum"
        elif (
            isinstance(used, DenseBlock)
            and _gives_a_zero(given, block)
            and used.polar().singularity
        ):
            # The failed branches jump there. The block's own check needs a good branch to see it.
            reason = "A has a repeated or zero singular value, and gives a zero"
        elif isinstance(block, LinearBlock) and block.has_undefined_phase:
            reason = "a complex eigenvalue of A is zero, and has no phase"
        if reason:
            yield SingularPoint(reason, list(block.parameters.values()))


def spare_ancillas(block: Block) -> int:
    """How many more ancillas a block would take if its A ceased to be unitary."""
    return block.spare_ancillas if isinstance(block, EncodedBlock) else 0


def batched_parameters(block: Block) -> tuple[str, ...]:
    """The names of the parameters that hold a value for each row, in a broadcast preparation."""
    return block.batched if isinstance(block, UserBlock) else ()


def _gives_a_zero(problem: Problem, block: Block) -> bool:
    """Whether this block maps its input to zero, or acts on a trainable x or b that is zero."""
    places = [i for i, other in enumerate(problem.blocks) if other is block]
    vectors = [problem.x, *(bias for i, bias in problem.biases.items() if i < places[-1])]
    if any(vector.requires_grad and not vector.any(-1).all() for vector in vectors):
        return True
    with torch.no_grad():
        inputs = list(_with_all_rows(problem).prefix(places[-1]).trajectory())
        floor = _RESOLUTION * block.alpha
        return any((norm(block.apply(inputs[i])) < floor * norm(inputs[i])).any() for i in places)


def _with_all_rows(problem: Problem) -> Problem:
    """The problem with a row of x for each row of the batch.

    A broadcast preparation holds its batch in its angles, and has only a single row of x.
    """
    first = problem.affine_steps[0].block
    if not batched_parameters(first):
        return problem
    rows = max((gate.batch_size or 1 for gate in first.own_gates()), default=1)
    # On complex rows the block need not find out whether it is real, which it tests on one row.
    return replace(problem, x=problem.x.expand(rows, -1).to(torch.complex128))


def _alpha_is_singular(block: Block) -> bool:
    """Whether α has no derivative here. Its second difference is then as large as the step."""
    if not is_trainable(block.alpha):
        return False
    generator = np.random.default_rng(0)
    trained = {name: p.detach() for name, p in block.parameters.items() if p.requires_grad}
    size = _RESOLUTION * (max(float(p.abs().max()) for p in trained.values()) or 1.0)

    def alpha(steps: dict[str, Tensor], side: int) -> float:
        moved = {name: trained[name] + side * step for name, step in steps.items()}
        with torch.no_grad():
            return float(block.with_parameters({**block.parameters, **moved}).alpha)

    for _ in range(2):
        steps = {name: size * random_direction(p, generator) for name, p in trained.items()}
        try:
            below, centre, above = (alpha(steps, side) for side in (-1, 0, 1))
        except ValueError:  # A user's α may turn negative.
            return True
        if abs(below + above - 2 * centre) > max(1e-3 * size, 1e-14 * centre):
            return True
    return False
