"""IBM's chips, and every other Qiskit backend. The work is done in `devices/chips/`."""

import copy
import json
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pennylane as qml
from torch import Tensor

from qaffine_ml._limits import check_amplitudes
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.base import DONE, FAILED, DeviceLimits, Options, Seeds, Ticket, Timing
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.gates.device import GateDevice
from qaffine_ml.devices.gates.inspection import device_name, has_own_execute
from qaffine_ml.devices.gates.plugin import Plugin
from qaffine_ml.devices.opening import provider

if TYPE_CHECKING:
    from qaffine_ml.devices.providers.ibm.planner import Planner
    from qaffine_ml.devices.providers.ibm.seating import Bound

# Circuits times shots in one job: quantum.cloud.ibm.com/docs/guides/job-limits. A backend's own
# max_shots and max_experiments are no longer enforced.
_EXECUTIONS = 10_000_000
_QUEUED = 3
# What IBM estimates for loading a job: quantum.cloud.ibm.com/docs/guides/estimate-job-run-time.
_SECONDS_A_JOB = 2.0
_STATES = {"DONE": DONE, "ERROR": FAILED, "CANCELLED": FAILED}
# The transpiler's options that a circuit routed once can follow, and one that it has no need of.
_ROUTING = {"initial_layout", "seed_transpiler", "optimization_level"}
# The sampler's options that leave its results as they are.
_CLERICAL = ("environment", "max_execution_time")


@provider
class IBM(GateDevice):
    """A `BackendV2`, or a `qiskit.remote` device, which gives its backend, options and tracker."""

    takes_sampler_options = True

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        try:
            from qaffine_ml.devices.providers.ibm.sampler import Sampler
        except ImportError as error:
            raise ImportError(
                f"A Qiskit backend needs {error.name}. Install it: pip install pennylane-qiskit"
            ) from error
        self._remote = source if device_name(source) else None
        self._routing, settings = _settings(source, options) if self._remote else ({}, {})
        backend = source.backend if self._remote else source
        given = {} if options.sampler_options is None else options.sampler_options
        self._sampler: Sampler | None = Sampler(backend, settings, given)
        self._planner: Planner | None = None

        self.name = device_name(source) or backend.name
        self.own_shots = source.shots.total_shots if self._remote else None
        self.seedable = self._sampler.is_simulated
        self.own_seed = self._sampler.options.get("simulator", {}).get("seed_simulator") is not None
        wires = len(source.wires) if self._remote else backend.num_qubits
        self.limits = DeviceLimits(
            wires, job_shots=_EXECUTIONS, queued=1 if self.seedable else _QUEUED
        )

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        if device_name(source) == "qiskit.remote":
            # A subclass may change the tapes, as those of qml.add_noise do.
            is_stock = type(source).__module__.startswith("pennylane_qiskit.")
            return is_stock and not has_own_execute(source, "pennylane_qiskit")
        providers = sys.modules.get("qiskit.providers")
        return providers is not None and isinstance(source, providers.BackendV2)

    @property
    def sampler(self) -> Any:
        if self._sampler is None:
            raise RuntimeError(
                f"This layer was saved without its device {self.name}, so that a file never holds "
                "credentials. Call qaffine_ml.set_backend on the model to connect it again."
            )
        return self._sampler

    @property
    def planner(self) -> "Planner":
        """A real chip gets a new one once its backend has been refreshed."""
        from qaffine_ml.devices.providers.ibm.chip import Chip, survey
        from qaffine_ml.devices.providers.ibm.planner import Planner

        backend = self.sampler.backend if self._remote is None else self._remote.compile_backend
        kept = self._planner
        if kept is not None and (self.sampler.is_simulated or kept.chip.target is backend.target):
            return kept
        target = backend.target
        self._planner = Planner(
            Chip(target, self.remember(f"errors of {backend.name}", lambda: survey(target))),
            name=backend.name,
            wires=self.limits.qubits or target.num_qubits,
            pack=self.options.pack,
            transforms=self.options.transforms,
            layout=self._routing.get("initial_layout"),
            seed=self._routing.get("seed_transpiler") or 0,
        )
        return self._planner

    def check(self, problem: Problem) -> None:
        if self.sampler.is_simulated:
            qubits = max(step.block.qubits for step in problem.steps)
            check_amplitudes(2**qubits, f"Simulating {qubits} qubits on {self.name}")
        super().check(problem)

    def groups(self, experiment: Experiment) -> int:
        return len(self.planner.groups(experiment)) if self.options.pack else 1

    def fidelities(self, experiment: Experiment) -> Sequence[float]:
        return [group.fidelity for group in self.planner.groups(experiment)]

    def count(self, experiments: Sequence[Experiment]) -> int:
        return self.planner.count(experiments)

    def timing(self, experiments: Sequence[Experiment]) -> Timing | None:
        delay = self.sampler.options.get("execution", {}).get("rep_delay")
        if delay is None:
            delay = getattr(self.sampler.backend, "default_rep_delay", None)
        if delay is None:
            return None
        return Timing(_SECONDS_A_JOB, delay + self.planner.duration(experiments))

    def accept(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        return self.planner.plan(experiments)

    def submit(self, circuits: Sequence["Bound"], shots: int | None, seeds: Seeds) -> Ticket:
        if self.sampler.is_simulated:
            ticket = Ticket(None, self.sampler.simulate(circuits, shots, seeds()))
        else:
            job = self.sampler.send(circuits, shots, self._remote and self._remote.session)
            ticket = Ticket(job.job_id(), (job, circuits))
        self._track(len(circuits), shots)
        return ticket

    def state(self, ticket: Ticket) -> str:
        if ticket.id is None:
            return DONE
        job, _ = ticket.handle
        status = job.status()
        word = getattr(status, "name", status)  # Other providers' jobs give an enum.
        return _STATES.get(word, word.lower())

    def fetch(self, ticket: Ticket) -> Sequence[np.ndarray]:
        from qaffine_ml.devices.providers.ibm.sampler import read_counts

        if ticket.id is None:
            return ticket.handle
        job, circuits = ticket.handle
        return read_counts(job.result(), circuits)

    def recover(self, job: str, circuits: Sequence["Bound"], shots: int | None) -> Ticket | None:
        from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

        service = getattr(self.sampler.backend, "service", None)
        try:
            return None if service is None else Ticket(job, (service.job(job), circuits))
        except RuntimeJobNotFound:
            return None

    def is_passing(self, error: Exception) -> bool:
        """A lost connection or a busy server, which IBM's client may have wrapped in its own."""
        import requests
        from qiskit_ibm_runtime.api.exceptions import RequestsApiError

        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, RequestsApiError):
            cause = cause.__cause__ or cause.__context__
        if cause is not None:  # Its status is −1 where no answer came.
            return cause.status_code in (-1, 408, 429) or cause.status_code >= 500
        lost = isinstance(error, requests.ConnectionError | requests.Timeout)
        return lost or super().is_passing(error)

    def fingerprint(self, circuit: "Bound") -> Any:
        options = {k: v for k, v in self.sampler.options.items() if k not in _CLERICAL}
        settings = json.dumps(options, sort_keys=True, default=str)
        sheet, number = circuit
        return [self.sampler.backend.name, settings, sheet.digest, sheet.packed.angles[number]]

    def __getstate__(self) -> dict[str, Any]:
        """A backend, an option or a transform may hold credentials."""
        left_out = dict.fromkeys(["_remote", "_sampler", "_planner"])
        return self.__dict__ | left_out | {"_routing": {}, "options": Options()}

    def _track(self, circuits: int, shots: int | None) -> None:
        if self._remote is not None and (tracker := self._remote.tracker).active:
            each: dict[str, Any] = {"executions": 1, "shots": shots}
            for figures in [{"batches": 1}, *[each] * circuits]:
                tracker.update(**figures)
                tracker.record()


@provider
class WrappedRemote(Plugin):
    """`qiskit.remote` by name, or with code added to it: the plugin sends its own jobs."""

    package = "pennylane-qiskit"

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source) == "qiskit.remote"

    def open(self, qubits: int | None, seed: int | None) -> Any:
        """The plugin places gates by label but reads bits by position: strings fail, and reordered
        integers scramble the outcomes. So a shallow copy, with the same tracker, gets 0, 1, …"""
        device = super().open(qubits, seed)
        if list(device.wires) != list(range(len(device.wires))):
            device = copy.copy(device)
            device._wires = qml.wires.Wires(range(len(device.wires)))  # noqa: SLF001 (no setter)
        return device


def _settings(remote: Any, options: Options) -> tuple[dict[str, Any], dict[str, Any]]:
    """What a `qiskit.remote` device was given for the transpiler, and for the sampler."""
    routing, sampling = remote._transpile_args, remote._kwargs  # noqa: SLF001 (no getter)
    layout = routing.get("initial_layout")
    if layout is not None and (options.pack or not isinstance(layout, list | tuple | range)):
        raise ValueError(
            f"initial_layout must be a list of qubits, and pack=True chooses its own; got {layout}."
        )
    if unused := sorted(routing.keys() - _ROUTING):
        warnings.warn(
            f"The transpiler's options {unused} have no effect: circuits are routed once by "
            "qaffine_ml, which follows initial_layout and seed_transpiler.",
            stacklevel=2,
        )
    return routing, {name: value for name, value in sampling.items() if name != "default_shots"}
