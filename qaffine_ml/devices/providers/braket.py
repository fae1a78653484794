"""Amazon Braket. The plugin translates the gates, and the SDK runs the tasks.

The plugin's `execute` shows no task's id before it ends, ignores the limits on shots, and may send
a failed task again. So it serves only exact results, a local device with `parallel=True`, and a
subclass. The plugin has no public way to its device or its settings, hence `_setting`.
"""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript

from qaffine_ml._queuing import without_queuing
from qaffine_ml.devices.base import (
    DONE,
    FAILED,
    DeviceLimits,
    Options,
    Seeds,
    Size,
    Ticket,
    before_sending,
    provider,
)
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.gates.device import Circuits
from qaffine_ml.devices.gates.identity import subclass_names
from qaffine_ml.devices.gates.inspection import device_name, has_own_execute, innermost
from qaffine_ml.devices.gates.plugin import Plugin, retries_warning
from qaffine_ml.devices.gates.replies import Histogram
from qaffine_ml.devices.gates.tapes import width_of

_ENDS = {"COMPLETED": DONE, "FAILED": FAILED, "CANCELLED": FAILED}
_PROGRAM_SET = "braket.ir.openqasm.program_set"
# Devices do not state these. They are Amazon's quotas, by the maker in the device's ARN.
_GATES = {"rigetti": 20_000, "aqt": 2_000}
_GATE_SHOTS_ON_DEMAND = {"ionq": 1_000_000}
# A little under the 5 MB of a task. In its OpenQASM, which is JSON within JSON: the longest line
# of a gate without its angles, an angle, the line that measures a qubit, and a program's heading.
_BYTES = 4_990_000
_GATE_BYTES, _ANGLE_BYTES, _QUBIT_BYTES, _CIRCUIT_BYTES = 22, 18, 44, 300
_QUEUED = 10
# The settings of a task that change what it measures.
_SHAPE_RESULTS = ("device_parameters", "disable_qubit_rewiring", "experimental_capabilities")


class _Task(NamedTuple):
    task: Any
    device: Any
    tapes: Sequence[QuantumScript]
    shots: int
    since: float


@provider
class Braket(Plugin):
    """`braket.aws.qubit` and `braket.local.qubit`. A job is one of Braket's tasks."""

    package = "amazon-braket-pennylane-plugin"

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        self.simulated = self.name == "braket.local.qubit"
        self.needs_shots = not self.simulated
        device = innermost(self.given)
        parallel = getattr(device, "parallel", False)
        subclassed = has_own_execute(self.given, "braket")
        self._direct = not subclassed and not (self.simulated and parallel)
        if self.simulated:
            self.limits = replace(self.limits, job_circuits=None if parallel else 1)
        elif device is not None and self.name == "braket.aws.qubit":
            self.limits = _limits(device)
            if subclassed and parallel and (retries := _setting(device, "max_retries")):
                self.warn(retries_warning(self.name, retries))

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source).startswith("braket.")

    @property
    def holds_idle_wires(self) -> bool:
        return not (self._direct and self.packs)

    def machine(self) -> Any:
        device = innermost(self.open(1, None))
        machine, noise = _setting(device, "device"), _setting(device, "noise_model")
        parameters = _setting(device, "run_kwargs").get("device_parameters") or {}
        return [
            getattr(machine, "arn", machine.name),
            _setting(device, "verbatim"),
            noise and str(noise),
            "errorMitigation" in parameters,
        ]

    def identity(self) -> Any:
        if self.given is None:
            return None
        device = innermost(self.given)
        given = _setting(device, "run_kwargs")
        found = {name: repr(given[name]) for name in _SHAPE_RESULTS if given.get(name)}
        return super().identity() | found | subclass_names(device)

    def size(self, circuit: QuantumScript) -> Size:
        gates = len(circuit.operations)
        angles = sum(gate.num_params for gate in circuit.operations)
        length = gates * _GATE_BYTES + angles * _ANGLE_BYTES + circuit.num_wires * _QUBIT_BYTES
        return Size(gates, length + _CIRCUIT_BYTES)

    def native(self, circuits: Circuits, shots: int | None) -> Batch[Sequence[Any]]:
        def tracked(results: Sequence[Any]) -> Sequence[Any]:
            if self._direct and shots and self.given is not None and self.given.tracker.active:
                self.given.tracker.update(batches=1, batch_len=len(circuits))
                self.given.tracker.record()
            return results

        return super().native(circuits, shots).then(tracked)

    def submit(self, circuits: Sequence[QuantumScript], shots: int | None, seeds: Seeds) -> Ticket:
        if shots is None or not self._direct:
            return super().submit(circuits, shots, seeds)
        with before_sending(), without_queuing():
            device = innermost(self.open(width_of(circuits), None))
            program = _program(device, circuits, shots)
        settings = dict(_setting(device, "run_kwargs"), shots=shots * len(circuits))
        if not self.simulated:
            settings["s3_destination_folder"] = _setting(device, "s3_folder")
        task = _setting(device, "device").run(program, **settings)
        handle = _Task(task, device, circuits, shots, time.monotonic())
        return Ticket(None if self.simulated else task.id, handle)

    def state(self, ticket: Ticket) -> str:
        if ticket.id is None:
            return DONE
        task, device, _, _, since = ticket.handle
        state = task.state()
        patience = _setting(device, "poll_timeout_seconds")
        if state not in _ENDS and time.monotonic() - since > patience:
            raise RuntimeError(
                f"The task is still {state} after poll_timeout_seconds={patience}. It was not "
                "cancelled."
            )
        return _ENDS.get(state, state.lower())

    def fetch(self, ticket: Ticket) -> Sequence[Any]:
        if not isinstance(ticket.handle, _Task):
            return super().fetch(ticket)
        task, device, tapes, shots, _ = ticket.handle
        result = task.result()
        if result is None:
            reason = task.metadata().get("failureReason", "Braket gave no reason")
            raise RuntimeError(f"Braket's task ended as {task.state()}: {reason}")
        entries = [result] if len(tapes) == 1 else [program[0] for program in result]
        if len(entries) != len(tapes):
            return entries
        self.track(device, len(tapes), shots, braket_task_id=task.id)
        return [_answer(device, entry, tape) for entry, tape in zip(entries, tapes, strict=True)]

    def recover(
        self, job: str, circuits: Sequence[QuantumScript], shots: int | None
    ) -> Ticket | None:
        from braket.aws import AwsQuantumTask

        assert shots is not None
        device = innermost(self.open(None, None))
        task = AwsQuantumTask(job, aws_session=_setting(device, "device").aws_session)
        try:
            task.metadata()
        except Exception as error:
            if _aws_error(error)[0] == "ResourceNotFoundException":
                return None
            raise
        return Ticket(job, _Task(task, device, circuits, shots, time.monotonic()))

    def never_sent(self, error: Exception) -> bool:
        """Also if the SDK refused the task or could not connect, or if Amazon turned it down.

        The plugin's `execute` goes on to wait for the task, so its errors prove nothing.
        """
        from botocore import exceptions as boto

        refused = ValueError | TypeError | boto.ParamValidationError | boto.NoCredentialsError
        unreached = boto.EndpointConnectionError | boto.ConnectTimeoutError
        no_task = isinstance(error, refused | unreached) or 400 <= _aws_error(error)[1] < 500
        return super().never_sent(error) or (self._direct and no_task)

    def is_transient(self, error: Exception) -> bool:
        from botocore import exceptions

        code, status = _aws_error(error)
        dropped = isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError)
        busy = code == "ThrottlingException" or status == 429 or status >= 500
        return dropped or busy or super().is_transient(error)


def _setting(device: Any, name: str) -> Any:
    return getattr(device, f"_{name}")


def _aws_error(error: Exception) -> tuple[str, int]:
    """The code and the HTTP status of an error that AWS replied with."""
    from botocore.exceptions import ClientError

    reply = error.response if isinstance(error, ClientError) else {}
    status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return reply.get("Error", {}).get("Code", ""), status


def _limits(device: Any) -> DeviceLimits:
    machine, settings = _setting(device, "device"), _setting(device, "run_kwargs")
    properties = machine.properties
    reserved = settings.get("reservation_arn") or os.getenv(
        "AMZN_BRAKET_RESERVATION_TIME_WINDOW_ARN"
    )
    reserved_range = getattr(properties.service, "reservationShotsRange", None)
    least, most = reserved_range if reserved and reserved_range else properties.service.shotsRange
    if "errorMitigation" in (settings.get("device_parameters") or {}) and not reserved:
        schemes = getattr(getattr(properties, "provider", None), "errorMitigation", None) or {}
        least = max([least, *(scheme.minimumShots for scheme in schemes.values())])
    sets = properties.action.get(_PROGRAM_SET)
    if sets and (total := getattr(sets, "minimumTotalShots", None)):
        least = max(least, math.ceil(total / 2))  # One circuit alone goes as a plain task.
    maker = getattr(machine, "arn", "").partition("/qpu/")[2].partition("/")[0]
    # The plugin, too, has several tasks wait at once for program sets and for `parallel=True`.
    queued = (_setting(device, "max_parallel") or _QUEUED) if sets or device.parallel else 1
    return DeviceLimits(
        qubits=min(len(device.wires), properties.paradigm.qubitCount),
        gates=_GATES.get(maker),
        gate_shots=None if reserved else _GATE_SHOTS_ON_DEMAND.get(maker),
        least_shots=max(least, 1),
        most_shots=most,
        job_circuits=sets.maximumExecutables if sets else 1,
        job_shots=sets.maximumTotalShots if sets else None,
        job_bytes=_BYTES,
        queued=queued,
    )


def _program(device: Any, tapes: Sequence[QuantumScript], shots: int) -> Any:
    """What a task runs: one circuit, or a program set of several."""
    circuits = [_translated(device, tape) for tape in tapes]
    if len(circuits) == 1:
        return circuits[0]
    from braket.program_sets import ProgramSet

    return ProgramSet(circuits, shots_per_executable=shots)


def _translated(device: Any, tape: QuantumScript) -> Any:
    """The tape as a Braket circuit. Idle wires get an identity gate, because Braket measures only
    the qubits that have gates, and some devices want no gaps between them."""
    from braket.circuits import Circuit

    gates = [*tape.operations, *tape.diagonalizing_gates]
    busy = {wire for gate in gates for wire in gate.wires}
    spanned = device.wires[: max(device.wires.indices(tape.wires)) + 1]
    gates += [qml.Identity(wire) for wire in spanned if wire not in busy]
    circuit = device.apply(gates, apply_identities=False)
    return Circuit().add_verbatim_box(circuit) if _setting(device, "verbatim") else circuit


def _answer(device: Any, entry: Any, tape: QuantumScript) -> Any:
    """The result of one circuit, or `None` if it failed within a program set."""
    if getattr(entry, "measurements", None) is None:
        return None
    wires = [device.wires[int(qubit)] for qubit in entry.measured_qubits]
    return Histogram.of_samples(entry.measurements, wires).answer(tape)
