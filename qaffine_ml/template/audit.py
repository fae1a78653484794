"""At a kink, let a gradient through only if the loss is a function of y alone.

Such a loss ignores the failed branches, which gates at both ends of the circuit check. It also
stays the same if λ grows and the good amplitudes shrink. `op.scale` and the circuit each see half
of that. So both report to one node of the graph, the ledger, where their reports add up.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._interfaces import Bridge
from qaffine_ml.synthesis.tangents import Tangent, identity_plus, on_backward, refuse, undefined

# An empty branch would have no cotangent, even if it is measured. So this much is put there.
_HAIR = 1e-10
# The most data wires that one gate watches.
_WATCHED = 5

Report = Callable[[Tensor], Sequence[Tensor | float]]


@dataclass(frozen=True)
class Ledger:
    """Zeros in the caller's interface, whose cotangent is the sum of all reports.

    A report has four entries: the slope of the loss in log λ, the size of the terms in that slope,
    whether the loss holds `op.scale`, and whether it must.
    """

    zeros: Any
    refusal: str
    values: Sequence[Any]  # Kept, so that no other value gets their `id`.


_LEDGERS: weakref.WeakValueDictionary[tuple[int, ...], Ledger] = weakref.WeakValueDictionary()


def _ledger(values: Sequence[Any], reason: str) -> Ledger:
    """The one ledger of these trainable values, for as long as a graph reports to it."""
    key = tuple(map(id, values))
    if (ledger := _LEDGERS.get(key)) is not None:
        return ledger
    refusal = undefined(reason)

    def balance(reports: Tensor) -> None:
        slope, size, has_scale, needs_scale = reports.tolist()
        if abs(slope) > 1e-5 * size or (needs_scale and not has_scale):
            refuse(refusal)

    bridge = Bridge(values)
    zeros = _Source.apply(*bridge.tensors)
    on_backward(zeros, balance)
    ledger = _LEDGERS[key] = Ledger(bridge.back([zeros])[0], refusal, values)
    return ledger


@dataclass(frozen=True)
class Audit:
    """A ledger, and its zeros as they arrived in torch."""

    ledger: Ledger
    zeros: Tensor

    @classmethod
    def of(cls, data: Sequence[Any], kinks: Mapping[int, str]) -> tuple["Audit | None", Bridge]:
        """That of an operator's data, if they have kinks, and the bridge for its results."""
        if not kinks:
            return None, Bridge(data)
        ledger = _ledger([data[i] for i in sorted(kinks)], kinks[min(kinks)])
        bridge = Bridge([*data, ledger.zeros])
        return cls(ledger, bridge.tensors[-1]), bridge

    def scale(self, scale: Tensor) -> Tensor:
        """`scale`, which reports its cotangent."""
        fixed = scale.detach()

        def report(cotangent: Tensor) -> list[Tensor | float]:
            terms = cotangent * fixed
            return [terms.sum(), terms.abs().sum(), 1.0, 0.0]

        return self._reporting(scale, report)

    def before(self, ancillas: Sequence[int]) -> list[Operator]:
        """Gates that refuse an input on which these ancillas do not read 0."""

        def report(cotangent: Tensor) -> list[float]:
            self._ignores(cotangent[:, 1], cotangent)
            return [0.0] * 4

        still = torch.zeros(2, 2, dtype=torch.complex128)
        return [self._gate(still, [wire], report) for wire in ancillas]

    def after(self, ancillas: Sequence[int], data: range, *, vanishes: bool) -> list[Operator]:
        """Gates that refuse a loss on the branches where these ancillas read 1, and report.

        With no ancilla to watch, or a y that `vanishes`, a loss of y shows only by its scale.
        """

        def report(cotangent: Tensor, *, first: bool) -> list[Tensor | float]:
            if ancillas:
                self._ignores(cotangent[len(cotangent) // 2 :], cotangent)
            size = cotangent.abs().max()
            return [-first * cotangent.trace().real, size, 0.0, float(vanishes or not ancillas)]

        gates: list[Operator] = []
        for ancilla in [[wire] for wire in ancillas] or [[]]:
            for start in range(0, len(data), _WATCHED):
                wires = [*ancilla, *data[start : start + _WATCHED]]
                change = bool(ancilla) * _hair(2 ** len(wires))
                gates.append(self._gate(change, wires, partial(report, first=not gates)))
        return gates

    def _ignores(self, failed: Tensor, whole: Tensor) -> None:
        if failed.abs().max() > 1e-3 * _HAIR * whole.abs().max():
            refuse(self.ledger.refusal)

    def _gate(self, change: Tensor, wires: Sequence[int], report: Report) -> Operator:
        matrix = identity_plus(self._reporting(change, report))
        return Tangent(matrix, wires, refusal=self.ledger.refusal)

    def _reporting(self, tensor: Tensor, report: Report) -> Tensor:
        return _Reporter.apply(tensor, self.zeros, report, self.ledger)


def _hair(size: int) -> Tensor:
    """From where the first wire reads 0 to where it reads 1, with no symmetry to hide behind."""
    generator, half = torch.Generator().manual_seed(0), size // 2
    change = torch.zeros(size, size, dtype=torch.complex128)
    change[half:, :half] = torch.randn(half, half, dtype=change.dtype, generator=generator)
    return change * _HAIR / half**0.5


class _Source(torch.autograd.Function):
    """Four zeros that lie on the way to each input. They save nothing, so graphs may share them."""

    @staticmethod
    def forward(*_: Tensor) -> Tensor:
        return torch.zeros(4, dtype=torch.float64)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        context.count = len(inputs)

    @staticmethod
    def backward(context: Any, *_: Tensor) -> tuple[None, ...]:
        return (None,) * context.count


class _Reporter(torch.autograd.Function):
    """The identity on a tensor. Backwards, it sends a report on the cotangent to the ledger."""

    @staticmethod
    def forward(tensor: Tensor, *_: Any) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, _, context.report, context.ledger = inputs

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        (cotangent,) = cotangents
        entries = [float(entry) for entry in context.report(cotangent.detach())]
        return cotangent, torch.tensor(entries, dtype=torch.float64), None, None
