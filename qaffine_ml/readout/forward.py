"""The experiments of a forward pass, and how the shots of a row are shared among them."""

from typing import NamedTuple

import torch
from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, gather, single
from qaffine_ml.readout.amplitudes import AMPLITUDES
from qaffine_ml.readout.base import Readout
from qaffine_ml.readout.estimate import Estimate, success_of, widened, zero_output
from qaffine_ml.readout.pilot import PILOT_SHARE, Pilot
from qaffine_ml.readout.strategy import Strategy
from qaffine_ml.readout.tiled import tiled_batch


class Outcome(NamedTuple):
    """The estimate of a layer's read-out, and that of y if y was measured too."""

    estimate: Estimate
    y: Estimate | None


def main_batch(
    backend: Backend, strategy: Strategy, problem: Problem, pilot: Pilot | None, *, signed: bool
) -> Batch[Outcome]:
    """The experiments of a forward pass, apart from any pilot run, and the way to their outcome."""
    readout = strategy.readout
    if strategy.tile is not None:
        return tiled_batch(backend, problem, strategy.tile).then(
            lambda y: Outcome(readout.from_signed(y), y)
        )
    if backend.exact:
        return _from_amplitudes(readout, problem, pilot)
    readouts = [readout, AMPLITUDES] if signed and not readout.signed else [readout]
    spent = 0 if pilot is None else (backend.shots or 0) // PILOT_SHARE
    shots = backend.shots_per_circuit(sum(r.circuits(problem) for r in readouts), spent=spent)

    def outcome(estimates: list[Estimate]) -> Outcome:
        estimate = estimates[0]
        if pilot is not None and pilot.amplification == "interleaved":
            sensitivity = readout.sensitivity(pilot.lengths[:, -1])
            estimate = widened(estimate, pilot.inherited_error(problem) * sensitivity)
        return Outcome(estimate, estimates[-1] if readouts[-1].signed else None)

    return gather([r.batch(backend, problem, shots, pilot) for r in readouts]).then(outcome)


def output_batch(
    backend: Backend, problem: Problem, shots: int | None, tile: TileOptions | None = None
) -> Batch[Tensor]:
    """The experiments that measure y alone, without amplification, as a backward pass needs.

    With tiles, `shots` is not used: the tiles share the shots of the backend.
    """
    if tile is not None:
        return tiled_batch(backend, problem, tile).then(lambda estimate: estimate.value)
    if backend.exact:
        return single(Experiment(problem, wants="output"))
    if backend.mitigation is not None and not problem.scale().any():
        # Whatever is measured would be multiplied by λ = 0, and a zero A has no gain to calibrate.
        return Batch([], lambda _: zero_output(problem))
    return AMPLITUDES.batch(backend, problem, shots).then(lambda estimate: estimate.value)


def _from_amplitudes(readout: Readout, problem: Problem, pilot: Pilot | None) -> Batch[Outcome]:
    """The forward pass on an exact simulator, which returns the amplitudes of y."""
    schedules = None if pilot is None else pilot.schedules(problem)
    experiment = Experiment(problem, schedules=schedules, wants="output")

    def outcome(y: Tensor) -> Outcome:
        scale = problem.scale()
        if schedules is not None:
            scale = torch.cat([circuit.scale for circuit in experiment.circuits()])
        value, success = readout.exact(y, scale), success_of(y, scale)
        return Outcome(*(Estimate(v, torch.zeros_like(v), success) for v in (value, y)))

    return single(experiment).then(outcome)
