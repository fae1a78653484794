"""A stencil or a short convolution, on a line or on a grid: a sum of shifts.

The data wires hold the flat index of a point. On a grid, that index is first split into one
register for each axis. Each band then adds its offsets to the registers, and they are joined again.
If every axis after the first has 2ⁿ points, the bits of the flat index already are those registers.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._checks import check_count
from qaffine_ml._tensors import qubits_for
from qaffine_ml.encodings.base import block_for, formulas_of
from qaffine_ml.encodings.linear.base import LinearEncoding, conjugated, vector_length
from qaffine_ml.encodings.linear.combination import CombinationBlock
from qaffine_ml.synthesis.adders import add_by_flips, add_by_phases
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.multiplexers import Wires

Adder = Callable[[Sequence[int], Wires, Wires], list[Operator]]


class BandedEncoding(LinearEncoding):
    """A stencil: y[i] = Σ cₖ · x[i + offsetₖ], with α = Σ|cₖ|, on a line or on a grid.

    On a grid, i and the offsets have an entry for each axis. x and y are the grid flattened as by
    `reshape(-1)`, so A has as many rows and columns as the grid has points.

    For m bands on n qubits it takes O(n² + mn) gates and ⌈log₂ m⌉ ancillas, at least one. An axis
    that is not periodic on 2ⁿ points takes up to one more ancilla. If an axis after the first does
    not have 2ⁿ points, it takes O(n³) gates and up to one more ancilla again.

    Args:
        coefficients: The value on each band, real or complex.
        offsets: The place of each band: an integer, or on a grid a tuple with an integer for each
            axis. 0 is the diagonal, and 1 lies above it. Repeats add up.
        size: The number of points, or the shape of the grid.
        periodic: Whether the bands wrap around: one value, or one for each axis. Otherwise x counts
            as zero beyond its ends.

    Example:
        ```python
        laplacian = qa.BandedEncoding([1.0, -2.0, 1.0], [-1, 0, 1], 3)
        assert np.allclose(laplacian.matrix(), [[-2, 1, 0], [1, -2, 1], [0, 1, -2]])

        right = qa.BandedEncoding([1.0], [(0, 1)], (2, 3), periodic=(False, True))
        assert np.allclose(right.matrix().numpy() @ np.arange(6), [1, 2, 0, 4, 5, 3])
        ```
    """

    def __init__(
        self,
        coefficients: Any,
        offsets: Sequence[int] | Sequence[Sequence[int]],
        size: int | Sequence[int],
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        count = vector_length("coefficients", coefficients)
        self._grid = _read_grid(size)
        self._periodic = _read_periodic(periodic, len(self._grid))
        self._offsets = _read_offsets(offsets, count, len(self._grid))
        axes, points = _axes_of(self), math.prod(self._grid)
        ancillas = qubits_for(count) + _carry_wires(axes) + _extra_index_wires(axes)
        super().__init__((points, points), ancillas=ancillas, coefficients=coefficients)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_grid" not in state:  # Releases without grids stored the values of the one axis.
            self._grid, self._periodic = self.shape[:1], (state["_periodic"],)
            self._offsets = tuple((offset,) for offset in state["_offsets"])

    def _conjugate_transpose(self) -> "BandedEncoding":
        coefficients = conjugated(formulas_of(self)["coefficients"])
        offsets = [[-entry for entry in offset] for offset in self._offsets]
        return BandedEncoding(coefficients, offsets, self._grid, periodic=self._periodic)


class _Axis(NamedTuple):
    """One axis of the grid. Along it, band k moves the entry at j to j + `moves[k]`."""

    size: int
    periodic: bool
    moves: list[int]

    @property
    def qubits(self) -> int:
        return qubits_for(self.size)

    @property
    def fills_register(self) -> bool:
        """Whether the axis has exactly as many points as its qubits can count."""
        return self.size == 2**self.qubits


def _axes_of(encoding: BandedEncoding) -> list[_Axis]:
    grid, periodic, offsets = encoding._grid, encoding._periodic, encoding._offsets  # noqa: SLF001
    axes = []
    for size, wraps, along in zip(grid, periodic, zip(*offsets, strict=True), strict=True):
        moves = [-offset % size if wraps else max(-size, min(-offset, size)) for offset in along]
        axes.append(_Axis(size, wraps, moves))
    return axes


def _carry_wires(axes: Sequence[_Axis]) -> int:
    """How many ancillas the shifts take as one more bit on top of an axis's register.

    A periodic axis returns that bit to 0, so all such axes can use the same one. An open axis
    leaves it at 1 for an entry that left the grid. Two open axes need a bit each if one band moves
    along both, since leaving twice would return a shared bit to 0.
    """
    open_axes = [axis for axis in axes if not axis.periodic]
    bands = zip(*(axis.moves for axis in open_axes), strict=True)
    if any(sum(map(bool, moves)) > 1 for moves in bands):
        return len(open_axes)
    return int(any(not (axis.periodic and axis.fills_register) for axis in axes))


def _extra_index_wires(axes: Sequence[_Axis]) -> int:
    """How many more wires the registers of the axes take than the flat index does."""
    return sum(axis.qubits for axis in axes) - qubits_for(math.prod(axis.size for axis in axes))


@block_for(BandedEncoding)
class _BandedBlock(CombinationBlock):
    """After the index of the band, its ancillas are the carry wires and the extra index wires."""

    kind = "banded"
    encoding: BandedEncoding

    def __init__(self, encoding: BandedEncoding) -> None:
        super().__init__(encoding)
        self.axes = _axes_of(encoding)

    @property
    def gate_estimate(self) -> int:
        shifts = sum(a.qubits * (5 * a.qubits + 2**self.index_qubits) for a in self.axes)
        divisions = sum(self.qubits * a.qubits**2 for a in self.axes[1:] if not a.fills_register)
        return shifts + 10 * divisions

    def structure(self) -> dict[str, Any]:
        return super().structure() | {
            "grid": [axis.size for axis in self.axes],
            "offsets": [list(offset) for offset in self.encoding._offsets],  # noqa: SLF001
            "periodic": [axis.periodic for axis in self.axes],
        }

    def images(self, rows: Tensor) -> Iterator[Tensor]:
        grids = rows.unflatten(-1, [axis.size for axis in self.axes])
        for band in range(len(self.entries)):
            image = grids
            for dim, axis in enumerate(self.axes, -len(self.axes)):
                image = _shifted(image, dim, axis.moves[band], periodic=axis.periodic)
            yield image.flatten(-len(self.axes))

    def select(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        return self._shifts(add_by_phases, controls, work, data)

    def select_matrices(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        return self._shifts(add_by_flips, controls, work, data)

    def _shifts(self, add: Adder, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        count = _carry_wires(self.axes)
        carries, index = work[:count], [*work[count:], *data]
        edges = itertools.accumulate((axis.qubits for axis in self.axes), initial=0)
        registers = [index[start:stop] for start, stop in itertools.pairwise(edges)]
        periodic_shifts, open_shifts = [], []
        # The open axes take the carry wires in turn, or all share the only one.
        open_carries = itertools.cycle(carries)
        for axis, register in zip(self.axes, registers, strict=True):
            if not axis.periodic:
                open_shifts += _open_shift(add, axis, controls, next(open_carries), register)
            elif axis.fills_register:
                periodic_shifts += add(axis.moves, controls, register)
            else:
                periodic_shifts += _modular_shift(add, axis, controls, carries[0], register)
        # Splitting and joining cancel where no band acts, so they need no control. The periodic
        # shifts come first, while their carry wire still reads 0.
        split = _split_index(add, self.axes, index)
        return [*split, *periodic_shifts, *open_shifts, *inverse(split)]


def _shifted(grids: Tensor, dim: int, move: int, *, periodic: bool) -> Tensor:
    """`grids` with each entry moved along the axis `dim`, which counts from the end."""
    if not move:
        return grids
    if periodic:
        return grids.roll(move, dim)
    # Negative padding cuts off the entries that leave.
    return torch.nn.functional.pad(grids, [0, 0] * (-dim - 1) + [move, -move])


def _open_shift(
    add: Adder, axis: _Axis, controls: Wires, carry: Any, register: Wires
) -> list[Operator]:
    """j ↦ j + move, with `carry` set where the result lies beyond either end of the axis."""
    # Going below 0 sets the carry by itself. For going past the upper end to set it, that end is
    # first lifted to the end of the register, and lowered again afterwards.
    lifts = [(2**axis.qubits - axis.size) * (move > 0) for move in axis.moves]
    lifted = [move + lift for move, lift in zip(axis.moves, lifts, strict=True)]
    lowered = [-lift for lift in lifts]
    return add(lifted, controls, [carry, *register]) + add(lowered, controls, register)


def _modular_shift(
    add: Adder, axis: _Axis, controls: Wires, carry: Any, register: Wires
) -> list[Operator]:
    """j ↦ y = (j + move) mod size, for a size that is no power of two. `carry` returns to 0."""
    moves, size, wide = axis.moves, axis.size, [carry, *register]
    # The carry is set where j + move < size, which is where y ≥ move.
    compare = add([move - size for move in moves], controls, wide)
    # The register becomes y − move.
    restore = add([bit * size - m for m in moves for bit in (0, 1)], [*controls, carry], register)
    # Adding the move carries where y < move. The carry would then be set everywhere, so flip it.
    clear = add([move + 2**axis.qubits for move in moves], controls, wide)
    return compare + restore + clear


def _split_index(add: Adder, axes: Sequence[_Axis], index: Wires) -> list[Operator]:
    """Gates that turn the flat index of a point into its coordinates, each on its own wires.

    Dividing by the size of the last axis leaves the last coordinate as the remainder. The quotient
    is the flat index on the other axes, and is divided in the same way.
    """
    *others, last = axes
    if not others:
        return []
    largest = math.prod(axis.size for axis in others) - 1
    dividend = index[len(index) - largest.bit_length() - last.qubits :]
    division = [] if last.fills_register else _divide(add, last, dividend)
    return division + _split_index(add, others, index[: -last.qubits])


def _divide(add: Adder, axis: _Axis, wires: Wires) -> list[Operator]:
    """Long division by the size of an axis, in place. The quotient must fit on the first wires.

    It leaves the remainder on the last `axis.qubits` wires, and the quotient on those before them.
    """
    # The factors of two in the divisor leave as many of the lowest bits alone.
    twos = (axis.size & -axis.size).bit_length() - 1
    divisor, width = axis.size >> twos, axis.qubits - twos
    gates = []
    for i, top in enumerate(wires[: -axis.qubits]):
        rest = wires[i + 1 : i + 1 + width]
        # Subtract the divisor. Where that goes below 0 it sets the top bit, and is undone on the
        # rest. The opposite of the top bit is the next bit of the quotient.
        gates += add([-divisor], [], [top, *rest])
        gates += add([0, divisor], [top], rest)
        gates.append(qml.X(top))
    return gates


def _listed(value: Any) -> Any:
    """An array as nested lists of Python's numbers. Anything else is returned as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _read_grid(size: Any) -> tuple[int, ...]:
    size = _listed(size)
    if not isinstance(size, list | tuple):
        return (check_count("size", size),)
    if not size:
        raise ValueError("size must be a number of points, or the shape of a grid; got no axis.")
    return tuple(check_count(f"size[{i}]", points) for i, points in enumerate(size))


def _read_periodic(periodic: Any, axes: int) -> tuple[bool, ...]:
    wanted = f"periodic must be True or False, or {axes} of them, one for each axis"
    values = _listed(periodic)
    values = values if isinstance(values, list | tuple) else [values] * axes
    if any(value not in (True, False) for value in values):
        raise TypeError(f"{wanted}; got {periodic!r}.")
    if len(values) != axes:
        raise ValueError(f"{wanted}; got {periodic!r}.")
    return tuple(map(bool, values))


def _read_offsets(offsets: Any, count: int, axes: int) -> tuple[tuple[int, ...], ...]:
    entries = "integers" if axes == 1 else f"tuples of {axes} integers"
    wanted = f"offsets must be {count} {entries}, one for each coefficient; got {offsets!r}."
    if not isinstance(_listed(offsets), Sequence):
        raise TypeError(wanted)
    bands = [_listed(offset) for offset in _listed(offsets)]
    bands = [offset if isinstance(offset, list | tuple) else [offset] for offset in bands]
    if not all(_is_integer(entry) for offset in bands for entry in offset):
        raise TypeError(wanted)
    if len(bands) != count or any(len(offset) != axes for offset in bands):
        raise ValueError(wanted)
    return tuple(tuple(map(int, offset)) for offset in bands)
