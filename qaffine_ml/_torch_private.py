"""Everything that this package needs of torch and that torch has no public interface for.

Each function says why it is needed. tests/test_torch_private.py fails when torch changes one.
"""

import inspect
from collections import OrderedDict
from collections.abc import Callable
from types import FrameType, GeneratorType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_REENTRANT_NODE = "CheckpointFunctionBackward"


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor inside the wrappers that `torch.vmap` and `torch.func.grad` put around it.

    Those wrappers refuse to show their values, which a check for NaN or for zero has to see.
    Torch offers this for debugging only, so look at the result and compute nothing from it.
    """
    return torch.func.debug_unwrap(tensor)


def is_jit_tracing() -> bool:
    """Whether `torch.jit.trace` is recording. Newer releases of torch have no such tracer."""
    is_tracing = getattr(getattr(torch, "jit", None), "is_tracing", None)
    return is_tracing is not None and is_tracing()


def forward_pre_hooks(module: nn.Module) -> list[Callable[..., Any]]:
    """The hooks that run before a module's `forward`, in order.

    Torch can add a hook but cannot list them. Pruning and the older weight norms compute a weight
    in such a hook, so a layer that is used without being called has to run theirs itself.
    """
    return list(module._forward_pre_hooks.values())  # noqa: SLF001


def forward_hooks(module: nn.Module) -> list[Callable[..., Any]]:
    """The hooks that run before or after a module's `forward`.

    A module that has one may compute something other than its class says.
    """
    return [*forward_pre_hooks(module), *module._forward_hooks.values()]  # noqa: SLF001


def has_global_forward_hooks() -> bool:
    """Whether there is a hook that runs before or after the `forward` of every module."""
    tables = torch.nn.modules.module
    return bool(tables._global_forward_hooks or tables._global_forward_pre_hooks)  # noqa: SLF001


def drop_backward_hooks(module: nn.Module) -> None:
    """Give a copy of a module empty tables of backward hooks, since it has no handles for them."""
    module._backward_hooks = OrderedDict()  # noqa: SLF001
    module._backward_pre_hooks = OrderedDict()  # noqa: SLF001


class Checkpoints(NamedTuple):
    """The calls of `torch.utils.checkpoint` that the running code is inside of.

    Each is given as torch's own record of it, which lives as long as its graph does.

    Attributes:
        first: Those that are in their first pass, within `repeated` if there is one.
        repeated: The innermost one that a backward pass is running again, if any.
        backward_pass: A number that tells that backward pass from others.
    """

    first: list[object]
    repeated: object | None
    backward_pass: int


def running_checkpoints() -> Checkpoints:
    """Find the activation checkpoints around the caller, by reading the call stack.

    The second pass of a checkpoint needs the shots of its own first pass. Equal inputs do not
    identify that pass, and torch has no way to ask. Nothing is written to a frame.
    """
    first: list[object] = []
    repeated, frame = None, inspect.currentframe()
    while frame is not None and repeated is None:
        in_torch = frame.f_globals.get("__name__") == "torch.utils.checkpoint"
        record = _checkpoint_record(frame) if in_torch else None
        if frame.f_code.co_name in ("backward", "unpack_hook"):
            repeated = record
        elif record is not None and record not in first:
            first.append(record)
        frame = frame.f_back
    return Checkpoints(first, repeated, torch._C._current_graph_task_id())  # noqa: SLF001


def _checkpoint_record(frame: FrameType) -> object | None:
    """Torch's record of a checkpoint, if a frame of `torch.utils.checkpoint` holds one.

    A reentrant checkpoint is an autograd node. The other kind keeps a `_CheckpointFrame`, which
    during the first pass is a variable of a suspended generator.
    """
    values = list(frame.f_locals.values())
    for generator in [value for value in values if isinstance(value, GeneratorType)]:
        values += inspect.getgeneratorlocals(generator).values()
    kinds = ("_CheckpointFrame", _REENTRANT_NODE)
    return next((value for value in values if type(value).__name__ in kinds), None)


def is_reentrant_checkpoint(value: object) -> bool:
    """Whether a node of a graph, or a record in `Checkpoints`, is a reentrant checkpoint.

    `torch.autograd.grad` refuses to pass such a node, and its class is not public.
    """
    return type(value).__name__ == _REENTRANT_NODE
