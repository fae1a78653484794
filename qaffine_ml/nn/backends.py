"""Move a whole model to a backend."""

import functools
import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

from torch import nn

from qaffine_ml._torch_private import forward_pre_hooks
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.base import Transform
from qaffine_ml.devices.jobs.budget import Budget, has_ceiling
from qaffine_ml.nn.early_refusal import is_our_hook, is_sequential
from qaffine_ml.nn.layer import AffineLayer
from qaffine_ml.nn.module import (
    QuantumModule,
    check_settings,
    configure,
    quantum_layers,
    settings_of,
)
from qaffine_ml.nn.parents import note_parents
from qaffine_ml.nn.settings import Settings, read_tile

Model = TypeVar("Model", bound=nn.Module)
Function = TypeVar("Function", bound=Callable[..., Any])


def _warns_of_dropped_options(function: Function) -> Function:
    """Wrap `set_backend`, since only a wrapper can tell `tile=None` from no `tile` at all."""

    @functools.wraps(function)
    def wrapper(model: Any, *arguments: Any, **given: Any) -> Any:
        layers = quantum_layers(model) if isinstance(model, nn.Module) else []
        before = [settings_of(layer) for layer in layers]
        function(model, *arguments, **given)
        decided = {*given, "gather"} if given.get("tile", 0) is None else set(given)
        if dropped := sorted(options_in_use(before, layers) - decided):
            parameters = inspect.signature(function).parameters
            defaults = ", ".join(f"{name}={parameters[name].default!r}" for name in dropped)
            warnings.warn(
                f"This model had {', '.join(dropped)}, which set_backend has dropped: each call "
                f"starts afresh. Pass an option again to keep it, or pass {defaults} to drop it "
                "without this warning.",
                stacklevel=2,
            )
        return model

    return cast(Function, wrapper)


@_warns_of_dropped_options
def set_backend(
    model: Model,
    backend: Any,
    shots: int | None = None,
    *,
    diff_method: str | None = None,
    mitigation: str | None = None,
    seed: int | None = None,
    transforms: Sequence[Transform] = (),
    budget: Budget | None = None,
    tile: int | tuple[int, int] | None = None,
    gather: bool = False,
    pack: bool = False,
    sampler_options: Mapping[str, Any] | None = None,
    journal: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Model:
    """Move every quantum layer of a model to a backend, in place. If one cannot move, none does.

    Each call starts afresh: of the options, only `diff_method` stays if it is not given. A warning
    names any option that the model loses in this way and that the new backend could use, apart from
    `shots`, `seed` and `progress`.

    Args:
        model: Any module that holds quantum layers, or one such layer.
        backend: A PennyLane device, its name, a Qiskit `BackendV2`, or `"emulator"`. Any device
            not known to be a state-vector simulator gets rotations and CNOTs.
        shots: The total for one row in one layer, or `None` for exact results.
        diff_method: A new gradient method for every layer.
        mitigation: `"calibrate"` to correct the shrinkage of a noisy device.
        seed: Makes simulated shots repeatable. By default they follow `torch.manual_seed`.
        transforms: PennyLane transforms, each called with one tape of gates before it is sent.
        budget: An allowance that all the layers draw on.
        tile: Cut each dense A into tiles of this size, or of these rows and columns.
        gather: With `tile`, let each row of x gather its non-zero entries into few tiles, and
            repeat the tiles that weigh most. Sparse rows then need fewer shots for the same error.
        pack: Run many tiles and rows side by side in one circuit. That lowers the bill, and
            changes no statistics.
        sampler_options: For an IBM backend, the options of its `SamplerV2`.
        journal: A file that keeps every job's id and results. A script that is started again
            replays them, and pays only for the rest.
        progress: `None` shows a bar on a terminal or in a notebook, once a batch has taken two
            seconds. `True` shows it at once and anywhere, and `False` never.

    Returns:
        The model.

    Example:
        ```python
        model = torch.nn.Sequential(qa.AffineLayer(4, 4), torch.nn.Tanh(), qa.AffineLayer(4, 2))
        qa.set_backend(model, "default.qubit", shots=10_000, seed=0)
        ```
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}.")
    layers = quantum_layers(model)
    if not layers:
        raise ValueError(
            f"This {type(model).__name__} holds no AffineLayer or AffineSequence. "
            "qaffine_ml.convert makes them from nn.Linear layers."
        )
    tiles = read_tile(tile, gather)
    target = Backend(
        backend,
        shots,
        mitigation=mitigation,
        seed=seed,
        transforms=transforms,
        budget=budget,
        pack=pack,
        sampler_options=sampler_options,
        journal=journal,
        progress=progress,
    )
    move(model, dict.fromkeys(layers, (target, tiles)), diff_method)
    return model


def move(
    model: nn.Module,
    targets: Mapping[QuantumModule, tuple[Backend, TileOptions | None]],
    diff_method: str | None = None,
) -> None:
    """Give each of these layers of a model its backend and its tiles, or else change none."""
    layers = list(targets)
    inner = {child for layer in layers for child in layer.children()}
    moved = []
    for layer, (backend, tile) in targets.items():
        settings = replace(settings_of(layer), backend=backend, tile=tile)
        if diff_method is not None:
            settings = replace(settings, diff_method=diff_method)
        try:
            moved.append(check_settings(layer, settings))
        except ValueError:
            # A layer inside a sequence moves too, for when it is called alone. The sequence's
            # method may need its other layers, and must not be refused for this one's sake.
            if layer not in inner:
                raise
            moved.append(replace(settings, diff_method="best"))
    for layer, settings in zip(layers, moved, strict=True):
        configure(layer, settings)
    note_parents(model)
    # A budget may get its ceiling later, so any budget counts here.
    is_limited = any(b.budget is not None or b.has_limits for b, _ in targets.values())
    if is_limited and is_sequential(model) and not any(map(is_our_hook, forward_pre_hooks(model))):
        model.register_forward_pre_hook(AffineLayer._refuse_early)  # noqa: SLF001


def options_in_use(before: Sequence[Settings], layers: Sequence[QuantumModule]) -> set[str]:
    """The options that these layers had before a move, of those that their new backends can use."""
    pairs = zip(before, map(settings_of, layers), strict=True)
    return {name for old, new in pairs for name in _options_in_use(old, new)}


def _options_in_use(old: Settings, new: Settings) -> list[str]:
    was, device = old.backend.device.options, new.backend.device
    sends_circuits = device.runs_circuits
    sends_shots = sends_circuits and not new.backend.exact
    in_use = {
        "tile": old.tile,
        "gather": old.tile and old.tile.gather,
        "mitigation": old.backend.mitigation and sends_shots and not device.exact,
        "pack": was.pack and sends_shots and device.limits.qubits is not None,
        "transforms": was.transforms and sends_circuits,
        "budget": has_ceiling(old.backend.budget) and sends_circuits,
        "journal": was.journal is not None and sends_shots,
        "sampler_options": was.sampler_options and device.takes_sampler_options,
    }
    return [name for name, value in in_use.items() if value]
