"""Find the values at which y has a derivative, but the circuit as a whole has none.

λ is made of norms, which have kinks: at a zero vector, and where the largest singular value
repeats, as at A = I. The failed branches hold square roots that start from zero there.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from qaffine_ml._interfaces import is_trainable
from qaffine_ml._tensors import norm
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.weighting import are_faint
from qaffine_ml.encodings.custom.slopes import direction

_STEP = 1e-8


class Kink(NamedTuple):
    """Why there is no derivative, and in which of the problem's tensors."""

    reason: str
    tensors: list[Tensor]


def kinks(given: Problem, nudged: Problem, *, stays_unitary: bool) -> Iterator[Kink]:
    """Those of a problem, which is built as `nudged`.

    With `stays_unitary`, its wires have no room for a matrix that is not unitary.
    """
    optimal = given.weighting == "optimal"
    faint = are_faint(given.terms).any(0) & optimal
    # The Hadamard weights are linear in the vectors, so only the norm of them all has a kink.
    bends_at_zero = optimal or not given.terms.any(1).all()
    for vector, is_faint in zip((given.x, *given.biases.values()), faint, strict=True):
        if is_faint or (bends_at_zero and not vector.any(-1).all()):
            yield Kink("x or b is zero or nearly so", [vector])

    for block, built in dict(zip(given.blocks, nudged.blocks, strict=True)).items():
        if not block.trainable:
            continue
        tensors = list(block.parameters.values())
        if (optimal and built is not block) or (faint.any() and block.alpha < 1e-6):
            yield Kink(f"A ({block.name}) is zero or nearly so", tensors)
        elif block.spare_ancillas and block.shape[0] > 1:
            if not stays_unitary:
                advice = "if it always will be, pass `wires` without an ancilla for it"
                yield Kink(f"A is a multiple of a unitary ({advice})", tensors)
        elif _alpha_bends(block):
            reason = f"α of {block.name} has a kink, as at a zero coefficient or a tied maximum"
            yield Kink(reason, tensors)
        elif built.factored and _gives_a_zero(given, block) and built.factored.polar()[1]:
            # The failed branches jump there. The block's own guard needs a good branch to see it.
            yield Kink("A has a repeated or zero singular value, and gives a zero", tensors)
        elif block.has_loose_phase:
            yield Kink("a complex eigenvalue of A is zero, and has no phase", tensors)


def _gives_a_zero(problem: Problem, block: Block) -> bool:
    """Whether this block maps its input to zero, or acts on a trainable x or b that is zero."""
    places = [i for i, other in enumerate(problem.blocks) if other is block]
    vectors = [problem.x, *(bias for i, bias in problem.biases.items() if i < places[-1])]
    if any(vector.requires_grad and not vector.any(-1).all() for vector in vectors):
        return True
    with torch.no_grad():
        inputs = list(_with_all_rows(problem).prefix(places[-1]).trajectory())
        floor = _STEP * block.alpha
        return any((norm(block.apply(inputs[i])) < floor * norm(inputs[i])).any() for i in places)


def _with_all_rows(problem: Problem) -> Problem:
    """A broadcast preparation holds its batch in its angles, beside a single row of x."""
    first = problem.steps[0].block
    if not first.batched:
        return problem
    rows = max((gate.batch_size or 1 for gate in first.own_gates()), default=1)
    # On complex rows the block need not find out whether it is real, which it tests on one row.
    return replace(problem, x=problem.x.expand(rows, -1).to(torch.complex128))


def _alpha_bends(block: Block) -> bool:
    """Whether the second difference of α is of first order, along one of two directions."""
    if not is_trainable(block.alpha):
        return False
    generator = torch.Generator().manual_seed(0)
    trained = {name: p.detach() for name, p in block.parameters.items() if p.requires_grad}
    size = _STEP * (max(float(p.abs().max()) for p in trained.values()) or 1.0)

    def alpha(steps: dict[str, Tensor], side: int) -> float:
        moved = {name: trained[name] + side * step for name, step in steps.items()}
        with torch.no_grad():
            return float(block.with_parameters({**block.parameters, **moved}).alpha)

    for _ in range(2):
        steps = {name: size * direction(p, generator) for name, p in trained.items()}
        try:
            below, centre, above = (alpha(steps, side) for side in (-1, 0, 1))
        except ValueError:  # A user's α may turn negative.
            return True
        if abs(below + above - 2 * centre) > max(1e-3 * size, 1e-14 * centre):
            return True
    return False
