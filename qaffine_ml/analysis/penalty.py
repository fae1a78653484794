"""A loss term that makes weights cheap to measure."""

from typing import Any

import torch
from torch import Tensor, nn

from qaffine_ml._queuing import without_queuing
from qaffine_ml._tensors import norm
from qaffine_ml.nn.tracing import trace


def success_penalty(model: nn.Module, x: Any = None, *inputs: Any, **keywords: Any) -> Tensor:
    """−log of the success probability ‖y‖²/λ², averaged over the rows and summed over the layers.

    The shots needed for a given relative error grow as 1/probability, so this is the logarithm of
    the bill. It is differentiable, comes from the closed form and costs no circuits. Amplification
    is left out: its rounds are paid for by the same probability. With tiles, λ is that of one
    circuit with the same shot noise.

    Args:
        model: A module that holds quantum layers.
        x: Its first input.
        *inputs: Its other inputs.
        **keywords: Its keyword inputs.

    Example:
        ```python
        layer, x = qa.AffineLayer(4, 2), torch.randn(8, 4)
        loss = layer(x).square().mean() + 0.1 * qa.success_penalty(layer, x)
        loss.backward()
        ```
    """
    penalties = []
    for call in trace(model, (x, *inputs), keywords, connected=True):
        problem = call.problem.in_precision(torch.float32)
        with without_queuing():
            length = norm(problem.output())
            scale = call.settings.strategy(problem).noise_scale(problem)
        # A row that is exactly zero counts as very unlikely, and one with nothing to load as free.
        floor = torch.finfo(scale.dtype).eps * scale + (scale == 0)
        penalties.append(2 * ((scale + floor).log() - (length + floor).log()).mean())
    return torch.stack(penalties).sum()
