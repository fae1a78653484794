"""Ceilings on the size of a job."""

from dataclasses import dataclass
from decimal import Decimal


@dataclass(slots=True)
class Limits:
    """Ceilings on the size of a job, checked before anything is allocated or sent.

    Assign to one to move it.

    Attributes:
        memory: Bytes that one simulated state or one block matrix may take, copies included.
        gates: Rotations and CNOTs in one circuit.
        step_calls: Calls to block encodings in one amplified circuit.
    """

    memory: int = 4 * 2**30
    gates: int = 2_000_000
    step_calls: int = 100_000


class LimitError(ValueError):
    """A job is over one of the ceilings."""


limits = Limits()
"""The ceilings `memory`, `gates` and `step_calls`. Assign to one to move it."""

# Sixteen bytes a complex number, held about four times between us and the simulator.
BYTES_PER_AMPLITUDE = 64


def check_limit(name: str, needed: int, what: str) -> None:
    """Refuse `what` if it needs more than the limit called `name`."""
    allowed = getattr(limits, name)
    if needed > allowed:
        unit = "bytes of memory" if name == "memory" else name.replace("_", " ")
        amount = f"about {Decimal(needed):.3g}" if needed < 10**100 else "more than 1e+100"
        raise LimitError(
            f"{what} needs {amount} {unit}, over the limit of {allowed:,}. "
            f"Make the job smaller, or raise qaffine_ml.limits.{name}."
        )


def check_amplitudes(count: int, what: str) -> None:
    """Refuse `what` if `count` complex numbers do not fit the memory limit."""
    check_limit("memory", BYTES_PER_AMPLITUDE * count, what)
