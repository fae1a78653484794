"""Guards against a result that too few shots stand behind."""

import math
import warnings

import torch
from scipy.special import chdtri
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, squared
from qaffine_ml.circuits.balancing import can_balance
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.readout.base import Estimate, parts_of
from qaffine_ml.readout.strategy import Strategy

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


def check_not_empty(strategy: Strategy, problem: Problem) -> None:
    """Refuse to post-select a row whose λ is zero. That is known before any shot is paid for."""
    if empty := (strategy.noise_scale(problem) == 0).nonzero()[:, 0].tolist():
        raise ValueError(
            f"The output of row {empty[0]} is zero, so its success probability is 0 and there is "
            "nothing to post-select. Nothing was sent. Use readout='amplitudes', or a bias that "
            "keeps y away from zero."
        )


def warn_if_drowned(y: Estimate, strategy: Strategy, problem: Problem, shots: int) -> None:
    """Warn if a whole measured y cannot be told from zero, by a χ² test.

    Such a result cannot say how many shots it would have needed, so the closed form is asked that.
    """
    value, stderr = (torch.stack(parts_of(tensor)) for tensor in (y.value, y.stderr))
    entries = int(stderr.count_nonzero())
    if not entries or float((value / nonzero(stderr)).square().sum()) > chdtri(entries, 1e-3):
        return
    output = problem.output()
    signal, noise = float(norm(output.reshape(-1))), float(norm(stderr.reshape(-1)))
    if signal > 10 * noise:
        advice = "The shots would do, so the device has lost the signal. Use a smaller circuit."
    elif signal > noise:
        return
    elif signal > 1e-15 * noise:
        success = float(squared(norm(output) / nonzero(strategy.noise_scale(problem))).max())
        needed = 10 ** math.ceil(math.log10(10 * shots) + 2 * math.log10(noise / signal))
        cure = "amplification" if len(problem.steps) > 1 else "success_penalty"
        if can_balance(problem) and not strategy.balanced:
            cure = f"balance=True or {cure}"
        advice = (
            f"Its success probability is about 1e{round(math.log10(success))}. Use "
            f"shots={needed:,}, or raise that probability with {cure}."
        )
    else:
        advice = "Its success probability is 0 to rounding, so no number of shots would do."
    warnings.warn(
        f"At {shots:,} shots, this output cannot be told from zero: it is all noise. {advice}",
        RuntimeWarning,
        stacklevel=2,
    )


def _carrying(error: Exception, estimate: Estimate | None) -> Exception:
    if estimate is not None:
        vars(error)["estimate"] = estimate
        error.add_note("error.estimate holds all the rows, with NaN in those that failed.")
    return error
