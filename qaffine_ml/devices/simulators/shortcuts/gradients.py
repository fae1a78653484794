"""Two cases in which torch can differentiate a layer on an exact simulator with fewer runs."""

from dataclasses import replace

import torch
from torch import Tensor

from qaffine_ml._tensors import precise
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.simulators.shortcuts.batching import takes_response
from qaffine_ml.encodings.dense.block import DenseBlock


def response_serves_backward(problem: Problem, wires: int | None) -> bool:
    """Whether `output_from_response` applies: the problem is a dense step that takes a response."""
    if len(problem.steps) != 1 or problem.gated:
        return False
    return isinstance(problem.affine_steps[0].block, DenseBlock) and takes_response(problem, wires)


def output_from_response(problem: Problem, response: Tensor) -> Tensor:
    """y for a dense step, as a differentiable combination of its measured response.

    The measured columns also give the gradient in x, so the backward pass needs no run. The layer's
    parameters add zero to the measured values, which only gives those their place in the graph.
    """
    (step,) = problem.affine_steps
    (weight,) = step.block.parameters.values()
    columns = _in_place_of(weight, response[: weight.shape[1]].T)
    offset = None if step.bias is None else _in_place_of(step.bias, response[-1])
    return torch.nn.functional.linear(problem.x, columns, offset)


def with_states_as_x(problem: Problem) -> Problem:
    """A problem with an embedding as one without: torch prepares the states, and they are loaded.

    All rows then share their runs. The adjoint circuit brings the cotangent back to the states, and
    torch takes it on to the features.
    """
    assert problem.embedding is not None
    with torch.autocast("cpu", enabled=False):
        # A tensor that the map trains by itself is refused here, as it is on every other device.
        problem.embedding(precise(problem.x[0].detach())).own_gates()
        return replace(problem, x=precise(problem.x, copy=False)).loaded()


def _in_place_of(parameter: Tensor, measured: Tensor) -> Tensor:
    """The measured values in the parameter's dtype, with the parameter's gradient."""
    measured = measured if parameter.is_complex() else measured.real
    return (parameter - parameter.detach()).add_(measured.to(parameter))
