"""The options of a layer, and how a problem is measured or priced with them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qaffine_ml._checks import check_count
from qaffine_ml._tensors import precise, same_values
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import AnyStep, with_tensors
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.cost.pricing import Quote
from qaffine_ml.devices.backend import Backend
from qaffine_ml.nn.checkpointing import reuse_under_checkpoint
from qaffine_ml.nn.pickling import FORMAT, PickledAsDict, observable_of, open_backend, save_backend
from qaffine_ml.readout.base import Readout
from qaffine_ml.readout.choice import make_readout
from qaffine_ml.readout.evaluate import evaluate
from qaffine_ml.readout.expectations import Expectations
from qaffine_ml.readout.forward import Outcome
from qaffine_ml.readout.strategy import Strategy

_SAVED_AS_THEY_ARE = ("width", "diff_method", "embedding", "weighting", "amplification", "balance")


class Snapshot:
    """A layer's steps at their last values, which carry their factorisations and their gates.

    So A is factorised and synthesised once for each value, however many calls use it.
    """

    def __init__(self) -> None:
        self._last: tuple[list[Tensor], tuple[AnyStep, ...]] = ([], ())

    def steps(self, steps: Sequence[AnyStep], tensors: Sequence[Tensor]) -> tuple[AnyStep, ...]:
        """The same steps with double-precision copies of `tensors`."""
        seen, kept = self._last
        if not kept or not same_values(seen, tensors):
            seen = [tensor.detach().clone() for tensor in tensors]
            kept = with_tensors(steps, (precise(tensor, copy=False) for tensor in seen))
            self._last = (seen, kept)
        return kept

    def __deepcopy__(self, memo: dict[int, Any]) -> "Snapshot":
        return Snapshot()


@dataclass(frozen=True)
class Settings(PickledAsDict):
    """The checked options of a layer. `set_backend` replaces the whole object.

    Attributes:
        width: The length of y that the read-out was made for.
        snapshot: The steps that the circuits last ran.
        unit_snapshot: With `balance`, the steps that units were last chosen for.
    """

    backend: Backend
    readout: Readout
    width: int
    diff_method: str
    embedding: Callable[..., Any] | None = None
    weighting: str = "optimal"
    amplification: str | None = None
    tile: TileOptions | None = None
    balance: bool = False
    snapshot: Snapshot = field(default_factory=Snapshot)
    unit_snapshot: Snapshot = field(default_factory=Snapshot)

    def detached(self, problem: Problem, tensors: Sequence[Tensor]) -> Problem:
        """The problem with constant copies of these values, in double precision on the CPU."""
        steps = self.snapshot.steps(problem.steps, tensors[1:])
        return replace(problem, x=precise(tensors[0].detach(), copy=False), steps=steps)

    def strategy(self, problem: Problem) -> Strategy:
        """How the layer measures this problem."""
        tile = self.tile and self.tile.fitted(problem.steps[0].shape)
        return Strategy(self.readout, tile, self.amplification, self.balance)

    def needs_signs(self, problem: Problem) -> bool:
        """Whether a backward pass through the circuits may follow, which will need y."""
        wanted = torch.is_grad_enabled() and any(t.requires_grad for t in problem.tensors())
        return wanted and self.diff_method != "closed-form"

    def measure(self, problem: Problem, *, signed: bool) -> Outcome:
        """Run the forward pass on the backend."""
        run = partial(evaluate, self.backend, self.strategy(problem), problem, signed=signed)
        if self.backend.shots is None:
            return run()
        return reuse_under_checkpoint(run, problem.tensors(), signed=signed)

    def check_width(self, width: int) -> None:
        """Refuse a y of a new length if the observables were chosen for the old one."""
        if width != self.width and isinstance(self.readout, Expectations):
            raise ValueError(
                f"The observables of this layer are for {self.width} outputs, but a replaced part "
                f"gives it {width}. Make a new layer of that size."
            )

    def describe(self) -> str:
        """The options as a layer's `repr` shows them. Those that are not in use are left out."""
        backend, tile = self.backend, self.tile
        remark = "" if backend.device.runs_circuits else " (closed form, no circuits)"
        optional = {
            "shots": backend.shots,
            "mitigation": backend.mitigation,
            "tile": tile and tile.shape,
            "gather": tile and tile.gather,
            "pack": backend.device.options.pack,
            "diff_method": None if self.diff_method == "best" else self.diff_method,
        }
        listed = "".join(f", {key}={value!r}" for key, value in optional.items() if value)
        return f"readout={self.readout.name!r}, backend={backend.name!r}{remark}{listed}"

    def quote(self, problem: Problem, *, signed: bool = False) -> Quote:
        """What `measure` would send."""
        return Quote(
            self.backend, self.strategy(problem), self.detached(problem, problem.tensors()), signed
        )

    def saved(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "backend": save_backend(self.backend),
            "readout": self.readout.name,
            "observables": self.readout.terms if isinstance(self.readout, Expectations) else None,
            "tile": self.tile and self.tile.shape,
            "gather": self.tile is not None and self.tile.gather,
            **{name: getattr(self, name) for name in _SAVED_AS_THEY_ARE},
        }

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Settings":
        if saved["format"] > FORMAT:
            raise ValueError("This model was pickled by a later release of qaffine_ml. Upgrade it.")
        observables = saved["observables"] and list(map(observable_of, saved["observables"]))
        return cls(
            open_backend(saved["backend"]),
            make_readout(saved["readout"], saved["width"], observables),
            tile=read_tile(saved["tile"], saved["gather"]),
            **{name: saved[name] for name in _SAVED_AS_THEY_ARE},
        )


def read_tile(tile: Any, gather: Any = False) -> TileOptions | None:
    """The user's `tile` and `gather`, checked."""
    if not isinstance(gather, bool):
        raise TypeError(f"gather must be True or False; got {gather!r}.")
    if tile is None:
        if gather:
            raise ValueError(
                "gather=True chooses which entries of x share a tile, so it needs tiles. "
                "Pass tile too, such as tile=4."
            )
        return None
    sides = tile if isinstance(tile, list | tuple) else (tile, tile)
    if len(sides) != 2:
        raise ValueError(f"tile must be an integer or (rows, columns); got {tile!r}.")
    return TileOptions((check_count("tile", sides[0]), check_count("tile", sides[1])), gather)
