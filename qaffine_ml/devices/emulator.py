"""Shot noise without circuits: draws from the distribution that a circuit would have."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qaffine_ml._tensors import nonzero, padded, qubits_for
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import Device, Options, Seeds, Ticket
from qaffine_ml.devices.batch import Batch


class Emulator(Device):
    """The one device that answers from the closed form."""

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
            replies = [draw(reply, shots, seeds() or 0) for reply in replies]
        return Ticket(None, replies)


def draw(probabilities: Tensor, shots: int, seed: int) -> Tensor:
    """Multinomial frequencies for each row. What a row lacks of 1 is a failed shot.

    Binomial draws down a binary tree cost the same for any number of shots.
    """
    device, outcomes = probabilities.device, probabilities.shape[1]
    generator = torch.Generator(device).manual_seed(seed)
    dtype = torch.float32 if device.type == "mps" else torch.float64
    levels = [padded(probabilities.to(dtype), 2 ** qubits_for(outcomes))]
    while levels[-1].shape[1] > 1:
        levels.append(levels[-1].unflatten(1, (-1, 2)).sum(2))
    total = levels.pop()
    counts = torch.binomial(torch.full_like(total, shots), total.clamp(max=1), generator=generator)
    for level in reversed(levels):
        first = torch.binomial(counts, level[:, 0::2] / nonzero(total), generator=generator)
        counts, total = torch.stack([first, counts - first], dim=2).flatten(1), level
    return (counts[:, :outcomes] / shots).to(probabilities.dtype)
