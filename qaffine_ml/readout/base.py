"""The contract of a read-out: the function of y that a layer returns, and how to measure it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, TypeAlias

from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch
from qaffine_ml.readout.estimate import Estimate
from qaffine_ml.readout.pilot import Pilot

Observables: TypeAlias = Operator | Iterable[Operator] | None


class Readout(ABC):
    """A function of y, and the experiments that estimate it.

    Attributes:
        name: Its value of `readout=`.
        signed: Whether the read-out is y itself, with its signs. Every gradient needs those.
    """

    name: ClassVar[str]
    signed: ClassVar[bool] = False

    def __init__(self, width: int = 0) -> None:  # noqa: B027
        """Make the read-out for a y that has `width` entries."""

    @classmethod
    def of(cls, width: int, observables: Observables) -> "Readout":
        """The read-out for a layer with `width` outputs and the user's `observables`."""
        if observables is not None:
            raise ValueError(f"observables needs readout='expval'; got readout={cls.name!r}.")
        return cls(width)

    @abstractmethod
    def exact(self, y: Tensor, scale: Tensor | None = None) -> Tensor:
        """The read-out of y, differentiable. `scale` says how small a y is lost in rounding."""

    @abstractmethod
    def circuits(self, problem: Problem) -> int:
        """How many circuits share the shots of a row."""

    @abstractmethod
    def batch(
        self, backend: Backend, problem: Problem, shots: int | None, pilot: Pilot | None = None
    ) -> Batch[Estimate]:
        """The experiments that estimate the read-out, with these shots for each circuit.

        With the result of a pilot run, the circuits are amplified.
        """

    @abstractmethod
    def from_signed(self, y: Estimate) -> Estimate:
        """The read-out of a measured y, with its errors carried through."""

    @abstractmethod
    def sensitivity(self, lengths: Tensor) -> Tensor:
        """For rows of y of these lengths, how far an entry can move when y moves by 1."""
