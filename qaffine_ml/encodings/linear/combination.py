"""A linear combination of unitaries, A = Σ cᵢUᵢ, with α = Σ|cᵢ|.

    index ─ prepare r ──●── unprepare l ─  ⟨0|
    data  ─────────────┤Uᵢ├──────────────  Σ lᵢrᵢUᵢ

The unit vectors l and r have lᵢrᵢ = cᵢ/α (Childs and Wiebe, arXiv:1202.5822). `qml.PrepSelPrep`
is this circuit too, but its gradient is not finite at cᵢ = 0.
"""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from typing import Self

import numpy as np
import torch
from pennylane.operation import Operator
from scipy.optimize import brentq
from torch import Tensor

from qaffine_ml._limits import check_amplitudes
from qaffine_ml._tensors import nonzero, padded, precise, promoted, qubits_for, root, to_numpy
from qaffine_ml.encodings.linear.base import LinearBlock
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.matrices import matrix_op, reflection, where_zero
from qaffine_ml.synthesis.multiplexers import Wires
from qaffine_ml.synthesis.states import prepare
from qaffine_ml.synthesis.tangents import guarded_tangent

# A weight this small changes no value that counts, yet its root still carries a gradient.
_TINY_WEIGHT = 1e-13
# Closer than this to a point without a derivative, the angles lose too many digits.
_SINGULAR_WITHIN = 1e-6
# On a wider index, a simulator is quicker with the gates of a preparation than with its matrix.
_MATRIX_WIRES = 8


class CombinationBlock(LinearBlock):
    """A = Σ cᵢUᵢ. The entries are the cᵢ, and the first ancillas hold the index i.

    A subclass gives the unitaries Uᵢ.
    """

    # Whether only r carries the derivative. That gives A its right gradient with half the angles.
    left_is_constant = False

    @abstractmethod
    def images(self, rows: Tensor) -> Iterator[Tensor]:
        """The closed form of each term in turn: rows @ Uᵢ.T."""

    @abstractmethod
    def select(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        """Uᵢ where the controls read i, and the identity beyond the last term.

        `work` holds the ancillas after the index, on which Uᵢ may itself be a corner.
        """

    @abstractmethod
    def select_matrices(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        """`select`, as operations that a simulator applies quickly."""

    @property
    def index_qubits(self) -> int:
        """How many wires the index i takes."""
        return qubits_for(len(self.entries))

    def least_alpha(self) -> Tensor:
        return abs(self.entries).sum()

    def with_parameters(self, parameters: Mapping[str, Tensor]) -> Self:
        twin = super().with_parameters(parameters)
        twin.left_is_constant = self.left_is_constant
        return twin

    def for_gradient(self) -> Self:
        # A is linear, so any values give the gradient. Equal ones give it with the least noise.
        equal = {name: torch.ones_like(value) for name, value in self.parameters.items()}
        twin = self.with_parameters(equal)
        twin.floor, twin.left_is_constant = 0.0, True
        return twin

    def apply(self, rows: Tensor) -> Tensor:
        terms = (
            c * image for c, image in zip(self.entries[:, None], self.images(rows), strict=True)
        )
        return sum(terms, start=next(terms))

    def entry_gradient(self, rows: Tensor, cotangents: Tensor) -> Tensor:
        overlaps = [(cotangents * image.conj()).sum() for image in self.images(rows)]
        return torch.stack(promoted(*overlaps))

    def unflagged(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        index, work = ancillas[: self.index_qubits], ancillas[self.index_qubits :]
        outer = list(where_zero(control))
        middle = self.select([*outer, *index], work, data)
        products = self._products()
        if reason := self._singularity():
            left, right = _left_and_right(products.detach(), least_gap=_TINY_WEIGHT)
            before, after = _tangents(products, left, right, [*outer, *index], reason)
            middle = [before, *middle, after]
        elif self.left_is_constant:
            left = products.detach().abs().sqrt()
            right = products / nonzero(left)
        else:
            left, right = _left_and_right(products)
        return _between(left, middle, right, outer, index)

    def matrices(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        index, work = ancillas[: self.index_qubits], ancillas[self.index_qubits :]
        controls = where_zero(control)
        middle = self.select_matrices([*controls, *index], work, data)
        left, right = _left_and_right(self._products())
        if len(index) > _MATRIX_WIRES:
            return _between(left, middle, right, list(controls), index)
        first = to_numpy(nonzero(right).sgn())[:, None] * reflection(to_numpy(right.abs()))
        last = reflection(to_numpy(left))
        return [matrix_op(first, index, controls), *middle, matrix_op(last, index, controls)]

    def _products(self) -> Tensor:
        """cᵢ/α, for each value of the index."""
        entries = precise(self.entries, copy=False)
        alpha = entries.abs().sum().clamp(min=self.floor)
        return padded(entries / nonzero(alpha), 2**self.index_qubits)

    def _singularity(self) -> str:
        """Why the angles have no derivative here. It is empty if they have one, or need none."""
        if not self.trainable:
            return ""
        sizes = self.entries.detach().abs()
        if sizes.min() <= _SINGULAR_WITHIN * self.alpha:
            return f"a coefficient of {self.name} is zero or nearly so"
        if abs(sizes.sum() - self.floor) < _SINGULAR_WITHIN * self.floor:
            return f"the coefficients of {self.name} have Σ|c| = {self.floor:g} exactly"
        return ""


def _between(
    left: Tensor, middle: list[Operator], right: Tensor, outer: Wires, index: Wires
) -> list[Operator]:
    """Gates that prepare r, run `middle` and undo the preparation of l.

    Where an `outer` control reads 1, l is prepared in place of r, so that the two cancel.
    """
    table = torch.stack(promoted(right, left)) if outer else right[None]
    first = prepare(table, outer, index, fresh=not outer)
    return [*first, *middle, *inverse(prepare(left[None], [], index, fresh=not outer))]


def _left_and_right(products: Tensor, least_gap: float = 0.0) -> tuple[Tensor, Tensor]:
    """Unit vectors l ≥ 0 and r with these products lᵢrᵢ.

    If Σ|products| = 1, then lᵢ = |rᵢ|. A smaller sum opens a gap lᵢ² − |rᵢ|² = ±δ, whose sign
    alternates with i. So α can exceed Σ|cᵢ| without another ancilla.
    """
    sizes = products.abs()
    if gap := _gap(sizes) + least_gap:
        large = ((torch.hypot(2 * sizes, gap * torch.ones_like(sizes)) + gap) / 2).sqrt()
        small = sizes / large
    else:
        large = small = root(sizes)
    even = torch.arange(len(products)) % 2 == 0
    return large.where(even, small), small.where(even, large) * nonzero(products).sgn()


def _gap(sizes: Tensor) -> Tensor | float:
    """The δ at which the lᵢ² + |rᵢ|² = √(δ² + 4 sizes²) add up to 2."""
    fixed = to_numpy(sizes)
    if fixed.sum() > 1 - _TINY_WEIGHT:
        return 0.0
    gap = brentq(lambda gap: np.hypot(gap, 2 * fixed).sum() - 2, 0, 2, xtol=_TINY_WEIGHT**2)
    # A step of Newton's method leaves the root where it is, and gives it its derivative.
    totals = torch.hypot(2 * sizes, torch.full_like(sizes, gap))
    return gap - (totals.sum() - 2) / (gap / totals.detach()).sum()


def _tangents(
    products: Tensor, left: Tensor, right: Tensor, wires: Wires, reason: str
) -> tuple[Operator, Operator]:
    """Two tangent gates that carry the derivative of A/α, but not that of the failed branches.

    The first stands after the preparation of r, and the second before l is undone. Each product
    lᵢrᵢ changes through its smaller factor. The gates refuse a loss that depends on an index which
    starts elsewhere than in r, or ends elsewhere than in l.
    """
    check_amplitudes(4 ** len(wires), "Differentiating a sum with this many terms")
    change, left, right = promoted(products - products.detach(), left, right)
    size, even = len(products), torch.arange(len(products)) % 2 == 0
    through_right = torch.outer(even * change / nonzero(left), right.conj())
    through_left = torch.outer(left, ~even * change / nonzero(right))

    def off_right(cotangent: Tensor) -> Tensor:
        acting = cotangent[:size, :size]
        return acting - torch.outer(acting @ right, right.conj())

    def off_left(cotangent: Tensor) -> Tensor:
        acting = cotangent[:size, :size]
        return acting - torch.outer(left, left @ acting)

    margins = [0, 2 ** len(wires) - size] * 2
    return (
        guarded_tangent(torch.nn.functional.pad(through_right, margins), off_right, wires, reason),
        guarded_tangent(torch.nn.functional.pad(through_left, margins), off_left, wires, reason),
    )
