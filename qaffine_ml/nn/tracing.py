"""Dry runs: a model runs in closed form, and its quantum layers note what they were asked."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from qaffine_ml.circuits.problem import Problem
from qaffine_ml.nn.sandbox import sandbox
from qaffine_ml.nn.settings import Settings


@dataclass
class Traced:
    """One call of one layer.

    Attributes:
        module: The layer.
        settings: Its settings.
        problem: What it was asked.
        signed: Whether it would have measured y for a gradient.
        y: Its output before the read-out.
        output: Its output after the read-out.
        cotangent: What a backward pass brought to y, if one was run and reached it.
    """

    module: nn.Module
    settings: Settings
    problem: Problem
    signed: bool
    y: Tensor
    output: Tensor
    cotangent: Tensor | None = None


TRACE: ContextVar[list[Traced] | None] = ContextVar("trace", default=None)
# Whether each layer's output is to carry a gradient in a dry run, even if the model is frozen.
TAPPED: ContextVar[bool] = ContextVar("tapped", default=False)


@contextmanager
def dry_run(
    model: nn.Module, inputs: Any, *, connected: bool = False
) -> Iterator[tuple[list[Traced], Any]]:
    """Gives the list that the layers write to, and the inputs to call the model with."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}.")
    calls: list[Traced] = []
    token = TRACE.set(calls)
    try:
        with sandbox(model, inputs, connected=connected) as copies:
            yield calls, copies
    finally:
        TRACE.reset(token)


def trace(
    model: nn.Module,
    inputs: Sequence[Any],
    keywords: Mapping[str, Any],
    *,
    connected: bool = False,
    backward: bool = False,
) -> list[Traced]:
    """The calls of the quantum layers, in order. Beside keywords, a lone `None` is no input."""
    inputs = () if keywords and len(inputs) == 1 and inputs[0] is None else tuple(inputs)
    with dry_run(model, (inputs, dict(keywords)), connected=connected) as (noted, copies):
        output = model(*copies[0], **copies[1])
        calls = list(noted)  # A backward pass may repeat some, under activation checkpointing.
        if backward:
            _add_cotangents(calls, output)
    if not calls:
        raise ValueError(
            f"No row of x reached an AffineLayer or AffineSequence in this {type(model).__name__}. "
            "Pass at least one row, and see qaffine_ml.convert for a classical model."
        )
    return calls


def tapped_run(
    model: nn.Module, inputs: Sequence[Any], keywords: Mapping[str, Any]
) -> tuple[list[Tensor], list[Tensor]]:
    """The output of each call of `trace`, and the tensors of the model's own output.

    The second can be differentiated with respect to the first, even if the model is frozen.
    """
    inputs = () if keywords and len(inputs) == 1 and inputs[0] is None else tuple(inputs)
    token = TAPPED.set(True)
    try:
        run = dry_run(model, (inputs, dict(keywords)))
        with torch.inference_mode(False), torch.enable_grad(), run as (noted, copies):
            output = model(*copies[0], **copies[1])
            return [call.output for call in noted], _tensors_in(output)
    finally:
        TAPPED.reset(token)


def _add_cotangents(calls: list[Traced], output: Any) -> None:
    """Run a backward pass from a loss that depends on every entry of the output."""
    ends = [tensor for tensor in _tensors_in(output) if tensor.requires_grad]
    reached = [call for call in calls if call.y.requires_grad]
    if not ends or not reached:
        return
    seeds = [1 + torch.rand_like(end) for end in ends]
    grads = torch.autograd.grad(ends, [call.y for call in reached], seeds, allow_unused=True)
    for call, grad in zip(reached, grads, strict=True):
        call.cotangent = grad


def _tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, Mapping):
        value = list(value.values())
    elif not isinstance(value, list | tuple):  # Such as a dataclass or a distribution.
        return [item for item in getattr(value, "__dict__", {}).values() if torch.is_tensor(item)]
    return [tensor for item in value for tensor in _tensors_in(item)]
