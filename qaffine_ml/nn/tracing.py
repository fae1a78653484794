"""Dry runs: a copy of a model runs in closed form, and its quantum layers note what they are asked.

Prices, plans, drawings and the success penalty are all made from those notes.
"""

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from qaffine_ml._queuing import without_queuing
from qaffine_ml._torch_private import is_reentrant_checkpoint, running_checkpoints
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.nn.copying import ModelCopy
from qaffine_ml.nn.module import QuantumModule, StandIn, replace_backend, standing_in
from qaffine_ml.nn.settings import Settings


@dataclass
class Traced:
    """One call of one layer.

    Attributes:
        module: The layer in the user's model, and not its copy.
        settings: Its settings.
        problem: What it was asked.
        signed: Whether it would have measured y for a gradient.
        output: Its output after the read-out.
        cotangents: What each backward pass that reached the call brought to its y.
        group: Which group of a grouped convolution it is. Each has a `Traced` of its own.
        repeat: Whether the call is the second pass of an activation checkpoint.
        first_signed: For a `repeat`, whether the first pass was `signed`.
    """

    module: QuantumModule
    settings: Settings
    problem: Problem
    signed: bool
    output: Tensor
    cotangents: list[Tensor] = field(default_factory=list)
    group: int = 0
    repeat: bool = False
    first_signed: bool = False

    @property
    def is_replayed(self) -> bool:
        """Whether the call gets the shots of its first pass back, and so sends nothing."""
        lacks_signs = self.signed and not (self.first_signed or self.settings.readout.signed)
        return self.repeat and self.settings.backend.shots is not None and not lacks_signs


def trace(
    model: nn.Module,
    inputs: Sequence[Any],
    keywords: Mapping[str, Any],
    *,
    connected: bool = False,
    backward: bool = False,
) -> list[Traced]:
    """The calls of a model's quantum layers in order, and after them any that are a `repeat`.

    Args:
        model: The model. Neither it nor its inputs are changed.
        inputs: Its inputs. Beside keywords, a lone `None` is no input.
        keywords: Its keyword inputs.
        connected: Whether gradients flow from the calls to the model's own parameters.
        backward: Whether a backward pass follows, from every entry of the model's output.
    """
    with _dry_run(model, inputs, keywords, connected=connected) as (calls, outputs):
        if backward:
            _run_backward([output for output in outputs if output.requires_grad])
    if not calls:
        raise ValueError(
            f"No row of x reached an AffineLayer or AffineSequence in this {type(model).__name__}. "
            "Pass at least one row, and see qaffine_ml.convert for a classical model."
        )
    return sorted(calls, key=lambda call: call.repeat)


def tapped_run(
    model: nn.Module, inputs: Sequence[Any], keywords: Mapping[str, Any]
) -> tuple[list[Tensor], list[Tensor]]:
    """The output of each call of `trace` but the repeats, and the tensors that the model returns.

    The second can be differentiated with respect to the first, even if the model is frozen. Only
    behind a reentrant checkpoint, which `torch.autograd.grad` cannot pass, do they have no graph.
    """
    run = _dry_run(model, inputs, keywords, tapped=True)
    with torch.inference_mode(False), torch.enable_grad(), run as (calls, outputs):
        if any(map(is_reentrant_checkpoint, _graph_of(outputs))):
            outputs = [output.detach() for output in outputs]
        return [call.output for call in calls if not call.repeat], outputs


class _ClosedForm(StandIn):
    """Answers each call with the closed form, and notes it for as long as there are `calls`."""

    def __init__(
        self, calls: list[Traced], originals: Mapping[nn.Module, Any], *, tapped: bool
    ) -> None:
        self.calls: list[Traced] | None = calls
        self._originals, self._tapped = originals, tapped

    def output(
        self, layer: QuantumModule, settings: Settings, problem: Problem, group: int
    ) -> Tensor:
        call = self._noted(layer, settings, problem, group)
        with without_queuing():
            y = problem.output()
            call.output = settings.readout.exact(y.clone())
        if y.requires_grad:
            cotangents = call.cotangents
            y.register_hook(lambda cotangent: cotangents.append(cotangent.detach()))
        if self._tapped:
            call.output = call.output + torch.zeros_like(call.output, requires_grad=True)
        return call.output.clone()  # An in-place activation must leave the noted one alone.

    def _noted(
        self, layer: QuantumModule, settings: Settings, problem: Problem, group: int
    ) -> Traced:
        """Note a call before it is computed, since torch may cut a second pass short."""
        original, signed = self._originals.get(layer, layer), settings.needs_signs(problem)
        call = Traced(original, settings, problem, signed, output=torch.empty(0), group=group)
        if (checkpoint := running_checkpoints().repeated) is not None:
            # The first pass of a reentrant checkpoint runs without gradients.
            call.repeat, call.first_signed = True, not is_reentrant_checkpoint(checkpoint)
        if self.calls is not None:
            self.calls.append(call)
        return call


@contextmanager
def _dry_run(
    model: nn.Module,
    inputs: Sequence[Any],
    keywords: Mapping[str, Any],
    *,
    connected: bool = False,
    tapped: bool = False,
) -> Iterator[tuple[list[Traced], list[Tensor]]]:
    """Run a copy of the model. Gives the list of calls, which grows until the context ends, and
    the tensors of the output."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}.")
    inputs = () if keywords and len(inputs) == 1 and inputs[0] is None else tuple(inputs)
    copied = ModelCopy(model, (inputs, dict(keywords)), connected=connected)
    calls: list[Traced] = []
    stand_in = _ClosedForm(calls, copied.originals, tapped=tapped)
    # The copies send nothing from any thread, nor when a later backward pass runs them again.
    # `standing_in` covers a layer that the model reaches without holding it.
    for module in copied.originals:
        if isinstance(module, QuantumModule):
            replace_backend(module, stand_in)
    try:
        with standing_in(stand_in), _same_random_states(model):
            yield calls, _tensors_in(copied.model(*copied.inputs[0], **copied.inputs[1]))
    finally:
        stand_in.calls = None  # A checkpoint's graph holds the copies, which must not hold it.


@contextmanager
def _same_random_states(model: nn.Module) -> Iterator[None]:
    """Put the global random states of Python, NumPy and torch back afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    accelerators = {p.device for p in model.parameters() if p.device.type == "cuda"}
    try:
        with torch.random.fork_rng(devices=list(accelerators)):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def _run_backward(outputs: list[Tensor]) -> None:
    """Run the backward pass of a loss that depends on every entry of the outputs."""
    nodes = _graph_of(outputs)
    seeds = [1 + torch.rand_like(output) for output in outputs]
    if any(map(is_reentrant_checkpoint, nodes)):
        torch.autograd.backward(outputs, seeds)
    elif leaves := [node.variable for node in nodes if hasattr(node, "variable")]:
        # This fills no `.grad`, not even of a tensor that the copy shares with the user's model.
        torch.autograd.grad(outputs, leaves, seeds, allow_unused=True)


def _graph_of(outputs: Sequence[Tensor]) -> set[Node]:
    """Every node that a backward pass from these tensors would reach."""
    nodes: set[Node] = set()
    waiting = [output.grad_fn for output in outputs]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in nodes:
            nodes.add(node)
            waiting += [following for following, _ in node.next_functions]
    return nodes


def _tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, Mapping):
        value = list(value.values())
    elif not isinstance(value, list | tuple):  # Such as a dataclass or a distribution.
        return [item for item in getattr(value, "__dict__", {}).values() if torch.is_tensor(item)]
    return [tensor for item in value for tensor in _tensors_in(item)]
