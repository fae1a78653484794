"""What a layer and a sequence share: a backend, a read-out, and the checks on their input."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pennylane as qml
import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from qaffine_ml._checks import check_finite, is_finite
from qaffine_ml._queuing import without_queuing
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.forms import as_gates
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import AnyStep, affine_parts, tensors_of
from qaffine_ml.encodings.custom.operators import embedded
from qaffine_ml.encodings.dense.tiles import can_tile
from qaffine_ml.gradients.methods import check_method
from qaffine_ml.nn.inputs import check_exportable, like_input, over_nested, rows_of
from qaffine_ml.nn.parents import is_torch_forward, keep_calling, multiplies_by_itself
from qaffine_ml.nn.routes import choose_route, closed_form, estimated
from qaffine_ml.nn.settings import Settings, Snapshot
from qaffine_ml.nn.tracing import TAPPED, TRACE, Traced
from qaffine_ml.readout.base import Estimate


class QuantumModule(nn.Module, ABC):
    """One circuit, measured. The functions below the class are the package's way in."""

    in_features: int
    out_features: int
    _settings: Settings
    _may_tile = False
    _layers_seen: Sequence["QuantumModule"] = ()

    def __init__(self) -> None:
        super().__init__()
        self.register_forward_pre_hook(keep_calling)

    @abstractmethod
    def _steps(self) -> tuple[AnyStep, ...]:
        """The steps, around the module's own tensors."""

    @abstractmethod
    def _dtype(self, steps: Sequence[AnyStep]) -> torch.dtype | None:
        """The dtype of the input, if any tensor of its steps settles it."""

    def forward(self, input: Tensor) -> Tensor:
        """The read-out of y, from shape (..., in_features) to (..., outputs)."""
        if isinstance(input, Tensor) and input.is_nested:
            return over_nested(self.forward, input)
        if torch.compiler.is_exporting() or torch.jit.is_tracing():
            return self._exported(input)
        if torch.compiler.is_compiling():  # Circuits cannot be traced: break the graph here.
            return torch.compiler.disable(self._forward)(input)
        return self._forward(input)

    def estimate(self, x: Tensor) -> Estimate:
        """The output with its standard error and success probability, without a gradient."""
        problem = self._problem(x, fresh_steps(self))
        self._check_finite(problem)
        if len(problem.x):
            estimate = estimated(self._settings, self._balanced(problem))
        else:
            empty = closed_form(self._settings, problem).detach()
            estimate = Estimate(empty, empty, empty.real.sum(1))
        value, stderr = (like_input(part, x, problem) for part in (estimate.value, estimate.stderr))
        success = like_input(estimate.success_probability[:, None], x, problem)[..., 0]
        return Estimate(value, stderr, success)

    def tapes(self, x: Tensor) -> list[qml.tape.QuantumScript]:
        """The circuits that measure the output for x, as RX, RY, RZ and CNOT. Nothing is run.

        `qml.to_openqasm` exports them.
        """
        problem = self._problem(x, fresh_steps(self))
        self._check_finite(problem)
        with without_queuing():
            quote = self._settings.quote(self._balanced(problem))
            circuits = quote.for_export() if len(problem.x) else []
            return [
                qml.tape.QuantumScript(as_gates(circuit), [qml.probs(wires=circuit.measured)])
                for circuit in circuits
            ]

    def extra_repr(self) -> str:
        backend, method = self._settings.backend, self._settings.diff_method
        remark = "" if backend.device.runs_circuits else " (closed form, no circuits)"
        optional: dict[str, object] = {"shots": backend.shots, "mitigation": backend.mitigation}
        optional |= {
            "tile": self._settings.tile and self._settings.tile.shape,
            "gather": self._settings.tile and self._settings.tile.gather,
            "pack": backend.device.options.pack,
        }
        optional["diff_method"] = None if method == "best" else method
        listed = "".join(f", {key}={value!r}" for key, value in optional.items() if value)
        return f"readout={self._settings.readout.name!r}, backend={backend.name!r}{remark}{listed}"

    def _forward(self, x: Tensor) -> Tensor:
        problem = self._problem(x, self._steps())
        settings, dry_run = self._settings, TRACE.get()
        # Any NaN or inf that enters a plain closed form also leaves it, and is quicker found there.
        checked_later = settings.readout.signed and settings.backend.is_closed_form
        if not checked_later:
            self._check_finite(problem)
        if dry_run is None or not len(problem.x):
            route = choose_route(settings, problem)
            output = route(settings, problem if route is closed_form else self._balanced(problem))
        else:
            asked = self._balanced(problem)
            with without_queuing():
                y = asked.output()
                output = settings.readout.exact(y.clone())
            if TAPPED.get():
                output = output + torch.zeros_like(output, requires_grad=True)
            dry_run.append(Traced(self, settings, asked, settings.needs_signs(asked), y, output))
            output = output.clone()  # An in-place activation must leave the noted one alone.
        if checked_later and not is_finite(output):
            self._check_finite(problem)
        return like_input(output, x, problem)

    def _follow(self, first: "QuantumModule") -> bool:
        """For a module made of layers: whether one was replaced, perhaps by one with equal
        parameters. Then it forgets their gates, and takes the embedding of the `first`."""
        layers = [module for module in self.modules() if isinstance(module, QuantumModule)][1:]
        if layers == self._layers_seen:
            return False
        self._layers_seen, embedding = layers, settings_of(first).embedding
        self._settings = replace(self._settings, embedding=embedding, snapshot=Snapshot())
        return True

    def _balanced(self, problem: Problem) -> Problem:
        """The same map in the units that its circuit runs in."""
        return problem

    def _exported(self, x: Tensor) -> Tensor:
        """The output as plain torch operations, without the checks that look at values."""
        check_exportable(self._settings)
        problem = self._problem(x, self._steps())
        return like_input(closed_form(self._settings, problem), x, problem)

    def __getattr__(self, name: str) -> Any:
        if name not in ("weight", "bias") or torch.compiler.is_compiling():
            return super().__getattr__(name)
        caller = sys._getframe(1)  # noqa: SLF001
        if not is_torch_forward(caller):
            return super().__getattr__(name)
        needs_value = multiplies_by_itself(caller, self)
        if name in self._parameters:
            return self._parameters[name]
        return self._as_linear(name) if needs_value else torch.zeros(())

    def _as_linear(self, name: str) -> Tensor:
        """The `weight` or the `bias` of the `nn.Linear` that computes the same."""
        steps, settings = fresh_steps(self), self._settings
        like = next(self.parameters(), torch.zeros(()))
        basis = torch.eye(self.in_features, dtype=self._dtype(steps), device=like.device)
        problem = Problem(basis.new_zeros(1, self.in_features), steps)
        if problem.gated or not settings.readout.signed or settings.embedding is not None:
            raise AttributeError(f"This {type(self).__name__} is not affine, so it has no {name}.")
        with without_queuing():
            return problem.output()[0] if name == "bias" else problem.linear(basis).output().T

    def _problem(self, x: Tensor, steps: tuple[AnyStep, ...]) -> Problem:
        settings, feature_map = self._settings, self._settings.embedding
        features = None if feature_map else self.in_features
        rows, steps = rows_of(x, features, self._dtype(steps), steps)
        embedding = partial(embedded, feature_map, self.in_features) if feature_map else None
        return Problem(rows, steps, settings.weighting, embedding)

    def _check_finite(self, problem: Problem) -> None:
        check_finite("x", problem.x)
        for tensor in tensors_of(problem.steps):
            if not is_finite(tensor):
                names = (name for name, p in self.named_parameters() if not is_finite(p))
                check_finite(next(names, "A parameter"), tensor)


def settings_of(module: QuantumModule) -> Settings:
    return module._settings  # noqa: SLF001


def configure(module: QuantumModule, settings: Settings) -> None:
    """Give a module settings that have passed `check_settings`."""
    module._settings = settings  # noqa: SLF001


def check_settings(module: QuantumModule, settings: Settings) -> Settings:
    """The settings, if this module can run with them."""
    steps, backend = module._steps(), settings.backend  # noqa: SLF001
    blocks = [step.block for step in affine_parts(steps)]
    check_method(settings.diff_method, backend, blocks, embedded=settings.embedding is not None)
    if backend.mitigation and settings.amplification:
        raise ValueError(
            f"mitigation={backend.mitigation!r} cannot be combined with amplification, whose "
            "circuits differ from row to row. Use one of the two."
        )
    if settings.tile is not None and (obstacle := _tile_obstacle(module, settings, blocks)):
        raise ValueError(
            f"tile={settings.tile.shape} cannot be used for {type(module).__name__}"
            f"({module.in_features}, {module.out_features}): {obstacle}. Use tile=None for it."
        )
    return settings


def _tile_obstacle(module: QuantumModule, settings: Settings, blocks: list[Block]) -> str:
    if not module._may_tile:  # noqa: SLF001
        return "tiles are measured one by one, and it is one circuit"
    if not can_tile(blocks[0]):
        return f"only a dense matrix can be cut, and its encoding is {blocks[0].name}"
    if settings.embedding is not None:
        return "the state of an embedding cannot be cut into pieces"
    if settings.diff_method == "backprop" and settings.backend.device.runs_circuits:
        return "diff_method='backprop' runs the whole matrix as one circuit"
    return ""


def fresh_steps(module: QuantumModule) -> tuple[AnyStep, ...]:
    """Its steps outside a call of it, which would have run the hooks of pruning and the norms."""
    for hook in module._forward_pre_hooks.values():  # noqa: SLF001
        if isinstance(hook, BasePruningMethod | SpectralNorm | WeightNorm):
            hook(module, ())
    return module._steps()  # noqa: SLF001


def input_dtype(module: QuantumModule, steps: Sequence[AnyStep]) -> torch.dtype | None:
    return module._dtype(steps)  # noqa: SLF001
