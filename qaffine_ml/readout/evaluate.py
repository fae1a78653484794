"""Run the forward pass of a layer on its backend."""

from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.readout.forward import Outcome, main_batch
from qaffine_ml.readout.noise_warnings import warn_if_all_noise, warn_of_noise_ahead
from qaffine_ml.readout.pilot import pilot_batch
from qaffine_ml.readout.strategy import Strategy


def evaluate(backend: Backend, strategy: Strategy, problem: Problem, *, signed: bool) -> Outcome:
    """Run the forward pass. With `signed`, y is measured too, for a gradient to come."""
    pilot, warned = None, False
    if strategy.tile is None:
        backend.device.check(problem)
    if backend.shots is not None and not strategy.readout.signed:
        _check_not_empty(strategy, problem)
    if _may_be_billed(backend):
        warned = warn_of_noise_ahead(backend, strategy, problem, signed=signed)
    if (amplification := strategy.amplification) is not None:
        pilot = backend.measure(lambda on: pilot_batch(on, problem, amplification))
    outcome = backend.measure(lambda on: main_batch(on, strategy, problem, pilot, signed=signed))
    if backend.shots is not None and strategy.measures_y and not warned:
        assert outcome.y is not None
        warn_if_all_noise(outcome.y, strategy, problem, backend.shots)
    return outcome


def _may_be_billed(backend: Backend) -> bool:
    """Whether a call may cost money, so that its noise is worth a forecast.

    On the emulator and on state-vector simulators, a forecast would take as long as the run.
    """
    return backend.shots is not None and backend.device.runs_circuits and not backend.device.exact


def _check_not_empty(strategy: Strategy, problem: Problem) -> None:
    """Refuse to post-select a row whose λ is zero. That is known before any shot is paid for."""
    if empty := (strategy.noise_scale(problem) == 0).nonzero()[:, 0].tolist():
        raise ValueError(
            f"The output of row {empty[0]} is zero, so its success probability is 0 and there is "
            "nothing to post-select. Nothing was sent. Use readout='amplitudes', or a bias that "
            "keeps y away from zero."
        )
