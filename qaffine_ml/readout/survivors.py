"""Guards against a result that too few shots stand behind."""

import math
import warnings

from torch import Tensor

# With fewer surviving shots than this, error bars stop meaning much.
FEW_SURVIVORS = 25


def check_survivors(
    success: Tensor, shots: int | None, total: int | None, *, warn: bool = True
) -> None:
    """Raise if a row has no surviving shot, and warn if it has few.

    `shots` are those of one circuit, and `total` those of a row: the number that the user set.
    """
    worst = float(success.min())
    if shots is None or total is None:
        if worst < 1e-15:
            raise ValueError(
                f"The success probability of a row is {worst:.2g}: its output is zero. Use "
                "readout='amplitudes', or a bias that keeps y away from zero."
            )
        return
    survivors = worst * shots
    if survivors >= FEW_SURVIVORS:
        return
    factor = 10 ** math.ceil(math.log10(2 * FEW_SURVIVORS / max(1, survivors)))
    advice = f"Use shots={total * factor:,}, use amplification, or train with success_penalty."
    if survivors < 0.5:
        raise RuntimeError(
            f"0 of {shots:,} shots of a circuit survived post-selection: its success probability "
            f"is below about {1 / shots:.1g}. {advice}"
        )
    if warn:  # The figures are coarse, so that a training loop does not warn anew at every step.
        warnings.warn(
            f"Fewer than {FEW_SURVIVORS} of {shots:,} shots of a circuit survived post-selection: "
            f"its success probability is about {worst:.1g}. {advice}",
            RuntimeWarning,
            stacklevel=2,
        )
