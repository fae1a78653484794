"""Refuse a forward pass that a budget or a device would stop, before its first layer is paid for.

The price of a layer follows from the shape of its input. In an `nn.Sequential`, those shapes are
known in advance as far as the modules are torch's own or ours and have no hooks: torch works them
out on its meta device, which holds no values. The rest of a model is refused batch by batch.
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, takewhile
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from qaffine_ml._queuing import without_queuing
from qaffine_ml._tensors import is_plain
from qaffine_ml._torch_private import (
    forward_hooks,
    forward_pre_hooks,
    has_global_forward_hooks,
    running_checkpoints,
)
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.cost.pricing import Quote
from qaffine_ml.devices.jobs.budget import Bill, Budget, check, has_ceiling
from qaffine_ml.devices.opening import Disconnected
from qaffine_ml.nn.module import (
    QuantumModule,
    StandIn,
    quantum_layers,
    settings_of,
    stand_in_for,
    standing_in,
)
from qaffine_ml.nn.settings import Settings

# These only give their input another shape, so a layer behind them is priced on its real input.
_RESHAPING = (nn.Flatten, nn.Unflatten, nn.Identity)


def is_our_hook(hook: Any) -> bool:
    """Whether a hook is ours. Those are methods of a layer's class, which a pickle can name."""
    owner = getattr(hook, "__self__", None)
    return isinstance(owner, type) and hook.__module__.startswith("qaffine_ml.")


def refuse_early(model: nn.Module, args: tuple[Any, ...]) -> None:
    """Raise now what a later layer of `model(*args)` is bound to raise."""
    if (
        not is_sequential(model)
        or not _may_refuse(model)
        or not _gets_one_plain_tensor(model, args)
    ):
        return
    if any(map(stand_in_for, quantum_layers(model))) or running_checkpoints().repeated is not None:
        return  # This pass sends nothing, or has been checked before.
    bills: dict[Budget, Bill] = {}
    for quote in _quotes(model, args[0]):
        backend = quote.backend
        if isinstance(backend.device, Disconnected):
            break  # The layer itself says what to do.
        with without_queuing(), torch.no_grad():
            if quote.strategy.tile is None:
                backend.device.check(quote.problem)
            if backend.has_limits:
                backend.check_fit(quote.experiments())
            if backend.budget is not None and not backend.may_replay:
                bills[backend.budget] = bills.get(backend.budget, Bill()) + quote.bill()
    for budget, bill in bills.items():
        check(budget, bill)


class _Shapes(StandIn):
    """Quotes each call of a quantum layer, and answers it with a tensor of the right shape.

    Attributes:
        quotes: One for each call so far.
        has_gradient: Whether the rows that reach the next layer require a gradient.
    """

    def __init__(self, *, has_gradient: bool) -> None:
        self.quotes: list[Quote] = []
        self.has_gradient = has_gradient
        self._gradients_are_on = torch.is_grad_enabled()
        self._after_noise = False

    def output(
        self, layer: QuantumModule, settings: Settings, problem: Problem, group: int
    ) -> Tensor:
        if group == 0:  # The groups of a convolution all read the same input.
            self._after_noise = any(quote.backend.shots is not None for quote in self.quotes)
        device = problem.x.device
        if problem.x.is_meta:
            problem = replace(problem, x=self._rows_for(settings, problem))
        self.note_parameters(layer)
        trains = self._gradients_are_on and self.has_gradient
        with without_queuing():
            dtype = torch.complex128 if problem.is_complex else torch.float64
            row = settings.readout.exact(torch.ones(1, problem.width, dtype=dtype))
            signed = trains and settings.diff_method != "closed-form"
            self.quotes.append(settings.quote(problem, signed=signed))
        return row.to(device).repeat(len(problem.x), 1)

    def note_parameters(self, module: nn.Module) -> None:
        self.has_gradient |= any(parameter.requires_grad for parameter in module.parameters())

    def _rows_for(self, settings: Settings, problem: Problem) -> Tensor:
        """Rows to price in place of unknown ones, of which only the zeros would matter.

        A tile of zeros is not paid for. After a layer with shots every tile counts, as it does in
        `resources`. Before one, only those that are certain do. So a budget that covers the figure
        of `resources` is never refused.
        """
        may_be_empty = settings.strategy(problem).tile is not None and not self._after_noise
        return torch.full(problem.x.shape, 0 if may_be_empty else 1, dtype=problem.x.dtype)


def _quotes(model: nn.Module, x: Tensor) -> list[Quote]:
    """A quote for each call of a quantum layer, as far as the shapes can be followed."""
    shapes = _Shapes(has_gradient=x.requires_grad)
    # Whatever goes wrong here, such as an input of the wrong shape, is for the real pass to report.
    with torch.no_grad(), standing_in(shapes), suppress(Exception):
        for module in takewhile(_is_predictable, _in_order(model)):
            if isinstance(module, QuantumModule):
                x = module(x).to("meta")
            else:
                shapes.note_parameters(module)
                x = _without_values(module)(x if type(module) in _RESHAPING else x.to("meta"))
    return shapes.quotes


def _in_order(model: nn.Module) -> Iterator[nn.Module]:
    """The modules of an `nn.Sequential`, with those of any inner one in its place."""
    assert isinstance(model, nn.Sequential)
    for module in model:
        is_opened = is_sequential(module) and all(map(is_our_hook, forward_hooks(module)))
        yield from _in_order(module) if is_opened else [module]


def _without_values(module: nn.Module) -> nn.Module:
    """A copy of a module of torch's on the meta device. Quantum layers in it are not copied."""
    # deepcopy takes what it finds in its memo for finished copies.
    memo: dict[int, Any] = {id(layer): layer for layer in quantum_layers(module)}
    memo |= {id(t): t.to("meta") for t in chain(module.parameters(), module.buffers())}
    return copy.deepcopy(module, memo)


def _is_predictable(root: nn.Module) -> bool:
    """Whether calling a module runs no code but torch's and ours."""
    for module in root.modules():
        functions = [type(module).forward, type(module).__call__, *vars(module).values()]
        homes = (str(getattr(f, "__module__", "")) for f in functions if callable(f))
        if not all(home.startswith(("torch.", "qaffine_ml.")) for home in homes):
            return False
        if not all(map(is_our_hook, forward_hooks(module))):
            return False
        if isinstance(module, QuantumModule) and is_parametrized(module):
            return False  # Reading its weight may change it, as under a spectral norm.
    return True


def _may_refuse(model: nn.Module) -> bool:
    """Whether a budget or a device may stop one of the model's layers."""
    backends = (settings_of(layer).backend for layer in quantum_layers(model))
    return any(has_ceiling(backend.budget) or backend.has_limits for backend in backends)


def is_sequential(module: nn.Module) -> bool:
    """Whether a module calls its children in order, as an `nn.Sequential` does."""
    return getattr(module.forward, "__func__", None) is nn.Sequential.forward


def _gets_one_plain_tensor(model: nn.Module, args: tuple[Any, ...]) -> bool:
    """Whether `args` is one tensor that no later hook can change, outside any `torch.func`."""
    if len(args) != 1 or not isinstance(args[0], Tensor):
        return False
    # Under `torch.func.grad`, even an operation on a plain tensor gives a wrapped one.
    if not all(map(is_plain, [args[0].detach(), *model.parameters()])):
        return False
    return is_our_hook(forward_pre_hooks(model)[-1]) and not has_global_forward_hooks()
