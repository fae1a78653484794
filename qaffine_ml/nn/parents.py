"""Quantum layers inside those modules of torch's that read the `weight` of a linear child.

A transformer's encoder reads it to choose a path, and multiplies by it only on its fused path,
which a hook on any child turns off. `nn.MultiheadAttention` always multiplies by the weight of its
`out_proj`, and never calls it. No circuit runs there, so the user is told.
"""

import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook

from qaffine_ml._torch_private import forward_pre_hooks

# The modules that never call a child, with its name. Older releases of torch lack the second.
_SKIPPED_CHILD = {"MultiheadAttention": "out_proj", "LinearCrossEntropyLoss": "linear"}


class ReadLikeLinear(nn.Module):
    """A module that can take the place of an `nn.Linear` in any of torch's own modules."""

    # Set by `note_parent`. Pickles hold both.
    _skipped_by: str | None = None
    _in_encoder = False

    def __init__(self) -> None:
        super().__init__()
        self.register_forward_pre_hook(self._keep_calling)

    @classmethod
    def _keep_calling(cls, module: nn.Module, args: Any) -> None:
        """A hook that does nothing but turn off the fused path. Pickles hold its name."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not forward_pre_hooks(self):  # The first release gave its layers no hook.
            self.register_forward_pre_hook(self._keep_calling)

    def _as_linear(self, name: str) -> Tensor:
        """The `weight` or the `bias` of the `nn.Linear` that computes the same."""
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        is_linears = name in ("weight", "bias")
        if not is_linears or not (self._skipped_by or self._in_encoder):
            return super().__getattr__(name)
        if self._skipped_by and name == "weight" and not torch.compiler.is_compiling():
            warnings.warn(
                f"{self._skipped_by} never calls its {_SKIPPED_CHILD[self._skipped_by]}, an "
                f"{type(self).__name__}: it reads the weights and multiplies classically, so no "
                f"circuit runs there. Put the quantum layer before or after the "
                f"{self._skipped_by}.",
                RuntimeWarning,
                stacklevel=2,
            )
        try:
            return super().__getattr__(name)
        except AttributeError:  # An encoder only looks at the tensor's type and device.
            return self._as_linear(name) if self._skipped_by else torch.empty(0, 0)


def note_parent(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """Tell a quantum layer if the module that it is being put into will read its weights."""
    if not isinstance(child, ReadLikeLinear):
        return
    if isinstance(parent, nn.TransformerEncoderLayer):
        child._in_encoder = True  # noqa: SLF001
    for kind, skipped in _SKIPPED_CHILD.items():
        if name == skipped and isinstance(parent, getattr(nn, kind, ())):
            child._skipped_by = kind  # noqa: SLF001


def note_parents(model: nn.Module) -> None:
    """`note_parent` for a whole model, whose layers may have come from a copy or an old pickle."""
    for parent in model.modules():
        for name, child in parent.named_children():
            note_parent(parent, name, child)


# Torch calls this whenever one module is put into another. A module cannot ask for its parent.
register_module_module_registration_hook(note_parent)
