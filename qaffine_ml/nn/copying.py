"""A copy of a model that can be run without changing the model or its inputs.

`copy.deepcopy` does not serve. It fails on a lock, a file or a tensor with a graph, such as a kept
hidden state, and the hooks and lambdas of its copy would still reach the original modules.
"""

import copy
import dis
import functools
import random
import sys
import weakref
from collections import deque
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from qaffine_ml._tensors import is_plain
from qaffine_ml._torch_private import drop_backward_hooks

# How many plain objects deep a module's state is copied: enough for a cache and its layers.
_DEPTH = 2
_NEVER_COPIED = (type, Dataset, DataLoader, torch.optim.Optimizer)
_FUNCTIONS = (FunctionType, MethodType, functools.partial)


class ModelCopy:
    """Copies of a model and of its inputs, with all their tensors, containers and plain objects.

    Args:
        model: The module to copy.
        inputs: What it is to be called with, in any containers.
        connected: Whether gradients flow from the copied tensors to the originals.

    Attributes:
        model: The copy of the model.
        inputs: The copy of the inputs.
        originals: The original of each copied module.
    """

    def __init__(self, model: nn.Module, inputs: Any, *, connected: bool) -> None:
        self.originals: dict[nn.Module, nn.Module] = {}
        self._connected = connected
        # Each object and its copy, by id. Holding the object keeps its id from being used again.
        self._copies: dict[int, tuple[Any, Any]] = {}
        # The copied containers that hold a function, each with the function's key.
        self._functions: list[tuple[Any, Any]] = []
        # The memo by which tensors that share their memory get copies that do.
        self._storages: dict[int, Any] | None = {}
        self.model = self._copy(model)
        self._storages = None  # An input may be a small view of a whole data set.
        self.inputs = self._copy(inputs)
        # Functions come last, when it is known which of the things they refer to have a copy.
        while self._functions:
            container, key = self._functions.pop()
            container[key] = self._redirect(container[key])

    def _copy(self, value: Any, depth: int = 0) -> Any:
        if isinstance(value, (str, int, float, type(None), *_FUNCTIONS)):
            return value
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if isinstance(value, Tensor):
            return self._note(value, self._copy_tensor(value))
        if isinstance(value, nn.Module):
            return self._copy_module(value)
        if isinstance(value, dict | list | deque):
            return self._fill(self._note(value, copy.copy(value)), depth)
        if isinstance(value, tuple):
            items = [self._copy(item, depth) for item in value]
            make: Callable[..., Any] = getattr(value, "_make", type(value))
            return value if _same(items, value) else self._note(value, make(items))
        if isinstance(value, set | np.ndarray):
            return self._note(value, value.copy())
        if type(value) in (np.random.Generator, np.random.RandomState, random.Random):
            return self._note(value, copy.deepcopy(value))
        if isinstance(value, torch.Generator):
            return self._note(value, torch.Generator(value.device).set_state(value.get_state()))
        if isinstance(value, weakref.ref) and isinstance(value(), dict | nn.Module):
            return weakref.ref(self._copy(value(), depth))  # As in the handle of a hook.
        if depth < _DEPTH and _holds_state(value):
            return self._copy_object(value, depth)
        return value

    def _note(self, value: Any, twin: Any) -> Any:
        self._copies[id(value)] = (value, twin)
        return twin

    def _fill(self, container: Any, depth: int) -> Any:
        """Put copies in place of the items of a container that is itself a copy."""
        if isinstance(container, dict):
            for module in [key for key in container if isinstance(key, nn.Module)]:
                container[self._copy(module)] = container.pop(module)
        for key in list(container) if isinstance(container, dict) else range(len(container)):
            item = container[key]
            if isinstance(item, _FUNCTIONS):
                self._functions.append((container, key))
            elif (twin := self._copy(item, depth)) is not item:
                container[key] = twin
        return container

    def _copy_tensor(self, tensor: Tensor) -> Tensor:
        if nn.parameter.is_lazy(tensor):
            lazy: Any = type(tensor)
            return lazy(tensor.requires_grad, tensor.device, tensor.dtype)
        is_constant = type(tensor) is Tensor and not tensor.requires_grad and is_plain(tensor)
        if is_constant and self._storages is not None:
            return copy.deepcopy(tensor, self._storages)
        if self._connected or not tensor.requires_grad:
            return tensor.clone()
        if isinstance(tensor, nn.Parameter):
            return nn.Parameter(tensor.detach().clone())
        return tensor.detach().requires_grad_().clone()

    def _copy_module(self, module: nn.Module) -> nn.Module:
        twin = self._note(module, object.__new__(type(module)))
        # This state leaves out what `module.compile()` made, which would call the original.
        vars(twin).update(nn.Module.__getstate__(module))
        # A backward hook is for the real pass, and may use up what a forward hook stored there.
        drop_backward_hooks(twin)
        self._fill(vars(twin), 0)
        self.originals[twin] = module
        forward = vars(twin).get("forward") or getattr(module, "forward", None)
        if isinstance(forward, MethodType) and not _is_library_code(forward.__func__):
            vars(twin)["forward"] = forward
            self._functions.append((vars(twin), "forward"))
        return twin

    def _copy_object(self, value: Any, depth: int) -> Any:
        try:
            twin = self._note(value, copy.copy(value))
        except Exception:  # Any class may refuse to be copied, with any error. It is then shared.
            return self._note(value, value)
        if twin is not value and vars(twin) is not vars(value):
            self._fill(vars(twin), depth + 1)
        return twin

    def _redirect(self, value: Any) -> Any:
        """What a function of the copy sees in place of `value`.

        It sees copies of modules, of trainable tensors and of the model's parts. All else is shared
        with the original, such as a list in which a hook collects outputs.
        """
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if isinstance(value, nn.Module) or (isinstance(value, Tensor) and value.requires_grad):
            return self._copy(value)
        if isinstance(value, FunctionType):
            self._note(value, value)  # It may refer to itself.
            return self._note(value, self._redirect_function(value))
        if isinstance(value, MethodType):
            return MethodType(self._redirect(value.__func__), self._redirect(value.__self__))
        if type(value) is functools.partial:
            keywords = {name: self._redirect(item) for name, item in value.keywords.items()}
            function, *arguments = map(self._redirect, (value.func, *value.args))
            return functools.partial(function, *arguments, **keywords)
        if isinstance(value, CellType):
            return self._note(value, self._redirect_cell(value))
        if isinstance(value, dict | list | tuple):
            items = [*value, *value.values()] if isinstance(value, dict) else value
            if any(isinstance(item, nn.Module) for item in items):
                return self._copy(value)
        return value

    def _redirect_cell(self, cell: CellType) -> CellType:
        try:
            contents = cell.cell_contents
        except ValueError:  # The variable has not been assigned yet.
            return cell
        twin = self._redirect(contents)
        return cell if twin is contents else CellType(twin)

    def _redirect_function(self, function: FunctionType) -> FunctionType:
        """The function with its closure, its defaults and the globals that it reads redirected."""
        scope, code = function.__globals__, function.__code__
        names = [] if _is_library_code(function) else [n for n in _globals_of(code) if n in scope]
        before = [scope[name] for name in names], function.__defaults__, function.__closure__
        after = [tuple(map(self._redirect, part or ())) for part in before]
        if all(_same(new, old or ()) for new, old in zip(after, before, strict=True)):
            return function
        values, defaults, closure = after
        if not _same(values, before[0]):
            scope = scope | dict(zip(names, values, strict=True))
        twin = FunctionType(code, scope, function.__name__, defaults, closure)
        twin.__kwdefaults__ = function.__kwdefaults__
        return functools.update_wrapper(twin, function)  # type: ignore[return-value]


@functools.lru_cache(maxsize=1024)
def _globals_of(code: CodeType) -> frozenset[str]:
    """The global names that this code reads, or that a function inside it does."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    inner = (_globals_of(item) for item in code.co_consts if isinstance(item, CodeType))
    return frozenset(own.union(*inner))


def _is_library_code(function: Any) -> bool:
    """Whether a function was written in a file whose globals cannot hold a user's model."""
    package = getattr(function, "__globals__", {}).get("__name__", "").partition(".")[0]
    is_dependency = package in ("torch", "numpy", "pennylane", "qaffine_ml")
    return is_dependency or package in sys.stdlib_module_names


def _holds_state(value: Any) -> bool:
    """Whether it is a plain object with attributes, unlike a file, a logger or a device."""
    package = type(value).__module__.partition(".")[0]
    if package in sys.stdlib_module_names or package in ("pennylane", "qaffine_ml"):
        return isinstance(value, SimpleNamespace)
    owns_a_resource = hasattr(type(value), "__del__")
    if owns_a_resource or isinstance(value, _NEVER_COPIED):
        return False
    return hasattr(value, "__dict__")


def _same(items: Any, others: Any) -> bool:
    return all(a is b for a, b in zip(items, others, strict=True))
