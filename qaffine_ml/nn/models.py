"""Functions on whole models."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from torch import nn

from qaffine_ml.devices.backend import Backend, off_the_record
from qaffine_ml.devices.budget import Bill, Budget, check
from qaffine_ml.devices.tapes import Transform
from qaffine_ml.nn.layer import AffineLayer
from qaffine_ml.nn.module import QuantumModule, check_settings, configure, settings_of
from qaffine_ml.nn.tracing import TRACE, trace

Model = TypeVar("Model", bound=nn.Module)


def set_backend(
    model: Model,
    backend: Any,
    shots: int | None = None,
    *,
    diff_method: str | None = None,
    mitigation: str | None = None,
    seed: int | None = None,
    transforms: Sequence[Transform] = (),
    budget: Budget | None = None,
) -> Model:
    """Move every quantum layer of a model to a backend, in place. If one cannot move, none does.

    Each call starts afresh: of the options, only `diff_method` stays if it is not given.

    Args:
        model: Any module that holds quantum layers, or one such layer.
        backend: A PennyLane device, its name, or `"emulator"`. Any device not known to be a
            state-vector simulator gets rotations and CNOTs.
        shots: The total for one row in one layer, or `None` for exact results.
        diff_method: A new gradient method for every layer.
        mitigation: `"calibrate"` to correct the shrinkage of a noisy device.
        seed: Makes simulated shots repeatable. By default they follow `torch.manual_seed`.
        transforms: PennyLane transforms, each called with one tape of gates before it is sent.
        budget: An allowance that all the layers draw on.

    Returns:
        The model.

    Example:
        ```python
        model = torch.nn.Sequential(qa.AffineLayer(4, 4), torch.nn.Tanh(), qa.AffineLayer(4, 2))
        qa.set_backend(model, "default.qubit", shots=10_000, seed=0)
        ```
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}.")
    layers = [module for module in model.modules() if isinstance(module, QuantumModule)]
    if not layers:
        raise ValueError(
            f"This {type(model).__name__} holds no AffineLayer or AffineSequence. "
            "qaffine_ml.convert makes them from nn.Linear layers."
        )
    target = Backend(
        backend, shots, mitigation=mitigation, seed=seed, transforms=transforms, budget=budget
    )
    inner = {child for layer in layers for child in layer.children()}
    moved = []
    for layer in layers:
        settings = replace(settings_of(layer), backend=target)
        if diff_method is not None:
            settings = replace(settings, diff_method=diff_method)
        try:
            moved.append(check_settings(layer, settings))
        except ValueError:
            # A layer inside a sequence moves too, for when it is called alone. The sequence's
            # method may need its other layers, and must not be refused for this one's sake.
            if layer not in inner:
                raise
            moved.append(replace(settings, diff_method="best"))
    for layer, settings in zip(layers, moved, strict=True):
        configure(layer, settings)
    if budget is not None and not isinstance(model, QuantumModule) and not hasattr(model, _GUARDED):
        model.register_forward_pre_hook(_check_budget, with_kwargs=True)
        setattr(model, _GUARDED, True)
    return model


_GUARDED = "_qaffine_budget_guard"


def _check_budget(model: nn.Module, args: Any, kwargs: Any) -> None:
    """Price a whole forward pass first, so that no layer is paid for if a later one is refused."""
    layers = [module for module in model.modules() if isinstance(module, QuantumModule)]
    if TRACE.get() is not None or not any(settings_of(layer).backend.budget for layer in layers):
        return
    bills: dict[Budget, Bill] = {}
    for _, settings, problem in trace(model, args, kwargs):
        if (budget := settings.backend.budget) is not None:
            with off_the_record():
                bill = settings.quote(problem, signed=settings.needs_signs(problem)).bill()
            bills[budget] = bills.get(budget, Bill()) + bill
    for budget, bill in bills.items():
        check(budget, bill)


def convert(model: nn.Module, **options: Any) -> nn.Module:
    """A copy of a model in which each `nn.Linear` is an `AffineLayer` with the same parameters.

    The `state_dict` keeps its keys, and tied weights stay tied. Subclasses of `nn.Linear` are
    left as they are, since they may compute something else.

    Args:
        model: Any module. It is not changed.
        **options: Keyword arguments of `AffineLayer`, such as `backend` and `shots`.

    Example:
        ```python
        classical = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.ReLU())
        quantum = qa.convert(classical)
        x = torch.randn(5, 4)
        assert torch.allclose(quantum(x), classical(x), atol=1e-6)
        ```
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}.")
    linears = [module for module in model.modules() if type(module) is nn.Linear]
    if not linears:
        raise ValueError(f"This {type(model).__name__} holds no nn.Linear to convert.")
    # deepcopy takes what it finds in its memo for finished copies, wherever they are referred to.
    memo: dict[int, Any] = {}
    for linear in linears:
        if linear._forward_hooks or linear._forward_pre_hooks:  # noqa: SLF001
            raise ValueError(
                "An nn.Linear of the model has a forward hook, as pruning or weight norm adds, and "
                "its copy would not. Remove the hook, and add it again after converting."
            )
        layer = memo[id(linear)] = AffineLayer.from_linear(linear, **options)
        # One backend, so that one seed does not give every layer the same noise.
        backend = settings_of(memo[id(linears[0])]).backend
        configure(layer, replace(settings_of(layer), backend=backend))
        for name, parameter in linear.named_parameters(recurse=False):
            setattr(layer, name, memo.setdefault(id(parameter), getattr(layer, name)))
    converted = copy.deepcopy(model, memo)
    for module in converted.modules():
        if isinstance(module, nn.TransformerEncoderLayer):
            # Its fused path reads the weights and skips our forward, unless a hook is present.
            module.register_forward_pre_hook(_do_nothing)
    return converted


def _do_nothing(module: nn.Module, args: Any) -> None:
    pass
