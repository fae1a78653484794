"""Refuse a whole forward pass that a budget cannot pay for, before its first layer is paid.

That takes a dry run, and no code of the user's may run twice. So it is done for the leading modules
of an `nn.Sequential` that are torch's own or ours, and have no hooks. The rest is refused batch by
batch.
"""

from contextlib import suppress
from itertools import takewhile
from typing import Any

from torch import nn
from torch.nn.modules import module as torch_module

from qaffine_ml.devices.backend import off_the_record
from qaffine_ml.devices.budget import Bill, Budget, check
from qaffine_ml.nn.module import QuantumModule, settings_of
from qaffine_ml.nn.parents import keep_calling
from qaffine_ml.nn.replay import in_backward_pass, outside_checkpoints
from qaffine_ml.nn.tracing import TRACE, dry_run


def guard(model: nn.Module) -> None:
    if type(model).forward is nn.Sequential.forward and _check_budget not in _pre_hooks(model):
        model.register_forward_pre_hook(_check_budget)


def _check_budget(model: nn.Module, args: tuple[Any, ...]) -> None:
    if TRACE.get() is not None or in_backward_pass() or not _has_ceiling(model):
        return
    if len(args) != 1 or _pre_hooks(model)[-1] is not _check_budget or _global_hooks():
        return
    assert isinstance(model, nn.Sequential)
    bills: dict[Budget, Bill] = {}
    # Whatever goes wrong here is for the real run to report.
    with outside_checkpoints(), dry_run(model, args) as (calls, (value,)), suppress(Exception):
        for module in takewhile(_is_predictable, model):
            value = module(value)
    for call in calls:
        backend = call.settings.backend
        if (budget := backend.budget) is not None and not backend.may_replay:
            with off_the_record():
                bill = call.settings.quote(call.problem, signed=call.signed).bill()
            bills[budget] = bills.get(budget, Bill()) + bill
    for budget, bill in bills.items():
        check(budget, bill)


def _has_ceiling(model: nn.Module) -> bool:
    layers = (module for module in model.modules() if isinstance(module, QuantumModule))
    budgets = (settings_of(layer).backend.budget for layer in layers)
    return any(b is not None and (b.circuits, b.shots) != (None, None) for b in budgets)


def _is_predictable(root: nn.Module) -> bool:
    """Whether calling it runs no code but torch's and ours."""
    for module in root.modules():
        hooks = {*_pre_hooks(module), *module._forward_hooks.values()}  # noqa: SLF001
        functions = [type(module).forward, type(module).__call__, *vars(module).values()]
        homes = (str(getattr(f, "__module__", "")) for f in functions if callable(f))
        if hooks - {keep_calling, _check_budget}:
            return False
        if not all(home.startswith(("torch.", "qaffine_ml.")) for home in homes):
            return False
    return True


def _pre_hooks(module: nn.Module) -> list[Any]:
    return list(module._forward_pre_hooks.values())  # noqa: SLF001


def _global_hooks() -> bool:
    return bool(torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks)  # noqa: SLF001
