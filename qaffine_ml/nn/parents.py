"""Torch's own modules that read the `weight` of a linear child, instead of calling it.

A transformer's encoder does so only on its fused path, which a hook on any child turns off. Others,
such as `nn.MultiheadAttention` with its `out_proj`, always do. There the user is told.
"""

import warnings
from types import FrameType
from typing import Any

from torch import nn

# It reads the weights only to choose a path, and then calls the layer.
_ONLY_LOOKS = "torch.nn.modules.transformer"


def keep_calling(module: nn.Module, args: Any) -> None:
    """A forward pre-hook that is there only to be seen."""


def is_torch_forward(frame: FrameType) -> bool:
    """Whether this frame is the forward pass of one of torch's own modules."""
    home = frame.f_globals.get("__name__", "")
    return frame.f_code.co_name == "forward" and home.startswith("torch.nn.modules.")


def multiplies_by_itself(frame: FrameType, layer: nn.Module) -> bool:
    """Whether that forward pass will skip the layer's own. If so, warn."""
    if frame.f_globals["__name__"] == _ONLY_LOOKS:
        return False
    parent = frame.f_locals["self"]
    name = next((name for name, child in parent.named_modules() if child is layer), "child")
    warnings.warn(
        f"{type(parent).__name__} never calls its {name}, an {type(layer).__name__}: it reads the "
        "weights and multiplies classically, so no circuit runs there. Put the quantum layer "
        f"before or after the {type(parent).__name__}.",
        RuntimeWarning,
        stacklevel=3,
    )
    return True
