"""Wait for a job. Asking is free, so a question that fails is asked again."""

from collections.abc import Callable
from time import sleep
from typing import Any, TypeVar

from qaffine_ml.devices.base import DONE, FAILED, Device, Ticket
from qaffine_ml.devices.jobs.progress import Progress

T = TypeVar("T")

# Seconds before each repeat of a failed question: about five minutes in all.
_BACK_OFF = (1, 2, 4, 8, 16, 32, 60, 60, 60, 60)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0


def patiently(device: Device, ask: Callable[..., T], *arguments: Any) -> T:
    """Call `ask`, and again after each error that the device says will pass."""
    for pause in _BACK_OFF:
        try:
            return ask(*arguments)
        except Exception as error:
            if not device.is_passing(error):
                raise
        sleep(pause)
    return ask(*arguments)


def wait(device: Device, ticket: Ticket, progress: Progress) -> str:
    """The state in which a job ends."""
    pause = _FIRST_PAUSE
    while (state := patiently(device, device.state, ticket)) not in (DONE, FAILED):
        progress.status = f"{state}, job {ticket.id}"
        sleep(pause)
        pause = min(1.5 * pause, _LONGEST_PAUSE)
    return state
