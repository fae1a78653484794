"""`send` is the one way to a device, and `price` says what it would cost."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import Device, Seeds
from qaffine_ml.devices.batch import Batch, gather
from qaffine_ml.devices.jobs.budget import Bill, Budget, Charges, bill_of
from qaffine_ml.devices.jobs.progress import Progress
from qaffine_ml.devices.jobs.runner import JobRunner
from qaffine_ml.devices.jobs.seeds import process_marks
from qaffine_ml.devices.jobs.splitting import has_size_limits, repeats, split
from qaffine_ml.devices.journal.entries import BatchEntries

T = TypeVar("T")

# A result that holds less than this share of its shots draws a warning.
_ENOUGH_SHOTS = 0.9


def send(
    device: Device, batch: Batch[T], seeds: Seeds, budget: Budget | None, progress: Progress
) -> T:
    """Run a batch of experiments, and read the replies.

    The experiments all have the same shots, since some providers take one number for a whole job.
    """
    times, shots = repeats(device, batch.items[0].shots)
    circuits = _accepted(device, batch.items, times, shots)
    charges = Charges(budget, shots, None if budget is None else device.timing(batch.items))
    entries = _journal_entries(device, batch.items, circuits.items, shots)
    runner = JobRunner(device, circuits.items, shots, entries, charges, progress)
    try:
        runner.run(seeds)
        fewest = min(runner.returned_shots(range(len(circuits.items))), default=None)
        if shots and fewest and fewest != shots:
            _warn_of_lost_shots(device, fewest, shots)
            batch = batch if batch.at_shots is None else batch.at_shots(times * fewest)
        return batch.read(circuits.read(runner.results))
    except BaseException as error:
        runner.explain(error)
        raise


def price(device: Device, experiments: Sequence[Experiment]) -> Bill:
    """What `send` would take without a journal. It refuses what the device's limits would."""
    if not experiments:
        return Bill()
    times, shots = repeats(device, experiments[0].shots)
    circuits: Sequence[Any]
    if has_size_limits(device):
        circuits = _accepted(device, experiments, times, shots).items
    else:
        circuits = range(device.count(experiments) * times)
    jobs = len(split(device, circuits, shots))
    return bill_of(len(circuits), shots, jobs, device.timing(experiments))


def _accepted(
    device: Device, experiments: Sequence[Experiment], times: int, shots: int | None
) -> Batch[list[Tensor]]:
    """The device's own circuits for the experiments, with these shots each.

    Shots above a device's maximum are split into `times` repeats, whose replies are averaged.
    """
    if times == 1 and shots == experiments[0].shots:
        return device.accept(experiments)
    copies = {e: replace(e, shots=shots) for e in experiments if e.calibrates is None}
    for experiment in experiments:
        if (main := experiment.calibrates) is not None:  # It must point to the copy of that one.
            copies[experiment] = replace(experiment, shots=shots, calibrates=copies.get(main, main))
    return gather([device.accept([copies[e] for e in experiments])] * times).then(_averaged)


def _averaged(runs: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.stack(replies).mean(0) for replies in zip(*runs, strict=True)]


def _warn_of_lost_shots(device: Device, fewest: int, asked: int) -> None:
    if fewest < _ENOUGH_SHOTS * asked:
        warnings.warn(
            f"{device.name} returned only {fewest:,} of the {asked:,} shots of a circuit. The "
            "results are used, and all error bars of this batch are those of that many shots.",
            RuntimeWarning,
            stacklevel=2,
        )


def _journal_entries(
    device: Device, experiments: Sequence[Experiment], circuits: Sequence[Any], shots: int | None
) -> BatchEntries | None:
    if (journal := device.options.journal) is None:
        return None
    stream = [device.options.seed, *process_marks()]
    described = [[device.name, shots, stream, device.fingerprint(c)] for c in circuits]
    is_calibrated = any(experiment.calibrates is not None for experiment in experiments)
    calibrated_jobs = len(split(device, circuits, shots)) if is_calibrated else None
    return BatchEntries(journal, device.name, shots, described, device.identity(), calibrated_jobs)
