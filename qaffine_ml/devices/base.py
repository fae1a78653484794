"""The contract of a device.

To add a provider, put a file in `providers/` with a subclass of `gates.device.GateDevice`, and mark
it with `@provider`. It needs a `name`, `claims` and `submit`. Every other member has a default.
Splitting at the limits, polling, packing, the budget and the journal are done for it.
"""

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
        qubits: The most qubits in a circuit.
        gates: The most gates in a circuit.
        gate_shots: The largest product of a circuit's gates and its shots.
        least_shots: The fewest shots for a circuit.
        most_shots: The most shots for a circuit. One that needs more is sent several times.
        job_circuits: The most circuits in a job.
        job_shots: The most shots in a job, over all its circuits.
        job_gates: The most gates in a job.
        job_bytes: The most bytes in a job's request.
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

    A batch goes through `accept`, and then each of its jobs through `submit`, `state` and `fetch`.

    Attributes:
        name: What messages and journals call the device.
        limits: What one circuit and one job may hold.
        needs_shots: Whether the user must give shots. If not, `submit` may get `shots=None`.
        own_shots: The shots that the device takes if the user gives none.
        seedable: Whether `submit` uses the seeds that it is given.
        own_seed: Whether the device keeps to a seed of its own unless the user gives `seed=`.
        simulated: Whether its jobs run in this process. If they do not, other threads go on
            working during `submit`, `state`, `fetch` and `recover`. Those methods may then make
            PennyLane operators only inside `without_queuing`.
        takes_sampler_options: Whether the device reads `options.sampler_options`.
        exact: Whether it can reply with amplitudes, as a state-vector simulator does.
        methods: PennyLane's gradient methods that `expectations` can use, best first.
        runs_circuits: False for the emulator alone.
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
    def create(cls, source: Any, options: Options) -> "Device":
        """The device for a source that this class claims. A class that claims several kinds of
        backend may return a device of another class."""
        return cls(source, options)

    # What every device needs. `GateDevice` has an `accept` that makes PennyLane tapes.

    @classmethod
    @abstractmethod
    def claims(cls, source: Any, options: Options) -> bool:
        """Whether this class serves `source`, which is the `backend` that the user gave."""

    @abstractmethod
    def accept(self, experiments: Sequence[Experiment]) -> Batch[list[Tensor]]:
        """Turn experiments into the device's own circuits, or refuse them. Nothing is sent.

        The batch's `read` turns the results of those circuits into a reply for each experiment.
        """

    @abstractmethod
    def submit(self, circuits: Sequence[Any], shots: int | None, seeds: Seeds) -> Ticket:
        """Send some of the accepted circuits as one job, and never repeat the request.

        `shots` are for each circuit. A `seedable` device calls `seeds()` for each seed it needs.

        A device that answers at once returns `Ticket(None, results)`. Whatever only prepares the
        job belongs inside `before_sending`, so that an error there is not charged.
        """

    # For a provider with a queue.

    def state(self, ticket: Ticket) -> str:
        """`DONE`, `FAILED` (also if cancelled), or any other word while the job is under way."""
        return DONE

    def fetch(self, ticket: Ticket) -> Sequence[Any]:
        """A result for each circuit of a job that has ended.

        A result is an array, a dict of counts or a tuple of those, so that a journal can hold it.
        For a failed job, raise the provider's error, or give `None` for the circuits that failed.
        """
        return ticket.handle

    def recover(self, job: str, circuits: Sequence[Any], shots: int | None) -> Ticket | None:
        """The ticket of a job that an earlier run sent, or `None` if it cannot be had."""
        return None

    def is_transient(self, error: Exception) -> bool:
        """Whether this error of `state`, `fetch` or `recover` is temporary, and worth a retry."""
        return isinstance(error, ConnectionError | TimeoutError)

    # For the bill.

    def count(self, experiments: Sequence[Experiment]) -> int:
        """How many circuits `accept` would make, without making their gates."""
        return sum(map(len, experiments))

    def billed(self, circuits: Sequence[Any]) -> int:
        """How many circuits to charge for these. A simulator may serve many rows with one."""
        return len(circuits)

    def executed_shots(self, shots: int) -> int:
        """The shots that a circuit runs when `shots` are asked for, if the provider rounds them.

        Asking for the rounded number must give that same number.
        """
        return shots

    def returned_shots(self, circuit: Any, result: Any) -> int | None:
        """How many shots the result of this circuit holds, if the result shows that."""
        return None

    def never_sent(self, error: Exception) -> bool:
        """Whether this error of `submit` proves that the provider has no job to bill."""
        return self.simulated or getattr(error, "never_sent", False)

    # For a provider that bills seconds.

    def timing(self, experiments: Sequence[Experiment]) -> Timing | None:
        """The estimated seconds of a job and of a shot, if the device states its times."""
        return None

    def submit_capped(
        self, circuits: Sequence[Any], shots: int | None, seeds: Seeds, seconds: float
    ) -> Ticket:
        """`submit`, with the provider told to stop the job after this many billed seconds."""
        return self.submit(circuits, shots, seeds)

    def usage(self, ticket: Ticket) -> float | None:
        """The seconds that the provider billed for a job that has ended, if it reports them."""
        return None

    # For the journal.

    def fingerprint(self, circuit: Any) -> Any:
        """Describe an accepted circuit by strings, numbers and arrays, in any lists or dicts.

        A journal finds a result by the hash of this, the device's name, its `identity` and the
        shots. So the description must be the same in every process and in every release.
        """
        raise NotImplementedError

    def identity(self) -> Any:
        """Describe the settings that shape all results, such as a simulator's noise.

        It has the form of a `fingerprint`, holds no credentials, and is read for each batch. The
        first journals lacked it: a result found only without it is paid for again, with a warning.
        """
        return None

    # For refusing a circuit before it is sent.

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse a problem from its shapes alone, before a matrix is factorised."""

    def check_qubits(self, qubits: int) -> None:
        """Refuse a circuit of this many qubits if it does not fit."""
        if self.limits.qubits is not None and qubits > self.limits.qubits:
            raise ValueError(
                f"This circuit needs {qubits} wires, but the device {self.name} has "
                f"{self.limits.qubits}. Give the device more wires, or make the layer smaller."
            )

    def size(self, circuit: Any) -> Size:
        """The gates and bytes of an accepted circuit. It is asked only if `limits` has those."""
        return Size()

    # For calibration and for forecasts of the error.

    def groups(self, experiment: Experiment) -> int:
        """On how many groups of qubits the rows of an experiment run side by side.

        With a calibration, row r of the experiment and of its calibration runs on group r % groups.
        """
        return 1

    def fidelities(self, experiment: Experiment) -> Sequence[float]:
        """For each group of qubits, the probability that a circuit runs there without an error."""
        return [1.0]

    # For a simulator that differentiates circuits by itself.

    def expectations(self, experiments: Sequence[Experiment], method: str) -> Batch[list[Tensor]]:
        """A batch whose `read` simulates the experiments, each of which has one trainable variant.

        For each it gives Σ scale² · ⟨Z⟩ of the probe over the rows, with its gradient by `method`.
        """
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
