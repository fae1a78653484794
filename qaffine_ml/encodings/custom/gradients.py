"""Keep, and check, the gradient that a user's gates carry.

A parameter can leave the graph on its way into a gate: through `float`, through NumPy, or because
a special value is simplified away. Autograd then gives a wrong number and no error.
`gradient_is_right` shows that with a finite difference, and `record_with_unit_values` avoids its
commonest cause.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._torch_private import unwrapped
from qaffine_ml.blocks.simulation import simulate
from qaffine_ml.synthesis.lowering import detached

Values = Mapping[str, Tensor]

# The step and the allowed errors are wide enough for gates that are worked out in single precision.
_STEP = 1e-4
_ROUNDING = 3e-7
_RELATIVE_ERROR = 1e-2
# Gates on more wires are not simulated to compare them.
_MOST_WIRES = 20


def gradient_is_right(function: Callable[[Values], Tensor], values: Values) -> bool:
    """Compare autograd with a central difference, along one direction of the trainable values.

    A gradient that is not finite passes, since it raises in the backward pass by itself.
    """
    generator = np.random.default_rng(0)
    steps = {name: _step(value, generator) for name, value in values.items() if value.requires_grad}
    centre = function(values)
    below, above = (
        function({**values, **{name: values[name] + side * step for name, step in steps.items()}})
        for side in (-1, 1)
    )
    if not centre.shape == below.shape == above.shape:
        return False
    change = (above - below).detach() / 2
    allowed = (
        _RELATIVE_ERROR * change.norm() + _ROUNDING * centre.detach()[change != 0].norm() + 1e-11
    )

    def predicted(weights: Tensor) -> Tensor | float:
        if not centre.requires_grad:
            return 0.0
        inputs = [values[name] for name in steps]
        grads = torch.autograd.grad(
            centre, inputs, weights, retain_graph=True, materialize_grads=True
        )
        return sum((g.conj() * s).real.sum() for g, s in zip(grads, steps.values(), strict=True))

    projections = torch.tensor(generator.normal(size=(3, len(centre))))
    errors = [abs(predicted(weights) - weights @ change) for weights in projections]
    return not any(allowed < error < math.inf for error in errors)


def random_direction(like: Tensor, generator: np.random.Generator) -> Tensor:
    """A tensor shaped like `like`, of random signs or phases with sizes between ½ and 1.

    The numbers are NumPy's, because `torch.vmap` forbids drawing torch's.
    """
    real, imaginary = torch.tensor(generator.normal(size=(2, *like.shape)))
    phases = (torch.complex(real, imaginary) if like.is_complex() else real).sgn()
    return phases * torch.tensor(generator.uniform(0.5, 1, tuple(like.shape)))


def _step(value: Tensor, generator: np.random.Generator) -> Tensor:
    largest = max(value.detach().abs().flatten().tolist(), default=0.0)
    return _STEP * max(1.0, largest) * random_direction(value, generator)


def record_with_unit_values(
    record: Callable[[Values], list[Operator]], values: Values
) -> list[Operator]:
    """`record(values)`, with each trainable 1 moved down by one rounding error.

    `qml.dot` leaves out a coefficient that equals 1, and so loses its gradient. It keeps the float
    just below 1, which gives the same gates to within rounding.

    The 1 stays if moving it would give another circuit, as it would for a bit. It also stays if an
    angle would move by far more than rounding, as under an arccos. The gates have no derivative
    there, and the backward pass must see that to refuse it.
    """
    gates = record(values)
    holders = {name: value for name, value in values.items() if _holds_trainable_one(value)}
    if not holders:
        return gates
    rounding = {name: torch.finfo(value.dtype).eps for name, value in holders.items()}
    # A −1 moves along with the 1. If the two tie for the largest size in α, they must in the gates.
    below = {
        name: v.where(v.abs() != 1, v - v.detach() * rounding[name] / 2)
        for name, v in holders.items()
    }
    try:
        moved = record({**values, **below})
    except ValueError:  # The gates take special values alone.
        return gates
    return moved if _distance(gates, moved) <= max(rounding.values()) ** 0.6 else gates


def _holds_trainable_one(value: Tensor) -> bool:
    if not value.requires_grad or torch.compiler.is_exporting():
        return False
    return bool((unwrapped(value) == 1).any())


def _distance(gates: list[Operator], moved: list[Operator]) -> float:
    """How far two lists of gates are apart: the largest change of an angle.

    If they differ in more than their angles, it is the largest change of an amplitude after both
    have acted on a test vector.
    """
    if [(g.name, g.wires) for g in gates] != [(g.name, g.wires) for g in moved]:
        return _distance_of_results(gates, moved)
    before, after = ([angle for gate in ops for angle in gate.data] for ops in (gates, moved))
    shifts = (torch.as_tensor(one - other) for one, other in zip(before, after, strict=True))
    return max((unwrapped(s).abs().max().item() for s in shifts), default=0.0)


def _distance_of_results(gates: list[Operator], moved: list[Operator]) -> float:
    wires = dict.fromkeys(wire for gate in (*gates, *moved) for wire in gate.wires)
    if len(wires) > _MOST_WIRES:
        return math.inf
    places = {wire: place for place, wire in enumerate(wires)}
    vector = torch.arange(2 ** len(wires), dtype=torch.float64).cos()[None]
    one, other = (
        simulate([detached(gate).map_wires(places) for gate in ops], vector, len(wires))
        for ops in (gates, moved)
    )
    return float((one - other).abs().max())
