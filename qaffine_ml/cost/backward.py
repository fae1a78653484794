"""What a backward pass would send: it is run on a backend that only keeps the bill."""

from collections.abc import Collection, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.jobs.budget import Bill
from qaffine_ml.devices.jobs.dispatch import price
from qaffine_ml.gradients.pullback import pullback

T = TypeVar("T")


class _PricingBackend(Backend):
    """A backend that adds up the bill and sends nothing. It replies from the closed form, and gives
    a gradient of zero for every gate angle."""

    def __init__(self, backend: Backend) -> None:
        vars(self).update(vars(backend))
        self.bill = Bill()
        self.experiments: list[Experiment] = []

    def run(self, batch: Batch[T]) -> T:
        self.bill += price(self.device, batch.items)
        self.experiments += batch.items
        return batch.read([_reply(experiment) for experiment in batch.items])

    def expectations(self, experiments: Sequence[Experiment], method: str) -> list[Tensor]:
        circuits = self.device.expectations(experiments, method).items
        self.bill += Bill(circuits=len(circuits), jobs=1)
        return [torch.zeros(()) for _ in experiments]


def price_backward(
    backend: Backend,
    problem: Problem,
    cotangent: Tensor,
    method: str,
    wanted: Collection[str],
    tile: TileOptions | None,
) -> tuple[Bill, list[Experiment]]:
    """The bill of `pullback`, and the experiments that it is for."""
    meter = _PricingBackend(backend)
    pullback(meter, problem, cotangent, method, wanted, tile)
    return meter.bill, meter.experiments


def _reply(experiment: Experiment) -> Tensor:
    if experiment.variants:
        return torch.full((len(experiment), 2), 0.5, dtype=torch.float64)
    return experiment.ideal()
