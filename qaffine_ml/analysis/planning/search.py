"""Pick one offer for each layer, and hold the picks to their exact price."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from qaffine_ml.analysis.entries import Entry
from qaffine_ml.analysis.planning.allocation import (
    Pick,
    Picks,
    best_for_cost,
    best_for_error,
    cost_of,
    error_of,
)
from qaffine_ml.analysis.planning.offers import Choice, Offer, PlannedLayer

# A real chip has errors that it does not report, and calibration removes some of those too. So a
# plan does without calibration only where that is better by this factor.
_WORTH_NO_CALIBRATION = 1.1
# Near the least possible error the price has no bound. So the advice is this many times that error.
_ABOVE_LEAST_ERROR = 1.2
# With a larger error than this, an output is not worth advising.
_USELESS_ERROR = 0.5
# A target that is out of reach asks for endless shots. Offers are priced with at most this many.
_MOST_TRIAL_SHOTS = 2**16

Offers = Sequence[Sequence[Offer]]


class Target(NamedTuple):
    """What the user asked for: at most this many seconds, or at most this error."""

    kind: Literal["seconds", "error"]
    value: float

    def best(self, offers: Offers) -> Picks:
        solve = best_for_cost if self.kind == "seconds" else best_for_error
        return solve(offers, self.value)

    def excess(self, picks: Picks) -> float:
        """By how much the picks miss the target. It is not positive if they meet it."""
        return (cost_of if self.kind == "seconds" else error_of)(picks) - self.value

    def other_figure(self, picks: Picks) -> float:
        """The error if the target is in seconds, and otherwise the cost."""
        return (error_of if self.kind == "seconds" else cost_of)(picks)


class Chosen(NamedTuple):
    """A layer with the options that were chosen for it, and their price."""

    layer: PlannedLayer
    choice: Choice
    entry: Entry

    @property
    def shots(self) -> int:
        """The layer's `shots` option, which is the total for one row."""
        return self.entry.quotes[0].backend.shots or 0


def choose(layers: Sequence[PlannedLayer], target: Target) -> list[Chosen]:
    """The best options for each layer. If none meet the target, the error says what would."""
    offers = _checked_offers(layers, target)
    aim = target
    while aim.excess(picks := _best(offers, aim)) <= 0:
        chosen, exact = [], []
        for layer, (offer, shots) in zip(layers, picks, strict=True):
            entry, offer = layer.priced(offer.choice, shots)
            chosen.append(Chosen(layer, offer.choice, entry))
            exact.append(Pick(offer, entry.shots_each or shots))
        if target.excess(exact) <= 0:
            return chosen
        # More shots can take more jobs than an offer counted, and each job has its own price.
        aim = aim._replace(value=aim.value - max(target.excess(exact), target.value / 1000))
    raise ValueError(_what_can_be_met(offers, target, layers))


def _checked_offers(layers: Sequence[PlannedLayer], target: Target) -> Offers:
    """Each layer's offers. They come from a sample, so any that wins is priced on all the rows."""
    offers = [{offer.choice: offer for offer in layer.offers()} for layer in layers]
    checked: set[tuple[int, Choice]] = set()
    while True:
        listed = [list(own.values()) for own in offers]
        picks = _best(listed, target)
        winners = {(i, pick.offer.choice) for i, pick in enumerate(picks)}
        if winners <= checked:
            return listed
        for i, choice in winners - checked:
            _, offers[i][choice] = layers[i].priced(choice, min(picks[i].shots, _MOST_TRIAL_SHOTS))
        checked |= winners


def _best(offers: Offers, target: Target) -> Picks:
    """The best picks, with a preference for calibration."""
    free = target.best(offers)
    calibrated = target.best([[o for o in own if o.choice.calibrate] or own for own in offers])
    is_as_good = target.other_figure(calibrated) <= _WORTH_NO_CALIBRATION * target.other_figure(
        free
    )
    return calibrated if is_as_good and target.excess(calibrated) <= 0 else free


def _what_can_be_met(offers: Offers, target: Target, layers: Sequence[PlannedLayer]) -> str:
    nearest = target._replace(value=0).best(offers)
    if target.kind == "seconds":
        return (
            f"No plan is as cheap as seconds={target.value:g}. The cheapest needs "
            f"seconds={_rounded_up(cost_of(nearest)):g}, and has an error of about "
            f"{error_of(nearest):.2g}. Allow more seconds, or pass fewer rows."
        )
    least = error_of(nearest)
    if least == math.inf:
        return "No plan has a finite error: a row's success probability is 0."
    if least > _USELESS_ERROR:
        _, worst = max(
            (error_of([pick]), layer.name) for pick, layer in zip(nearest, layers, strict=True)
        )
        return (
            f"No plan has an error of only {target.value:g}. The device's own errors leave about "
            f"{least:.2g}, because the circuit of the layer {worst} is too deep for it. A dense "
            "AffineLayer can be cut into tiles, which are shallow. Use one, or a better device."
        )
    advised = _rounded_up(_ABOVE_LEAST_ERROR * least)
    return (
        f"No plan has an error of only {target.value:g}. The device's own errors leave about "
        f"{least:.2g}, however many shots are taken. error={advised:g} can be met, in about "
        f"{_rounded_up(cost_of(_best(offers, Target('error', advised)))):,.0f} {layers[0].unit}."
    )


def _rounded_up(value: float) -> float:
    """The next larger number of two significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return (math.floor(value / step) + 1) * step
