"""A batch of rows through a feature map: a block for each row, or all their states at once."""

from collections.abc import Callable
from functools import cached_property

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import is_plain, promoted
from qaffine_ml.blocks.block import Block
from qaffine_ml.blocks.simulation import refuse_new_nans, simulate
from qaffine_ml.synthesis.lowering import are_real, has_gradient


class Embedded:
    """The states that a feature map prepares for a batch.

    Args:
        embedding: It maps one row of features to the block that prepares that row's state.
        x: The rows of features.
    """

    def __init__(self, embedding: Callable[[Tensor], Block], x: Tensor) -> None:
        self._embedding, self._rows = embedding, len(x)
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        # An empty batch still needs a row, to find the width and the dtype of its states. Maps that
        # take only bits, and maps that take only unit vectors, both accept (1, 0, …, 0).
        self._x = x.view_as(x) if len(x) else torch.eye(1, x.shape[1]).to(x)
        self._blocks: dict[int, Block] = {}

    def block(self, row: int) -> Block:
        """The block that prepares the state of one row."""
        if row not in self._blocks:
            self._blocks[row] = self._embedding(self._x[row])
        return self._blocks[row]

    @property
    def is_complex(self) -> bool:
        """Whether the state of any row is complex."""
        if self._is_plain and self.block(0).is_complex:
            return True
        if self._shared_gates is not None:
            return not are_real(self._shared_gates)
        return any(self.block(row).is_complex for row in range(len(self._x)))

    def states(self) -> Tensor:
        """The state of each row, with its gradient."""
        first, ones = self.block(0), self._x.real.new_ones(len(self._x), 1)
        if self._shared_gates is None:
            states = [self.block(row).apply(ones[:1]) for row in range(len(ones))]
            return torch.cat(promoted(*states))[: self._rows]
        result = simulate(self._shared_gates, ones, first.qubits)[: self._rows]
        refuse_new_nans(first.name, [self._x], result)
        return result if self.is_complex else result.real

    @property
    def _is_plain(self) -> bool:
        """Whether the rows have values. Under torch.func, only `_broadcast` can give the gates."""
        return is_plain(self._x)

    @cached_property
    def _shared_gates(self) -> list[Operator] | None:
        """One list of gates with an angle for each row, if the rows differ in angles alone."""
        if self._is_plain and (len(self._x) == 1 or not _repeats(self.block(0))):
            return None
        try:
            gates = _broadcast(self._embedding, self._x)
        except Exception:  # The feature map looks at the values, or takes them out of torch.
            return None
        # The dtype of the output must be the one that a row alone would have.
        return None if self._is_plain and are_real(gates) == self.block(0).is_complex else gates


def _repeats(block: Block) -> bool:
    """Whether the map gives one row the same gates twice. A faulty map raises its own error."""

    def described() -> list[tuple[object, ...]]:
        return [(gate.name, gate.wires, *gate.data) for gate in block.own_gates()]

    return described() == described()


def _broadcast(embedding: Callable[[Tensor], Block], x: Tensor) -> list[Operator]:
    """The gates of all rows with broadcast angles, from one call of the map under `torch.vmap`.

    The map still sees a single row, and torch raises if the choice of gates depends on its values.
    Handing it the batch instead would be wrong in silence for a map that reads `features[0]`.
    """
    gates: list[Operator] = []
    varies: list[bool] = []

    def angles_of(row: Tensor) -> list[Tensor]:
        gates.extend(embedding(row).own_gates())
        varies.extend(map(has_gradient, gates))
        return [gate.data[0] for gate in gates if has_gradient(gate)]

    with torch.inference_mode(False):
        # Under vjp, whatever depends on the row has a gradient, and so ends as a plain rotation.
        angles = iter(torch.vmap(lambda row: torch.func.vjp(angles_of, row)[0])(x.clone()))
    return [
        type(gate)(next(angles), wires=gate.wires) if varied else gate
        for gate, varied in zip(gates, varies, strict=True)
    ]
