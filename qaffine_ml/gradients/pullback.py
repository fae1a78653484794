"""The backward pass, on the backend."""

from collections.abc import Collection

from torch import Tensor

from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.gradients.affine import affine_pullback
from qaffine_ml.gradients.products import gated_pullback


def pullback(
    backend: Backend, problem: Problem, cotangent: Tensor, method: str, wanted: Collection[int]
) -> dict[int, Tensor]:
    """The gradients of the problem's tensors whose `id` is `wanted`, by that `id`."""
    through = gated_pullback if problem.gated else affine_pullback
    return through(backend, problem, cotangent, method, wanted)
