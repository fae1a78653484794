"""Checks on the tensors that a layer is given, and the forms in which torch hands them over."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qaffine_ml._torch_private import is_jit_tracing
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import AnyStep, tensors_of, with_tensors
from qaffine_ml.nn.settings import Settings


def rows_of(
    x: Tensor, features: int | None, dtype: torch.dtype | None, steps: tuple[AnyStep, ...]
) -> tuple[Tensor, tuple[AnyStep, ...]]:
    """x as checked rows, and the steps, both in the precision of any autocast.

    Args:
        x: The user's input.
        features: How many it must have, or `None` if an embedding decides that.
        dtype: The dtype that the steps ask for, if any.
        steps: The steps.
    """
    check_tensor(x)
    if x.ndim == 0 or not x.shape[-1] or features not in (None, x.shape[-1]):
        wanted = "features" if features is None else f"in_features={features}"
        raise ValueError(
            f"x must have shape (..., {wanted}); got {tuple(x.shape)}. Put the features last."
        )
    rows = x if x.ndim == 2 else x.reshape(-1, x.shape[-1])
    kind = x.device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        low = torch.get_autocast_dtype(kind)
        rows, *tensors = (t.to(_autocast(t.dtype, low)) for t in (rows, *tensors_of(steps)))
        steps, dtype = with_tensors(steps, tensors), dtype and _autocast(dtype, low)
    is_whole = not (rows.is_floating_point() or rows.is_complex())
    if dtype is None:
        dtype = torch.get_default_dtype() if is_whole else rows.dtype
    if features is None:
        dtype = dtype.to_real()
        rows = rows.to(dtype) if is_whole else rows  # Such as the bits of qml.BasisEmbedding.
    if rows.dtype != dtype:
        raise TypeError(f"x must have the dtype {dtype}; got {x.dtype}. Use x.to({dtype}).")
    return rows, steps


def like_rows(output: Tensor, problem: Problem) -> Tensor:
    """An output in the precision and on the device of the problem's rows."""
    dtype = problem.x.dtype.to_real()
    dtype = torch.promote_types(dtype, torch.complex64) if output.is_complex() else dtype
    return output.to(problem.x.device, dtype)


def check_tensor(x: Any) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a torch.Tensor; got {type(x).__name__}. Use torch.as_tensor.")


def check_bias(bias: Tensor | None, outputs: int) -> None:
    """Refuse a bias of the wrong length, which a circuit would fill up with zeros."""
    if bias is not None and bias.shape != (outputs,):
        raise ValueError(f"bias must have the shape ({outputs},); got {tuple(bias.shape)}.")


def read_placement(device: Any, dtype: Any) -> tuple[torch.device, torch.dtype]:
    """A layer's `device` and `dtype`, checked, or torch's defaults for them."""
    dtype = torch.get_default_dtype() if dtype is None else dtype
    if not isinstance(dtype, torch.dtype) or not (dtype.is_floating_point or dtype.is_complex):
        raise TypeError(f"dtype must be a floating-point or complex torch dtype; got {dtype!r}.")
    try:
        return torch.get_default_device() if device is None else torch.device(device), dtype
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"device must be a torch device such as 'cpu'; got {device!r}. A PennyLane device goes "
            "in `backend`."
        ) from error


def over_nested(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a layer to sequences of several lengths, as a transformer makes, in one batch."""
    if x.layout == torch.jagged:
        jagged: Any = x
        values = function(x.values())
        return torch.nested.nested_tensor_from_jagged(values, jagged.offsets(), jagged.lengths())
    parts = x.unbind()
    outputs = function(torch.cat(parts)).split([len(part) for part in parts])
    return torch.nested.as_nested_tensor(list(outputs))


def check_exportable(settings: Settings) -> None:
    """Refuse a layer that cannot become a graph, whose input has a shape but no values."""
    if is_jit_tracing():
        raise NotImplementedError(
            "torch.jit.trace cannot follow a quantum layer, whose circuit depends on the shapes "
            "and the values. Use torch.export, with backend='emulator' and shots=None."
        )
    if not settings.backend.is_closed_form:
        raise NotImplementedError(
            "A graph can hold neither circuits nor shots, so torch.export takes only "
            "backend='emulator' with shots=None. For the circuits, see layer.tapes."
        )
    if settings.embedding is not None:
        raise NotImplementedError(
            "torch.export cannot follow an embedding, whose gates may depend on x in any way."
        )


def _autocast(dtype: torch.dtype, low: torch.dtype) -> torch.dtype:
    """What autocast makes of an argument of `nn.Linear`."""
    return low if dtype.is_floating_point and dtype != torch.float64 else dtype
