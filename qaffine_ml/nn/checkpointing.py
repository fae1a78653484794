"""Give the second pass of an activation checkpoint the shots of its first pass.

`torch.utils.checkpoint` runs a forward pass again during the backward pass. The gradient is right
only if both passes give the same outputs, and two runs with shots never do. So the outcome of each
call is kept for as long as its checkpoint lives, and the second pass gets it back without paying.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from qaffine_ml._tensors import same_values
from qaffine_ml._torch_private import Checkpoints, running_checkpoints
from qaffine_ml.readout.forward import Outcome


class _Call(NamedTuple):
    """What a call was asked and what it measured, with torch's random state before and after."""

    fingerprint: list[Tensor]
    outcome: Outcome
    random_before: Tensor
    random_after: Tensor


@dataclass
class _FirstPass:
    """The calls of one checkpoint, and how many of them the latest backward pass has repeated."""

    calls: list[_Call] = field(default_factory=list)
    backward_pass: int | None = None
    repeated: int = 0

    def next_call(self, backward_pass: int) -> _Call | None:
        if backward_pass != self.backward_pass:
            self.backward_pass, self.repeated = backward_pass, 0
        self.repeated += 1
        return self.calls[self.repeated - 1] if self.repeated <= len(self.calls) else None


_FIRST_PASSES: WeakKeyDictionary[object, _FirstPass] = WeakKeyDictionary()


def reuse_under_checkpoint(
    measure: Callable[[], Outcome], tensors: Sequence[Tensor], *, signed: bool
) -> Outcome:
    """Call `measure`, unless this is the second pass of a checkpoint that has its outcome."""
    checkpoints = running_checkpoints()
    if not checkpoints.first and checkpoints.repeated is None:
        return measure()
    # Both passes must save the same tensors for the backward pass, so measuring saves none there.
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor):
        fingerprint, random_before = _fingerprint(tensors), torch.get_rng_state()
        earlier = _earlier_call(checkpoints, fingerprint)
        outcome = measure() if earlier is None else earlier.outcome
        if signed and outcome.y is None:  # A reentrant checkpoint runs first without gradients.
            outcome = Outcome(outcome.estimate, measure().y)
    if earlier is not None and torch.equal(random_before, earlier.random_before):
        torch.set_rng_state(earlier.random_after)  # A dropout that follows must repeat its mask.
    call = _Call(fingerprint, outcome, random_before, torch.get_rng_state())
    for checkpoint in checkpoints.first:
        _FIRST_PASSES.setdefault(checkpoint, _FirstPass()).calls.append(call)
    return outcome


def _earlier_call(checkpoints: Checkpoints, fingerprint: list[Tensor]) -> _Call | None:
    """In a second pass, the call that stood at this place in the first."""
    if checkpoints.repeated is None:
        return None
    first_pass = _FIRST_PASSES.get(checkpoints.repeated, _FirstPass())
    call = first_pass.next_call(checkpoints.backward_pass)
    if call is not None and same_values(call.fingerprint, fingerprint):
        return call
    warnings.warn(
        "Activation checkpointing gave a quantum layer other values than it had in the forward "
        "pass. It is measured anew, and the gradient will not fit the loss.",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def _fingerprint(tensors: Sequence[Tensor]) -> list[Tensor]:
    """A copy of x and the sum of each parameter: enough to notice that a call is another."""
    x, *parameters = (tensor.detach() for tensor in tensors)
    return [x.clone(), *(parameter.sum() for parameter in parameters)]
