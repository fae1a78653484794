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

        sums = [_Sums(call) for call in calls]
        for number in range(min(_PASSES, len(whole))):
            for own, slope in zip(
                sums, _slopes(whole, calls, signs * (in_pass == number)), strict=True
            ):
                own.add(slope)
        along_output = _slopes(whole, calls, whole.detach() / length**2)
    return [own.sensitivity(slope) for own, slope in zip(sums, along_output, strict=True)]


class _Sums:
    """The squared slopes at the output of one call, added up over the backward passes."""

    def __init__(self, output: Tensor) -> None:
        self._output = precise(output.detach())
        self._of_entries = torch.zeros(output.shape, dtype=torch.float64)
        self._of_rows = self._of_whole = 0.0

    def add(self, slope: Tensor) -> None:
        parts = 1 + slope.is_complex()  # The variance of a complex entry is shared between two.
        self._of_entries += squared(slope) / parts
        self._of_rows += float(squared(slope.sum(1)).sum()) / parts
        self._of_whole += float(squared(slope.sum())) / parts

    def sensitivity(self, along_output: Tensor) -> Sensitivity | None:
        """The result, given the slope from a cotangent that points along the model's output."""
        if not self._of_entries.any():
            return None
        share = float((along_output.conj() * self._output).real.sum())
        # The sum over the whole output is a noisy estimate. It is used only where the rows clearly
        # add up in step, as the patches of an image do under pooling.
        common = self._of_whole if self._of_whole > 2 * self._of_rows else self._of_rows
        return Sensitivity(self._of_entries, share, common / float(self._of_entries.sum()))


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
