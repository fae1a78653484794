"""Tell apart two PennyLane devices of one class, where that class is not known to us.

A subclass or another vendor's plugin may have any settings, such as an error rate or the name of a
machine, and a journal must not replay one setting's results for another. PennyLane gives a device
no way to describe itself. So these count as its settings:

- the attributes that are named like the arguments of its constructor;
- its public floats, strings, functions and noise models;
- the floats and functions that its `execute` uses.

Credentials do not count. Nor does a change that the device makes as it runs, as to a log.
"""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from numbers import Number
from types import CodeType, FunctionType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from torch import Tensor

from qaffine_ml.devices.gates.inspection import device_layers

# The devices of these packages have their settings read by `GateDevice.machine`.
_KNOWN = ("pennylane", "pennylane_lightning", "pennylane_qiskit", "pennylane_ionq", "braket")
_NO_SETTING = re.compile("wires|shots|seed|key|token|secret|passw|credential|timeout|retr", re.I)
_RUNS_CIRCUITS = ("execute", "batch_execute", "apply")
# How far to look into containers, functions and objects.
_DEPTH = 5
# For each device, the attributes that its own jobs have changed, with the values that they had.
_BEFORE_RUNNING: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()


def settings_of(device: Any) -> dict[str, Any]:
    """The settings that unknown code has given a device, as plain data. A stock device has none."""
    found = _described(device) | _BEFORE_RUNNING.get(device, {})
    return {name: value for name, value in found.items() if value not in (None, [])}


@contextmanager
def ignoring_own_changes(device: Any) -> Iterator[None]:
    """Run a job in here. An attribute that the job changes keeps its old value in `settings_of`,
    as it would in a run that replays the job."""
    before = _described(device)
    try:
        yield
    finally:
        after = _described(device)
        changed = [name for name in before | after if before.get(name) != after.get(name)]
        _BEFORE_RUNNING.setdefault(device, {}).update({name: before.get(name) for name in changed})


def subclass_names(device: Any) -> dict[str, list[str]]:
    """The names of the unknown classes from which a device inherits, as one more setting."""
    names = [kind.__name__ for kind in type(device).__mro__ if _is_unknown(kind)]
    return {"classes": names} if names else {}


def _described(device: Any) -> dict[str, Any]:
    """The present settings of a device, without those that it is known to change by itself."""
    found = {name: value for part in device_layers(device) for name, value in _found(part).items()}
    changing = _BEFORE_RUNNING.get(device, {})
    names = [name for name in found if name not in changing and not _NO_SETTING.search(name)]
    return {name: _plain(found[name], _DEPTH) for name in names}


def _found(device: Any) -> dict[str, Any]:
    """The attributes of one device object that may be settings."""
    found = {name: value for name, value in vars(device).items() if name in _RUNS_CIRCUITS}
    classes = list(filter(_is_unknown, type(device).__mro__))
    if not classes:
        return found
    for kind in reversed(classes):
        found |= _class_settings(kind)
    arguments = {name for kind in classes for name in _arguments(kind)}
    for name, value in vars(device).items():
        is_public = not name.startswith("_")
        if name.lstrip("_") in arguments or (is_public and _looks_like_a_setting(value)):
            found[name] = value
    return found


def _is_unknown(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in (*_KNOWN, "builtins", "abc")


def _arguments(kind: type) -> list[str]:
    """The names that a class's own `__init__` takes."""
    init = vars(kind).get("__init__")
    return list(inspect.signature(init).parameters) if inspect.isfunction(init) else []


def _class_settings(kind: type) -> dict[str, Any]:
    """The floats that a class defines, and the numbers in its methods that run circuits."""
    found: dict[str, Any] = {k: v for k, v in vars(kind).items() if isinstance(v, float)}
    for name in _RUNS_CIRCUITS:
        if inspect.isfunction(method := vars(kind).get(name)):
            found[f"{kind.__name__}.{name}"] = _inputs_of(method)
    return found


def _looks_like_a_setting(value: Any) -> bool:
    """Whether a value is of a kind that holds settings. Integers and lists mostly count and log."""
    if isinstance(value, Mapping):
        return any(isinstance(item, float) for item in value.values())
    return isinstance(value, float | str | FunctionType | partial | qml.NoiseModel)


def _inputs_of(function: FunctionType) -> list[Any]:
    """The floats in a function's code, and the settings that it reads from around it."""
    inputs: list[Any] = []
    while True:  # Through its decorators, to the function that was written.
        if function.__globals__.get("__name__", "").partition(".")[0] not in _KNOWN:
            around = inspect.getclosurevars(function)
            defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
            inputs += _floats_in(function.__code__)
            inputs += filter(_looks_like_a_setting, [*defaults, *around.nonlocals.values()])
            inputs += (value for value in around.globals.values() if isinstance(value, float))
        if not inspect.isfunction(inner := getattr(function, "__wrapped__", None)):
            return inputs
        function = inner


def _floats_in(code: CodeType) -> list[float]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    floats = [constant for constant in code.co_consts if isinstance(constant, float)]
    return floats + [number for part in inner for number in _floats_in(part)]


def _plain(value: Any, depth: int) -> Any:
    """A value as strings, numbers and lists, without anything that differs between processes."""
    if value is None or isinstance(value, str | int | float | complex):
        return value
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return value.tolist()
    if not depth or isinstance(value, Number | set | frozenset):
        return type(value).__name__
    parts: Any
    if isinstance(value, list | tuple):
        return [_plain(item, depth - 1) for item in value]
    if isinstance(value, Mapping):
        items = ((str(key), item) for key, item in value.items())
        return [[k, _plain(item, depth - 1)] for k, item in items if not _NO_SETTING.search(k)]
    if isinstance(value, FunctionType):
        parts = [value.__qualname__, *_inputs_of(value)]
    elif isinstance(value, partial):
        parts = [value.func, *value.args, value.keywords]
    elif " at 0x" not in repr(value):
        parts = [repr(value)]
    else:
        public = {k: v for k, v in getattr(value, "__dict__", {}).items() if not k.startswith("_")}
        parts = [
            type(value).__name__,
            {k: v for k, v in public.items() if _looks_like_a_setting(v)},
        ]
    return [_plain(part, depth - 1) for part in parts]
