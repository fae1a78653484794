"""Dry runs: a model runs in closed form, and its quantum layers note what they were asked."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import nn

from qaffine_ml.circuits.problem import Problem
from qaffine_ml.nn.settings import Settings


class Traced(NamedTuple):
    """What one layer was asked."""

    module: nn.Module
    settings: Settings
    problem: Problem


TRACE: ContextVar[list[Traced] | None] = ContextVar("trace", default=None)


def trace(
    model: nn.Module, args: Sequence[Any], kwargs: Mapping[str, Any] | None = None
) -> list[Traced]:
    """The calls of the quantum layers, in order. Inputs, buffers and random state are kept."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}.")
    calls: list[Traced] = []
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
    token = TRACE.set(calls)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.func.functional_call(
                model, buffers, _cloned(tuple(args)), _cloned(dict(kwargs or {}))
            )
    finally:
        TRACE.reset(token)
    return calls


def _cloned(value: Any) -> Any:
    """Inputs that a model may overwrite."""
    if type(value) in (list, tuple):
        return type(value)(map(_cloned, value))
    if type(value) is dict:
        return {key: _cloned(item) for key, item in value.items()}
    return value.clone() if isinstance(value, torch.Tensor) else value


def traced_rows(model: nn.Module, x: Any) -> list[Traced]:
    """`trace` for an analysis, which needs something to look at."""
    calls = trace(model, [x])
    if not calls:
        raise ValueError(
            f"No row of x reached an AffineLayer or AffineSequence in this {type(model).__name__}. "
            "Pass at least one row, and see qaffine_ml.convert for a classical model."
        )
    return calls
