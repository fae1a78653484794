"""The contract of a device: what it accepts, its limits, submit and fetch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.tapes import Transform

# Each call gives a new seed, or `None` where the device is to keep to its own.
Seeds = Callable[[], int | None]


@dataclass(frozen=True)
class Options:
    """What `set_backend` asks of the device itself."""

    transforms: tuple[Transform, ...] = ()


@dataclass(frozen=True)
class Limits:
    """What a device takes at most. `None` is no limit."""

    qubits: int | None = None


class Ticket(NamedTuple):
    """A job that has been sent: the provider's id for it, if any, and what `fetch` needs."""

    id: str | None
    handle: Any


class Device(ABC):
    """Somewhere to run experiments, made from the `backend` that a user gave.

    Attributes:
        name: What messages call it.
        limits: Its limits.
        exact: Whether it can reply with amplitudes, for whole batches of rows.
        needs_shots: Whether it cannot give exact frequencies.
        own_shots: The shots that it takes if it is given none.
        seedable: Whether it can use a seed of ours.
        own_seed: Whether it keeps to a seed of its own unless the user gives us one.
        runs_circuits: False for the emulator alone.
        methods: PennyLane's methods that `expectations` can use, best first.
    """

    name: str
    limits = Limits()
    exact = False
    needs_shots = True
    own_shots: int | None = None
    seedable = False
    own_seed = False
    runs_circuits = True
    methods: tuple[str, ...] = ()

    def __init__(self, source: Any, options: Options) -> None:
        self.options = options

    @classmethod
    @abstractmethod
    def claims(cls, source: Any, options: Options) -> bool:
        """Whether this is the device for that `backend`."""

    @abstractmethod
    def accept(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        """The circuits in this device's own form, and the way from their results to a reply for
        each experiment. It raises for what the device cannot run. Nothing is sent."""

    @abstractmethod
    def submit(self, circuits: Sequence[Any], shots: int | None, seeds: Seeds) -> Ticket:
        """Send one job, once."""

    def fetch(self, ticket: Ticket) -> Sequence[Any]:
        """A result for each circuit of the job. By default `submit` has them already."""
        return ticket.handle

    def count(self, experiments: Sequence[Experiment]) -> int:
        """How many circuits `accept` would make. No gates need be made for that."""
        return sum(map(len, experiments))

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse from the shapes alone, before a matrix is factorised."""

    def expectations(self, experiments: Sequence[Experiment], method: str) -> Batch[list[Tensor]]:
        """For experiments of one trainable variant: a batch whose `read` runs it, and gives
        Σ scale² · ⟨Z⟩ of the probe over the rows of each, with its gradient by one of `methods`."""
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> "Device":
        """A copy of a model talks to the same device."""
        return self
