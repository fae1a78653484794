"""`readout="probs"`."""

import torch
from torch import Tensor

from qaffine_ml._tensors import squared
from qaffine_ml.readout.base import parts_of
from qaffine_ml.readout.postselected import Postselected


class Probabilities(Postselected):
    """|yᵢ|² / ‖y‖²."""

    name = "probs"

    def __init__(self, width: int) -> None:
        self.bases, self.size = [""], width

    def moments(self, frequencies: Tensor, basis: int) -> tuple[Tensor, Tensor]:
        return frequencies, frequencies

    def propagated(self, state: Tensor, stderr: Tensor) -> Tensor:
        """The general way takes N² numbers a row, and gives an entry near zero no error at all."""
        pairs = zip(parts_of(state), parts_of(stderr), strict=True)
        own = torch.stack([4 * (part * error) ** 2 + 2 * error**4 for part, error in pairs]).sum(0)
        shares = squared(state)
        return own * (1 - shares) ** 2 + (own.sum(1, keepdim=True) - own) * shares**2
