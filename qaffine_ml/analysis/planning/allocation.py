"""Share a price among layers so that the error is least, or the other way round.

With s shots a circuit, a layer costs `fixed + rate · s` and adds `shot / s + floor` to the squared
error. The best s minimises cost + μ · error² for one multiplier μ that all the layers share, which
gives s = √(μ · shot / rate). A larger μ buys a smaller error, so μ is found by bisection.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from qaffine_ml.analysis.planning.offers import Offer
from qaffine_ml.readout.forecast import ErrorTerms

# The range of log μ, and the halvings that narrow it to rounding.
_LOG_RANGE, _HALVINGS = 100.0, 60
# No circuit gets more shots than this, which no provider would sell.
_MOST_SHOTS = 2**40


class Pick(NamedTuple):
    """The offer that a layer takes, and its shots a circuit."""

    offer: Offer
    shots: int


Picks = list[Pick]


def cost_of(picks: Picks) -> float:
    return sum(offer.fixed + offer.rate * shots for offer, shots in picks)


def error_of(picks: Picks) -> float:
    return sum((offer.terms.at(shots) for offer, shots in picks), ErrorTerms()).error


def best_for_cost(layers: Sequence[Sequence[Offer]], cost: float) -> Picks:
    """The least error within this cost. If nothing is that cheap, the cheapest picks."""

    def affordable(picks: Picks) -> bool:
        return cost_of(picks) <= cost

    return _last_that_is(affordable, layers, upwards=True)


def best_for_error(layers: Sequence[Sequence[Offer]], error: float) -> Picks:
    """The least cost within this error. If nothing is that precise, the most precise picks."""

    def precise(picks: Picks) -> bool:
        return error_of(picks) <= error

    return _last_that_is(precise, layers, upwards=False)


def _last_that_is(
    good: Callable[[Picks], bool], layers: Sequence[Sequence[Offer]], *, upwards: bool
) -> Picks:
    """Move the shots `upwards` or downwards for as long as the picks stay good."""
    picks = _bisected(good, layers, upwards=upwards)
    if not good(picks):
        return picks
    # A change of offer is a jump in cost and error. With the offers fixed, the shots fill the gap.
    picks = _bisected(good, [[pick.offer] for pick in picks], upwards=upwards)
    # Whole numbers of shots leave a gap too, which the layers with the cheaper shots can fill.
    for layer in sorted(range(len(picks)), key=lambda layer: -picks[layer].offer.rate):
        picks = _with_last_good_shots(good, picks, layer, upwards=upwards)
    return picks


def _bisected(
    good: Callable[[Picks], bool], layers: Sequence[Sequence[Offer]], *, upwards: bool
) -> Picks:
    def picks(log_multiplier: float) -> Picks:
        return [_best_pick(offers, math.exp(log_multiplier)) for offers in layers]

    inside = -_LOG_RANGE if upwards else _LOG_RANGE
    outside = -inside
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if good(picks(middle)) else (inside, middle)
    return picks(inside)


def _best_pick(offers: Sequence[Offer], multiplier: float) -> Pick:
    def pick(offer: Offer) -> Pick:
        ideal = math.sqrt(multiplier * offer.terms.shot / offer.rate) if offer.rate else 0
        return _executed(offer, max(offer.least_shots, round(min(ideal, _MOST_SHOTS))))

    return min(map(pick, offers), key=lambda p: cost_of([p]) + multiplier * error_of([p]) ** 2)


def _with_last_good_shots(
    good: Callable[[Picks], bool], picks: Picks, layer: int, *, upwards: bool
) -> Picks:
    offer, inside = picks[layer]
    if not (offer.rate and offer.terms.shot):  # Its shots are free, or they are of no use.
        return picks

    def with_shots(shots: int) -> Picks:
        return [*picks[:layer], _executed(offer, shots), *picks[layer + 1 :]]

    outside = _MOST_SHOTS + 1 if upwards else offer.least_shots - 1
    while abs(outside - inside) > 1:
        middle = (inside + outside) // 2
        inside, outside = (middle, outside) if good(with_shots(middle)) else (inside, middle)
    return with_shots(inside)


def _executed(offer: Offer, shots: int) -> Pick:
    """The pick that asks for this many shots, which a provider may round up."""
    return Pick(offer, offer.executed_shots(shots))
