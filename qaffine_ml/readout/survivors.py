"""Guards against a result that too few shots stand behind."""

import math
import warnings

from torch import Tensor

from qaffine_ml.readout.base import Estimate

# With fewer surviving shots than this, error bars stop meaning much.
FEW_SURVIVORS = 25


def check_survivors(
    success: Tensor, shots: int | None, total: int | None, estimate: Estimate | None = None
) -> None:
    """Raise if a row has no surviving shot. Warn if few of them stand behind an `estimate`.

    `shots` are those of one circuit, and `total` those of a row: the number that the user set.
    The error carries the estimate, so that the other rows are not lost.
    """
    worst = float(success.min()) if len(success) else 1.0
    if shots is None or total is None:
        if worst < 1e-15:
            message = (
                f"The success probability of a row is {worst:.2g}: its output is zero. Use "
                "readout='amplitudes', or a bias that keeps y away from zero."
            )
            raise _carrying(ValueError(message), estimate)
        return
    survivors, few = worst * shots, min(FEW_SURVIVORS, max(1, shots // 4))
    if survivors > few - 0.5:
        return
    factor = 10 ** math.ceil(math.log10(2 * FEW_SURVIVORS / max(1, survivors)))
    advice = (
        f"Use shots={total * factor:,}, give a sequence balance=True or amplification, or train "
        "with success_penalty."
    )
    if survivors < 0.5:
        message = (
            f"0 of {shots:,} shots of a circuit survived post-selection: its success probability "
            f"is below about {1 / shots:.1g}. {advice}"
        )
        raise _carrying(RuntimeError(message), estimate)
    if estimate is not None:  # The figures are coarse, so that a training loop warns only once.
        warnings.warn(
            f"Fewer than {few} of {shots:,} shots of a circuit survived post-selection: "
            f"its success probability is about {worst:.1g}. {advice}",
            RuntimeWarning,
            stacklevel=2,
        )


def _carrying(error: Exception, estimate: Estimate | None) -> Exception:
    if estimate is not None:
        vars(error)["estimate"] = estimate
        error.add_note("error.estimate holds all the rows, with NaN in those that failed.")
    return error
