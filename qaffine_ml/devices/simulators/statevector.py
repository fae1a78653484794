"""PennyLane's own state-vector simulators: default.qubit and the builds of lightning."""

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy import sparse
from torch import Tensor

from qaffine_ml.circuits.builder import least_qubits
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.forms import as_gates, as_matrices
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.base import Options, Seeds, Ticket
from qaffine_ml.devices.batch import Batch, single
from qaffine_ml.devices.gates.inspection import (
    STATE_VECTORS,
    device_name,
    is_native,
    is_shipped,
    methods_of,
    reseeded,
)
from qaffine_ml.devices.gates.plugin import Plugin
from qaffine_ml.devices.gates.replies import read_amplitudes
from qaffine_ml.devices.gates.tapes import make_tape
from qaffine_ml.devices.jobs.seeds import SeedStream
from qaffine_ml.devices.simulators.shortcuts.batching import (
    exact_replies,
    later_circuits,
    variant_circuits,
)
from qaffine_ml.devices.simulators.shortcuts.sampling import draw

# Up to this many qubits, opening a simulator takes about as long as running it.
_SMALL = 14
_STATE = qml.measurements.StateMP()
_PLAIN = qml.devices.ExecutionConfig()


class _Run(NamedTuple):
    """The tapes whose final states serve a whole batch of experiments.

    Attributes:
        device: The PennyLane device that they are made for.
        tapes: The tapes, and the way from their states to the exact replies.
        billed: How many circuits a budget is charged for them.
    """

    device: Any
    tapes: Batch[Any]
    billed: int


class Simulator(Plugin):
    """A state-vector simulator, which takes whole matrices and many rows in one circuit.

    The ways to do that are in `shortcuts/`. Shots are drawn from the amplitudes that the simulator
    returns, and are billed as a circuit for each row. Transforms need to see gates, so with them
    it gets a circuit of gates for each row, as any other plugin does.
    """

    seed_argument = "seed"
    simulated = True
    needs_shots = False

    def __init__(self, source: Any, options: Options) -> None:
        self.package = "pennylane-" + device_name(source).replace(".", "-")
        super().__init__(source, options)
        self.seedable = True
        self.exact = not options.transforms
        if not options.transforms:
            self.methods = methods_of(self.name)
        self._kept: dict[int | None, Any] = {}

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        """It takes only unchanged devices: a subclass or a wrapper may do anything to the gates."""
        return source in STATE_VECTORS if isinstance(source, str) else is_shipped(source)

    def accept(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        if not self._rows_share_runs(experiments):
            return super().accept(experiments)
        batch = exact_replies(experiments, self.limits.qubits, self._simulate)
        if experiments[0].shots is None:
            billed = len(batch.items) + later_circuits(experiments, self.limits.qubits)
            return single(_Run(*self._state_tapes(batch), billed))
        if experiments[0].problem.embedding is not None:
            # A feature map that ignores its wires must fail now, and not in the backward pass.
            as_matrices(experiments[0].circuit(0))
        if self.limits.qubits is not None:  # The circuit of a row has to fit, as on any device.
            self.check_qubits(max(experiment.circuit(0).qubits for experiment in experiments))
        return single(_Run(*self._state_tapes(batch), super().count(experiments)))

    def submit(self, circuits: Sequence[Any], shots: int | None, seeds: Seeds) -> Ticket:
        if not isinstance(run := circuits[0], _Run):
            return super().submit(circuits, shots, seeds)
        replies = run.tapes.read(self.execute(run.device, run.tapes.items))
        if shots is not None:
            seed = seeds()
            replies = draw(replies, shots, self._own_seeds() if seed is None else seed)
            if run.device.tracker.active:
                run.device.tracker.update(shots=run.billed * shots)
                run.device.tracker.record()
        return Ticket(None, [replies])

    def count(self, experiments: Sequence[Experiment]) -> int:
        if self.exact and experiments[0].shots is None:
            batch = exact_replies(experiments, self.limits.qubits, self._simulate)
            return len(batch.items) + later_circuits(experiments, self.limits.qubits)
        return super().count(experiments)

    def billed(self, circuits: Sequence[Any]) -> int:
        return sum(item.billed if isinstance(item, _Run) else 1 for item in circuits)

    def operations(self, circuit: Circuit) -> list[Operator]:
        if not self.exact:
            return as_gates(circuit)
        ops = as_matrices(circuit)
        return list(map(_sparse_if_wide, ops)) if self.name == "default.qubit" else ops

    def preprocessed(self, device: Any, tapes: Batch[Any]) -> Batch[Any]:
        return tapes if is_native(device, tapes.items) else super().preprocessed(device, tapes)

    def execute(self, device: Any, tapes: Sequence[Any]) -> Sequence[Any]:
        if is_native(device, tapes):
            return device.execute(tapes, _PLAIN)
        return super().execute(device, tapes)

    def expectations(self, experiments: Sequence[Experiment], method: str) -> Batch[list[Tensor]]:
        if not self.exact:
            return super().expectations(experiments, method)
        groups = [variant_circuits(experiment, self.limits.qubits) for experiment in experiments]
        return self.differentiated(groups, method)

    def check(self, problem: Problem) -> None:
        if self.exact:
            self.check_memory(least_qubits(problem))
        else:
            super().check(problem)

    def open(self, qubits: int | None, seed: int | None) -> Any:
        if self.given is not None and seed is not None:
            return reseeded(self.given, seed)
        is_small = qubits is not None and qubits <= _SMALL
        if self.given is None and seed is None and self.exact and is_small:
            if qubits not in self._kept:
                self._kept[qubits] = super().open(qubits, None)
            return self._kept[qubits]
        return super().open(None, seed)  # Without wires, it sizes each circuit by itself.

    def _rows_share_runs(self, experiments: Sequence[Experiment]) -> bool:
        """Whether a few runs can serve all the rows.

        A journal and packing work on the circuits of single rows, and amplification gives each row
        gates of its own. With shots, each of them takes the plain path.
        """
        if not self.exact or experiments[0].shots is None:
            return self.exact
        amplified = any(experiment.schedules is not None for experiment in experiments)
        return not (amplified or self.packs or self.options.journal is not None)

    def _simulate(self, batch: Batch[Tensor]) -> Tensor:
        """Run a batch of circuits now, within a job that has been charged for them."""
        device, tapes = self._state_tapes(batch)
        return tapes.read(self.execute(device, tapes.items))

    def _state_tapes(self, batch: Batch[Any]) -> tuple[Any, Batch[Any]]:
        """A device, and its tapes for circuits whose batch reads the amplitudes of the outcomes."""
        qubits = max((circuit.qubits for circuit in batch.items), default=1)
        self.check_qubits(qubits)
        device, tapes = self.open(qubits, None), []
        for circuit in batch.items:
            ops = self.operations(circuit)
            if device.wires is None:  # It sizes its state by the wires that it sees.
                ops = [*ops, qml.Identity(range(circuit.qubits))]
            tapes.append(make_tape(ops, _STATE, None, device.wires))
        states = Batch(tapes, partial(_amplitudes, batch.items)).then(batch.read)
        return device, self.preprocessed(device, states)

    @cached_property
    def _own_seeds(self) -> SeedStream:
        """Seeds that follow that of the user's device object, which only its samples reveal."""
        untracked = copy.copy(self.given)
        untracked.tracker = qml.Tracker()
        coins = make_tape([qml.Hadamard(0)], qml.sample(wires=0), 62, self.given.wires)
        (bits,) = untracked.execute([coins], untracked.preprocess()[1])
        return SeedStream(int("".join(map(str, np.ravel(bits).astype(int))), 2))


def _amplitudes(circuits: Sequence[Circuit], states: Sequence[Any]) -> list[Any]:
    return list(map(read_amplitudes, states, circuits))


def _sparse_if_wide(op: Operator) -> Operator:
    """A wide controlled matrix as a sparse one: default.qubit would make it dense on all wires."""
    if op.name != "ControlledQubitUnitary" or len(op.wires) <= 7:
        return op
    block = op.base.matrix()
    start = len(block) * int("".join(str(int(value)) for value in op.control_values), 2)
    before, after = (sparse.identity(n) for n in (start, 2 ** len(op.wires) - start - len(block)))
    return qml.QubitUnitary(sparse.block_diag([before, block, after], format="csr"), op.wires)
