"""Any PennyLane device. A provider that needs more than this subclasses it."""

import difflib
import math
import threading
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from importlib.metadata import entry_points
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import pennylane as qml
from pennylane.exceptions import DeviceError
from torch import Tensor

from qaffine_ml._limits import BYTES_PER_AMPLITUDE, check_amplitudes, limits
from qaffine_ml.circuits.builder import least_qubits
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.base import DeviceLimits, Options, Seeds, Ticket, before_sending
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.gates.device import Circuits, GateDevice
from qaffine_ml.devices.gates.expectations import differentiable_values, probe_z, weighted_sums
from qaffine_ml.devices.gates.identity import ignoring_own_changes, settings_of
from qaffine_ml.devices.gates.inspection import (
    device_name,
    has_own_execute,
    innermost,
    runs_one_by_one,
)
from qaffine_ml.devices.gates.packing import Pack
from qaffine_ml.devices.gates.replies import as_asked
from qaffine_ml.devices.gates.tapes import width_of
from qaffine_ml.devices.jobs.progress import advance, is_watched

_ALWAYS_THERE = ("default.qubit", "default.mixed", "lightning.qubit")
# Up to this many measured wires, a table of probabilities is small.
_TABLE = 16
# PennyLane counts outcomes as 64-bit integers, which overflow beyond this many wires.
_COUNTABLE = 62
# A simulator's time grows with its state, so a pack has at most this many amplitudes.
_PACKED_AMPLITUDES = 2**20
# A local simulator that someone watches gets its job in about this many parts.
_PARTS = 50
_LEGACY_LOCKS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def exclusive_use(device: Any) -> AbstractContextManager[Any]:
    """A legacy device keeps the state of a job in itself, so threads that share one take turns."""
    inner = innermost(device)
    if not isinstance(inner, qml.devices.LegacyDevice):
        return nullcontext()
    return _LEGACY_LOCKS.setdefault(inner, threading.RLock())


def retries_warning(name: str, retries: int) -> str:
    return (
        f"This {name} device has max_retries={retries}, so its plugin may send a failed job "
        "again: billed, and counted by no Budget. Make it with qml.device(..., max_retries=0)."
    )


class Plugin(GateDevice):
    """A PennyLane device. One that is given by name is opened for each job, with enough wires.

    Attributes:
        given: The user's device object, or `None` if the user gave a name.
        package: The package to suggest if the name is not installed.
        seed_argument: The keyword of `qml.device` that seeds the device.
        amplitudes_a_qubit: By what factor a simulator's state grows with each qubit.
    """

    package = ""
    seed_argument: ClassVar[str] = ""
    amplitudes_a_qubit = 2

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        # Not isinstance: a legacy device that is wrapped already passes that too.
        if issubclass(type(source), qml.devices.LegacyDevice):
            source = qml.devices.LegacyDeviceFacade(source)
        self.name = device_name(source)
        self.given: Any = None if isinstance(source, str) else source
        if self.given is None:
            self._check_installed()
            self.seedable = bool(self.seed_argument)
        else:
            self.own_seed, self.own_shots = True, self.given.shots.total_shots
            self.limits = DeviceLimits(None if self.given.wires is None else len(self.given.wires))
            if runs_one_by_one(innermost(self.given)):
                self.limits = replace(self.limits, job_circuits=1)

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return isinstance(source, str) or bool(device_name(source))

    @property
    def rewrites(self) -> bool:
        return super().rewrites or hasattr(self.given, "original_device")

    @property
    def holds_idle_wires(self) -> bool:
        """Whether a simulator's state has all its wires, and not only those of the circuit."""
        return not (self.packs and self.name in ("default.qubit", "default.mixed"))

    def native(self, circuits: Circuits, shots: int | None) -> Batch[Sequence[Any]]:
        device = self.open(max(circuit.qubits for circuit in circuits), None)
        *kinds, last = self._measurements(circuits) if shots else [qml.probs]
        for kind in kinds:
            try:
                return self.preprocessed(device, self.tapes(circuits, shots, kind, device.wires))
            except DeviceError:
                continue
        return self.preprocessed(device, self.tapes(circuits, shots, last, device.wires))

    def preprocessed(self, device: Any, tapes: Batch[Any]) -> Batch[Any]:
        """The tapes as the device itself wants them."""
        pipeline, _ = device.preprocess()
        batch = Batch(*pipeline(tapes.items)).then(tapes.read)
        if not self.rewrites:
            return batch
        # Transforms compute with the results, so they must get the kind that they asked for.
        return Batch(batch.items, lambda got: batch.read(list(map(as_asked, batch.items, got))))

    def submit(self, circuits: Sequence[Any], shots: int | None, seeds: Seeds) -> Ticket:
        with before_sending():
            device = self.open(width_of(circuits), None if shots is None else seeds())
        if not (is_watched() and self._may_run_in_parts(device)):
            with exclusive_use(device):
                return Ticket(None, self.execute(device, circuits))
        results: list[Any] = []
        size = math.ceil(len(circuits) / _PARTS)
        for start in range(0, len(circuits), size):
            part = circuits[start : start + size]
            results += self.execute(device, part)
            advance(len(part))
        return Ticket(None, results)

    def execute(self, device: Any, tapes: Sequence[Any]) -> Sequence[Any]:
        """Run tapes on the PennyLane device, and wait for their results."""
        has_identity = self.options.journal is not None and self.given is not None
        with ignoring_own_changes(self.given) if has_identity else nullcontext():
            return device.execute(tapes, device.preprocess()[1])

    def track(self, device: Any, circuits: int, shots: int, **more: Any) -> None:
        """Tell PennyLane's tracker of a job that did not go through the device's `execute`."""
        if device.tracker.active:
            for _ in range(circuits):
                device.tracker.update(executions=1, shots=shots)
            device.tracker.update(**more)
            device.tracker.record()

    def room(self) -> int:
        room = super().room()
        if self.simulated:
            amplitudes = max(limits.memory // BYTES_PER_AMPLITUDE, 1)
            if not self.holds_idle_wires:
                amplitudes = min(amplitudes, _PACKED_AMPLITUDES)
            room = min(room, int(math.log2(amplitudes) / math.log2(self.amplitudes_a_qubit)))
        return room

    def machine(self) -> Any:
        """The device's class, and the backend that most plugins keep as an attribute."""
        device = innermost(self.open(1, None))
        backend = getattr(device, "backend", None)
        backend = getattr(backend, "name", backend)
        return [type(device).__name__, backend if isinstance(backend, str) else None]

    def identity(self) -> Any:
        return {} if self.given is None else settings_of(self.given)

    def expectations(self, experiments: Sequence[Experiment], method: str) -> Batch[list[Tensor]]:
        return self.differentiated([experiment.circuits() for experiment in experiments], method)

    def differentiated(
        self, groups: Sequence[Sequence[Circuit]], method: str
    ) -> Batch[list[Tensor]]:
        """`expectations`, given the circuits of each experiment."""
        circuits = [circuit for group in groups for circuit in group]

        def simulate(_: Sequence[Any]) -> list[Tensor]:
            qubits = max(circuit.qubits for circuit in circuits)
            self.check_qubits(qubits)
            device = self.open(qubits, None)
            tapes = self.tapes(circuits, None, probe_z, device.wires).items
            return weighted_sums(groups, differentiable_values(device, tapes, method))

        return Batch(circuits, simulate)

    def check(self, problem: Problem) -> None:
        self.check_memory(least_qubits(problem))
        super().check(problem)

    def check_qubits(self, qubits: int) -> None:
        super().check_qubits(qubits)
        self.check_memory(qubits)

    def check_memory(self, qubits: int) -> None:
        if self.simulated:
            if self.holds_idle_wires:
                qubits = max(qubits, self.limits.qubits or 0)
            what = f"Simulating {qubits} qubits on {self.name}"
            check_amplitudes(self.amplitudes_a_qubit ** min(qubits, 400), what)

    def open(self, qubits: int | None, seed: int | None) -> Any:
        """The PennyLane device to run on."""
        if self.given is not None:
            return self.given
        seeding = {self.seed_argument: seed} if self.seed_argument else {}
        try:
            return qml.device(self.name, wires=qubits, **seeding, **self.arguments())
        except TypeError as error:
            raise TypeError(
                f"backend={self.name!r} cannot be opened by its name alone ({error}). Make it with "
                "qml.device(...) and pass that object."
            ) from error

    def arguments(self) -> dict[str, Any]:
        """More arguments for `qml.device`, when the device is opened by name."""
        return {}

    def warn(self, message: str) -> None:
        """Warn from `__init__`, and point at the user's call of `set_backend`."""
        warnings.warn(message, stacklevel=8)

    def _may_run_in_parts(self, device: Any) -> bool:
        """Whether cutting up a job changes neither the shots drawn nor what a tracker counts."""
        stock = self.name in _ALWAYS_THERE and not has_own_execute(device, "pennylane_lightning")
        return stock and not device.tracker.active

    def _measurements(self, circuits: Circuits) -> list[Any]:
        """The kinds of measurement to try, best first. Plugins differ in which they take."""
        widest = max(len(circuit.measured) for circuit in circuits)
        sparse = [qml.counts, qml.sample] if widest <= _COUNTABLE else [qml.sample]
        packs = [circuit for circuit in circuits if isinstance(circuit, Pack)]
        table = max((len(g) for pack in packs for g in pack.measured_groups), default=widest)
        if table > _TABLE:
            return sparse
        # A plugin may run a circuit once for each measurement, but transforms need probabilities.
        return [*sparse, qml.probs] if packs and not self.rewrites else [qml.probs, *sparse]

    def _check_installed(self) -> None:
        if self.name in _ALWAYS_THERE:
            return
        installed = {entry.name for entry in entry_points(group="pennylane.plugins")}
        if self.name in installed:
            return
        family = self.name.partition(".")[0]
        if self.package and (self.simulated or not any(family in name for name in installed)):
            raise ImportError(
                f"backend={self.name!r} needs a plugin. Install it: pip install {self.package}"
            )
        near = difflib.get_close_matches(self.name, [*installed, "emulator"], n=1)
        hint = "Install its PennyLane plugin with pip, or for a Qiskit backend pass the object."
        if near:
            hint = f"Did you mean {near[0]!r}?"
        raise ValueError(
            f"backend must be a PennyLane device, its name or 'emulator'; got {self.name!r}. {hint}"
        )
