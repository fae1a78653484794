"""Balancing: the same affine map in units that give it a smaller scale.

A convergent iteration can have ‖A‖ > 1, and λ then grows as ‖A‖ᵏ. For a positive diagonal D,

    Dx ─ DAD⁻¹, Db ─ ⋯ ─ DAD⁻¹, Db ─ AD⁻¹, b ─ y

gives the same y, and ‖DAD⁻¹‖ can be far smaller. The last step returns to the user's units, so
nothing that reads y has to know of D. Position j is the vector between step j − 1 and step j.
"""

import itertools
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from qaffine_ml._tensors import norm, to_numpy
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.problem import Problem, Step
from qaffine_ml.circuits.scale_bound import Factor, ScaleBound, Term
from qaffine_ml.circuits.units import in_units, takes_units

# Where the units of a position are in the vector of all units. `None` keeps the user's.
Place = tuple[int, int] | None

# Units far from 1 magnify the noise in some entries of a gradient, so they must earn their size.
_RESTRAINT = 0.02
_WIDEST_LOG = 12.0
_ITERATIONS = 100
_ATTEMPTS = 4
# A scale has to fall by this factor for any units to be taken.
_WORTHWHILE = 0.99


def can_balance(problem: Problem) -> bool:
    """Whether any vector between two steps could take other units."""
    return not problem.gated and any(_places(problem)[1:])


def balanced(problem: Problem, units: Tensor) -> Problem:
    """The problem in these units from `choose_units`, differentiable in its own tensors."""
    problem, places = problem.in_precision(torch.float32), _places(problem)
    units = units.to(problem.x.device, problem.x.dtype.to_real())
    biases = {id(bias): bias for bias in problem.biases.values()}

    def at(place: Place) -> Tensor:
        return units.new_ones(1) if place is None else units[slice(*place)]

    # What was tied stays tied, and so is synthesised once.
    @cache
    def block(plain: Block, after: Place, before: Place) -> Block:
        return in_units(plain, at(after), at(before)) if after or before else plain

    @cache
    def bias(key: int, after: Place) -> Tensor | None:
        return biases[key] * at(after) if key in biases else None

    steps = tuple(
        step._replace(block=block(step.block, after, before), bias=bias(id(step.bias), after))
        for step, (before, after) in zip(problem.steps, itertools.pairwise(places), strict=True)
    )
    return replace(problem, x=problem.x * at(places[0]), steps=steps)


def choose_units(problem: Problem) -> Tensor:
    """Units with a small λ, and for no x a larger one than before. The rows of x play no part.

    λ has a part that grows with x and a part from the biases. The search minimises their sum for
    an x as long as all the biases together. If that raises one part, it presses on that one.
    """
    places = _places(problem)
    logs, pressure = np.zeros(max(place[1] for place in places if place)), np.zeros(2)
    length = sum(float(norm(bias)) for bias in problem.biases.values()) or 1.0
    bound, ones = _bound(problem, places, length), torch.ones(len(logs), dtype=torch.float64)
    plain = _parts(problem, ones, length)
    for _ in range(_ATTEMPTS):
        logs = _minimum(bound, logs, pressure)
        units = torch.from_numpy(np.exp(logs))
        parts = _parts(problem, units, length)
        if not parts.sum() < _WORTHWHILE * plain.sum():
            break
        worse = parts > plain * (1 + 1e-12)
        if not worse.any():
            return units
        pressure[worse] = 4 * pressure[worse] + 1
    return ones


def _places(problem: Problem) -> list[Place]:
    """Vectors of one length share their units: those beside a repeated step, and the others."""
    steps = problem.steps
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
    return takes_units(step.block) and step.source is None


def _bound(problem: Problem, places: list[Place], length: float) -> ScaleBound:
    """The bound for the worst x of this length."""
    biases = {id(bias): to_numpy(bias) for bias in problem.biases.values()}

    def factor(entries: np.ndarray, *sides: Place) -> Factor:
        return Factor(entries, *(side and slice(*side) for side in sides))

    @cache
    def matrix(block: Block, after: Place, before: Place) -> Factor:
        if not (after or before):
            return factor(np.array([float(block.alpha)]))
        (entries,) = block.parameters.values()
        return factor(to_numpy(entries), after, before)

    @cache
    def bias(key: int, after: Place) -> Factor:
        return factor(biases[key][:, None], after)

    matrices = [matrix(s.block, places[i + 1], places[i]) for i, s in enumerate(problem.steps)]
    terms = [Term(factor(np.array([length]), places[0]), 0)]
    terms += [Term(bias(id(b), places[i + 1]), i + 1) for i, b in problem.biases.items()]
    return ScaleBound(matrices, terms)


def _minimum(bound: ScaleBound, start: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = bound(logs, pressure)
        pull = _RESTRAINT * logs / len(logs)
        return value + pull @ logs, gradient + 2 * pull

    limits = [(-_WIDEST_LOG, _WIDEST_LOG)] * len(start)
    options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x


def _parts(problem: Problem, units: Tensor, length: float) -> np.ndarray:
    """What the circuit has in these units: the term of the worst x of this length, and λ(0)."""
    x = units.new_zeros(2, 1 if problem.embedding else problem.steps[0].block.shape[1])
    first = _places(problem)[0]
    x[0, 0 if first is None else units[slice(*first)].argmax()] = length
    trial = replace(balanced(replace(problem, x=x), units), embedding=None)
    try:
        return np.array([float(trial.terms[0, 0]), float(trial.scale()[1])])
    except OverflowError:
        return np.full(2, np.inf)
