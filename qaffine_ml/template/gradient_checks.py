"""Refuse, in the backward pass, a gradient of the template that would be wrong.

At one of the `singular_points`, a gradient is right only if the loss is a function of y alone.
Such a loss has two marks. It ignores the failed branches, which gates at both ends of the circuit
check. And it stays the same if λ grows while the good amplitudes shrink. `op.scale` sees one half
of that change and the circuit sees the other. So both send a `_Report` back to one node of the
graph, where autograd adds the reports up.
"""

import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._interfaces import Bridge
from qaffine_ml.synthesis.tangents import Tangent, identity_plus, on_backward, refuse, undefined

# An empty branch would have no cotangent, even if it is measured. So this amplitude is put there.
_LEAK = 1e-10
# The most data wires that one gate checks.
_CHECKED_WIRES = 5


def refusing_tangent(inputs: Sequence[Tensor], wire: Hashable, refusal: str) -> Tangent:
    """A gate that raises `refusal` if a gradient in `inputs` is asked for, and only then."""
    change = torch.zeros(2, 2, dtype=torch.float64) * sum(value.sum().real for value in inputs)
    on_backward(change, lambda _: refuse(refusal))
    return Tangent(identity_plus(change), [wire], refusal=refusal)


def refusing_nan(tensor: Tensor) -> Tensor:
    """A view of `tensor` that raises if a device or a template gives it a gradient of NaN."""

    def guard(cotangent: Tensor) -> None:
        if cotangent.isnan().any():
            raise FloatingPointError(
                "A gradient of NaN came back to Affine. Backpropagation on default.mixed does that "
                "if an outcome has no probability: use diff_method='parameter-shift' there. "
                "Otherwise look at the loss, and at state preparations among the operators."
            )

    view = tensor.view_as(tensor)
    on_backward(view, guard)
    return view


class _Report(NamedTuple):
    """What one part of the graph learns from its cotangent. Reports add up field by field.

    Attributes:
        slope: Its share of the derivative of the loss in log λ at constant y. The sum must be 0.
        size: The size of the terms in `slope`, against which the sum is compared.
        scale_uses: 1 if the loss depends on `op.scale` here.
        scale_demands: 1 if only a loss that depends on `op.scale` can be a function of y.
    """

    slope: float = 0.0
    size: float = 0.0
    scale_uses: float = 0.0
    scale_demands: float = 0.0


_Reporting = Callable[[Tensor], _Report]


@dataclass(frozen=True)
class _Collector:
    """The node of the graph at which the reports on some trainable values add up.

    Attributes:
        zeros: A zero for each field of a report, in the user's interface. Its cotangent is the sum.
        refusal: The message of the error.
        values: The trainable values. They are kept so that no other value gets their `id`.
    """

    zeros: Any
    refusal: str
    values: Sequence[Any]


_COLLECTORS: weakref.WeakValueDictionary[tuple[int, ...], _Collector] = (
    weakref.WeakValueDictionary()
)


def _collector(values: Sequence[Any], reason: str) -> _Collector:
    """The one collector of these trainable values, for as long as a graph reports to it."""
    key = tuple(map(id, values))
    if (collector := _COLLECTORS.get(key)) is not None:
        return collector
    refusal = undefined(reason)

    def check(reports: Tensor) -> None:
        total = _Report(*reports.tolist())
        changes_at_constant_y = abs(total.slope) > 1e-5 * total.size
        lacks_scale = total.scale_demands and not total.scale_uses
        if changes_at_constant_y or lacks_scale:
            refuse(refusal)

    bridge = Bridge(values)
    zeros = _Zeros.apply(*bridge.tensors)
    on_backward(zeros, check)
    collector = _COLLECTORS[key] = _Collector(bridge.back([zeros])[0], refusal, values)
    return collector


@dataclass(frozen=True)
class LossCheck:
    """Checks that the loss is a function of y alone.

    Attributes:
        collector: Where the reports go.
        zeros: The collector's zeros, as a tensor.
    """

    collector: _Collector
    zeros: Tensor

    @classmethod
    def of(
        cls, data: Sequence[Any], reasons: Mapping[int, str]
    ) -> tuple["LossCheck | None", Bridge]:
        """The check that an operator's data need, if any, and the bridge for its results.

        `reasons` has the position of each datum that is at a singular point, and says why it is.
        """
        if not reasons:
            return None, Bridge(data)
        collector = _collector([data[i] for i in sorted(reasons)], reasons[min(reasons)])
        bridge = Bridge([*data, collector.zeros])
        return cls(collector, bridge.tensors[-1]), bridge

    def scale(self, scale: Tensor) -> Tensor:
        """`scale`, as a tensor that reports on its cotangent."""
        fixed = scale.detach()

        def report(cotangent: Tensor) -> _Report:
            terms = cotangent * fixed
            return _Report(slope=float(terms.sum()), size=float(terms.abs().sum()), scale_uses=1)

        return self._reporting(scale, report)

    def before(self, ancillas: Sequence[int]) -> list[Operator]:
        """Gates that refuse an input on which these ancillas do not read 0."""

        def report(cotangent: Tensor) -> _Report:
            self._check_ignored(cotangent[:, 1], cotangent)
            return _Report()

        no_change = torch.zeros(2, 2, dtype=torch.complex128)
        return [self._gate(no_change, [wire], report) for wire in ancillas]

    def after(self, ancillas: Sequence[int], data: range, *, vanishes: bool) -> list[Operator]:
        """Gates that refuse a loss on the branches where these ancillas read 1, and report.

        If there is no ancilla, or if y `vanishes`, the branches tell nothing. The loss must then
        depend on `op.scale` to count as a function of y.
        """

        def report(cotangent: Tensor, *, first: bool) -> _Report:
            if ancillas:
                self._check_ignored(cotangent[len(cotangent) // 2 :], cotangent)
            # Every gate sees the same slope, so only the first one reports it.
            return _Report(
                slope=-float(cotangent.trace().real) if first else 0.0,
                size=float(cotangent.abs().max()),
                scale_demands=float(vanishes or not ancillas),
            )

        gates: list[Operator] = []
        for ancilla in [[wire] for wire in ancillas] or [[]]:
            for start in range(0, len(data), _CHECKED_WIRES):
                wires = [*ancilla, *data[start : start + _CHECKED_WIRES]]
                change = bool(ancilla) * _leak(2 ** len(wires))
                gates.append(self._gate(change, wires, partial(report, first=not gates)))
        return gates

    def _check_ignored(self, failed: Tensor, whole: Tensor) -> None:
        """Refuse unless the part of a cotangent on the failed branches is negligible."""
        if failed.abs().max() > 1e-3 * _LEAK * whole.abs().max():
            refuse(self.collector.refusal)

    def _gate(self, change: Tensor, wires: Sequence[int], report: _Reporting) -> Operator:
        matrix = identity_plus(self._reporting(change, report))
        return Tangent(matrix, wires, refusal=self.collector.refusal)

    def _reporting(self, tensor: Tensor, report: _Reporting) -> Tensor:
        return _Reporter.apply(tensor, self.zeros, report, self.collector)


def _leak(size: int) -> Tensor:
    """A tiny matrix that leads from where the first wire reads 0 to where it reads 1.

    It is random, so that no symmetry of a loss can cancel it.
    """
    generator, half = torch.Generator().manual_seed(0), size // 2
    change = torch.zeros(size, size, dtype=torch.complex128)
    change[half:, :half] = torch.randn(half, half, dtype=change.dtype, generator=generator)
    return change * _LEAK / half**0.5


class _Zeros(torch.autograd.Function):
    """A zero for each field of a report, which autograd passes on its way to any of the inputs.

    Nothing is saved for the backward pass, so several graphs may share the zeros.
    """

    @staticmethod
    def forward(*_: Tensor) -> Tensor:
        return torch.zeros(len(_Report._fields), dtype=torch.float64)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        context.count = len(inputs)

    @staticmethod
    def backward(context: Any, *_: Tensor) -> tuple[None, ...]:
        return (None,) * context.count


class _Reporter(torch.autograd.Function):
    """The identity on a tensor. Its backward pass gives the zeros a report as their cotangent."""

    @staticmethod
    def forward(tensor: Tensor, *_: Any) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        # The graph holds the collector, which so lives as long as a report can reach it.
        _, _, context.report, context.collector = inputs

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        (cotangent,) = cotangents
        report = context.report(cotangent.detach())
        return cotangent, torch.tensor(report, dtype=torch.float64), None, None
