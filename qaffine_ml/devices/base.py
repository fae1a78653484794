"""The contract of a device: what it accepts, its limits, submit and fetch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from pennylane.tape import QuantumScript
from torch import Tensor

from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.journal.file import Journal

Transform = Callable[[QuantumScript], tuple[Sequence[QuantumScript], Callable[[Any], Any]]]
# Each call gives a new seed, or `None` where the device is to keep to its own.
Seeds = Callable[[], int | None]

# The two states in which a job stays.
DONE, FAILED = "done", "failed"


@dataclass(frozen=True)
class Options:
    """What `set_backend` asks of the device itself."""

    transforms: tuple[Transform, ...] = ()
    pack: bool = False
    sampler_options: Mapping[str, Any] | None = None
    journal: Journal | None = None
    seed: int | None = None


@dataclass(frozen=True)
class DeviceLimits:
    """What a device takes. `None` is no limit. A batch is split into jobs to keep to them.

    Attributes:
        qubits: In a circuit.
        gates: In a circuit.
        gate_shots: The gates of a circuit times its shots.
        least_shots: For a circuit.
        most_shots: For a circuit. One that needs more is sent several times.
        job_circuits: In a job.
        job_shots: In a job, over all its circuits.
        job_gates: In a job.
        job_bytes: In a job.
        queued: How many jobs of a batch may wait at once.
    """

    qubits: int | None = None
    gates: int | None = None
    gate_shots: int | None = None
    least_shots: int = 1
    most_shots: int | None = None
    job_circuits: int | None = None
    job_shots: int | None = None
    job_gates: int | None = None
    job_bytes: int | None = None
    queued: int = 1


class Size(NamedTuple):
    """What a circuit counts towards the limits."""

    gates: int = 0
    bytes: int = 0


class Timing(NamedTuple):
    """The seconds that a provider bills: once for each job, and for each shot of each circuit."""

    job: float
    shot: float


class Ticket(NamedTuple):
    """A job that has been sent: the provider's id for it, if any, and what `fetch` needs."""

    id: str | None
    handle: Any


class Device(ABC):
    """Somewhere to run experiments, made from the `backend` that a user gave.

    One that answers at once needs `claims`, `accept` and `submit`. One with a queue adds `state`,
    `fetch` and `recover`. Splitting, polling, the budget and the journal are done for it.

    Attributes:
        name: What messages call it.
        limits: Its limits.
        exact: Whether it can reply with amplitudes, for whole batches of rows.
        needs_shots: Whether it cannot give exact frequencies.
        own_shots: The shots that it takes if it is given none.
        seedable: Whether it can use a seed of ours.
        own_seed: Whether it keeps to a seed of its own unless the user gives us one.
        simulated: Whether its jobs run in this process. If not, other threads may run while its
            `submit`, `state`, `fetch` and `recover` do, so these may make PennyLane operators
            only inside `without_queuing`.
        runs_circuits: False for the emulator alone.
        takes_sampler_options: Whether it has a use for them.
        methods: PennyLane's methods that `expectations` can use, best first.
    """

    name: str
    limits = DeviceLimits()
    exact = False
    needs_shots = True
    own_shots: int | None = None
    seedable = False
    own_seed = False
    simulated = False
    runs_circuits = True
    takes_sampler_options = False
    methods: tuple[str, ...] = ()

    def __init__(self, source: Any, options: Options) -> None:
        self.options, self.by_name = options, isinstance(source, str)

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
        """Send any of the accepted circuits as one job, once."""

    def state(self, ticket: Ticket) -> str:
        """`DONE`, `FAILED` (or cancelled), or the provider's word for a job that is under way."""
        return DONE

    def fetch(self, ticket: Ticket) -> Sequence[Any]:
        """A result for each circuit of a job that has ended. By default `submit` has them already.

        A result is an array, a dict of counts or a tuple of those, so that a journal can hold it.
        For a failed job, raise the provider's error, or give `None` for the circuits that failed.
        """
        return ticket.handle

    def recover(self, job: str, circuits: Sequence[Any], shots: int | None) -> Ticket | None:
        """The ticket of a job that an earlier run sent, or `None` if it cannot be had."""
        return None

    def is_passing(self, error: Exception) -> bool:
        """Whether `state`, `fetch` or `recover` is worth repeating after this error."""
        return isinstance(error, ConnectionError | TimeoutError)

    def never_sent(self, error: Exception) -> bool:
        """Whether this error of `submit` came before the job left the machine, so it is free."""
        return self.simulated or getattr(error, "never_sent", False)

    def returned_shots(self, circuit: Any, result: Any) -> int | None:
        """How many shots the result of this circuit holds, if it shows that."""
        return None

    def executed_shots(self, shots: int) -> int:
        """The shots that a circuit really runs when `shots` are asked for.

        Asking for the result gives that same number.
        """
        return shots

    def timing(self, experiments: Sequence[Experiment]) -> Timing | None:
        """An estimate for the circuits of these experiments, if the device states its times."""
        return None

    def submit_capped(
        self, circuits: Sequence[Any], shots: int | None, seeds: Seeds, seconds: float
    ) -> Ticket:
        """`submit`, with the provider told to stop the job after this many billed seconds."""
        return self.submit(circuits, shots, seeds)

    def usage(self, ticket: Ticket) -> float | None:
        """The seconds that the provider billed for a job that has ended, if it reports them."""
        return None

    def fidelities(self, experiment: Experiment) -> Sequence[float]:
        """For each group of qubits that runs the experiment, the probability that a circuit has
        no error there, by the error rates that the device reports."""
        return [1.0]

    def billed(self, circuits: Sequence[Any]) -> int:
        """How many circuits of the bill these accepted ones stand for."""
        return len(circuits)

    def size(self, circuit: Any) -> Size:
        """Asked only where `limits` has gates or bytes."""
        return Size()

    def fingerprint(self, circuit: Any) -> Any:
        """All but the name and the shots that decides this circuit's result, the same in every
        process: strings, numbers and arrays, in any lists or dicts. A journal keeps its hash."""
        raise NotImplementedError

    def identity(self) -> Any:
        """What else decides all results, such as a simulator's noise, in the form of `fingerprint`.

        Journals have not always held it. So if a journal has a circuit without it, that result may
        be another device's: the user is warned, and the circuit is sent again.
        """
        return None

    def remember(self, key: str, make: Callable[[], Any]) -> Any:
        """The JSON value that `make` gave the first run on this journal, or without one gives now.
        It is for what shapes the circuits and changes by itself, such as a chip's error data."""
        journal = self.options.journal
        return make() if journal is None else journal.note(key, make)

    def count(self, experiments: Sequence[Experiment]) -> int:
        """How many circuits `accept` would make. No gates need be made for that."""
        return sum(map(len, experiments))

    def groups(self, experiment: Experiment) -> int:
        """On how many groups of qubits it runs. If it is sent with an experiment `like` it, row r
        of both goes to group r % groups."""
        return 1

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse from the shapes alone, before a matrix is factorised."""

    def check_qubits(self, qubits: int) -> None:
        if self.limits.qubits is not None and qubits > self.limits.qubits:
            raise ValueError(
                f"This circuit needs {qubits} wires, but the device {self.name} has "
                f"{self.limits.qubits}. Give the device more wires, or make the layer smaller."
            )

    def expectations(self, experiments: Sequence[Experiment], method: str) -> Batch[list[Tensor]]:
        """For experiments of one trainable variant: a batch whose `read` runs it, and gives
        Σ scale² · ⟨Z⟩ of the probe over the rows of each, with its gradient by one of `methods`."""
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> "Device":
        """A copy of a model talks to the same device."""
        return self


Kind = TypeVar("Kind", bound=type[Device])
PROVIDERS: list[type[Device]] = []


def provider(kind: Kind) -> Kind:
    """Register a kind of device. Each `backend` goes to the first kind that `claims` it."""
    PROVIDERS.append(kind)
    return kind


@contextmanager
def before_sending() -> Iterator[None]:
    """Mark the part of a `submit` that only prepares the job. An error in it costs nothing."""
    try:
        yield
    except Exception as error:
        vars(error)["never_sent"] = True
        raise
