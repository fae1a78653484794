"""What balancing minimises: a smooth bound on log λ, as a function of the logarithms of the units.

λ is a sum of products of norms, and the logarithm of each norm is convex in those of the units. So
the bound is convex too. It is in NumPy, with its gradient written out, because it is evaluated
inside autograd functions and under every mode that torch has.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# A largest singular value has a kink where two meet. The norm of this order of them all has none.
_ORDER = 128
# Stands in for a norm of zero, whose logarithm is not finite.
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Factor:
    """A matrix, or a diagonal, whose norm is a factor of some terms.

    Attributes:
        entries: Its entries in the user's units.
        after: Where the units of its rows are among all units, or `None` if they stay at 1.
        before: The same for its columns.
    """

    entries: np.ndarray
    after: slice | None = None
    before: slice | None = None

    def log_norm(self, logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """With its gradients in the logarithms of the units after it and before it."""
        after, before = (np.zeros(1) if at is None else logs[at] for at in self.places)
        if self.entries.ndim == 1:
            value, shares = _smooth_maximum(abs(self.entries) * np.exp(after - before))
            return value, shares, -shares
        matrix = self.entries * np.exp(after)[:, None] * np.exp(-before)
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        value, shares = _smooth_maximum(values)
        return value, abs(left) ** 2 @ shares, -shares @ abs(right) ** 2

    @property
    def places(self) -> tuple[slice | None, slice | None]:
        return self.after, self.before


class Term(NamedTuple):
    """A vector, and the first of the matrices that it passes."""

    vector: Factor
    start: int


class ScaleBound:
    """λ = Σ ‖vector‖ · Π ‖matrix‖ over the terms. The first term is that of x."""

    def __init__(self, matrices: Sequence[Factor], terms: Sequence[Term]) -> None:
        self._factors = list(dict.fromkeys([*matrices, *(term.vector for term in terms)]))
        numbers = {factor: i for i, factor in enumerate(self._factors)}
        self._matrices = np.array([numbers[matrix] for matrix in matrices])
        self._vectors = np.array([numbers[term.vector] for term in terms])
        self._starts = np.array([term.start for term in terms])

    def __call__(self, logs: np.ndarray, pressure: np.ndarray) -> tuple[float, np.ndarray]:
        """log λ + pressure · (log of the term of x, log of all the others), and its gradient."""
        norms = [factor.log_norm(logs) for factor in self._factors]
        values = np.array([value for value, _, _ in norms])
        gains = np.append(np.cumsum(values[self._matrices][::-1])[::-1], 0)
        terms = values[self._vectors] + gains[self._starts]

        total, weights = _log_sum(terms)
        total += pressure[0] * terms[0]
        weights[0] += pressure[0]
        if len(terms) > 1:
            biases, shares = _log_sum(terms[1:])
            total += pressure[1] * biases
            weights[1:] += pressure[1] * shares

        gradient = np.zeros_like(logs)
        by_factor = zip(self._factors, norms, self._by_factor(weights), strict=True)
        for factor, (_, *slopes), weight in by_factor:
            for place, slope in zip(factor.places, slopes, strict=True):
                if place is not None:
                    gradient[place] += weight * slope
        return total, gradient

    def _by_factor(self, weights: np.ndarray) -> np.ndarray:
        """For each factor, the sum of the weights of the terms, as often as it occurs in them."""
        count, steps = len(self._factors), len(self._matrices)
        passing = np.bincount(self._starts, weights, steps + 1).cumsum()[:steps]
        as_matrix = np.bincount(self._matrices, passing, count)
        return as_matrix + np.bincount(self._vectors, weights, count)


def _smooth_maximum(values: np.ndarray) -> tuple[float, np.ndarray]:
    """The logarithm of about the largest value, and its gradient in their logarithms."""
    if not values.any():
        return np.log(_TINY), np.zeros_like(values)
    total, shares = _log_sum(_ORDER * np.log(np.maximum(values, _TINY)))
    return total / _ORDER, shares


def _log_sum(logs: np.ndarray) -> tuple[float, np.ndarray]:
    """log Σ exp, and each one's share of the sum. SciPy's pair takes ten times as long."""
    largest = logs.max()
    parts = np.exp(logs - largest)
    return largest + np.log(parts.sum()), parts / parts.sum()
