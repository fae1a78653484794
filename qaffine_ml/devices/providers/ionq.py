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

from qaffine_ml.devices.base import DONE, FAILED, Options, Seeds, Size, Ticket
from qaffine_ml.devices.gates.histogram import Histogram
from qaffine_ml.devices.gates.inspection import device_name, has_own_execute, innermost
from qaffine_ml.devices.gates.plugin import Plugin, retries_warning
from qaffine_ml.devices.gates.tapes import width_of
from qaffine_ml.devices.opening import provider

_MACHINE_BY_NAME = "forte-1"
_RETIRED = ("qpu", "qpu.harmony", "qpu.aria-1", "qpu.aria-2")
_ENDS = {"completed": DONE, "failed": FAILED, "canceled": FAILED, "deleted": FAILED}
# In a job's JSON: the longest rotation, a gate without an angle, and the braces of a circuit.
_ROTATION_BYTES, _GATE_BYTES, _CIRCUIT_BYTES = 68, 48, 20
# The ideal simulator replies with every state's probability, whatever the shots.
_IDEAL_ROOM = 12


class _Job(NamedTuple):
    device: Any
    tapes: Sequence[QuantumScript]
    shots: int


@provider
class IonQ(Plugin):
    package = "pennylane-ionq"

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        # A little under 10 MB, which leaves room for the job's settings.
        self.limits = replace(
            self.limits, job_circuits=5_000, job_gates=150_000, job_bytes=9_990_000, queued=4
        )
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

    def room(self) -> int:
        device = self.open(None, None)
        ideal = device.target == "simulator" and device.noise_model in (None, "ideal")
        return min(super().room(), _IDEAL_ROOM) if ideal else super().room()

    def size(self, circuit: QuantumScript) -> Size:
        lengths = [_ROTATION_BYTES * gate.num_params or _GATE_BYTES for gate in circuit.operations]
        return Size(len(lengths), sum(lengths) + _CIRCUIT_BYTES)

    def check_access(self) -> None:
        _client(innermost(self.open(1, None)), 0)  # It raises if there is no API key.

    def submit(self, circuits: Sequence[QuantumScript], shots: int | None, seeds: Seeds) -> Ticket:
        from pennylane_ionq.api_client import Job

        job = self._job(circuits, shots)
        device = copy.copy(job.device)  # It gathers the request in itself.
        # By default the client posts a job again when the connection drops, even if it arrived.
        device.max_retries = device.max_retries or 0
        if has_own_execute(self.given, "pennylane_ionq"):
            with _set_for_a_job(job.device, max_retries=device.max_retries, sharpen=None):
                return Ticket(None, self.execute(self.given, circuits))
        device.reset(circuits_array_length=len(circuits))
        for index, tape in enumerate(circuits):
            device.batch_apply(tape.operations, index, rotations=tape.diagonalizing_gates)
        request = Job(client=_client(device, device.max_retries))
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
        reply = _get(ticket, report["results"]["probabilities"]["url"])
        tables = _in_order(reply, report.get("child_job_ids") or [])
        if len(tables) != len(tapes):
            return tables
        self.track(device, len(tapes), shots, batches=1, batch_len=len(tapes))
        histograms = (_histogram(table, device.wires.labels, shots) for table in tables)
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

    def is_passing(self, error: Exception) -> bool:
        from pennylane_ionq.api_client import RETRIABLE_FOR_GET, RETRIABLE_STATUS_CODES

        if isinstance(error, requests.HTTPError) and error.response is not None:
            return error.response.status_code in (*RETRIABLE_STATUS_CODES, *RETRIABLE_FOR_GET)
        return isinstance(error, requests.RequestException) or super().is_passing(error)

    def _job(self, tapes: Sequence[QuantumScript], shots: int | None) -> _Job:
        assert shots is not None
        return _Job(innermost(self.open(width_of(tapes), None)), tapes, shots)


@contextmanager
def _set_for_a_job(device: Any, **settings: Any) -> Iterator[None]:
    """On the user's own object, since a copy would lose what they have wrapped around it."""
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


def _in_order(reply: Mapping[str, Any], children: Sequence[str]) -> list[Mapping[str, float]]:
    """A job of one circuit replies with its table, and one of several with a table for each."""
    if not any(isinstance(value, Mapping) for value in reply.values()):
        return [reply] if reply else []
    return [reply[child] for child in (children if set(children) == set(reply) else reply)]


def _histogram(table: Mapping[str, float], wires: Sequence[Any], shots: int) -> Histogram:
    """IonQ numbers a state with the first qubit as its lowest bit."""
    counts = {f"{int(state):0{len(wires)}b}"[::-1]: p * shots for state, p in table.items()}
    return Histogram.of_counts(counts, wires)
