"""IonQ. The plugin translates the gates, and its client carries the requests.

Its `execute` is not used: that shows no job's id, polls a cancelled job for ever, cannot repeat a
poll without also repeating a submission, and makes a table of 2^wires probabilities. Only a
subclass, which may have changed it, still goes through it.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import requests
from pennylane.tape import QuantumScript
from urllib3.exceptions import ConnectTimeoutError

from qaffine_ml._queuing import without_queuing
from qaffine_ml.devices.base import (
    DONE,
    FAILED,
    Options,
    Seeds,
    Size,
    Ticket,
    before_sending,
    provider,
)
from qaffine_ml.devices.gates.identity import subclass_names
from qaffine_ml.devices.gates.inspection import device_name, has_own_execute, innermost
from qaffine_ml.devices.gates.plugin import Plugin, exclusive_use, retries_warning
from qaffine_ml.devices.gates.replies import Histogram
from qaffine_ml.devices.gates.tapes import width_of

_MACHINE_BY_NAME = "forte-1"
_RETIRED = ("qpu", "qpu.harmony", "qpu.aria-1", "qpu.aria-2")
_ENDS = {"completed": DONE, "failed": FAILED, "canceled": FAILED, "deleted": FAILED}
# In a job's JSON: the longest rotation, a gate without an angle, and the braces of a circuit.
_ROTATION_BYTES, _GATE_BYTES, _CIRCUIT_BYTES = 68, 48, 20
# The ideal simulator replies with every state's probability, whatever the shots.
_IDEAL_ROOM = 12
# The artifacts that hold probabilities by the number of the state: of several circuits, or of one.
_FORMATS = ("ionq.result.probabilities-aggregate.json.v1", "ionq.result.probabilities.json.v1")


class _Job(NamedTuple):
    device: Any
    tapes: Sequence[QuantumScript]
    shots: int


@provider
class IonQ(Plugin):
    """`ionq.qpu` and `ionq.simulator`, with IonQ's limits, queue and job ids."""

    package = "pennylane-ionq"

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        # A little under 10 MB, which leaves room for the job's settings.
        self.limits = replace(
            self.limits, job_circuits=5_000, job_gates=150_000, job_bytes=9_990_000, queued=4
        )
        self._has_own_execute = has_own_execute(self.given, "pennylane_ionq")
        if self.given is None:
            return
        if self.given.max_retries:
            self.warn(retries_warning(self.name, self.given.max_retries))
        if self.given.target in _RETIRED:
            self.warn(
                f"IonQ has retired {self.given.target}, the target of this device. Make it with "
                f"qml.device('ionq.qpu', ..., backend='{_MACHINE_BY_NAME}')."
            )
        if self.given.sharpen:
            self.warn("sharpen=True would bias the estimates, so results are fetched without it.")

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source).startswith("ionq.")

    def arguments(self) -> dict[str, Any]:
        return {"backend": _MACHINE_BY_NAME} if self.name == "ionq.qpu" else {}

    def machine(self) -> Any:
        device = self.open(1, None)
        noise = [device.noise_model, device.noise_seed]
        return [device.target, device.gateset, noise, device.compilation, device.error_mitigation]

    def identity(self) -> Any:
        if self.given is None:
            return None
        return super().identity() | subclass_names(innermost(self.given))

    def room(self) -> int:
        device = self.open(None, None)
        ideal = device.target == "simulator" and device.noise_model in (None, "ideal")
        return min(super().room(), _IDEAL_ROOM) if ideal else super().room()

    def size(self, circuit: QuantumScript) -> Size:
        lengths = [_ROTATION_BYTES * gate.num_params or _GATE_BYTES for gate in circuit.operations]
        return Size(len(lengths), sum(lengths) + _CIRCUIT_BYTES)

    def submit(self, circuits: Sequence[QuantumScript], shots: int | None, seeds: Seeds) -> Ticket:
        from pennylane_ionq.api_client import Job

        with before_sending():
            job = self._job(circuits, shots)
            # By default the client posts a job again when the connection drops, even if it arrived.
            retries = job.device.max_retries or 0
            client = _client(job.device, retries)  # It raises if there is no API key.
        if self._has_own_execute:
            settings = _set_for_a_job(job.device, max_retries=retries, sharpen=None)
            with exclusive_use(job.device), settings:
                return Ticket(None, self.execute(self.given, circuits))
        with before_sending(), without_queuing():
            device = copy.copy(job.device)  # It gathers the request in itself.
            device.reset(circuits_array_length=len(circuits))
            for index, tape in enumerate(circuits):
                device.batch_apply(tape.operations, index, rotations=tape.diagonalizing_gates)
        request = Job(client=client)
        request.manager.create(**{**device.job, "shots": shots})
        return Ticket(str(request.id.value), job)

    def state(self, ticket: Ticket) -> str:
        if ticket.id is None or ticket.handle.device.dry_run:
            return DONE
        status = _get(ticket, f"jobs/{ticket.id}")["status"].lower()
        return _ENDS.get(status, status)

    def fetch(self, ticket: Ticket) -> Sequence[Any]:
        from pennylane_ionq.api_client import JobExecutionError

        if ticket.id is None:
            return super().fetch(ticket)
        device, tapes, shots = ticket.handle
        if device.dry_run:
            return [[] for _ in tapes]
        report = _get(ticket, f"jobs/{ticket.id}")
        if report["status"].lower() != "completed":
            why = f": {report['failure']}" if report.get("failure") else "."
            raise JobExecutionError(f"IonQ's job ended as {report['status']!r}{why}")
        reply = _get(ticket, _results_path(ticket.id, report.get("results") or {}))
        tables = _in_order(reply, report.get("child_job_ids") or [])
        if len(tables) != len(tapes):
            return tables
        self.track(device, len(tapes), shots, batches=1, batch_len=len(tapes))
        histograms = [_histogram(table, device.wires.labels, shots) for table in tables]
        if (ran := report.get("shots") or shots) != shots:
            histograms = [_as_counts(histogram, ran) for histogram in histograms]
        return [histogram.answer(tape) for histogram, tape in zip(histograms, tapes, strict=True)]

    def recover(
        self, job: str, circuits: Sequence[QuantumScript], shots: int | None
    ) -> Ticket | None:
        ticket = Ticket(job, self._job(circuits, shots))
        try:
            self.state(ticket)
        except requests.HTTPError as error:
            if error.response is not None and error.response.status_code == 404:
                return None
            raise
        return ticket

    def never_sent(self, error: Exception) -> bool:
        """Also if no connection could be made, or if IonQ turned the job down.

        The plugin's `execute` goes on to wait for the job, so its errors prove nothing.
        """
        return super().never_sent(error) or (not self._has_own_execute and _made_no_job(error))

    def is_transient(self, error: Exception) -> bool:
        from pennylane_ionq.api_client import RETRIABLE_FOR_GET, RETRIABLE_STATUS_CODES

        if isinstance(error, requests.HTTPError) and error.response is not None:
            return error.response.status_code in (*RETRIABLE_STATUS_CODES, *RETRIABLE_FOR_GET)
        return isinstance(error, requests.RequestException) or super().is_transient(error)

    def _job(self, tapes: Sequence[QuantumScript], shots: int | None) -> _Job:
        assert shots is not None
        return _Job(innermost(self.open(width_of(tapes), None)), tapes, shots)


@contextmanager
def _set_for_a_job(device: Any, **settings: Any) -> Iterator[None]:
    """Change the user's own device for one job. A copy would lose what is wrapped around it."""
    before = {name: getattr(device, name) for name in settings}
    vars(device).update(settings)
    try:
        yield
    finally:
        vars(device).update(before)


def _client(device: Any, retries: int) -> Any:
    from pennylane_ionq.api_client import APIClient

    timing = {"timeout": device.timeout, "retry_delay": device.retry_delay}
    return APIClient(api_key=device.api_key, max_retries=retries, **timing)


def _get(ticket: Ticket, path: str) -> Any:
    response = _client(ticket.handle.device, 0).get(path)
    if response.status_code != 200:
        raise requests.HTTPError(
            f"IonQ answered {response.status_code} for {path}: {response.text}", response=response
        )
    return response.json()


def _made_no_job(error: BaseException) -> bool:
    """Whether the error of a POST shows that IonQ has not taken the job."""
    if isinstance(refusal := error.__cause__, requests.HTTPError):  # The client wraps it.
        return refusal.response is not None and 400 <= refusal.response.status_code < 500
    if not isinstance(error, requests.ConnectionError):
        return False
    # This reason also stands for a connection that was refused, and for a name that is unknown.
    return any(
        isinstance(getattr(part, "reason", None), ConnectTimeoutError) for part in error.args
    )


def _results_path(job_id: str, results: Mapping[str, Any]) -> str:
    """Where a job's probabilities are. IonQ lists them under a URL, or as an artifact by format."""
    if url := (results.get("probabilities") or {}).get("url"):
        return url
    for name in _FORMATS:
        if name in results:
            return f"jobs/{job_id}/artifacts/{results[name]['id']}"
    raise RuntimeError(
        f"IonQ has the results of this job as {sorted(results)}, and qaffine_ml reads only "
        f"{list(_FORMATS)}. They stay with IonQ, and the job was not sent again."
    )


def _as_counts(histogram: Histogram, shots: int) -> Histogram:
    """The whole counts of a job that ran this many shots."""
    counts = histogram.weights * shots / (histogram.weights.sum() or 1)
    return replace(histogram, weights=counts.round().astype(int))


def _in_order(reply: Mapping[str, Any], children: Sequence[str]) -> list[Mapping[str, float]]:
    """A job of one circuit replies with its table, and one of several with a table for each."""
    if not any(isinstance(value, Mapping) for value in reply.values()):
        return [reply] if reply else []
    return [reply[child] for child in (children if set(children) == set(reply) else reply)]


def _histogram(table: Mapping[str, float], wires: Sequence[Any], shots: int) -> Histogram:
    """IonQ numbers a state with the first qubit as its lowest bit."""
    counts = {f"{int(state):0{len(wires)}b}"[::-1]: p * shots for state, p in table.items()}
    return Histogram.of_counts(counts, wires)
