"""Balancing: the same affine map in units that give it a smaller scale.

A convergent iteration can have ‖A‖ > 1, and λ then grows as ‖A‖ᵏ. For a positive diagonal D,

    Dx ─ DAD⁻¹, Db ─ ⋯ ─ DAD⁻¹, Db ─ AD⁻¹, b ─ y

gives the same y, and ‖DAD⁻¹‖ can be far smaller. The last step returns to the user's units, so
nothing that reads y has to know of D. The diagonal of D is called the *units* of a vector, and
position j is the vector between step j − 1 and step j.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from qaffine_ml._tensors import norm, to_numpy
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import Step
from qaffine_ml.encodings.dense.block import DenseBlock
from qaffine_ml.encodings.diagonal import DiagonalBlock

# The start and the stop of a position's units within the vector of all units. A position with
# `None` keeps the user's units.
Place = tuple[int, int] | None

# Units far from 1 magnify the noise in some entries of a gradient, so their logarithms are
# penalised with this weight.
_PENALTY = 0.02
_WIDEST_LOG = 12.0
_ITERATIONS = 100
_ATTEMPTS = 4
# A scale has to fall by this factor for any units to be taken.
_WORTHWHILE = 0.99
# A largest singular value has a kink where two meet. The p-norm of all, for this p, has none.
_ORDER = 128
# This stands in for a norm of zero, whose logarithm is not finite.
_TINY = 1e-300


def can_balance(problem: Problem) -> bool:
    """Whether any vector between two steps could take other units."""
    return not problem.gated and any(_places(problem)[1:])


def balanced(problem: Problem, units: Tensor) -> Problem:
    """The problem in these units from `choose_units`, differentiable in its own tensors."""
    problem, places = problem.in_precision(torch.float32), _places(problem)
    units = units.to(problem.x.device, problem.x.dtype.to_real())

    def at(place: Place) -> Tensor:
        return units.new_ones(1) if place is None else units[slice(*place)]

    # Steps that shared a block or a bias still do, so that it is synthesised once.
    @cache
    def block(plain: Block, after: Place, before: Place) -> Block:
        return _in_units(plain, at(after), at(before)) if after or before else plain

    @cache
    def bias(plain: Tensor | None, after: Place) -> Tensor | None:
        return None if plain is None else plain * at(after)

    placed = zip(problem.affine_steps, itertools.pairwise(places), strict=True)
    steps = tuple(
        step._replace(block=block(step.block, after, before), bias=bias(step.bias, after))
        for step, (before, after) in placed
    )
    return replace(problem, x=problem.x * at(places[0]), steps=steps)


def choose_units(problem: Problem) -> Tensor:
    """Find units that give a small λ, and for no x a larger λ than before. They ignore x.

    λ has a part that grows with x and a part from the biases. The search minimises their sum for
    an x as long as all the biases together. If that raises one part, the search runs again with
    more weight on that part.
    """
    places = _places(problem)
    logs, extra_weights = np.zeros(max(place[1] for place in places if place)), np.zeros(2)
    length = sum(float(norm(bias)) for bias in problem.biases.values()) or 1.0
    bound, ones = _bound(problem, places, length), torch.ones(len(logs), dtype=torch.float64)
    plain = _parts(problem, ones, length)
    for _ in range(_ATTEMPTS):
        logs = _minimum(bound, logs, extra_weights)
        units = torch.from_numpy(np.exp(logs))
        parts = _parts(problem, units, length)
        if not parts.sum() < _WORTHWHILE * plain.sum():
            break
        worse = parts > plain * (1 + 1e-12)
        if not worse.any():
            return units
        extra_weights[worse] = 4 * extra_weights[worse] + 1
    return ones


def _places(problem: Problem) -> list[Place]:
    """Where each position finds its units.

    Positions of one length share their units, in two sets: those beside a step that repeats, and
    the others. So a repeated step stays one block.
    """
    steps = problem.affine_steps
    uses = Counter(step.block for step in steps)
    spans: dict[tuple[int, bool], Place] = {}
    places: list[Place] = []
    taken = 0
    for position, step in enumerate(steps):
        beside = steps[max(0, position - 1) : position + 1]
        prepared = position == 0 and problem.embedding is not None
        if prepared or not all(map(_takes_units, beside)):
            places.append(None)
            continue
        length = step.block.shape[1]
        kind = (length, any(uses[neighbour.block] > 1 for neighbour in beside))
        if kind not in spans:
            spans[kind] = (taken, taken + length)
            taken += length
        places.append(spans[kind])
    return [*places, None]


def _takes_units(step: Step) -> bool:
    """Whether b is a vector, and the block's one parameter is all of A or all of its diagonal."""
    return isinstance(step.block, DenseBlock | DiagonalBlock) and step.source is None


def _in_units(block: Block, after: Tensor, before: Tensor) -> Block:
    """diag(after) · A · diag(before)⁻¹, for the block of a step that `_takes_units`."""
    ((name, entries),) = block.parameters.items()
    ratios = after / before if entries.ndim == 1 else after[:, None] / before
    return block.with_parameters({name: entries * ratios})


def _bound(problem: Problem, places: list[Place], length: float) -> "ScaleBound":
    """The smooth bound on log λ, for the worst x of this length."""

    def factor(entries: np.ndarray, *sides: Place) -> Factor:
        return Factor(entries, *(side and slice(*side) for side in sides))

    @cache
    def matrix(block: Block, after: Place, before: Place) -> Factor:
        if not (after or before):
            return factor(np.array([float(block.alpha)]))
        (entries,) = block.parameters.values()
        return factor(to_numpy(entries), after, before)

    @cache
    def bias(vector: Tensor, after: Place) -> Factor:
        return factor(to_numpy(vector)[:, None], after)

    steps = problem.affine_steps
    matrices = [matrix(step.block, places[i + 1], places[i]) for i, step in enumerate(steps)]
    terms = [Term(factor(np.array([length]), places[0]), 0)]
    terms += [Term(bias(b, places[i + 1]), i + 1) for i, b in problem.biases.items()]
    return ScaleBound(matrices, terms)


def _minimum(bound: "ScaleBound", start: np.ndarray, extra_weights: np.ndarray) -> np.ndarray:
    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = bound(logs, extra_weights)
        pull = _PENALTY * logs / len(logs)
        return value + pull @ logs, gradient + 2 * pull

    limits = [(-_WIDEST_LOG, _WIDEST_LOG)] * len(start)
    options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x


def _parts(problem: Problem, units: Tensor, length: float) -> np.ndarray:
    """The two parts of the true λ in these units: that of the worst x of this length, and λ(0)."""
    x = units.new_zeros(2, 1 if problem.embedding else problem.steps[0].shape[1])
    first = _places(problem)[0]
    x[0, 0 if first is None else units[slice(*first)].argmax()] = length
    trial = replace(balanced(replace(problem, x=x), units), embedding=None)
    try:
        return np.array([float(trial.terms[0, 0]), float(trial.scale()[1])])
    except OverflowError:
        return np.full(2, np.inf)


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
        """The log of the norm, and its gradients in the logs of the units after and before it."""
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
    """A term of y: its vector, and the position of the first matrix that the vector passes."""

    vector: Factor
    start: int


class ScaleBound:
    """What balancing minimises: a smooth bound on log λ, as a function of the logs of the units.

    λ = Σ ‖vector‖ · Π ‖matrix‖ over the terms, of which the first is that of x. The logarithm of
    each norm is convex in those of the units, so the bound is convex too. It is in NumPy, with its
    gradient written out, because it runs inside autograd functions and under every mode of torch.
    """

    def __init__(self, matrices: Sequence[Factor], terms: Sequence[Term]) -> None:
        self._factors = list(dict.fromkeys([*matrices, *(term.vector for term in terms)]))
        numbers = {factor: i for i, factor in enumerate(self._factors)}
        self._matrices = np.array([numbers[matrix] for matrix in matrices])
        self._vectors = np.array([numbers[term.vector] for term in terms])
        self._starts = np.array([term.start for term in terms])

    def __call__(self, logs: np.ndarray, extra_weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The bound and its gradient.

        The two `extra_weights` add multiples of the log of x's term, and of the log of the rest.
        """
        norms = [factor.log_norm(logs) for factor in self._factors]
        values = np.array([value for value, _, _ in norms])
        gains = np.append(np.cumsum(values[self._matrices][::-1])[::-1], 0)
        terms = values[self._vectors] + gains[self._starts]

        total, weights = _log_sum(terms)
        total += extra_weights[0] * terms[0]
        weights[0] += extra_weights[0]
        if len(terms) > 1:
            biases, shares = _log_sum(terms[1:])
            total += extra_weights[1] * biases
            weights[1:] += extra_weights[1] * shares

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
    """log Σ exp, and each term's share of the sum. SciPy's two functions take ten times as long."""
    largest = logs.max()
    parts = np.exp(logs - largest)
    return largest + np.log(parts.sum()), parts / parts.sum()
