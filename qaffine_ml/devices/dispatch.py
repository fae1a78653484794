"""The one way out to a device, and the price of taking it."""

from collections.abc import Sequence

from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.devices.base import Device, Seeds
from qaffine_ml.devices.budget import Bill, Budget, charge
from qaffine_ml.devices.splitting import repeats, split, weighs_circuits


def send(
    device: Device, experiments: Sequence[Experiment], seeds: Seeds, budget: Budget | None
) -> list[Tensor]:
    """A reply for each experiment. They all have the same shots, since some providers give a whole
    job those of its first circuit."""
    batch, shots = device.accept(experiments), experiments[0].shots
    circuits = batch.items
    if budget is not None:
        charge(budget, Bill(len(circuits), len(circuits) * (shots or 0), 1))
    results = device.fetch(device.submit(circuits, shots, seeds))
    if len(results) != len(circuits):
        raise RuntimeError(
            f"The device {device.name} answered {len(results)} of {len(circuits)} circuits. Check "
            "the job with the provider; it was not sent again."
        )
    return batch.read(results)


def price(device: Device, experiments: Sequence[Experiment]) -> Bill:
    """What `send` would take."""
    if not experiments:
        return Bill()
    times, shots = repeats(device, experiments[0].shots)
    if weighs_circuits(device):
        accepted = [*device.accept(experiments).items] * times
        circuits, jobs = len(accepted), len(split(device, accepted, shots))
    else:
        circuits = device.count(experiments) * times
        jobs = len(split(device, range(circuits), shots))
    return Bill(circuits, circuits * (shots or 0), jobs)
