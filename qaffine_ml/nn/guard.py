"""Refuse a forward pass that a budget or a device would stop, before its first layer is paid.

That takes a dry run, and no code of the user's may run twice. So it is done for the leading modules
of an `nn.Sequential` that are torch's own or ours, and have no hooks. The rest is refused batch by
batch.
"""

from contextlib import suppress
from itertools import takewhile
from typing import Any

from torch import nn
from torch.nn.modules import module as torch_module

from qaffine_ml._queuing import without_queuing
from qaffine_ml.devices.jobs.budget import Bill, Budget, check
from qaffine_ml.nn.module import QuantumModule, settings_of
from qaffine_ml.nn.parents import keep_calling
from qaffine_ml.nn.replay import in_backward_pass, outside_checkpoints
from qaffine_ml.nn.tracing import TRACE, dry_run


def guard(model: nn.Module) -> None:
    if type(model).forward is nn.Sequential.forward and _check_ahead not in _pre_hooks(model):
        model.register_forward_pre_hook(_check_ahead)


def _check_ahead(model: nn.Module, args: tuple[Any, ...]) -> None:
    if TRACE.get() is not None or in_backward_pass() or not _has_ceiling(model):
        return
    if len(args) != 1 or _pre_hooks(model)[-1] is not _check_ahead or _global_hooks():
        return
    assert isinstance(model, nn.Sequential)
    bills: dict[Budget, Bill] = {}
    # Whatever goes wrong here is for the real run to report.
    with outside_checkpoints(), dry_run(model, args) as (calls, (value,)), suppress(Exception):
        for module in takewhile(_is_predictable, model):
            value = module(value)
    with without_queuing():
        for call in calls:
            backend = call.settings.backend
            quote = call.settings.quote(call.problem, signed=call.signed)
            if quote.strategy.tile is None:
                backend.device.check(call.problem)
            if backend.has_limits:
                backend.check_fit(quote.experiments())
            if (budget := backend.budget) is not None and not backend.may_replay:
                bills[budget] = bills.get(budget, Bill()) + quote.bill()
    for budget, bill in bills.items():
        check(budget, bill)


def _has_ceiling(model: nn.Module) -> bool:
    layers = (module for module in model.modules() if isinstance(module, QuantumModule))
    backends = [settings_of(layer).backend for layer in layers]
    budgets = (backend.budget for backend in backends if backend.budget is not None)
    limited = any(backend.has_limits for backend in backends)
    return limited or any((budget.circuits, budget.shots) != (None, None) for budget in budgets)


def _is_predictable(root: nn.Module) -> bool:
    """Whether calling it runs no code but torch's and ours."""
    for module in root.modules():
        hooks = {*_pre_hooks(module), *module._forward_hooks.values()}  # noqa: SLF001
        functions = [type(module).forward, type(module).__call__, *vars(module).values()]
        homes = (str(getattr(f, "__module__", "")) for f in functions if callable(f))
        if hooks - {keep_calling, _check_ahead}:
            return False
        if not all(home.startswith(("torch.", "qaffine_ml.")) for home in homes):
            return False
    return True


def _pre_hooks(module: nn.Module) -> list[Any]:
    return list(module._forward_pre_hooks.values())  # noqa: SLF001


def _global_hooks() -> bool:
    return bool(torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks)  # noqa: SLF001
