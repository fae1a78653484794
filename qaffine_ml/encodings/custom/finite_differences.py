"""Whether the gradient that a user's gates carry is the derivative of what they do.

A parameter can leave the graph on its way into a gate: through `float`, through NumPy, or because
a special value is simplified away. Autograd then gives a wrong number and no error. A finite
difference shows it.
"""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

# The step is wide enough for gates that are worked out in single precision.
_STEP = 1e-4
_ROUNDING = 3e-7
_TOLERANCE = 1e-2


def gradient_is_right(
    function: Callable[[Mapping[str, Tensor]], Tensor], values: Mapping[str, Tensor]
) -> bool:
    """Compare autograd with a central difference, along one direction of the trainable values.

    A gradient that is not finite passes, since it raises in the backward pass by itself.
    """
    generator = torch.Generator().manual_seed(0)
    steps = {name: _step(value, generator) for name, value in values.items() if value.requires_grad}
    centre = function(values)
    below, above = (
        function({**values, **{name: values[name] + side * step for name, step in steps.items()}})
        for side in (-1, 1)
    )
    if not centre.shape == below.shape == above.shape:
        return False
    change = (above - below).detach() / 2
    allowed = _TOLERANCE * change.norm() + _ROUNDING * centre.detach()[change != 0].norm() + 1e-11

    def predicted(weights: Tensor) -> Tensor | float:
        if not centre.requires_grad:
            return 0.0
        inputs = [values[name] for name in steps]
        grads = torch.autograd.grad(
            centre, inputs, weights, retain_graph=True, materialize_grads=True
        )
        return sum((g.conj() * s).real.sum() for g, s in zip(grads, steps.values(), strict=True))

    projections = torch.randn(3, len(centre), dtype=centre.dtype, generator=generator)
    errors = [abs(predicted(weights) - weights @ change) for weights in projections]
    return not any(allowed < error < math.inf for error in errors)


def random_direction(like: Tensor, generator: torch.Generator) -> Tensor:
    """A tensor shaped like `like`, of random signs or phases with sizes between ½ and 1."""
    phases = torch.randn(like.shape, dtype=like.dtype, generator=generator).sgn()
    return phases * (1 + torch.rand(like.shape, dtype=torch.float64, generator=generator)) / 2


def _step(value: Tensor, generator: torch.Generator) -> Tensor:
    largest = max(value.detach().abs().flatten().tolist(), default=0.0)
    return _STEP * max(1.0, largest) * random_direction(value, generator)
