"""Let a model run, and leave no trace of it in the model or in its inputs.

Every tensor that they hold is swapped for a copy, and every attribute and container is put back
afterwards. A deep copy would not do: it fails on a tensor with a graph, such as a kept hidden
state, and a closure would still reach the original.
"""

import copy
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from qaffine_ml._tensors import is_plain
from qaffine_ml.nn.settings import Settings

# How many plain objects deep a module's state is followed: enough for a cache and its layers.
_DEPTH = 2
_NO_STATE = (type, Settings, Dataset, DataLoader, torch.optim.Optimizer)


@contextmanager
def sandbox(model: nn.Module, inputs: Any, *, connected: bool) -> Iterator[Any]:
    """Gives the inputs to call the model with.

    With `connected`, gradients flow from the copies to the originals.
    """
    with ExitStack() as undo:
        undo.enter_context(torch.random.fork_rng(devices=_accelerators_of(model)))
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        swapper = _Swapper(undo, connected)
        swapper.visit(model)
        swapper.keeps_views = False  # An input may be a small view of a whole data set.
        for module in model.modules():
            # Such a hook would look for what its forward hook stored, which is gone by then.
            module._backward_hooks.clear()  # noqa: SLF001
            module._backward_pre_hooks.clear()  # noqa: SLF001
        yield swapper.visit(inputs)


class _Swapper:
    def __init__(self, undo: ExitStack, connected: bool) -> None:
        self._undo, self._connected = undo, connected
        # Whether tensors that share their memory get copies that do.
        self.keeps_views, self._storages = True, dict[int, Any]()
        # By id: each object met, which keeps that id from being used again, and its stand-in.
        self._met: dict[int, tuple[Any, Any]] = {}

    def visit(self, value: Any, depth: int = 0) -> Any:
        """What stands in for `value`: a copy, or the thing itself with its contents swapped."""
        if isinstance(value, str | int | float | None):
            return value
        if id(value) not in self._met:
            self._met[id(value)] = (value, value)
            self._met[id(value)] = (value, self._stand_in(value, depth))
        return self._met[id(value)][1]

    def _stand_in(self, value: Any, depth: int) -> Any:
        if isinstance(value, Tensor):
            return self._copy(value)
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, tuple):
            items = [self.visit(item, depth) for item in value]
            make: Callable[..., Any] = getattr(value, "_make", type(value))
            return value if _same(items, value) else make(items)
        if isinstance(value, dict | list | deque | set):
            self._swap_contents(value, depth)
        elif isinstance(value, torch.Generator):
            self._undo.callback(value.set_state, value.get_state())
        elif isinstance(value, np.random.Generator):
            self._undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
        elif isinstance(value, random.Random):
            self._undo.callback(value.setstate, value.getstate())
        elif isinstance(value, nn.Module):
            # A lazy module changes its class when it first runs.
            self._undo.callback(object.__setattr__, value, "__class__", type(value))
            self._swap_contents(vars(value), 0)
        elif depth < _DEPTH and _holds_state(value):
            self._swap_contents(vars(value), depth + 1)
        return value

    def _swap_contents(self, container: Any, depth: int) -> None:
        if isinstance(container, dict):
            before = dict(container)
            self._undo.callback(_restore_dict, container, before)
            for key, item in before.items():
                if (stand_in := self.visit(item, depth)) is not item:
                    container[key] = stand_in
            return
        items = list(container)
        self._undo.callback(_refill, container, items)
        if not isinstance(container, set):
            _refill(container, [self.visit(item, depth) for item in items])

    def _copy(self, tensor: Tensor) -> Tensor:
        if nn.parameter.is_lazy(tensor):
            lazy: Any = type(tensor)
            return lazy(tensor.requires_grad, tensor.device, tensor.dtype)
        is_constant = type(tensor) is Tensor and not tensor.requires_grad and is_plain(tensor)
        if self.keeps_views and is_constant:
            return copy.deepcopy(tensor, self._storages)
        if self._connected or not tensor.requires_grad:
            return tensor.clone()
        if isinstance(tensor, nn.Parameter):
            return nn.Parameter(tensor.detach().clone())
        return tensor.detach().requires_grad_().clone()


def _holds_state(value: Any) -> bool:
    """Whether it is an object of the user's or of a library's, and no file, logger or queue."""
    standard = type(value).__module__.partition(".")[0] in sys.stdlib_module_names
    if standard and not isinstance(value, SimpleNamespace):
        return False
    return hasattr(value, "__dict__") and not isinstance(value, _NO_STATE)


def _restore_dict(container: dict[Any, Any], before: dict[Any, Any]) -> None:
    for key in [key for key in container if key not in before]:
        del container[key]
    for key, item in before.items():
        if key not in container or container[key] is not item:
            container[key] = item


def _refill(container: Any, items: list[Any]) -> None:
    if not _same(items, container):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(items)


def _same(items: list[Any], others: Any) -> bool:
    return len(items) == len(others) and all(a is b for a, b in zip(items, others, strict=True))


def _accelerators_of(model: nn.Module) -> list[torch.device]:
    return list({p.device for p in model.parameters() if p.device.type == "cuda"})
