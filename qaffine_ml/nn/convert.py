"""A classical model, with quantum layers in place of its linear ones."""

import copy
from dataclasses import replace
from typing import Any

from torch import nn

from qaffine_ml.nn.layer import AffineLayer
from qaffine_ml.nn.module import configure, settings_of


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
    return copy.deepcopy(model, memo)
