"""What each quantum layer of a model was asked in a dry run, priced."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from qaffine_ml._queuing import without_queuing
from qaffine_ml._tensors import nonzero, norm, precise
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.cost import counting
from qaffine_ml.cost.backward import price_backward
from qaffine_ml.cost.pricing import Quote
from qaffine_ml.cost.sizes import largest_circuits
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.jobs.budget import Bill
from qaffine_ml.nn.routes import choose_route, measured, measured_on_states
from qaffine_ml.nn.tracing import Traced, trace
from qaffine_ml.readout.amplitudes import AMPLITUDES
from qaffine_ml.readout.strategy import Strategy
from qaffine_ml.template.affine import Affine, as_experiment


@dataclass
class Entry:
    """All the calls of one layer: a line of the table. Sizes are worked out when first read."""

    name: str
    quotes: list[Quote] = field(default_factory=list)
    experiments: list[Experiment] = field(default_factory=list)
    bill: Bill = field(default_factory=Bill)

    @cached_property
    def circuits(self) -> list[Circuit]:
        with without_queuing():
            return largest_circuits(self.experiments)

    @cached_property
    def cnots(self) -> int:
        with without_queuing():
            return max(map(counting.cnots, self.circuits), default=0)

    @cached_property
    def depth(self) -> int:
        with without_queuing():
            return max(map(counting.depth, self.circuits), default=0)

    @cached_property
    def success_probability(self) -> float:
        with without_queuing():
            return min(float(quote.success_probability().min()) for quote in self.quotes)


def entries_of(
    model: nn.Module | Affine,
    inputs: Sequence[Any],
    keywords: Mapping[str, Any],
    *,
    backward: bool = False,
) -> list[Entry]:
    if isinstance(model, Affine):
        if len(inputs) > 1 or inputs[0] is not None or keywords:
            raise ValueError("An Affine holds its own x. Call resources(op) without one.")
        if backward:
            raise ValueError(
                "backward=True is for torch modules. The gradient of an Affine costs what its "
                "QNode's diff_method does: see qml.specs."
            )
        with without_queuing():
            return [_template_entry(model)]
    with torch.inference_mode(False), torch.set_grad_enabled(backward):
        calls = trace(model, inputs, keywords, backward=backward)
    names = {module: name for name, module in model.named_modules()}
    entries = {c.module: Entry(names.get(c.module) or type(c.module).__name__) for c in calls}
    with without_queuing(), torch.no_grad():
        after_noise = False
        for call in calls:
            _add(entries[call.module], call, after_noise=after_noise)
            after_noise = after_noise or call.settings.backend.shots is not None
    return list(entries.values())


def _add(entry: Entry, call: Traced, *, after_noise: bool) -> None:
    settings, tiled = call.settings, call.settings.strategy(call.problem).tile is not None
    quote = settings.quote(call.problem, signed=call.signed)
    if tiled and after_noise:
        quote = replace(quote, problem=replace(quote.problem, x=_filled(quote.problem.x)))
    entry.quotes.append(quote)
    entry.experiments += quote.experiments()
    entry.bill += quote.bill()
    route = choose_route(settings, call.problem)
    if call.cotangent is not None and route in (measured, measured_on_states):
        problem = quote.problem if route is measured else quote.problem.loaded()
        pairs = zip(problem.tensors(), call.problem.tensors(), strict=True)
        wanted = {id(fixed) for fixed, live in pairs if live.requires_grad}
        cotangent = precise(call.cotangent).resolve_conj()
        cotangent = _filled(cotangent) if tiled else cotangent
        bill, experiments = price_backward(
            settings.backend, problem, cotangent, settings.diff_method, wanted, quote.strategy.tile
        )
        entry.experiments += experiments
        entry.bill += bill


def _filled(rows: Tensor) -> Tensor:
    """Without zeros. A tile of zeros is not paid for, but shot noise may fill it, as after ReLU."""
    return rows + (rows == 0) * (1e-9 * nonzero(norm(rows)))[:, None]


def _template_entry(op: Affine) -> Entry:
    experiments = [as_experiment(op, row) for row in range(op.batch_size or 1)]
    backend = Backend("emulator")
    quotes = [
        Quote(backend, Strategy(AMPLITUDES), e.problem, given=e.schedules) for e in experiments
    ]
    return Entry("Affine", quotes, experiments, Bill(circuits=len(experiments), jobs=1))
