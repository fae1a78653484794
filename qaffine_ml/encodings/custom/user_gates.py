"""The block of gates that a user wrote. It checks them before it relies on them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._interfaces import is_trainable
from qaffine_ml._tensors import as_tensor, plain_copy, precise
from qaffine_ml.encodings.base import (
    EncodedBlock,
    Encoding,
    block_for,
    builtin_block,
    recorded_gates,
    with_parameters,
)
from qaffine_ml.encodings.custom.gradients import (
    gradient_is_right,
    random_direction,
    record_with_unit_values,
)
from qaffine_ml.synthesis.lowering import has_gradient
from qaffine_ml.synthesis.multiplexers import Wires
from qaffine_ml.synthesis.operations import Unitary

# On more qubits, angles with a doubtful gradient are refused without simulating what they do.
_SIMULATED_QUBITS = 16


class CheckedBlock(EncodedBlock):
    """A block whose gates must keep to their wires, and use no trainable tensor but its own."""

    kind = "custom"

    @property
    def qubits(self) -> int:
        # The gates of a built-in parent may take more data wires than the shape needs.
        parent = self._parent()
        return super().qubits if parent is None else parent.qubits

    def structure(self) -> dict[str, Any]:
        """See `structure_of`. The gates may vary with the values, so the class names them."""
        parent = self._parent()
        return super().structure() | {
            "class": self.name,
            "ancillas": int(self.encoding.ancillas),
            "parent": None if parent is None else parent.structure(),
        }

    def _parent(self) -> EncodedBlock | None:
        """The block of the built-in encoding that the user's class derives from, if any."""
        block = self.cached("parent", lambda: builtin_block(self.encoding))
        return None if isinstance(block, CheckedBlock) else block

    def _recorded(self, ancillas: Wires, data: Wires) -> list[Operator]:
        def record(values: Mapping[str, Tensor]) -> list[Operator]:
            return recorded_gates(with_parameters(self.encoding, values), ancillas, data)

        # With gradients on, a trainable tensor shows even if it is not among the parameters.
        with torch.set_grad_enabled(torch.is_grad_enabled() or not self.trainable):
            gates = record_with_unit_values(record, self.parameters)
            carries_gradient = any(map(has_gradient, gates)) or is_trainable(self.encoding.alpha)
        if strays := {wire for gate in gates for wire in gate.wires} - {*ancillas, *data}:
            raise ValueError(
                f"{self.name}.gates must keep to the wires it is given; it used {strays}."
            )
        if carries_gradient and not self.trainable:
            raise ValueError(
                f"{self.name} uses a trainable tensor that is not in self.parameters, and would "
                "get no gradient. Pass it to Encoding.__init__ by name and read it from there. For "
                "an embedding, apply it to the features in a module before the layer."
            )
        return gates


@block_for(Encoding)
class UserBlock(CheckedBlock):
    """A checked block whose gradient is also compared with a finite difference.

    Attributes:
        batched: The names of the parameters that hold a value for each row of a batch.
    """

    batched: tuple[str, ...] = ()

    def _recorded(self, ancillas: Wires, data: Wires) -> list[Operator]:
        gates = super()._recorded(ancillas, data)
        if not self.batched:
            check_unbatched(gates)
        wanted = self.trainable and torch.is_grad_enabled() and not torch.compiler.is_exporting()
        if wanted and not self.cached(
            "keeps gradient", partial(_has_right_gradient, self.encoding)
        ):
            raise ValueError(
                f"A parameter of {self.name} drops out of its gates or its alpha at these values, "
                "so its gradient would be wrong. Compute both from self.parameters with torch "
                "alone: no float(), item() or NumPy, and skip no gate by its value. "
                "For a sum of Paulis, use qa.PauliEncoding."
            )
        return gates


def check_unbatched(gates: list[Operator]) -> None:
    """Refuse gates that are broadcast over a batch."""
    for gate in gates:
        if gate.batch_size is not None:
            raise ValueError(f"Only x may be broadcast over a batch; got {gate} elsewhere.")


def _leaf(value: Tensor) -> Tensor:
    """A `plain_copy` that requires a gradient if `value` does."""
    plain = plain_copy(value)
    # The transforms of torch.func forbid `requires_grad_()`, but allow a new tensor.
    return torch.tensor(plain.tolist(), dtype=plain.dtype, requires_grad=value.requires_grad)


@contextmanager
def _plain_autograd() -> Iterator[None]:
    """Keep a computation of our own out of the caller's autocast and activation checkpoints."""
    with torch.autocast("cpu", enabled=False), ExitStack() as stack:
        # Checkpoints work through these hooks. torch.func forbids the hooks, and checkpoints too.
        with suppress(RuntimeError):
            stack.enter_context(
                torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t)
            )
        yield


@_plain_autograd()
def _has_right_gradient(encoding: Encoding) -> bool:
    """Whether autograd agrees with a finite difference of the gate angles, or else of A itself.

    A can be smooth where the angles are not: an angle may jump by 2π, or bend where α does.
    """
    values = {name: _leaf(value) for name, value in encoding.parameters.items()}
    small = encoding.ancillas + CheckedBlock(encoding).qubits <= _SIMULATED_QUBITS
    try:
        if gradient_is_right(partial(_angles, encoding), values):
            return True
        return small and gradient_is_right(partial(_image, encoding), values)
    except ValueError:  # The gates take only special values, such as a unit vector.
        return True


def _angles(encoding: Encoding, values: Mapping[str, Tensor]) -> Tensor:
    """α, and every number in the gates."""
    block = CheckedBlock(with_parameters(encoding, values))
    numbers = [block.alpha]
    for gate in block.encoding_gates():
        numbers += [gate.matrix()] if isinstance(gate, Unitary) else gate.data
    return torch.cat([_real(as_tensor("An angle", number)) for number in numbers])


def _image(encoding: Encoding, values: Mapping[str, Tensor]) -> Tensor:
    """A times a fixed vector."""
    block = CheckedBlock(with_parameters(encoding, values))
    gates = block.encoding_gates()
    rows = max((gate.batch_size or 1 for gate in gates), default=1)
    vector = random_direction(torch.ones(rows, block.shape[1]).double(), np.random.default_rng(1))
    return _real(block.alpha * block.simulated(gates, vector))


def _real(tensor: Tensor) -> Tensor:
    """The real parts and then any imaginary parts, as one vector."""
    flat = precise(tensor, copy=False).flatten()
    return torch.cat([flat.real, flat.imag]) if flat.is_complex() else flat
