"""Choose every layer's options for a price in seconds, or for an error. Nothing is sent."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from qaffine_ml._queuing import without_queuing
from qaffine_ml._tensors import plain_copy
from qaffine_ml.analysis.entries import (
    after_training,
    by_layer,
    dry_calls,
    refuse_vmap,
    warn_if_errors_stop_short,
)
from qaffine_ml.analysis.planning.offers import Choice, PlannedLayer
from qaffine_ml.analysis.planning.search import Chosen, Target, choose
from qaffine_ml.analysis.report import check_positive, figure, table
from qaffine_ml.analysis.sensitivity import sensitivities
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.jobs.budget import Bill, Budget
from qaffine_ml.devices.journal.coding import key_of
from qaffine_ml.nn.backends import move, options_in_use
from qaffine_ml.nn.module import QuantumModule, settings_of
from qaffine_ml.nn.tracing import Traced
from qaffine_ml.readout.forecast import ErrorTerms

_HEADER = (
    *("layer", "tile", "gather", "shots a row", "shots a tile", "pack", "calibrate"),
    *("share of error", "jobs", "seconds"),
)


class Plan:
    """The options that `plan` chose for each layer. It prints as a table, a line for each.

    Attributes:
        seconds (float | None): An estimate of the time that the provider bills for the planned
            call, or `None` if the device states no times.
        error (float): The expected ‖ŷ − y‖/‖y‖ of the model's whole output.
    """

    def __init__(
        self, model: nn.Module, lines: Sequence[Chosen], connect: Callable[..., Backend], key: str
    ) -> None:
        self._model, self._lines, self._connect, self._key = model, lines, connect, key
        self._bill = sum((line.entry.bill for line in lines), Bill())
        self.seconds = self._bill.seconds
        self.error = sum((line.entry.error for line in lines), ErrorTerms()).error

    def apply(
        self,
        *,
        journal: str | os.PathLike[str] | None = None,
        budget: Budget | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> nn.Module:
        """Move the model to the backend with the planned options, in place, and return it.

        These four arguments mean what they do in `set_backend`. Each call starts afresh, and warns
        if the model loses a budget, a journal, transforms or sampler options in this way.

        A journal also keeps the planned options. So a script that is started again replays its
        jobs, even if the chip now reports other errors and `plan` has chosen differently. A warning
        then says that the earlier options are used.
        """
        backends = {}
        for pack in self._lines[0].layer.backends:
            own_seed = seed + 1 if pack and seed is not None else seed
            backends[pack] = self._connect(
                pack=pack, journal=journal, budget=budget, seed=own_seed, progress=progress
            )
        chosen = [_as_data(line) for line in self._lines]
        if (file := backends[False].device.options.journal) is not None:
            earlier = file.note(f"plan {self._key}", chosen.copy)
            if earlier != chosen:
                warnings.warn(
                    f"The journal {file.path} has an earlier plan for this call. Its options are "
                    "used in place of this plan's, so that its jobs replay. qaffine_ml.resources "
                    "shows their price and error. To use this plan, give it a new journal.",
                    stacklevel=2,
                )
            chosen = earlier

        targets: dict[QuantumModule, tuple[Backend, TileOptions | None]] = {}
        for line, (choice, shots) in zip(self._lines, map(_from_data, chosen), strict=True):
            backend = choice.backend(backends, shots)
            for _, inner in _quantum_layers(line.layer.module):
                targets.setdefault(inner, (backend, None))
            targets[line.layer.module] = (backend, choice.tile)
        if left := [name for name, layer in _quantum_layers(self._model) if layer not in targets]:
            warnings.warn(
                f"The planned call does not reach the layers {', '.join(left)}, so they stay on "
                "the backend that they have. Move them with qaffine_ml.set_backend.",
                stacklevel=2,
            )
        before = [settings_of(layer) for layer in targets]
        move(self._model, targets)
        if lost := sorted(options_in_use(before, list(targets)) - _options_of(backends[False])):
            warnings.warn(
                f"This model had {', '.join(lost)}, which apply has dropped: each call starts "
                "afresh. To keep a budget or a journal, pass it to apply again.",
                stacklevel=2,
            )
        return self._model

    def __repr__(self) -> str:
        squares = [line.entry.error.error**2 for line in self._lines]
        rows: list[Sequence[str]] = [_HEADER]
        for line, square in zip(self._lines, squares, strict=True):
            rows.append(_cells(line, square / (sum(squares) or 1)))
        name, bill = self._lines[0].layer.backends[False].name, self._bill
        price = f"{bill.shots:,} shots"
        if bill.seconds is not None:
            price = f"about {figure(bill.seconds)} seconds"
        return (
            f"{table(rows)}\n"
            f"On {name}: {price} in {bill.jobs:,} job{'s' * (bill.jobs != 1)}, for an error of "
            f"about {self.error:.2g}. These are estimates."
        )


def plan(
    model: nn.Module,
    backend: Any,
    x: Any = None,
    *inputs: Any,
    seconds: float | None = None,
    error: float | None = None,
    backward: bool = False,
    sampler_options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> Plan:
    """Choose how each layer runs on a backend, for the one call `model(x, *inputs, **keywords)`.

    Give either `seconds` or `error`. The plan chooses each layer's tiles, shots, packing and
    calibration. Nothing is sent, and the model stays as it is until you call `Plan.apply`.

    Args:
        model: A module that holds quantum layers.
        backend: Anything that `set_backend` takes.
        x: The first input of the module.
        *inputs: Its other inputs.
        seconds: What this one call is to cost at most. The plan then has the least error for that.
            Every call costs again, and a larger batch costs more: only a `Budget` enforces a limit.
        error: The largest expected ‖ŷ − y‖/‖y‖ of the model's whole output. The plan then takes
            the fewest seconds for that, or the fewest shots if the device states no times.
        backward: Plan a training step, whose price includes the backward pass. Otherwise the plan
            is for a call under `torch.no_grad()`, which is cheaper for `"probs"` and `"expval"`.
        sampler_options: For an IBM backend, the options of its sampler.
        **keywords: The module's keyword inputs.

    Raises:
        ValueError: If no plan meets the figure. The message says which figures can be met.

    Example:
        ```python
        model = torch.nn.Sequential(qa.AffineLayer(8, 4), torch.nn.Tanh(), qa.AffineLayer(4, 2))
        x = torch.randn(16, 8)
        plan = qa.plan(model, "lightning.qubit", x, error=0.05)
        print(plan)
        y = plan.apply()(x)
        ```
    """
    target = _target(seconds, error)
    connect = partial(Backend, backend, 1, sampler_options=sampler_options)
    backends = {False: connect()}
    device = backends[False].device
    if seconds is not None and device.timing([]) is None:
        raise ValueError(
            f"{device.name} states no times, so it cannot be planned in seconds. Pass error=."
        )
    # Packing lowers a bill, but only makes an exact simulator slower.
    if device.needs_shots and device.limits.qubits is not None:
        backends[True] = connect(pack=True)

    try:
        traced = dry_calls(model, (x, *inputs), keywords, backward=backward)
    except TypeError as refusal:
        if misplaced := sorted(keywords.keys() & {"journal", "budget", "seed", "progress"}):
            refusal.add_note(f"Pass {', '.join(misplaced)} to apply, and not to plan.")
        raise
    refuse_vmap(traced)
    if backward:
        traced = [after_training(call) for call in traced]
    found = sensitivities(model, (x, *inputs), keywords)
    layers = [
        PlannedLayer(name, module, calls, backends)
        for module, (name, calls) in by_layer(model, traced, [True] * len(traced), found).items()
    ]
    with torch.inference_mode(False), torch.no_grad(), without_queuing():
        lines = choose(layers, target)
    warn_if_errors_stop_short([line.entry for line in lines])
    request = [device.name, *target, backward, repr(sampler_options)]
    state = [[layer.name for layer in layers], [module.training for module in model.modules()]]
    result = Plan(model, lines, connect, key_of([request, state, *map(_summary, traced)]))
    if seconds is not None and result.error > 1:
        warnings.warn(
            f"This plan's output will be mostly noise: its expected error is {result.error:.2g} "
            "times the signal. Plan with error=0.3, say, to learn what a useful output would cost.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _target(seconds: float | None, error: float | None) -> Target:
    if (seconds is None) == (error is None):
        raise ValueError(f"Give either seconds or error; got seconds={seconds} and error={error}.")
    if seconds is None:
        return Target("error", check_positive("error", error))
    return Target("seconds", check_positive("seconds", seconds))


def _summary(call: Traced) -> list[tuple[torch.Size, str]]:
    """The shapes and norms of a call's tensors, by which a journal recognises its plan."""
    tensors = [*call.problem.tensors(), call.output]
    return [(tensor.shape, f"{plain_copy(tensor).norm():.6g}") for tensor in tensors]


def _options_of(backend: Backend) -> set[str]:
    """The options of `set_backend` that a plan chooses, or that the user gave for this backend."""
    options = backend.device.options
    given = {
        "budget": backend.budget,
        "journal": options.journal,
        "sampler_options": options.sampler_options,
    }
    chosen = {"tile", "gather", "pack", "mitigation"}
    return chosen | {name for name, value in given.items() if value is not None}


def _quantum_layers(model: nn.Module) -> list[tuple[str, QuantumModule]]:
    return [(n, module) for n, module in model.named_modules() if isinstance(module, QuantumModule)]


def _as_data(line: Chosen) -> dict[str, Any]:
    """A layer's options as a journal keeps them."""
    tile, pack, calibrate = line.choice
    return {
        "tile": None if tile is None else list(tile.shape),
        "gather": tile is not None and tile.gather,
        "pack": pack,
        "calibrate": calibrate,
        "shots": line.shots,
    }


def _from_data(data: Mapping[str, Any]) -> tuple[Choice, int]:
    tile = None if data["tile"] is None else TileOptions(tuple(data["tile"]), data["gather"])
    return Choice(tile, data["pack"], data["calibrate"]), data["shots"]


def _cells(line: Chosen, share: float) -> list[str]:
    """One line of the table. `share` is the layer's part of the squared error."""
    options, bill = _as_data(line), line.entry.bill
    gather, pack, calibrate = (
        "yes" if options[k] else "no" for k in ("gather", "pack", "calibrate")
    )
    tile = figure(options["tile"] and options["tile"][0])
    return [
        *(line.layer.name, tile, gather, figure(line.shots), figure(line.entry.shots_each)),
        *(pack, calibrate, f"{share:.0%}", figure(bill.jobs), figure(bill.seconds)),
    ]
