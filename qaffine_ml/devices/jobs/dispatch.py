"""The one way out to a device, and the price of taking it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import Device, Seeds
from qaffine_ml.devices.batch import Batch, gather
from qaffine_ml.devices.jobs.budget import Bill, Budget, bill_of
from qaffine_ml.devices.jobs.progress import Progress
from qaffine_ml.devices.jobs.runner import Delivery
from qaffine_ml.devices.jobs.seeds import process, seeds_of_job
from qaffine_ml.devices.jobs.splitting import repeats, split, weighs_circuits
from qaffine_ml.devices.journal.page import Page

T = TypeVar("T")


def send(
    device: Device, batch: Batch[T], seeds: Seeds, budget: Budget | None, progress: Progress
) -> T:
    """Run a batch of experiments, and read the replies. They all have the same shots, since some
    providers give a whole job those of its first circuit."""
    times, shots = repeats(device, batch.items[0].shots)
    circuits = _accepted(device, batch.items, times, shots)
    page = None
    if (journal := device.options.journal) is not None:
        page = Page(journal, device, circuits.items, shots, [device.options.seed, *process()])
    timing = None if budget is None else device.timing(batch.items)
    delivery = Delivery(device, circuits.items, shots, page, progress, budget, timing)
    try:
        jobs = delivery.plan()
        if device.runs_circuits:
            # One draw, however many jobs go out: a replay leaves the random state as a run would.
            delivery.run(jobs, partial(seeds_of_job, None if shots is None else seeds()))
        else:
            delivery.run(jobs, lambda _: seeds)
        return batch.read(circuits.read(delivery.results))
    except BaseException as error:
        delivery.explain(error)
        raise


def price(device: Device, experiments: Sequence[Experiment]) -> Bill:
    """What `send` would take without a journal. It refuses what the limits would."""
    if not experiments:
        return Bill()
    times, shots = repeats(device, experiments[0].shots)
    circuits: Sequence[Any]
    if weighs_circuits(device):
        circuits = _accepted(device, experiments, times, shots).items
    else:
        circuits = range(device.count(experiments) * times)
    jobs = len(split(device, circuits, shots))
    return bill_of(len(circuits), shots, jobs, device.timing(experiments))


def _accepted(
    device: Device, experiments: Sequence[Experiment], times: int, shots: int | None
) -> Batch[list[Tensor]]:
    """The device's circuits, that many times over with these shots. Their replies are averaged."""
    if times == 1:
        return device.accept(experiments)
    fewer: dict[Experiment | None, Experiment] = {}
    for experiment in sorted(experiments, key=lambda experiment: experiment.like is not None):
        like = fewer.get(experiment.like, experiment.like)
        fewer[experiment] = replace(experiment, shots=shots, like=like)
    return gather([device.accept([fewer[e] for e in experiments])] * times).then(_averaged)


def _averaged(runs: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.stack(replies).mean(0) for replies in zip(*runs, strict=True)]
