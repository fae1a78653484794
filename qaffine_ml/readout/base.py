"""The contract of a read-out, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch

if TYPE_CHECKING:
    from qaffine_ml.readout.pilot import Pilot

Observables: TypeAlias = Operator | Iterable[Operator] | None
# Each subclass of `Readout` that has a name, by that name.
KINDS: dict[str, type["Readout"]] = {}


@dataclass(frozen=True)
class Estimate:
    """A layer's output with its uncertainty.

    Attributes:
        value: The output.
        stderr: Its standard error from shot noise, entry by entry; zero without shots. For a
            complex output, the real and imaginary parts each have their own.
        success_probability: For each row, the probability that every ancilla reads 0.
    """

    value: Tensor
    stderr: Tensor
    success_probability: Tensor


class Readout(ABC):
    """A function of y, and the experiments that estimate it.

    Attributes:
        name: Its value of `readout=`.
        signed: Whether it is y itself, which every gradient needs.
    """

    name: ClassVar[str]
    signed: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    def __init__(self, width: int = 0) -> None:  # noqa: B027
        """For a y of this length, if that matters."""

    @classmethod
    def of(cls, width: int, observables: Observables) -> "Readout":
        """That of a layer with this many outputs."""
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
        self, backend: Backend, problem: Problem, shots: int | None, pilot: "Pilot | None" = None
    ) -> Batch[Estimate]:
        """Its experiments, with these shots for each circuit, amplified if there was a pilot."""

    @abstractmethod
    def from_signed(self, y: Estimate) -> Estimate:
        """The read-out of a measured y, with its errors carried through."""

    @abstractmethod
    def sensitivity(self, lengths: Tensor) -> Tensor:
        """For rows of y of these lengths, how far an entry can move when y moves by 1."""


def success_of(y: Tensor, scale: Tensor) -> Tensor:
    """The success probability of circuits that hold these rows of y over this scale."""
    return (norm(y) / nonzero(scale)).square().clamp(max=1)


def zero_output(problem: Problem) -> Tensor:
    """Zeros in the shape and the dtype of y."""
    dtype = problem.x.dtype.to_complex() if problem.is_complex else problem.x.dtype
    return problem.x.new_zeros(len(problem.x), problem.width, dtype=dtype)


def joined(parts: Sequence[Tensor]) -> Tensor:
    """A real tensor, or a complex one from its two parts."""
    return torch.complex(*parts) if len(parts) == 2 else parts[0]


def parts_of(tensor: Tensor) -> list[Tensor]:
    return [tensor.real, tensor.imag] if tensor.is_complex() else [tensor]


def widened(estimate: Estimate, error: Tensor) -> Estimate:
    """With an independent `error` for each row added to every entry."""
    parts = [torch.hypot(part, error[:, None]) for part in parts_of(estimate.stderr)]
    return replace(estimate, stderr=joined(parts))
