"""The contract between the matrix A of a step and the code that builds circuits from it."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self, TypeVar

from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml.synthesis.multiplexers import Wires

T = TypeVar("T")


class Block:
    """A matrix A, and gates that apply A/α to the data wires where every ancilla reads 0.

    The values of a block never change. `encodings.base.block_of` makes the block of an encoding.

    Attributes:
        name: What error messages call it.
        shape: The rows and columns of A.
        parameters: The tensors that A depends on, by name.
        prepares: Whether it prepares a state from |0…0⟩, such as x, and so counts as no step.
    """

    prepares = False

    def __init__(self, name: str, shape: tuple[int, int], parameters: Mapping[str, Tensor]) -> None:
        self.name, self.shape, self.parameters = name, shape, dict(parameters)
        self._cache: dict[Hashable, Any] = {}

    @property
    @abstractmethod
    def alpha(self) -> Tensor | float:
        """The factor α ≥ 0 by which the gates fall short of A."""

    @property
    @abstractmethod
    def qubits(self) -> int:
        """How many data wires the gates act on."""

    @property
    @abstractmethod
    def ancillas(self) -> int:
        """How many ancilla wires the gates take."""

    @property
    @abstractmethod
    def is_complex(self) -> bool:
        """Whether A is complex at some values of its parameters."""

    @abstractmethod
    def gates(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        """The gates, which act where `control` reads 0 and are the identity where it reads 1.

        They leave no amplitude beyond the rows of A where every ancilla reads 0.
        """

    @abstractmethod
    def apply(self, rows: Tensor) -> Tensor:
        """The closed form rows @ A.T, differentiable in the rows and in the parameters."""

    @abstractmethod
    def adjoint(self) -> "Block":
        """The block of A†."""

    @abstractmethod
    def with_parameters(self, parameters: Mapping[str, Tensor]) -> Self:
        """The same block with other values of its parameters."""

    # The defaults below are right for any block. A subclass overrides one if it can do better.

    @property
    def gate_estimate(self) -> int:
        """Roughly how many gates the shape alone implies, to refuse a huge circuit early."""
        return 0

    def matrices(
        self, ancillas: Wires, data: Wires, control: Hashable | None
    ) -> list[Operator] | None:
        """Matrices that a simulator runs faster than `gates`, if there are any.

        They need agree with the gates only where the ancillas start and end in 0.
        """
        return None

    def with_alpha_floor(self, floor: float) -> Self:
        """The same A with an α of at least `floor`, if this block can choose its α."""
        return self

    def for_gradient(self) -> Self:
        """A block with the same gradient, whose gate angles are the best ones to shift for it."""
        return self

    # The rest follows from the members above.

    @property
    def trainable(self) -> bool:
        """Whether any parameter requires a gradient."""
        return any(tensor.requires_grad for tensor in self.parameters.values())

    def own_gates(self) -> list[Operator]:
        """The gates without a control on the wires 0, 1, …, with the ancillas first."""
        wires = range(self.ancillas + self.qubits)
        return self.gates(wires[: self.ancillas], wires[self.ancillas :], None)

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """The result of `make`, which is called only the first time that `key` is asked for."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": {}}
