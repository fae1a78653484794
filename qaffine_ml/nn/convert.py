"""A classical model, with quantum layers in place of its linear ones."""

import copy
from dataclasses import replace
from typing import Any

from torch import nn

from qaffine_ml._torch_private import forward_hooks
from qaffine_ml.nn.convolution import GEOMETRY, AffineConv1d, AffineConv2d
from qaffine_ml.nn.layer import AffineLayer, copy_of
from qaffine_ml.nn.module import QuantumModule, configure, settings_of
from qaffine_ml.nn.parents import note_parents

_CONVOLUTIONS: dict[type, type[AffineConv1d | AffineConv2d]] = {
    nn.Conv1d: AffineConv1d,
    nn.Conv2d: AffineConv2d,
}


def convert(model: nn.Module, *, convolutions: bool = False, **options: Any) -> nn.Module:
    """A copy of a model in which each `nn.Linear` is an `AffineLayer` with the same parameters.

    The `state_dict` keeps its keys, and tied weights stay tied. Subclasses of torch's layers are
    left as they are, since they may compute something else.

    Args:
        model: Any module. It is not changed.
        convolutions: Whether each `nn.Conv1d` and `nn.Conv2d` becomes an `AffineConv1d` or an
            `AffineConv2d` too.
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
    if not isinstance(convolutions, bool):
        raise TypeError(f"convolutions must be True or False; got {convolutions!r}.")
    kinds = [nn.Linear, *_CONVOLUTIONS] if convolutions else [nn.Linear]
    sources = [module for module in model.modules() if type(module) in kinds]
    if not sources:
        names = " or ".join(f"nn.{kind.__name__}" for kind in kinds)
        advice = "" if convolutions else " For its convolutions, pass convolutions=True."
        raise ValueError(f"This {type(model).__name__} holds no {names} to convert.{advice}")
    # deepcopy takes what it finds in its memo for finished copies, wherever they are referred to.
    memo: dict[int, Any] = {}
    for source in sources:
        layer = memo[id(source)] = _quantum_twin(source, options)
        # One backend, so that one seed does not give every layer the same noise.
        backend = settings_of(memo[id(sources[0])]).backend
        configure(layer, replace(settings_of(layer), backend=backend))
        for name, parameter in source.named_parameters(recurse=False):
            setattr(layer, name, memo.setdefault(id(parameter), getattr(layer, name)))
    converted = copy.deepcopy(model, memo)
    note_parents(converted)
    return converted


def _quantum_twin(source: nn.Module, options: dict[str, Any]) -> QuantumModule:
    if forward_hooks(source):
        raise ValueError(
            f"An nn.{type(source).__name__} of the model has a forward hook, as pruning or weight "
            "norm adds, and its copy would not. Remove the hook, and add it again after converting."
        )
    if isinstance(source, nn.Linear):
        return AffineLayer.from_linear(source, **options)
    geometry = [getattr(source, name) for name in GEOMETRY]
    options = options | {"padding_mode": source.padding_mode}
    return copy_of(source, _CONVOLUTIONS[type(source)], geometry, options)
