"""The calls of each quantum layer in a dry run of a model, with their price and their error."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from qaffine_ml._queuing import without_queuing
from qaffine_ml._tensors import is_vmapped, nonzero, norm, precise
from qaffine_ml.analysis.sensitivity import sensitivities
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.cost import counting
from qaffine_ml.cost.backward import price_backward
from qaffine_ml.cost.pricing import Quote
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.jobs.budget import Bill
from qaffine_ml.nn.module import QuantumModule
from qaffine_ml.nn.routes import choose_route, pulled_back
from qaffine_ml.nn.tracing import Traced, trace
from qaffine_ml.readout.amplitudes import AMPLITUDES
from qaffine_ml.readout.forecast import ErrorTerms, Sensitivity
from qaffine_ml.readout.strategy import Strategy
from qaffine_ml.template.affine import Affine, as_experiment


class Call(NamedTuple):
    """One call of a layer, in its place in the model.

    Attributes:
        traced: What the layer was asked.
        after_noise: Whether a layer with shots came before it, so that its input is uncertain.
        sensitivity: How its errors reach the model's output, if that is known.
    """

    traced: Traced
    after_noise: bool
    sensitivity: Sensitivity | None


@dataclass
class Entry:
    """All the calls of one layer, which make one line of a table.

    Sizes and errors are worked out when they are first read.
    """

    name: str
    quotes: list[Quote] = field(default_factory=list)
    sensitivities: list[Sensitivity | None] = field(default_factory=list)
    experiments: list[Experiment] = field(default_factory=list)
    bill: Bill = field(default_factory=Bill)

    @cached_property
    def circuits(self) -> list[Circuit]:
        with without_queuing():
            return counting.largest_circuits(self.experiments)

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

    @property
    def shots_each(self) -> int | None:
        """The shots of one tile, or of one circuit if the layer is not tiled."""
        return self.experiments[0].shots if self.experiments else None

    @cached_property
    def error_terms(self) -> ErrorTerms:
        """What this layer adds to the relative error of the model's output, at one shot each."""
        with without_queuing(), torch.no_grad():
            pairs = zip(self.quotes, self.sensitivities, strict=True)
            return sum((quote.error_terms(weights) for quote, weights in pairs), ErrorTerms())

    @property
    def error(self) -> ErrorTerms:
        """The same at the shots that it has."""
        return self.error_terms.at(self.shots_each)


def entries_of(
    model: nn.Module | Affine,
    inputs: Sequence[Any],
    keywords: Mapping[str, Any],
    *,
    backward: bool = False,
    forward_only: bool = False,
) -> list[Entry]:
    """An entry for each layer that is called, or a single one for a template.

    With `forward_only`, the entries hold neither errors nor any gradient that the model takes.
    """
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
    traced = dry_calls(model, inputs, keywords, backward=backward)
    if forward_only:
        traced = [replace(call, cotangents=[]) for call in traced]
    refuse_vmap(traced)
    is_noisy = [call.settings.backend.shots is not None for call in traced]
    found = sensitivities(model, inputs, keywords) if any(is_noisy) and not forward_only else []
    layers = by_layer(model, traced, is_noisy, found)
    return [entry_of(name, calls) for name, calls in layers.values()]


def dry_calls(
    model: nn.Module, inputs: Sequence[Any], keywords: Mapping[str, Any], *, backward: bool
) -> list[Traced]:
    """The calls of a forward pass, or of a training step, whatever mode torch is in now."""
    with torch.inference_mode(False), torch.set_grad_enabled(backward):
        return trace(model, inputs, keywords, backward=backward)


def refuse_vmap(calls: Sequence[Traced]) -> None:
    """Refuse calls that ran under `torch.vmap`, since their tensors cannot be read afterwards."""
    if any(is_vmapped(t) for call in calls for t in (*call.problem.tensors(), *call.cotangents)):
        raise ValueError(
            "A model cannot be priced if torch.vmap reaches a quantum layer, as it also does in "
            "torch.func.jacrev. Call the layer on the whole batch, and use torch.autograd.grad."
        )


def warn_if_errors_stop_short(entries: Sequence[Entry]) -> None:
    """Name the layers with shots whose errors cannot be followed to the model's output."""
    names = [
        entry.name
        for entry in entries
        if None in entry.sensitivities and entry.quotes[0].backend.shots is not None
    ]
    if names:
        warnings.warn(
            f"No gradient leads from the model's output back to {', '.join(names)}, as under "
            "torch.no_grad() or behind a detach, an argmax or a reentrant checkpoint. The expected "
            "error takes such a layer's own relative error, and the model's may be far larger.",
            RuntimeWarning,
            stacklevel=3,
        )


def by_layer(
    model: nn.Module,
    traced: Sequence[Traced],
    is_noisy: Sequence[bool],
    found: Sequence[Sensitivity | None],
) -> dict[QuantumModule, tuple[str, list[Call]]]:
    """The name and the calls of each layer. `found` has a sensitivity for each call, or none."""
    names = {module: name for name, module in model.named_modules()}
    layers: dict[QuantumModule, tuple[str, list[Call]]] = {}
    # A model may take another branch when gradients are on. Then its sensitivities are of no use.
    shapes = [None if each is None else each.weights.shape for each in found]
    firsts = [call for call in traced if not call.repeat]
    fits = len(found) == len(firsts) and all(
        shape in (None, call.output.shape) for shape, call in zip(shapes, firsts, strict=True)
    )
    after_noise = False
    for i, call in enumerate(traced):
        if call.group == 0:  # The groups of a convolution all read the same input.
            after_noise = any(is_noisy[:i])
        name = names.get(call.module) or type(call.module).__name__
        _, calls = layers.setdefault(call.module, (name, []))
        calls.append(Call(call, after_noise, found[i] if fits and not call.repeat else None))
    return layers


def entry_of(name: str, calls: Sequence[Call]) -> Entry:
    """Price the calls of one layer, with any backward pass through them."""
    entry = Entry(name)
    with torch.inference_mode(False), torch.no_grad(), without_queuing():
        for call in calls:
            _add(entry, call)
    return entry


def _add(entry: Entry, call: Call) -> None:
    traced, settings = call.traced, call.traced.settings
    quote = settings.quote(traced.problem, signed=traced.signed)
    if not traced.repeat:  # The second pass of a checkpoint adds nothing to the error.
        entry.quotes.append(quote)
        entry.sensitivities.append(call.sensitivity)
    tile = quote.strategy.tile
    if tile is not None and call.after_noise:
        quote = replace(quote, problem=replace(quote.problem, x=_filled(quote.problem.x)))
    if not traced.is_replayed:
        entry.experiments += quote.experiments()
        entry.bill += quote.bill()
    problem = pulled_back(choose_route(settings, traced.problem), quote.problem)
    if problem is None:
        return
    tensors = traced.problem.named_tensors()
    wanted = {name for name, tensor in tensors.items() if tensor.requires_grad}
    for cotangent in traced.cotangents:
        cotangent = precise(cotangent).resolve_conj()
        cotangent = cotangent if tile is None else _filled(cotangent)
        bill, experiments = price_backward(
            settings.backend, problem, cotangent, settings.diff_method, wanted, tile
        )
        entry.experiments += experiments
        entry.bill += bill


def _filled(rows: Tensor) -> Tensor:
    """The rows with a tiny number in place of each zero, so that their price is an upper bound.

    A tile of zeros is not paid for, but the shot noise of an earlier layer may fill it.
    """
    return rows + (rows == 0) * (1e-9 * nonzero(norm(rows)))[:, None]


def after_training(call: Traced) -> Traced:
    """The call with a tiny number in place of each zero of a parameter that trains.

    A tile of zeros is not paid for, but the first training step fills it.
    """

    def filled(parameter: Tensor) -> Tensor:
        return _filled(precise(parameter).reshape(1, -1)).reshape(parameter.shape)

    x, *parameters = call.problem.tensors()
    with torch.inference_mode(False), torch.enable_grad():
        parameters = [filled(p) if p.requires_grad else p for p in parameters]
        return replace(call, problem=call.problem.with_parameters([x, *parameters]))


def _template_entry(op: Affine) -> Entry:
    experiments = [as_experiment(op, row) for row in range(op.batch_size or 1)]
    backend, strategy = Backend("emulator"), Strategy(AMPLITUDES)
    quotes = [Quote(backend, strategy, e.problem, given=e.schedules) for e in experiments]
    bill = Bill(circuits=len(experiments), jobs=1)
    return Entry("Affine", quotes, [None] * len(quotes), experiments, bill)
