"""What all quantum layers share: the way from `forward` to a backend, and back to a tensor.

A call takes four steps, which `QuantumModule._forward` shows in order:

1. `_steps` wraps the layer's parameters as the steps of a circuit.
2. `_problems` checks the input, and joins its rows and the steps in a `Problem`.
3. `_output` sends that problem along a route of `routes.py`, which runs it on the backend.
4. `_assembled` gives the rows that come back the shape that the caller expects.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Self

import pennylane as qml
import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from qaffine_ml._checks import check_finite, is_finite
from qaffine_ml._queuing import without_queuing
from qaffine_ml._torch_private import forward_pre_hooks, is_jit_tracing
from qaffine_ml.circuits.forms import as_gates
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import AnyStep, affine_parts, tensors_of
from qaffine_ml.encodings.custom.operators import embedded
from qaffine_ml.encodings.dense.tiles import can_tile
from qaffine_ml.gradients.methods import check_method
from qaffine_ml.nn.inputs import check_exportable, like_rows, over_nested, rows_of
from qaffine_ml.nn.old_pickles import is_old, upgraded
from qaffine_ml.nn.parents import ReadLikeLinear
from qaffine_ml.nn.routes import choose_route, closed_form, estimated
from qaffine_ml.nn.settings import Settings
from qaffine_ml.readout.estimate import Estimate


class StandIn(ABC):
    """Answers a layer's calls in place of its backend, so that a price sends nothing."""

    @abstractmethod
    def output(
        self, layer: "QuantumModule", settings: Settings, problem: Problem, group: int
    ) -> Tensor:
        """The rows that the layer is to return. `group` numbers the problems of one call."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


_STAND_IN: ContextVar[StandIn | None] = ContextVar("stand_in", default=None)


class QuantumModule(ReadLikeLinear, ABC):
    """A torch module whose output is measured from circuits.

    Its underscored members are hidden from users. The rest of the package reaches them through the
    functions below the class.
    """

    in_features: int
    out_features: int
    _settings: Settings
    _stand_in: StandIn | None = None
    _may_tile = False
    _feature_axis = -1

    @abstractmethod
    def _steps(self) -> tuple[AnyStep, ...]:
        """The steps, which hold the module's own tensors and so pass gradients to them."""

    @abstractmethod
    def _dtype(self, steps: Sequence[AnyStep]) -> torch.dtype | None:
        """The dtype that the input must have, or `None` if no tensor of the steps settles it."""

    def forward(self, input: Tensor) -> Tensor:
        """The read-out of y, from shape (..., in_features) to (..., outputs)."""
        if isinstance(input, Tensor) and input.is_nested:
            return over_nested(self.forward, input)
        if torch.compiler.is_exporting() or is_jit_tracing():
            return self._exported(input)
        if torch.compiler.is_compiling():  # Circuits cannot be traced: break the graph here.
            return torch.compiler.disable(self._forward)(input)
        return self._forward(input)

    def estimate(self, x: Tensor) -> Estimate:
        """The output with its standard error and success probability, without a gradient."""
        problems = self._problems(x, fresh_steps(self))
        estimates = [self._estimate(problem, group) for group, problem in enumerate(problems)]
        success = self._assembled([each.success_probability[:, None] for each in estimates], x)
        return Estimate(
            self._assembled([each.value for each in estimates], x),
            self._assembled([each.stderr for each in estimates], x),
            success.squeeze(self._feature_axis),
        )

    def tapes(self, x: Tensor) -> list[qml.tape.QuantumScript]:
        """The circuits that measure the output for x, as RX, RY, RZ and CNOT. Nothing is run.

        `qml.to_openqasm` exports them.
        """
        tapes = []
        for problem in self._problems(x, fresh_steps(self)):
            self._check_finite(problem)
            with without_queuing():
                quote = self._settings.quote(self._balanced(problem))
                for circuit in quote.for_export() if len(problem.x) else []:
                    measurement = qml.probs(wires=circuit.measured)
                    tapes.append(qml.tape.QuantumScript(as_gates(circuit), [measurement]))
        return tapes

    def extra_repr(self) -> str:
        return self._settings.describe()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the settings, which a pickle holds as a dict. A copy holds them as they are."""
        super().__setstate__(upgraded(state) if is_old(state) else state)
        if isinstance(self._settings, dict):
            self._settings = Settings.from_saved(self._settings)

    def _forward(self, x: Tensor) -> Tensor:
        steps = self._steps()
        problems = self._problems(x, steps)
        outputs = [self._output(problem, group) for group, problem in enumerate(problems)]
        return self._assembled(outputs, x)

    def _problems(self, x: Tensor, steps: tuple[AnyStep, ...]) -> list[Problem]:
        """What the circuits must compute. Only a grouped convolution has more than one problem."""
        settings, feature_map = self._settings, self._settings.embedding
        settings.check_width(steps[-1].shape[0])
        features = None if feature_map else self.in_features
        rows, steps = rows_of(x, features, self._dtype(steps), steps)
        embedding = partial(embedded, feature_map, self.in_features) if feature_map else None
        return [Problem(rows, steps, settings.weighting, embedding)]

    def _output(self, problem: Problem, group: int) -> Tensor:
        """The read-out of each row of a problem, with its gradient."""
        settings, stand_in = self._settings, stand_in_for(self)
        # Any NaN or inf that enters a plain closed form also leaves it, and is quicker found there.
        checked_later = settings.readout.signed and settings.backend.is_closed_form
        if not checked_later:
            self._check_finite(problem)
        if stand_in is not None and len(problem.x):
            output = stand_in.output(self, settings, self._balanced(problem), group)
        else:
            route = choose_route(settings, problem)
            output = route(settings, problem if route is closed_form else self._balanced(problem))
        if checked_later and not is_finite(output):
            self._check_finite(problem)
        return like_rows(output, problem)

    def _assembled(self, outputs: list[Tensor], x: Tensor) -> Tensor:
        """The rows of output of each problem, as one tensor with the batch shape of x."""
        (rows,) = outputs
        return rows if x.ndim == 2 else rows.reshape(*x.shape[:-1], rows.shape[-1])

    def _estimate(self, problem: Problem, group: int) -> Estimate:
        self._check_finite(problem)
        if len(problem.x) and stand_in_for(self) is None:
            found = estimated(self._settings, self._balanced(problem))
        else:
            found = self._estimate_without_backend(problem, group)
        fields = (found.value, found.stderr, found.success_probability)
        return Estimate(*(like_rows(field, problem) for field in fields))

    def _estimate_without_backend(self, problem: Problem, group: int) -> Estimate:
        """For a call that has no rows or that a stand-in answers. Neither has any shot noise."""
        with torch.no_grad():
            value = self._output(problem, group)
            if not len(value):
                return Estimate(value, value, value.real.sum(1))
            with without_queuing():
                success = self._settings.quote(self._balanced(problem)).success_probability()
        return Estimate(value, torch.zeros_like(value), success)

    def _balanced(self, problem: Problem) -> Problem:
        """The problem, rescaled if the module has `balance=True`. By default it is unchanged."""
        return problem

    def _refresh(self) -> None:
        """Bring the settings up to date, in a module whose layers may have been replaced."""

    def _exported(self, x: Tensor) -> Tensor:
        """The output as plain torch operations, without the checks that look at values."""
        check_exportable(self._settings)
        problems = self._problems(x, self._steps())
        return self._assembled([like_rows(closed_form(self._settings, p), p) for p in problems], x)

    def _as_linear(self, name: str) -> Tensor:
        steps, settings = fresh_steps(self), self._settings
        like = next(self.parameters(), torch.zeros(()))
        basis = torch.eye(self.in_features, dtype=self._dtype(steps), device=like.device)
        problem = Problem(basis.new_zeros(1, self.in_features), steps)
        if problem.gated or not settings.readout.signed or settings.embedding is not None:
            raise AttributeError(f"This {type(self).__name__} is not affine, so it has no {name}.")
        with without_queuing():
            return problem.output()[0] if name == "bias" else problem.linear(basis).output().T

    def _check_finite(self, problem: Problem) -> None:
        check_finite("x", problem.x)
        for tensor in tensors_of(problem.steps):
            if not is_finite(tensor):
                names = (name for name, p in self.named_parameters() if not is_finite(p))
                check_finite(next(names, "A parameter"), tensor)


def quantum_layers(model: nn.Module) -> list[QuantumModule]:
    """Every quantum layer in a model, those inside others included."""
    return [module for module in model.modules() if isinstance(module, QuantumModule)]


def settings_of(module: QuantumModule) -> Settings:
    module._refresh()  # noqa: SLF001
    return module._settings  # noqa: SLF001


def configure(module: QuantumModule, settings: Settings) -> None:
    """Give a module settings that have passed `check_settings`."""
    module._settings = settings  # noqa: SLF001


def check_settings(module: QuantumModule, settings: Settings) -> Settings:
    """Return the settings if this module can run with them, and raise the reason if not."""
    steps, backend = module._steps(), settings.backend  # noqa: SLF001
    check_method_fits(steps, settings)
    if backend.mitigation and settings.amplification:
        raise ValueError(
            f"mitigation={backend.mitigation!r} cannot be combined with amplification, whose "
            "circuits differ from row to row. Use one of the two."
        )
    if settings.tile is not None and (obstacle := _tile_obstacle(module, settings, steps)):
        raise ValueError(
            f"tile={settings.tile.shape} cannot be used for {type(module).__name__}"
            f"({module.in_features}, {module.out_features}): {obstacle}. Use tile=None for it."
        )
    return settings


def check_method_fits(steps: Sequence[AnyStep], settings: Settings) -> None:
    """Refuse a `diff_method` that cannot differentiate these steps."""
    blocks = [step.block for step in affine_parts(steps)]
    is_embedded = settings.embedding is not None
    check_method(settings.diff_method, settings.backend, blocks, embedded=is_embedded)


def _tile_obstacle(module: QuantumModule, settings: Settings, steps: Sequence[AnyStep]) -> str:
    block = affine_parts(steps)[0].block
    if not module._may_tile:  # noqa: SLF001
        return "tiles are measured one by one, and it is one circuit"
    if not can_tile(block):
        return f"only a dense matrix can be cut, and its encoding is {block.name}"
    if settings.embedding is not None:
        return "the state of an embedding cannot be cut into pieces"
    if settings.diff_method == "backprop" and settings.backend.device.runs_circuits:
        return "diff_method='backprop' runs the whole matrix as one circuit"
    return ""


def fresh_steps(module: QuantumModule) -> tuple[AnyStep, ...]:
    """The steps of a module that is used without being called.

    Pruning and the older weight norms compute a weight in a hook, which only a call would run.
    """
    for hook in forward_pre_hooks(module):
        if isinstance(hook, BasePruningMethod | SpectralNorm | WeightNorm):
            hook(module, ())
    return module._steps()  # noqa: SLF001


def input_dtype(module: QuantumModule, steps: Sequence[AnyStep]) -> torch.dtype | None:
    return module._dtype(steps)  # noqa: SLF001


def stand_in_for(module: QuantumModule) -> StandIn | None:
    """What answers a call of the module now, if its backend does not."""
    return module._stand_in or _STAND_IN.get()  # noqa: SLF001


def replace_backend(module: QuantumModule, stand_in: StandIn) -> None:
    """Let a stand-in answer every call of a module for good. It is meant for a copy."""
    module._stand_in = stand_in  # noqa: SLF001


@contextmanager
def standing_in(stand_in: StandIn) -> Iterator[None]:
    """Let a stand-in answer every call that this thread makes. No module is changed."""
    token = _STAND_IN.set(stand_in)
    try:
        yield
    finally:
        _STAND_IN.reset(token)
