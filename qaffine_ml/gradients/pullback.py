"""The backward pass, on the backend."""

from collections.abc import Collection

from torch import Tensor

from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.devices.backend import Backend
from qaffine_ml.gradients.affine import affine_pullback
from qaffine_ml.gradients.products import gated_pullback


def pullback(
    backend: Backend,
    problem: Problem,
    cotangent: Tensor,
    method: str,
    wanted: Collection[int],
    tile: TileOptions | None,
) -> dict[int, Tensor]:
    """The gradients of the problem's tensors whose `id` is `wanted`, by that `id`."""
    if problem.gated:
        return gated_pullback(backend, problem, cotangent, method, wanted)
    return affine_pullback(backend, problem, cotangent, method, wanted, tile)
