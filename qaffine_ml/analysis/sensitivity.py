"""How an error in the output of one layer reaches the output of the whole model, to first order."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from qaffine_ml._tensors import nonzero, precise, squared
from qaffine_ml.nn.tracing import tapped_run
from qaffine_ml.readout.forecast import Sensitivity

# So many backward passes give the weights. They are exact if a row has no more outputs than this.
_PASSES = 16


def sensitivities(
    model: nn.Module, inputs: Sequence[Any], keywords: Mapping[str, Any]
) -> list[Sensitivity | None]:
    """One for each call of a quantum layer, or `None` where no gradient leads back to it.

    Backward pass k starts from random signs on every sixteenth entry of the model's output,
    beginning with entry k. Between two entries of one pass, the random signs cancel on average.
    """
    with torch.inference_mode(False), torch.enable_grad():
        calls, outputs = tapped_run(model, inputs, keywords)
        entries = [_real_entries(output) for output in outputs if output.requires_grad]
        if not entries:
            return [None] * len(calls)
        whole = torch.cat(entries)
        length = nonzero(whole.detach().norm())
        signs = torch.randint(2, whole.shape, generator=torch.Generator().manual_seed(0))
        signs = (2 * signs - 1).to(whole) / length
        in_pass = torch.arange(len(whole), device=whole.device) % _PASSES

        weights = [torch.zeros(call.shape, dtype=torch.float64) for call in calls]
        for number in range(min(_PASSES, len(whole))):
            slopes = _slopes(whole, calls, signs * (in_pass == number))
            for weight, slope in zip(weights, slopes, strict=True):
                # The variance of a complex entry is shared between its two parts.
                weight += squared(slope) / (1 + slope.is_complex())
        along_output = _slopes(whole, calls, whole.detach() / length**2)
    return [
        Sensitivity(weight, float((slope.conj() * precise(call.detach())).real.sum()))
        if weight.any()
        else None
        for call, weight, slope in zip(calls, weights, along_output, strict=True)
    ]


def _real_entries(tensor: Tensor) -> Tensor:
    if tensor.is_nested:
        return torch.cat([_real_entries(part) for part in tensor.unbind()])
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).flatten()


def _slopes(whole: Tensor, calls: list[Tensor], cotangent: Tensor) -> list[Tensor]:
    """What a cotangent of the model's output becomes at each call; zeros if it does not arrive."""
    tapped = [call for call in calls if call.requires_grad]
    found = iter(
        torch.autograd.grad(whole, tapped, cotangent, retain_graph=True, materialize_grads=True)
        if tapped
        else ()
    )
    return [precise(next(found) if c.requires_grad else torch.zeros_like(c)) for c in calls]
