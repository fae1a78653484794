"""Gradients of gate angles, by PennyLane's own methods.

For y = A(θ)h with cotangent g, the gradient is that of Re⟨g, A(θ)h⟩. With g as the probe, this
overlap is ⟨Z⟩ of the probe wire in our circuit: an expectation value, which every one of
PennyLane's methods can differentiate, on lightning too.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.tape import QuantumScript
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, promoted, with_slopes
from qaffine_ml.blocks.block import Block
from qaffine_ml.blocks.simulation import check_gradient
from qaffine_ml.circuits.circuit import BlockStage, Stage
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import Step
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, single
from qaffine_ml.synthesis.lowering import detached, has_gradient

# The probe interferes one copy of the gate with none, so a controlled rotation shows only the
# frequency ½, and two shifts do where PennyLane's general rule takes four.
_HALF_FREQUENCY = [[0.25, 1, np.pi], [-0.25, 1, -np.pi]]

# An angle this steep in a parameter multiplies shot noise by more than any budget makes up for.
_STEEPEST_ANGLE = 1e5

Gradients = dict[str, Tensor]


class Overlap:
    """Re Σ ⟨g, A h⟩ over the rows of h and g, as a function of the parameters named in `wanted`.

    The overlap is Σ scale² · ⟨Z⟩ / 4 over the rows of its `experiment`.
    """

    def __init__(
        self, backend: Backend, block: Block, wanted: Sequence[str], h: Tensor, g: Tensor
    ) -> None:
        block = block.for_gradient()
        self._leaves = {name: block.parameters[name].clone().requires_grad_() for name in wanted}
        self._trainable = block.with_parameters({**block.parameters, **self._leaves})
        self._alpha = float(block.alpha)
        if not self._alpha > 0:
            raise ValueError(
                f"The alpha of a trainable encoding must be positive; got {self._alpha}."
            )
        if backend.exact and len(h) > h.shape[1]:  # The same sum, over fewer rows: basis vectors.
            h, g = promoted(h, g)
            h, g = torch.eye(h.shape[1], dtype=torch.float64), h.mH @ g
        h, self._probe = _equal_lengths(h, g, self._alpha)
        self._problem = Problem(h, (Step(block),))

    def __len__(self) -> int:
        """How many rows add to the overlap. Those with a zero h or g do not."""
        return len(self._probe)

    def trainable_block(self) -> BlockStage:
        """The block whose gates carry the gradient, on the wires of one row's circuit."""
        probe = self._trainable.ancillas
        data = range(probe + 1, probe + 1 + self._trainable.qubits)
        return BlockStage(self._trainable, range(probe), data, probe)

    def experiment(self, variants: Sequence[Stage], shots: int | None = None) -> Experiment:
        return Experiment(self._problem, shots, self._probe, variants=variants)

    def warn_of_steep_angles(self, angles: Sequence[Tensor]) -> None:
        """Warn if the gradient would be shot noise alone, as it is near the arccos of 1."""
        leaves = list(self._leaves.values())
        # Weights without a pattern keep the slopes of several angles from cancelling.
        weights = torch.arange(len(angles), dtype=torch.float64).square().cos()
        slopes = torch.autograd.grad(
            angles, leaves, weights.unbind(), retain_graph=True, materialize_grads=True
        )
        pairs = zip(slopes, leaves, strict=True)
        steepest = max(float((slope * leaf.detach()).abs().max()) for slope, leaf in pairs)
        if _STEEPEST_ANGLE < steepest < np.inf:  # `gradients` refuses an infinite slope.
            warnings.warn(
                f"The gate angles of {self._trainable.name} are so steep in its parameters that "
                "their gradient from shots is mostly noise. That happens where several entries "
                "share the largest size: start from other values.",
                stacklevel=2,
            )

    def gradients(self, overlap: Tensor | float) -> Gradients:
        """The gradient of each wanted parameter.

        The measured `overlap` carries its gradient through the gates. That through α is added here.
        """
        with torch.enable_grad():
            total = overlap * (self._trainable.alpha / self._alpha)
        leaves = list(self._leaves.values())
        if not (isinstance(total, Tensor) and total.requires_grad):
            return {name: torch.zeros_like(leaf) for name, leaf in self._leaves.items()}
        grads = torch.autograd.grad(total, leaves, materialize_grads=True)
        for grad in grads:
            check_gradient(self._trainable.name, grad)
        return dict(zip(self._leaves, grads, strict=True))


def shifted(overlap: Overlap, shots: int | None) -> Batch[Gradients]:
    """The parameter-shift rule: two circuits for each angle, and one at the angles themselves."""
    if not overlap:
        return Batch([], lambda _: overlap.gradients(0.0))
    with torch.enable_grad():
        variants, angles, combine = _shift_rule(overlap.trainable_block())
    if shots is not None and angles:
        overlap.warn_of_steep_angles(angles)
    experiment = overlap.experiment(variants, shots)

    def read(frequencies: Tensor) -> Gradients:
        zero, one = frequencies.reshape(len(overlap), len(variants), 2).unbind(2)
        centre, *others = (experiment.scale() ** 2 / 4 @ (zero - one)).tolist()
        slopes = np.ravel(combine(tuple(map(np.array, others))) if angles else ())
        with torch.enable_grad():
            return overlap.gradients(with_slopes(centre, slopes, angles))

    return single(experiment).then(read)


def differentiated(backend: Backend, overlaps: Sequence[Overlap], method: str) -> list[Gradients]:
    """The gradients by `"adjoint"` or `"backprop"` on an exact simulator, one circuit for each."""
    experiments = [
        overlap.experiment([overlap.trainable_block()]) for overlap in overlaps if overlap
    ]
    with torch.enable_grad():
        values = iter(backend.expectations(experiments, method) if experiments else [])
        totals = [next(values) / 4 if overlap else 0.0 for overlap in overlaps]
    return [overlap.gradients(total) for overlap, total in zip(overlaps, totals, strict=True)]


def _equal_lengths(h: Tensor, g: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    """Rescale h and g so that ‖αh‖ = ‖g‖ in each row, which gives ⟨Z⟩ the most contrast.

    Rows in which either is zero are dropped.
    """
    lengths = alpha * norm(h), norm(g)
    ratio = (lengths[1].sqrt() / nonzero(lengths[0].sqrt()))[:, None]
    used = (lengths[0] > 0) & (lengths[1] > 0)
    return (h * ratio)[used], (g / nonzero(ratio))[used]


def _shift_rule(block: Stage) -> tuple[list[Stage], list[Tensor], Any]:
    """The parameter-shift rule for a block.

    Returns:
        The block as it is and then at each shift, its trainable angles, and the function that
        combines the results of the shifts into the derivatives in those angles.
    """
    trained = [op for op in block.ops if has_gradient(op)]
    ops = [detached(op) for op in block.ops]
    flags = [has_gradient(op) for op in block.ops for _ in op.data]
    positions = [i for i, flag in enumerate(flags) if flag]
    variants, combine = [ops], None
    if trained:
        tape = QuantumScript(ops, [qml.expval(qml.Z(block.wires[0]))], trainable_params=positions)
        recipes = [_HALF_FREQUENCY if op.name in ("CRX", "CRY", "CRZ") else None for op in trained]
        tapes, combine = qml.gradients.param_shift(tape, gradient_recipes=recipes)
        variants += [tape.operations for tape in tapes]
    stages = [Stage("A", block.wires, partial(list, v), size=block.size) for v in variants]
    return stages, [op.data[0] for op in trained], combine
