"""Move a whole model to a backend."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from torch import nn

from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.gates.tapes import Transform
from qaffine_ml.devices.jobs.budget import Budget
from qaffine_ml.nn.guard import guard
from qaffine_ml.nn.module import QuantumModule, check_settings, configure, settings_of
from qaffine_ml.nn.settings import read_tile

Model = TypeVar("Model", bound=nn.Module)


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

    Each call starts afresh: of the options, only `diff_method` stays if it is not given.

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
    layers = [module for module in model.modules() if isinstance(module, QuantumModule)]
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
    if any(backend.budget is not None or backend.has_limits for backend, _ in targets.values()):
        guard(model)
