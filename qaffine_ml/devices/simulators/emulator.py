"""Shot noise without circuits: draws from the distribution that a circuit would have."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import Device, Options, Seeds, Ticket
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.simulators.shortcuts.sampling import draw


class Emulator(Device):
    """The one device that runs no circuit: it answers from the closed form."""

    name = "emulator"
    needs_shots = False
    seedable = True
    runs_circuits = False

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return isinstance(source, str) and source == cls.name

    def accept(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        return Batch(experiments, list)

    def submit(self, circuits: Sequence[Experiment], shots: int | None, seeds: Seeds) -> Ticket:
        replies = [experiment.ideal() for experiment in circuits]
        if shots is not None:
            replies = draw(replies, shots, seeds() or 0)
        return Ticket(None, replies)
