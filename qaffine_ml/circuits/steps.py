"""The steps of a network: affine steps, and gated steps that multiply two of them."""

from collections.abc import Sequence

from qaffine_ml.blocks.gated import Gated, Side
from qaffine_ml.circuits.problem import Step, tensors_of, with_tensors

__all__ = ["AnyStep", "GatedStep", "Step", "affine_parts", "tensors_of", "with_tensors"]

AnyStep = Step


def GatedStep(value: Step, gate: Step) -> AnyStep:
    """h ↦ (A h + b) ⊙ (C h + d)."""
    return Step(Gated(Side(value.block, value.bias), Side(gate.block, gate.bias)))


def affine_parts(steps: Sequence[AnyStep]) -> list[Step]:
    """Every affine step among `steps`. A gated step gives its value and then its gate."""
    parts = []
    for step in steps:
        sides = step.block.sides if isinstance(step.block, Gated) else [step]
        parts += [Step(*side) for side in sides]
    return parts
