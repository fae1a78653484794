"""Devices for the tests, all in this process."""

import pennylane as qml
from helpers import ROTATIONS_AND_CNOTS
from pennylane.devices.modifiers import simulator_tracking
from pennylane.exceptions import DeviceError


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


def depolarising(probability):
    """A transform: noise on both wires of each CNOT."""

    def transform(tape):
        ops = []
        for op in tape.operations:
            noisy = op.wires if "CNOT" in op.name else []
            ops += [op, *(qml.DepolarizingChannel(probability, wire) for wire in noisy)]
        return [tape.copy(operations=ops)], lambda results: results[0]

    return transform
