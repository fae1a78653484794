"""Any Qiskit `BackendV2`, through its own `run`. The other devices of this folder build on it."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import (
    DONE,
    FAILED,
    DeviceLimits,
    Options,
    Seeds,
    Ticket,
    before_sending,
)
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.gates.device import GateDevice
from qaffine_ml.devices.gates.inspection import device_name
from qaffine_ml.devices.providers.qiskit.backends.connection import Connection
from qaffine_ml.devices.providers.qiskit.backends.counts import counts_of_run
from qaffine_ml.devices.providers.qiskit.chips.chip import Chip, qubit_count
from qaffine_ml.devices.providers.qiskit.chips.history import ChipHistory
from qaffine_ml.devices.providers.qiskit.circuits.compiler import Compiler
from qaffine_ml.devices.providers.qiskit.circuits.packing import BoundCircuit, Pub, pubs_of

_STATES = {"DONE": DONE, "ERROR": FAILED, "CANCELLED": FAILED}
# How many jobs of a batch wait in a provider's queue at once.
_QUEUED = 3
# The options of IBM's sampler that leave its results as they are.
_OPTIONS_NOT_HASHED = ("environment", "max_execution_time")


class QiskitDevice(GateDevice):
    """Compiles for a backend's target, binds the angles, and hands the circuits to its `run`.

    Attributes:
        backend: The `BackendV2`.
        sampler_options: The options of IBM's sampler that are set, as nested dicts.
    """

    takes_sampler_options = True

    def __init__(self, connection: Connection, options: Options) -> None:
        super().__init__(connection, options)
        self.connection, self.backend, remote = connection, connection.backend, connection.remote
        self.name = device_name(remote) or self.backend.name
        self.sampler_options = self.checked_options(connection.sampler_options)
        self.limits = DeviceLimits(
            qubits=qubit_count(self.backend.target),
            job_circuits=self.backend.max_circuits,
            queued=1 if self.simulated else _QUEUED,
        )
        validators = getattr(self.backend.options, "validator", {})  # Vendors have own classes.
        if isinstance(bounds := validators.get("shots"), tuple):
            self.limits = replace(self.limits, least_shots=max(1, bounds[0]), most_shots=bounds[1])
        if remote is not None:
            self.own_shots = remote.shots.total_shots
            self.limits = replace(self.limits, qubits=len(remote.wires))
        self._chip: Chip | None = None
        self._compiler: Compiler | None = None
        self._history = None
        if options.journal is not None and not self.simulated:
            self._history = ChipHistory(options.journal, self.backend.name)

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return False  # `AnyQiskitBackend` claims the backends, and chooses among these devices.

    def checked_options(self, given: Sequence[Any]) -> dict[str, Any]:
        """The sampler's options that this kind of backend follows, from those that were given."""
        if given:
            warnings.warn(
                f"sampler_options has no effect on {self.backend.name}, which is not IBM's. Use "
                "backend.set_options for its own options.",
                stacklevel=2,
            )
        return {}

    @property
    def chip(self) -> Chip:
        """The chip as it is now. A real backend has a new target once it has been refreshed."""
        if self.simulated and self._chip is not None:
            return self._chip  # Aer would build its target anew each time.
        remote = self.connection.remote
        target = (self.backend if remote is None else remote.compile_backend).target
        if self._chip is None or self._chip.target is not target:
            self._chip = Chip(target)
        return self._chip

    @property
    def compiler(self) -> Compiler:
        """The compiler for the present chip, or for the chip as a journal knows it."""
        chip = self.chip if self._history is None else self._history.chip(self.chip)
        if self._compiler is None or self._compiler.chip != chip:
            self._compiler = Compiler(
                chip,
                name=self.backend.name,
                wires=self.limits.qubits or 0,
                pack=self.options.pack,
                transforms=self.options.transforms,
                layout=self.connection.layout,
                seed=self.connection.routing_seed,
            )
        return self._compiler

    def groups(self, experiment: Experiment) -> int:
        return len(self.compiler.groups(experiment)) if self.options.pack else 1

    def fidelities(self, experiment: Experiment) -> Sequence[float]:
        return [group.fidelity for group in self.compiler.groups(experiment)]

    def count(self, experiments: Sequence[Experiment]) -> int:
        return self.compiler.count(experiments)

    def accept(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        return self.compiler.compile(experiments)

    def submit(self, circuits: Sequence[BoundCircuit], shots: int | None, seeds: Seeds) -> Ticket:
        with before_sending():
            self.check_operational(circuits)
            pubs = pubs_of(circuits)
            bound = bind(pubs)
        job = self.backend.run(bound, shots=shots)
        self.track(len(circuits), shots)
        return Ticket(job.job_id(), (job, pubs))

    def state(self, ticket: Ticket) -> str:
        job, _ = ticket.handle
        status = job.status()
        word = getattr(status, "name", status)  # IBM's jobs give a string, and others an enum.
        return _STATES.get(word, word.lower())

    def fetch(self, ticket: Ticket) -> Sequence[np.ndarray]:
        job, pubs = ticket.handle
        return counts_of_run(job.result(), pubs)

    def recover(
        self, job: str, circuits: Sequence[BoundCircuit], shots: int | None
    ) -> Ticket | None:
        """Qiskit has no standard way to find a job, but most vendors offer `retrieve_job`."""
        retrieve = getattr(self.backend, "retrieve_job", None)
        return None if retrieve is None else Ticket(job, (retrieve(job), pubs_of(circuits)))

    def is_transient(self, error: Exception) -> bool:
        """Whether a connection was lost. The errors of `requests` for that are not Python's own."""
        names = {kind.__name__ for kind in type(error).__mro__}
        return not names.isdisjoint({"ConnectionError", "Timeout", "TimeoutError"})

    def returned_shots(self, circuit: BoundCircuit, result: np.ndarray) -> int:
        return round(result[0].sum())

    def fingerprint(self, circuit: BoundCircuit) -> Any:
        options = {k: v for k, v in self.sampler_options.items() if k not in _OPTIONS_NOT_HASHED}
        settings = json.dumps(options, sort_keys=True, default=lambda value: type(value).__name__)
        packed, binding = circuit
        return [self.backend.name, settings, packed.digest, packed.pub.angles[binding]]

    def identity(self) -> Any:
        """The backend's class and plain options. A vendor's simulator names its noise there."""
        plain = {
            name: value
            for name, value in dict(self.backend.options or {}).items()
            if isinstance(value, str | int | float) and "shots" not in name
        }
        return [type(self.backend).__name__, plain]

    def check_operational(self, circuits: Sequence[BoundCircuit]) -> None:
        """Raise if the journal has put these circuits on a qubit or coupler that is now faulty."""
        if self._history is None:
            return
        present = self.chip
        for packed in {circuit.packed for circuit in circuits}:
            for group in packed.groups:
                if not present.can_run(group.route, group.qubits):
                    self._history.update(present)
                    raise RuntimeError(
                        f"The journal puts this batch on the qubits {list(group.qubits)} of "
                        f"{self.backend.name}, and a part of those has failed since. Nothing was "
                        "sent. Repeat the call, and the whole batch runs on other qubits."
                    )

    def track(self, circuits: int, shots: int | None) -> None:
        """Tell the tracker of a `qiskit.remote` device of a job."""
        remote = self.connection.remote
        if remote is not None and remote.tracker.active:
            each: dict[str, Any] = {"executions": 1, "shots": shots}
            for figures in [{"batches": 1}, *[each] * circuits]:
                remote.tracker.update(**figures)
                remote.tracker.record()


def bind(pubs: Sequence[Pub]) -> list[QuantumCircuit]:
    """A circuit without parameters for each binding, as `backend.run` takes them."""
    return [pub.circuit.assign_parameters(angles) for pub in pubs for angles in pub.angles]
