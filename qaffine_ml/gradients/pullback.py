"""The backward pass on a backend, through affine and gated steps.

For a product p = y ⊙ z with the cotangent g, the cotangent of y is g ⊙ z̄ and that of z is g ⊙ ȳ.
So both factors of each gated step are read out, and then the affine steps between the products are
pulled back one segment at a time.
"""

from collections.abc import Collection
from dataclasses import replace

from torch import Tensor

from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import Step, TensorNames, last_factors, segments
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import gather
from qaffine_ml.gradients.affine import Request, affine_pullback
from qaffine_ml.readout.amplitudes import AMPLITUDES
from qaffine_ml.readout.forward import output_batch


def pullback(
    backend: Backend,
    problem: Problem,
    cotangent: Tensor,
    method: str,
    wanted: Collection[str],
    tile: TileOptions | None,
) -> dict[str, Tensor]:
    """The gradients of the `wanted` among `problem.named_tensors()`, by name.

    Args:
        backend: Where the circuits run.
        problem: The forward pass, with constant tensors.
        cotangent: The gradient of the loss in y.
        method: The layer's `diff_method`.
        wanted: The names of the tensors that need a gradient.
        tile: How the forward pass cut a dense step into tiles, if it did.
    """
    request = Request(backend, method, TensorNames(problem.steps), frozenset(wanted), tile)
    through = _gated_pullback if problem.gated else affine_pullback
    return through(request, problem, cotangent)


def _gated_pullback(request: Request, problem: Problem, cotangent: Tensor) -> dict[str, Tensor]:
    """Go back through the segments. Product i is the output of segment i and the x of the next."""
    parts = segments(problem.steps)
    first = 0
    if "x" not in request.wanted:
        first = next(i for i, segment in enumerate(parts) if request.trains(segment.paths))
    factors = _read_factors(request.backend, problem, max(first - 1, 0))
    with_input = replace(request, wanted=request.wanted | {"x"})
    grads: dict[str, Tensor] = {}
    cotangents = [cotangent]
    for i in reversed(range(first, len(parts))):
        goes_further = i > first
        for steps, g in zip(parts[i].paths, cotangents, strict=True):
            found = {"x": g}
            if steps:
                part = _path(problem, steps, factors.get(i - 1))
                found = affine_pullback(with_input if goes_further else request, part, g)
            for name, grad in found.items():
                grads[name] = grads.get(name, 0) + grad
        if goes_further:
            (value, gate), g = factors[i - 1], grads.pop("x")
            cotangents = [g * gate.conj(), g * value.conj()]
    return grads


def _path(problem: Problem, steps: tuple[Step, ...], factors: list[Tensor] | None) -> Problem:
    """These affine steps on the product of the `factors`, or without any on the problem's input."""
    if factors is None:
        return replace(problem, steps=steps)
    value, gate = factors
    return Problem(value * gate, steps, problem.weighting)


def _read_factors(backend: Backend, problem: Problem, first: int) -> dict[int, list[Tensor]]:
    """The value and the gate of each product from number `first` on, by that number.

    With shots, each factor comes from its own circuit on x. Two that started from one measured
    vector would share its noise, and their product would be biased. An exact simulator has no
    noise, so it continues from the last product with small affine circuits.
    """
    if backend.exact:
        factors: dict[int, list[Tensor]] = {}
        for i, segment in enumerate(segments(problem.steps)[:-1]):
            sides = [_path(problem, steps, factors.get(i - 1)) for steps in segment.paths]
            factors[i] = backend.run(gather([output_batch(backend, side, None) for side in sides]))
        return factors
    shots, batches = backend.shots_per_circuit(AMPLITUDES.circuits(problem)), []
    for position in problem.gated[first:]:
        sides = [replace(problem, steps=s) for s in last_factors(problem.steps[: position + 1])]
        batches.append(gather([output_batch(backend, side, shots) for side in sides]))
    return dict(enumerate(backend.run(gather(batches)), first))
