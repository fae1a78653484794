"""Devices for the tests, all in this process."""

import pickle

import numpy as np
import pennylane as qml
from helpers import ROTATIONS_AND_CNOTS
from pennylane.devices.modifiers import simulator_tracking
from pennylane.exceptions import DeviceError
from scipy.sparse.csgraph import connected_components

from qaffine_ml.devices.base import DONE, DeviceLimits, Size, Ticket, before_sending, provider
from qaffine_ml.devices.gates.device import GateDevice


@simulator_tracking
class Hardware(qml.devices.Device):
    """Takes rotations and CNOTs, returns shots, and keeps every batch that it was sent.

    `measurement` is the one kind that it accepts, `noise` rewrites each tape, and `reply` each
    batch of results.
    """

    def __init__(self, wires=None, *, measurement=None, noise=None, reply=None, seed=0):
        super().__init__(wires=wires)
        self.batches = []
        self.measurement, self.noise, self.reply = measurement, noise, reply
        self._simulator = qml.device("lightning.qubit", seed=seed)

    @property
    def tapes(self):
        return [tape for batch in self.batches for tape in batch]

    def preprocess_transforms(self, execution_config=None):
        @qml.transform
        def check(tape):
            if self.measurement and type(tape.measurements[0]).__name__ != self.measurement:
                raise DeviceError("Measurement not accepted")
            return [tape], lambda results: results[0]

        pipeline = qml.CompilePipeline()
        pipeline.add_transform(check)
        return pipeline

    def execute(self, circuits, execution_config=None):
        self.batches.append(list(circuits))
        assert len({tape.shots.total_shots for tape in circuits} - {None}) == 1
        assert {op.name for tape in circuits for op in tape.operations} <= ROTATIONS_AND_CNOTS
        results = qml.execute(list(map(self.noise or (lambda t: t), circuits)), self._simulator)
        return self.reply(results) if self.reply else results


class Wide(Hardware):
    """Hardware of any width: wires that no gate joins are simulated apart. It only samples."""

    def __init__(self, wires, **options):
        super().__init__(wires, measurement="SampleMP", **options)
        self._rng = np.random.default_rng(0)

    def execute(self, circuits, execution_config=None):
        self.batches.append(list(circuits))
        return [self._sample((self.noise or (lambda t: t))(tape)) for tape in circuits]

    def _sample(self, tape):
        joined, bits = np.eye(len(self.wires)), {}
        for op in tape.operations:
            joined[self.wires.index(op.wires[0]), self.wires.index(op.wires[-1])] = 1
        _, parts = connected_components(joined, directed=False)
        (measurement,) = tape.measurements
        for part in {parts[self.wires.index(wire)] for wire in measurement.wires}:
            wires = [self.wires[int(index)] for index in np.flatnonzero(parts == part)]
            ops = [op for op in tape.operations if op.wires[0] in wires]
            states = self._rng.choice(2 ** len(wires), tape.shots.total_shots, p=_table(ops, wires))
            bits.update({wire: states >> k & 1 for k, wire in enumerate(reversed(wires))})
        return np.stack([bits[wire] for wire in measurement.wires], axis=1)


def _table(ops, wires):
    tape = qml.tape.QuantumScript(ops, [qml.probs(wires=wires)])
    return qml.devices.qubit.simulate(tape)


class Service:
    """A provider with a queue. It keeps its jobs in a folder, so they outlive a process.

    `polls` are played first, one for each question: a state, or a function to call. `ends` has the
    state in which a job ends, by its id. It rounds shots up to a multiple of `step`. With a
    `timing` it states its times, reports the `usage` of a job by its id, and keeps the `caps`.
    `submissions` are played like `polls`, while a job is prepared.
    """

    timing, step = None, 1

    def __init__(self, folder, **limits):
        self.folder, self.limits = folder, DeviceLimits(**limits)
        self.sent, self.log, self.polls, self.ends = [], [], [], {}
        self.usage, self.caps, self.submissions = {}, [], []
        folder.mkdir(exist_ok=True)


@provider
class _Served(GateDevice):
    name = "service"
    seedable = True

    def __init__(self, source, options):
        super().__init__(source, options)
        self.service, self.limits = source, source.limits

    @classmethod
    def claims(cls, source, options):
        return isinstance(source, Service)

    def size(self, circuit):
        return Size(len(circuit.operations), 10 * len(circuit.operations))

    def submit(self, circuits, shots, seeds):
        with before_sending():
            if self.service.submissions and (step := self.service.submissions.pop(0)):
                step()
        job = f"job-{len(list(self.service.folder.iterdir())) + 1}"
        results = qml.device("lightning.qubit", seed=seeds()).execute(circuits)
        (self.service.folder / job).write_bytes(pickle.dumps(results))
        self.service.sent.append(list(circuits))
        self.service.log.append(f"submit {job}")
        return Ticket(job, None)

    def submit_capped(self, circuits, shots, seeds, seconds):
        self.service.caps.append(seconds)
        return self.submit(circuits, shots, seeds)

    def timing(self, experiments):
        return self.service.timing

    def usage(self, ticket):
        usage = self.service.usage.get(ticket.id)
        return usage() if callable(usage) else usage

    def executed_shots(self, shots):
        return shots + -shots % self.service.step

    def state(self, ticket):
        poll = self.service.polls.pop(0) if self.service.polls else None
        return (poll() if callable(poll) else poll) or self.service.ends.get(ticket.id, DONE)

    def fetch(self, ticket):
        self.service.log.append(f"fetch {ticket.id}")
        if ticket.id in self.service.ends:
            raise DeviceError("the fridge was warm")
        return pickle.loads((self.service.folder / ticket.id).read_bytes())

    def recover(self, job, circuits, shots):
        return Ticket(job, None) if (self.service.folder / job).exists() else None


def raising(error):
    """For `Service.polls`."""

    def poll():
        raise error

    return poll


def depolarising(probability):
    """A transform: noise on both wires of each CNOT."""

    def transform(tape):
        ops = []
        for op in tape.operations:
            noisy = op.wires if "CNOT" in op.name else []
            ops += [op, *(qml.DepolarizingChannel(probability, wire) for wire in noisy)]
        return [tape.copy(operations=ops)], lambda results: results[0]

    return transform
