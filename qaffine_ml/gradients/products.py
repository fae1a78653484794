"""The backward pass through gated steps.

For p = y ⊙ z with cotangent g, that of y is g ⊙ z̄ and that of z is g ⊙ ȳ. So both factors of each
gated step are read out, and the affine stretches between them are pulled back one by one.
"""

from collections.abc import Collection
from dataclasses import replace

from torch import Tensor

from qaffine_ml.circuits.problem import Problem, Step, tensors_of
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import gather
from qaffine_ml.gradients.affine import affine_pullback
from qaffine_ml.readout.amplitudes import AMPLITUDES
from qaffine_ml.readout.forward import output_batch

# The value and the gate that enter a product.
Pair = list[Tensor]


def gated_pullback(
    backend: Backend, problem: Problem, cotangent: Tensor, method: str, wanted: Collection[int]
) -> dict[int, Tensor]:
    """See `pullback`. Product i stands between the stretches i and i + 1."""
    stretches = problem.stretches()
    first = 0 if id(problem.x) in wanted else _first_trained(stretches, wanted)
    pairs = _factors(backend, problem, max(first - 1, 0))
    grads: dict[int, Tensor] = {}
    cotangents = [cotangent]
    for i in reversed(range(first, len(stretches))):
        x = pairs[i - 1][0] * pairs[i - 1][1] if i else problem.x
        asked = {*wanted, id(x)} if i > first else wanted
        for steps, g in zip(stretches[i], cotangents, strict=True):
            part = problem.onwards(x, steps) if i else replace(problem, steps=steps)
            found = affine_pullback(backend, part, g, method, asked) if steps else {id(x): g}
            for key, grad in found.items():
                grads[key] = grads.get(key, 0) + grad
        if i > first:
            (value, gate), g = pairs[i - 1], grads.pop(id(x))
            cotangents = [g * gate.conj(), g * value.conj()]
    return grads


def _first_trained(stretches: list[tuple[tuple[Step, ...], ...]], wanted: Collection[int]) -> int:
    """The first stretch that holds a wanted tensor."""
    tensors = ([t for steps in stretch for t in tensors_of(steps)] for stretch in stretches)
    return next(i for i, own in enumerate(tensors) if any(id(t) in wanted for t in own))


def _factors(backend: Backend, problem: Problem, first: int) -> dict[int, Pair]:
    """The factors of each product from the `first` on.

    With shots, each comes from its own circuit on x. Two that started from one measured vector
    would share its noise, and their product would be biased. An exact simulator has no noise, and
    continues from the last product with small affine circuits.
    """
    if not backend.exact:
        shots, products = backend.share(AMPLITUDES.circuits(problem)), range(len(problem.gated))
        batches = [
            gather([output_batch(backend, factor, shots) for factor in problem.factors(i)])
            for i in products[first:]
        ]
        return dict(enumerate(backend.run(gather(batches)), first))
    pairs: dict[int, Pair] = {}
    for i, stretch in enumerate(problem.stretches()[:-1]):
        if i:
            sides = [problem.onwards(pairs[i - 1][0] * pairs[i - 1][1], steps) for steps in stretch]
        else:
            sides = problem.factors(0)
        pairs[i] = backend.run(gather([output_batch(backend, side, None) for side in sides]))
    return pairs
