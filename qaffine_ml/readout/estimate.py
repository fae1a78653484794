"""An output with its error bars, and the check that enough shots stand behind it."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm
from qaffine_ml.circuits.problem import Problem

# With fewer surviving shots than this, error bars stop meaning much.
FEW_SURVIVORS = 25


@dataclass(frozen=True)
class Estimate:
    """A layer's output with its uncertainty.

    Attributes:
        value: The output.
        stderr: Its standard error from shot noise, entry by entry; zero without shots. For a
            complex output, the real and imaginary parts each have their own.
        success_probability: For each row, the probability that every ancilla reads 0.
    """

    value: Tensor
    stderr: Tensor
    success_probability: Tensor


def success_of(y: Tensor, scale: Tensor) -> Tensor:
    """The success probability of circuits that hold these rows of y over this scale."""
    return (norm(y) / nonzero(scale)).square().clamp(max=1)


def zero_output(problem: Problem) -> Tensor:
    """Zeros in the shape and the dtype of y."""
    dtype = problem.x.dtype.to_complex() if problem.is_complex else problem.x.dtype
    return problem.x.new_zeros(len(problem.x), problem.width, dtype=dtype)


def joined(parts: Sequence[Tensor]) -> Tensor:
    """A real tensor, or a complex one from its two parts."""
    return torch.complex(*parts) if len(parts) == 2 else parts[0]


def parts_of(tensor: Tensor) -> list[Tensor]:
    """The real and imaginary parts of a complex tensor, or a real tensor alone."""
    return [tensor.real, tensor.imag] if tensor.is_complex() else [tensor]


def widened(estimate: Estimate, error: Tensor) -> Estimate:
    """The estimate with a further, independent `error` in every entry, one value for each row."""
    parts = [torch.hypot(part, error[:, None]) for part in parts_of(estimate.stderr)]
    return replace(estimate, stderr=joined(parts))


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
    """The error with the estimate attached, so that the rows which succeeded are not lost."""
    if estimate is not None:
        vars(error)["estimate"] = estimate
        error.add_note("error.estimate holds all the rows, with NaN in those that failed.")
    return error
