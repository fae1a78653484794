"""`readout="probs"`."""

from torch import Tensor

from qaffine_ml.readout.postselected import Postselected


class Probabilities(Postselected):
    """|yᵢ|² / ‖y‖²."""

    name = "probs"

    def __init__(self, width: int) -> None:
        self.bases, self.size = [""], width

    def moments(self, frequencies: Tensor, basis: int) -> tuple[Tensor, Tensor]:
        return frequencies, frequencies
