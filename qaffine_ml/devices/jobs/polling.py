"""Wait for a job. A question to a provider is free, so one that fails is asked again."""

from collections.abc import Callable
from time import sleep
from typing import Any, TypeVar

from qaffine_ml.devices.base import DONE, FAILED, Device, Ticket
from qaffine_ml.devices.jobs.progress import Progress

T = TypeVar("T")

# Seconds before each repeat of a failed question: about five minutes in all.
_BACK_OFF = (1, 2, 4, 8, 16, 32, 60, 60, 60, 60)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0


def with_retries(device: Device, ask: Callable[..., T], *arguments: Any) -> T:
    """Call `ask`, and call it again after each error that the device takes to be temporary."""
    for pause in _BACK_OFF:
        try:
            return ask(*arguments)
        except Exception as error:
            if not device.is_transient(error):
                raise
        sleep(pause)
    return ask(*arguments)


def state_of(device: Device, ticket: Ticket) -> str:
    """The state of a job in lower case, so that a provider's own "DONE" ends the wait too."""
    return with_retries(device, device.state, ticket).lower()


def wait(device: Device, ticket: Ticket, progress: Progress) -> str:
    """Poll a job until it ends, and return the state in which it did."""
    pause = _FIRST_PAUSE
    while (state := state_of(device, ticket)) not in (DONE, FAILED):
        progress.status = f"{state}, job {ticket.id}"
        sleep(pause)
        pause = min(1.5 * pause, _LONGEST_PAUSE)
    return state
