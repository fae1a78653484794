"""The routes from a problem to an output that carries the right gradient, and the choice of one."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from qaffine_ml._queuing import without_queuing
from qaffine_ml._tensors import is_plain, nonzero, norm, precise
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem, tensors_of
from qaffine_ml.devices.batch import single
from qaffine_ml.devices.simulators.shortcuts.batching import takes_response
from qaffine_ml.nn.autograd import ExactOutput, Forward
from qaffine_ml.nn.settings import Settings
from qaffine_ml.readout.base import Estimate

Route = Callable[[Settings, Problem], Tensor]


def choose_route(settings: Settings, problem: Problem) -> Route:
    backend, method = settings.backend, settings.diff_method
    if not len(problem.x) or backend.is_closed_form:
        return closed_form
    if not backend.device.runs_circuits and method != "transpose":
        return emulated
    if method == "closed-form":
        return measured_forward
    if method == "best" and backend.exact and all(map(is_plain, problem.tensors())):
        if problem.embedding is not None and settings.amplification is None:
            return measured_on_states
        if _response_serves(settings, problem):
            return measured_response
    return measured


def closed_form(settings: Settings, problem: Problem) -> Tensor:
    """The output without circuits or noise, in the dtype and on the device of the tensors."""
    with without_queuing():
        return settings.readout.exact(problem.output())


def emulated(settings: Settings, problem: Problem) -> Tensor:
    """The closed form plus shot noise.

    The noise is written as its size times a constant, so that the gradient sees it grow with λ.
    `diff_method="closed-form"` leaves that out, as does amplification, which sets the size anew.
    """
    problem, readout = problem.in_precision(torch.float32), settings.readout
    with without_queuing(), torch.autocast(problem.x.device.type, enabled=False):
        y, size = problem.output(), settings.strategy(problem).noise_scale(problem)
        exact = readout.exact(y)
        with torch.no_grad():
            value = settings.measure(problem, signed=False).estimate.value
    if settings.diff_method == "closed-form" or settings.amplification is not None:
        return _carrying(value, exact)
    size = (size * readout.sensitivity(norm(y)))[:, None]
    return _carrying(value, exact + size * ((value - exact) / nonzero(size)).detach())


def measured(settings: Settings, problem: Problem) -> Tensor:
    """The output of the backend, whose gradient comes from there too."""
    if settings.backend.exact and _wants_plain_y(settings, problem):
        return ExactOutput.apply(settings, problem, True, *problem.tensors())[0]
    y, value, _, _ = Forward.apply(
        settings, problem, settings.needs_signs(problem), *problem.tensors()
    )
    if settings.readout.signed:
        return y
    return value if y is None else _carrying(value, settings.readout.exact(y))


def measured_on_states(settings: Settings, problem: Problem) -> Tensor:
    """An exact simulator is handed the states of a feature map, as it is any other x.

    The adjoint circuit brings the cotangent back to them, and torch takes it on to the features.
    """
    assert problem.embedding is not None
    settings.backend.device.check(problem)
    with without_queuing(), torch.autocast("cpu", enabled=False):
        # A tensor that the map trains by itself is refused, as it is on every other device.
        problem.embedding(precise(problem.x[0].detach())).own_gates()
        loaded = replace(problem, x=precise(problem.x, copy=False)).loaded()
    return measured(settings, loaded)


def measured_forward(settings: Settings, problem: Problem) -> Tensor:
    """The output of the backend, with the gradient of the closed form."""
    value = estimated(settings, problem).value
    return _carrying(value, closed_form(settings, problem.in_precision(torch.float64, "cpu")))


def measured_response(settings: Settings, problem: Problem) -> Tensor:
    """A dense step from its measured response, which serves the backward pass too."""
    with without_queuing():
        fixed = settings.fixed(problem, problem.tensors())
        response = settings.backend.run(single(Experiment(fixed, wants="response")))
    # The values are the circuit's. The parameters lend only their place in the graph, as in
    # `_carrying`, but with fewer operations: this is the hot path of a small layer.
    weight, *bias = (parameter.clone() for parameter in tensors_of(problem.steps))
    weight.detach().copy_(response[: weight.shape[1]].T)
    if bias:
        bias[0].detach().copy_(response[-1] if bias[0].is_complex() else response[-1].real)
    return torch.nn.functional.linear(problem.x, weight, *bias)


def estimated(settings: Settings, problem: Problem) -> Estimate:
    """The output of the backend with its error bars, without a gradient."""
    _, *fields = Forward.apply(settings, problem, False, *(t.detach() for t in problem.tensors()))
    return Estimate(*fields)


def _response_serves(settings: Settings, problem: Problem) -> bool:
    """Whether the parameters are A and b themselves, and their response is the cheapest way."""
    if len(problem.steps) > 1 or problem.steps[0].block.factored is None:
        return False
    if not _wants_plain_y(settings, problem):
        return False
    settings.backend.device.check(problem)
    return takes_response(problem, settings.backend.device.limits.qubits)


def _wants_plain_y(settings: Settings, problem: Problem) -> bool:
    strategy = settings.strategy(problem)
    return strategy.readout.signed and strategy.amplification is None and strategy.tile is None


def _carrying(value: Tensor, surrogate: Tensor) -> Tensor:
    """`value`, bit for bit, with the gradient of `surrogate`."""
    return value + (surrogate - surrogate.detach())
