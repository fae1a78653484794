"""Refuse a whole forward pass that a budget cannot pay for, before its first layer is paid."""

from typing import Any

from torch import nn

from qaffine_ml.devices.backend import off_the_record
from qaffine_ml.devices.budget import Bill, Budget, check
from qaffine_ml.nn.module import QuantumModule, settings_of
from qaffine_ml.nn.tracing import TRACE, trace

_GUARDED = "_qaffine_budget_guard"


def _check_budget(model: nn.Module, args: Any, kwargs: Any) -> None:
    """Price a whole forward pass first, so that no layer is paid for if a later one is refused."""
    layers = [module for module in model.modules() if isinstance(module, QuantumModule)]
    if TRACE.get() is not None or not any(settings_of(layer).backend.budget for layer in layers):
        return
    bills: dict[Budget, Bill] = {}
    for _, settings, problem in trace(model, args, kwargs):
        if (budget := settings.backend.budget) is not None and not settings.backend.may_replay:
            with off_the_record():
                bill = settings.quote(problem, signed=settings.needs_signs(problem)).bill()
            bills[budget] = bills.get(budget, Bill()) + bill
    for budget, bill in bills.items():
        check(budget, bill)


def guard(model: nn.Module) -> None:
    if not isinstance(model, QuantumModule) and not hasattr(model, _GUARDED):
        model.register_forward_pre_hook(_check_budget, with_kwargs=True)
        setattr(model, _GUARDED, True)
