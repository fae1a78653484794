"""A stencil or a short convolution: a sum of shifts."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._checks import check_count
from qaffine_ml._tensors import qubits_for
from qaffine_ml.blocks.block import block_of
from qaffine_ml.encodings.combination import CombinationBlock
from qaffine_ml.encodings.diagonal import vector_length
from qaffine_ml.encodings.entrywise import Entrywise
from qaffine_ml.synthesis.adders import add_by_flips, add_by_phases
from qaffine_ml.synthesis.multiplexers import Wires

Adder = Callable[[Sequence[int], Wires, Wires], list[Operator]]


class BandedEncoding(Entrywise):
    """A[i, i + offset] = coefficient, with α = Σ|c| and O(n² + mn) gates for m bands on n qubits.

    It takes ⌈log₂ m⌉ ancillas, at least one, and one more unless it is periodic on 2ⁿ points.

    Args:
        coefficients: The value on each band, real or complex.
        offsets: The place of each band: 0 is the diagonal, 1 lies above it. Repeats add up.
        size: The rows and the columns of A.
        periodic: Whether the bands wrap around. Otherwise x counts as zero beyond its ends.

    Example:
        ```python
        laplacian = qa.BandedEncoding([1.0, -2.0, 1.0], [-1, 0, 1], 3)
        assert np.allclose(laplacian.matrix(), [[-2, 1, 0], [1, -2, 1], [0, 1, -2]])
        ```
    """

    def __init__(
        self, coefficients: Any, offsets: Sequence[int], size: int, *, periodic: bool = False
    ) -> None:
        count, size = vector_length("coefficients", coefficients), check_count("size", size)
        if periodic not in (True, False):
            raise TypeError(f"periodic must be True or False; got {periodic!r}.")
        self._offsets, self._periodic = _read_offsets(offsets, count), bool(periodic)
        wraps_by_itself = periodic and size == 2 ** qubits_for(size)
        ancillas = qubits_for(count) + (not wraps_by_itself)
        super().__init__((size, size), ancillas=ancillas, coefficients=coefficients)

    def adjoint(self) -> "BandedEncoding":
        coefficients = qml.math.conj(self.parameters["coefficients"])
        offsets = [-offset for offset in self._offsets]
        return BandedEncoding(coefficients, offsets, self.shape[0], periodic=self._periodic)


class _BandedBlock(CombinationBlock):
    """A band moves entry j to j − offset. The work wire is one more bit on top of j."""

    def __init__(self, encoding: BandedEncoding) -> None:
        super().__init__(encoding)
        self.size, self.periodic = self.shape[0], encoding._periodic  # noqa: SLF001
        self.moves = [
            -offset % self.size if self.periodic else max(-self.size, min(-offset, self.size))
            for offset in encoding._offsets  # noqa: SLF001
        ]

    @property
    def gate_estimate(self) -> int:
        return self.qubits * (5 * self.qubits + 2**self.index_qubits)

    def images(self, rows: Tensor) -> Iterator[Tensor]:
        for move in self.moves:
            if self.periodic:
                yield rows.roll(move, -1)
            elif move > 0:
                yield torch.nn.functional.pad(rows[..., : self.size - move], (move, 0))
            else:
                yield torch.nn.functional.pad(rows[..., -move:], (0, -move))

    def select(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        return self._shifts(add_by_phases, controls, work, data)

    def select_matrices(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        return self._shifts(add_by_flips, controls, work, data)

    def _shifts(self, add: Adder, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        if not work:
            return add(self.moves, controls, data)
        if self.periodic:
            return self._wrapping(add, controls, work, data)
        # What leaves at either end sets the top bit. For the upper end to do so, it is first
        # lifted to the end of the register.
        lifts = [(2 ** len(data) - self.size) * (move > 0) for move in self.moves]
        lifted = [move + lift for move, lift in zip(self.moves, lifts, strict=True)]
        return add(lifted, controls, [*work, *data]) + add([-n for n in lifts], controls, data)

    def _wrapping(self, add: Adder, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        """j ↦ y = (j + move) mod size, for a size that the register does not wrap at."""
        moves, size, register = self.moves, self.size, [*work, *data]
        # The top bit is set where j + move < size, which is where y ≥ move.
        compare = add([move - size for move in moves], controls, register)
        # The data become y − move.
        restore = add([top * size - m for m in moves for top in (0, 1)], [*controls, *work], data)
        # Adding the move carries where y < move. So the top bit would be set everywhere: flip it.
        clear = add([move + 2 ** len(data) for move in moves], controls, register)
        return compare + restore + clear


block_of.register(BandedEncoding, _BandedBlock)


def _read_offsets(offsets: Any, count: int) -> tuple[int, ...]:
    wanted = f"offsets must be {count} integers, one for each coefficient; got {offsets!r}."
    values = offsets.tolist() if hasattr(offsets, "tolist") else offsets
    if not isinstance(values, Sequence):
        raise TypeError(wanted)
    if any(isinstance(value, bool) or not isinstance(value, Integral) for value in values):
        raise TypeError(wanted)
    if len(values) != count:
        raise ValueError(wanted)
    return tuple(map(int, values))
