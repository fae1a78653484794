"""Refuse, in the backward pass, a gradient of the template that would be wrong."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from qaffine_ml.synthesis.tangents import Tangent, identity_plus, on_backward, refuse


def refusing_tangent(inputs: Sequence[Tensor], wire: Hashable, refusal: str) -> Tangent:
    """A gate that raises `refusal` if a gradient in `inputs` is asked for, and only then."""
    change = torch.zeros(2, 2, dtype=torch.float64) * sum(value.sum().real for value in inputs)
    on_backward(change, lambda _: refuse(refusal))
    return Tangent(identity_plus(change), [wire], refusal=refusal)


def refusing_nan(tensor: Tensor) -> Tensor:
    """`tensor`, raising if a device or a stock template sends NaN back to it."""

    def guard(cotangent: Tensor) -> None:
        if cotangent.isnan().any():
            raise FloatingPointError(
                "A gradient of NaN came back to Affine. Backpropagation on default.mixed does that "
                "if an outcome has no probability: use diff_method='parameter-shift' there. "
                "Otherwise look at the loss, and at state preparations among the operators."
            )

    view = tensor.view_as(tensor)
    on_backward(view, guard)
    return view
