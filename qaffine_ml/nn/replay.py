"""Activation checkpointing runs a forward pass again during the backward pass.

The gradient is right only if that gives the very same outputs, and shots never do. So a call inside
`torch.utils.checkpoint` keeps its outcome, and the second pass gets that back, unpaid.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.utils.module_tracker import ModuleTracker

from qaffine_ml._tensors import same_values
from qaffine_ml.readout.forward import Outcome

_TRACKER = ModuleTracker()
# How many checkpoints are remembered: those that await their backward pass, and those that had one.
_WAITING, _REPLAYED = 1024, 8


def in_backward_pass() -> bool:
    return _TRACKER.is_bw


@contextmanager
def outside_checkpoints() -> Iterator[None]:
    """For work that the second pass leaves out. Torch wants both to save the same tensors."""
    if _checkpoint_mark() is None:
        yield
    else:
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor):
            yield


@dataclass
class _Call:
    tensors: list[Tensor]
    outcome: Outcome
    random_state: Tensor

    def took(self, tensors: Sequence[Tensor]) -> bool:
        return same_values(self.tensors, tensors)


@dataclass
class _Region:
    """The calls of one layer within one checkpoint."""

    mark: object
    calls: list[_Call] = field(default_factory=list)
    replays: int = 0


class Replays:
    """The outcomes of one layer that a backward pass may ask for again."""

    def __init__(self) -> None:
        self._regions: list[_Region] = []
        self._replaying = _Region(None)
        self._weights: list[Tensor] = []

    def outcome(
        self, tensors: Sequence[Tensor], signed: bool, measure: Callable[[], Outcome]
    ) -> Outcome:
        """`measure()`, unless this is the second pass over a call with this x and these weights."""
        mark = _checkpoint_mark()
        if mark is None:
            return measure()
        measure = outside_checkpoints()(measure)
        if not in_backward_pass():
            outcome = measure()
            call = _Call(self._copies(tensors), outcome, torch.get_rng_state())
            self._region(mark).calls.append(call)
            return outcome
        if (first := self._first_pass(mark, tensors)) is None:
            warnings.warn(
                "Activation checkpointing gave a quantum layer other values than it had in the "
                "forward pass. It is measured anew, and the gradient will not fit the loss.",
                RuntimeWarning,
                stacklevel=2,
            )
            return measure()
        outcome = first.outcome
        if signed and outcome.y is None:  # A reentrant checkpoint runs first without gradients.
            outcome = Outcome(outcome.estimate, measure().y)
        torch.set_rng_state(first.random_state)  # As drawing the shots left it.
        return outcome

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Replays, ()

    def _copies(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Calls with the same weights share one copy of them."""
        x, *weights = tensors
        if not same_values(self._weights, weights):
            self._weights = [weight.detach().clone() for weight in weights]
        return [x.detach().clone(), *self._weights]

    def _region(self, mark: object) -> _Region:
        for region in reversed(self._regions):
            if region.mark is mark:
                return region
        replayed = [region for region in self._regions if region.replays]
        waiting = [region for region in self._regions if not region.replays]
        self._regions = [*replayed[-_REPLAYED:], *waiting[-_WAITING:], _Region(mark)]
        return self._regions[-1]

    def _first_pass(self, mark: object, tensors: Sequence[Tensor]) -> _Call | None:
        """Checkpoints are repeated last to first, and the calls within one first to last."""
        if self._replaying.mark is not mark:
            fitting = [r for r in reversed(self._regions) if r.calls[0].took(tensors)]
            if not fitting:
                return None
            region = min(fitting, key=lambda region: region.replays)
            region.replays += 1
            self._replaying = _Region(mark, list(region.calls))
        calls = self._replaying.calls
        return calls.pop(0) if calls and calls[0].took(tensors) else None


def _checkpoint_mark() -> object | None:
    """An object that stands for the innermost checkpoint that is running, if one is.

    Torch offers no way to ask. The mark is kept with the frame, and so lives as long as it does.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != "torch.utils.checkpoint":
        frame = frame.f_back
    return None if frame is None else frame.f_locals.setdefault("qaffine_ml mark", object())
