"""Everything that this package needs of torch and that torch has no public interface for.

Each function says why it is needed. tests/test_torch_private.py fails when torch changes one.
"""

import torch
from torch import Tensor


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor inside the wrappers that `torch.vmap` and `torch.func.grad` put around it.

    Those wrappers refuse to show their values, which a check for NaN or for zero has to see.
    Torch offers this for debugging only, so look at the result and compute nothing from it.
    """
    return torch.func.debug_unwrap(tensor)
