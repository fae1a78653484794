"""Warn that an output is mostly shot noise: before its job where that is paid for, or after."""

import math
import warnings
from dataclasses import replace

import torch
from scipy.special import chdtri

from qaffine_ml._tensors import nonzero, norm, squared
from qaffine_ml.circuits.balancing import can_balance
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.readout.estimate import Estimate, parts_of
from qaffine_ml.readout.forecast import forecast, sample_rows
from qaffine_ml.readout.forward import main_batch
from qaffine_ml.readout.strategy import Strategy


def warn_of_noise_ahead(
    backend: Backend, strategy: Strategy, problem: Problem, *, signed: bool
) -> bool:
    """Warn if the shot noise is going to be larger than the output, and say whether it is."""
    assert backend.shots is not None
    rows, _ = sample_rows(len(problem.x), strategy.tiles_per_row(problem), None)
    expected = forecast(strategy, replace(problem, x=problem.x[rows]), signed=signed)
    shots = math.floor(backend.shots / expected.ways)
    if not shots:  # The run itself refuses these shots.
        return False
    noise, signal = float(expected.variance.sum() / shots) ** 0.5, float(expected.value.norm())
    if strategy.amplification is None and noise > signal / 10:
        # A chip's errors leave less of the signal. Where shots abound, the chip itself warns.
        experiment = main_batch(backend, strategy, problem, None, signed=signed).items[0]
        noise /= _mean_fidelity(backend, experiment)
    if noise <= signal:
        return False
    each = "tile" if strategy.tile else "circuit"
    warnings.warn(
        f"At {backend.shots:,} shots, which are {shots:,} for each {each}, this output will be "
        f"mostly noise. {_advice(strategy, problem, backend.shots, noise, signal)} "
        "qaffine_ml.plan chooses the shots for a price or an error.",
        RuntimeWarning,
        stacklevel=2,
    )
    return True


def _mean_fidelity(backend: Backend, experiment: Experiment) -> float:
    fidelities = backend.device.fidelities(experiment)
    return max(sum(fidelities) / len(fidelities), 0.1)


def warn_if_all_noise(y: Estimate, strategy: Strategy, problem: Problem, shots: int) -> None:
    """Warn if a whole measured y cannot be told from zero, by a χ² test.

    Such a result cannot say how many shots it would have needed, so the closed form is asked that.
    """
    value, stderr = (torch.stack(parts_of(tensor)) for tensor in (y.value, y.stderr))
    entries = int(stderr.count_nonzero())
    if not entries or float((value / nonzero(stderr)).square().sum()) > chdtri(entries, 1e-3):
        return
    signal, noise = float(norm(problem.output().reshape(-1))), float(norm(stderr.reshape(-1)))
    if signal > 10 * noise:
        advice = "The shots would do, so the device has lost the signal. Use a smaller circuit."
    elif signal > noise:
        return
    else:
        advice = _advice(strategy, problem, shots, noise, signal)
    warnings.warn(
        f"At {shots:,} shots, this output cannot be told from zero: it is all noise. {advice}",
        RuntimeWarning,
        stacklevel=2,
    )


def _advice(strategy: Strategy, problem: Problem, shots: int, noise: float, signal: float) -> str:
    """What to do about too much noise. Its figures are coarse, so that a loop warns only once."""
    lengths = norm(problem.output())
    if signal <= 1e-15 * noise or not lengths.any():
        return "Its success probability is 0 to rounding, so no number of shots would do."
    success = float(squared(lengths / nonzero(strategy.noise_scale(problem))).max())
    needed = 10 ** math.ceil(math.log10(10 * shots) + 2 * math.log10(noise / signal))
    cure = "amplification" if len(problem.steps) > 1 else "success_penalty"
    if can_balance(problem) and not strategy.balanced:
        cure = f"balance=True or {cure}"
    if strategy.tile is not None:
        return f"Use shots={needed:,}, or train with {cure}."
    return (
        f"Its success probability is about 1e{round(math.log10(success))}. Use "
        f"shots={needed:,}, or raise that probability with {cure}."
    )
