"""The contract of a block encoding."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._checks import check_count
from qaffine_ml._interfaces import is_trainable
from qaffine_ml._tensors import as_tensor, gathered, precise
from qaffine_ml.blocks.block import Block, block_of, with_parameters
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.multiplexers import Wires


class Encoding(ABC):
    """A circuit G whose corner is a matrix: A = α · ⟨0…0| G |0…0⟩, on the ancillas.

    To bring your own, subclass this, hand the trainable tensors to `__init__` by name, and
    write `gates`. Override `alpha` unless it is 1. Read the tensors from `self.parameters` and
    derive nothing from them in `__init__`: layers put their own tensors there.

    Args:
        shape: The rows and columns of A. If they are not 2ⁿ, A is the top left of the block.
        ancillas: How many ancilla wires `gates` takes.
        **parameters: The tensors that the gates and α depend on.

    Example:
        ```python
        class Damped(qa.Encoding):
            def __init__(self, angle):
                super().__init__((2, 2), ancillas=1, angle=angle)

            def gates(self, ancilla_wires, data_wires):
                qml.CRY(self.parameters["angle"], [data_wires[0], ancilla_wires[0]])

        assert np.allclose(Damped(2 * np.pi / 3).matrix(), np.diag([1, 0.5]))
        ```
    """

    def __init__(self, shape: tuple[int, int], *, ancillas: int = 0, **parameters: Any) -> None:
        if not isinstance(shape, Sequence) or len(shape) != 2:
            raise ValueError(f"shape must be (rows, columns); got {shape!r}.")
        self.shape = (check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1]))
        parameters = {name: gathered(value) for name, value in parameters.items()}
        self.parameters: dict[str, Any] = {
            name: value if is_trainable(value) else as_tensor(name, value)
            for name, value in parameters.items()
        }
        self._ancillas = check_count("ancillas", ancillas, minimum=0)

    @property
    def alpha(self) -> Tensor | float:
        """The factor α ≥ 0 between the corner of the circuit and A. It may be differentiable."""
        return 1.0

    @property
    def ancillas(self) -> int:
        """How many ancilla wires `gates` takes."""
        return self._ancillas

    @abstractmethod
    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> Sequence[Operator] | None:
        """Apply G as a quantum function would, or return its operations as a list."""

    def adjoint(self) -> "Encoding":
        """The encoding of A†: by default, the same gates backwards."""
        return _Adjoint(self)

    def matrix(self) -> Tensor:
        """A as a dense tensor, computed classically: for checks and for small sizes."""
        values = {name: precise(as_tensor(name, p)) for name, p in self.parameters.items()}
        with qml.QueuingManager.stop_recording():
            block = block_of(with_parameters(self, values))
            return block.apply(torch.eye(self.shape[1], dtype=torch.float64)).T


class _Adjoint(Encoding):
    def __init__(self, base: Encoding) -> None:
        super().__init__(base.shape[::-1], ancillas=base.ancillas, **base.parameters)
        self._base = base

    @property
    def alpha(self) -> Tensor | float:
        return self.adjoint().alpha

    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            return block_of(self).unflagged(ancilla_wires, data_wires, None)

    def adjoint(self) -> Encoding:
        return with_parameters(self._base, self.parameters)


class _AdjointBlock(Block):
    @property
    def qubits(self) -> int:
        return self.adjoint().qubits

    @property
    def is_complex(self) -> bool:
        return self.adjoint().is_complex

    def adjoint(self) -> Block:
        return self.cached("adjoint", super().adjoint)

    def unflagged(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        return inverse(self.adjoint().unflagged(ancillas, data, control))


block_of.register(_Adjoint, _AdjointBlock)
