"""IBM's chips, through the sampler of IBM's client, and the rules by which IBM runs and bills."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import Options, Seeds, Ticket, Timing, before_sending
from qaffine_ml.devices.providers.qiskit.backends.connection import Connection
from qaffine_ml.devices.providers.qiskit.backends.counts import counts_of_sampler
from qaffine_ml.devices.providers.qiskit.backends.generic import QiskitDevice
from qaffine_ml.devices.providers.qiskit.backends.ibm_client import merged_options, reported_seconds
from qaffine_ml.devices.providers.qiskit.circuits.packing import BoundCircuit, pubs_of

DEFAULTS = {
    "twirling": {"enable_gates": True, "enable_measure": True},
    "dynamical_decoupling": {"enable": True, "sequence_type": "XpXm"},
}
"""The sampler's options on a real chip. Calibration undoes noise that shrinks every tile alike, but
not a rotation that builds up in one tile and cancels in another. Twirling makes such errors of the
gates random and the read-out symmetric, and decoupling cancels the rotation of a waiting qubit."""

# From the guides job-limits, estimate-job-run-time and max-execution-time at
# quantum.cloud.ibm.com/docs/guides. A backend's own max_shots is no longer enforced.
_EXECUTIONS_A_JOB = 10_000_000
_SECONDS_TO_LOAD_A_JOB = 2.0
_LONGEST_JOB = 3 * 3600
# IBM's sampler takes a randomisation for each 64 shots, and no more than 32 of them.
_SHOTS_A_RANDOMISATION, _MOST_RANDOMISATIONS = 64, 32


class IBMDevice(QiskitDevice):
    """What a real IBM chip and a fake one share: the limit on a job, its shots and its seconds."""

    def __init__(self, connection: Connection, options: Options) -> None:
        super().__init__(connection, options)
        self.limits = replace(self.limits, job_shots=_EXECUTIONS_A_JOB)
        self._rep_delay = _rep_delay(self.backend, self.sampler_options)

    def timing(self, experiments: Sequence[Experiment]) -> Timing | None:
        """IBM's own estimate. It leaves out the time to load the angles of many bindings."""
        if self._rep_delay is None:
            return None
        return Timing(_SECONDS_TO_LOAD_A_JOB, self._rep_delay + self.compiler.duration(experiments))

    def executed_shots(self, shots: int) -> int:
        return math.prod(self._twirled_shots(shots).values() or [shots])

    def _twirled_shots(self, shots: int) -> dict[str, int]:
        """The sampler's two options that divide the shots among random circuits, if it twirls."""
        twirling = self.sampler_options.get("twirling", {})
        if not (twirling.get("enable_gates") or twirling.get("enable_measure")):
            return {}
        count = twirling.get("num_randomizations", "auto")
        each = twirling.get("shots_per_randomization", "auto")
        if count == "auto":
            count = _randomisations(shots) if each == "auto" else math.ceil(shots / each)
        if each == "auto":
            each = math.ceil(shots / count)
        return {"num_randomizations": count, "shots_per_randomization": each}


class IBMChip(IBMDevice):
    """An `IBMBackend`. A job holds each packed circuit once, with the angles of all its rows."""

    def checked_options(self, given: Sequence[Any]) -> dict[str, Any]:
        return merged_options([DEFAULTS, *given])

    def submit(self, circuits: Sequence[BoundCircuit], shots: int | None, seeds: Seeds) -> Ticket:
        return self._send(circuits, shots, self.sampler_options)

    def submit_capped(
        self, circuits: Sequence[BoundCircuit], shots: int | None, seeds: Seeds, seconds: float
    ) -> Ticket:
        """Submit with a `max_execution_time`. IBM takes whole seconds, and rounding down could stop
        a paid job that fits, so the cap is rounded up."""
        options = self.sampler_options
        places = (options, options.get("environment", {}))
        own_caps = [place.get("max_execution_time", _LONGEST_JOB) for place in places]
        cap = min(max(1, math.ceil(round(seconds, 6))), _LONGEST_JOB, *own_caps)
        return self._send(circuits, shots, options | {"max_execution_time": cap})

    def fetch(self, ticket: Ticket) -> Sequence[np.ndarray]:
        job, pubs = ticket.handle
        return counts_of_sampler(job.result(), pubs)

    def usage(self, ticket: Ticket) -> float | None:
        job, _ = ticket.handle
        return reported_seconds(job)

    def recover(
        self, job: str, circuits: Sequence[BoundCircuit], shots: int | None
    ) -> Ticket | None:
        try:
            return Ticket(job, (self.backend.service.job(job), pubs_of(circuits)))
        except RuntimeJobNotFound:
            return None

    def is_transient(self, error: Exception) -> bool:
        """Whether a connection was lost or the server was busy."""
        status = _http_status(error)
        return super().is_transient(error) if status is None else not _is_refusal(status)

    def never_sent(self, error: Exception) -> bool:
        """Whether the client failed before it made a request, or IBM refused the request.

        After a lost connection or a server's error, IBM may have the job.
        """
        if (status := _http_status(error)) is not None:
            return _is_refusal(status) or status == 429
        if any(isinstance(cause, OSError) for cause in _causes(error)):
            return False
        return super().never_sent(error) or isinstance(error, ValueError | TypeError | QiskitError)

    def identity(self) -> None:
        """Return `None`, since the name of a real chip is enough to identify it."""

    def _send(
        self, circuits: Sequence[BoundCircuit], shots: int | None, options: dict[str, Any]
    ) -> Ticket:
        assert shots is not None
        with before_sending():
            self.check_operational(circuits)
            pubs, remote = pubs_of(circuits), self.connection.remote
            session = self.connection.session if remote is None else remote.session
            twirling = options["twirling"] | self._twirled_shots(shots)
            sampler = SamplerV2(session or self.backend, options | {"twirling": twirling})
        job = sampler.run([(pub.circuit, pub.angles) for pub in pubs], shots=shots)
        self.track(len(circuits), shots)
        return Ticket(job.job_id(), (job, pubs))


def _randomisations(shots: int) -> int:
    """How many random circuits share these shots, when the user has not said.

    Left to itself, the sampler would run 10 shots as 64 and 200 as 256. So take its number of
    circuits, or a few more if that divides the shots. Less than one shot is added to each.
    """
    least = min(math.ceil(shots / _SHOTS_A_RANDOMISATION), _MOST_RANDOMISATIONS)
    dividing = (count for count in range(least, least + least // 4 + 1) if shots % count == 0)
    return next(dividing, least)


def _rep_delay(backend: Any, options: Mapping[str, Any]) -> float | None:
    """The seconds between two shots. A delay that the chip would refuse is refused now."""
    delay = options.get("execution", {}).get("rep_delay")
    if delay is None:
        return getattr(backend, "default_rep_delay", None)
    shortest, longest = getattr(backend, "rep_delay_range", (0, math.inf))
    if not shortest * (1 - 1e-9) <= delay <= longest * (1 + 1e-9):
        raise ValueError(
            f"sampler_options has rep_delay={delay:g}, but {backend.name} takes {shortest:g} to "
            f"{longest:g} seconds."
        )
    return delay


def _http_status(error: BaseException) -> int | None:
    """The status of the request that caused an error, if one did. It is −1 if no answer came."""
    requests = (cause for cause in _causes(error) if isinstance(cause, RequestsApiError))
    return next((request.status_code for request in requests), None)


def _is_refusal(status: int) -> bool:
    """Whether the server has turned a request down, and would do so again."""
    return 400 <= status < 500 and status not in (408, 429)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error and those that led to it. IBM's client wraps the errors of its requests."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
