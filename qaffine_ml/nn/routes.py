"""The routes from a problem to an output that carries the right gradient, and the choice of one.

The plain route is `measured`: the output and the gradient both come from circuits, through
`Forward` in `autograd.py`. Follow that one first. Three routes take something from the closed form
because the user asked for it, and three are shortcuts for an exact simulator.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from qaffine_ml._queuing import without_queuing
from qaffine_ml._tensors import is_plain, nonzero, norm
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.batch import single
from qaffine_ml.devices.simulators.shortcuts.gradients import (
    output_from_response,
    response_serves_backward,
    with_states_as_x,
)
from qaffine_ml.nn.autograd import ExactOutput, Forward
from qaffine_ml.nn.settings import Settings
from qaffine_ml.readout.estimate import Estimate

Route = Callable[[Settings, Problem], Tensor]


def choose_route(settings: Settings, problem: Problem) -> Route:
    """The one place that decides how a call gets its output and its gradient."""
    backend, method = settings.backend, settings.diff_method
    if not len(problem.x) or backend.is_closed_form:
        return closed_form
    if not backend.device.runs_circuits and method != "transpose":
        return emulated
    if method == "closed-form":
        return measured_forward
    if backend.exact:
        return _exact_route(settings, problem)
    return measured


def measured(settings: Settings, problem: Problem) -> Tensor:
    """The backend's output, with a gradient that comes from the backend too."""
    needs_signs = settings.needs_signs(problem)
    y, value, _, _ = Forward.apply(settings, problem, needs_signs, *problem.tensors())
    if settings.readout.signed:
        return y
    return value if y is None else _with_gradient_of(value, settings.readout.exact(y))


def estimated(settings: Settings, problem: Problem) -> Estimate:
    """The backend's output with its error bars, without a gradient."""
    constants = [tensor.detach() for tensor in problem.tensors()]
    _, *fields = Forward.apply(settings, problem, False, *constants)
    return Estimate(*fields)


def pulled_back(route: Route, problem: Problem) -> Problem | None:
    """The problem that a route's backward pass gives to `pullback`, if it runs any circuit."""
    if route is measured_on_states:
        return problem.loaded()
    return problem if route in (measured, measured_exactly) else None


def _with_gradient_of(value: Tensor, surrogate: Tensor) -> Tensor:
    """`value`, bit for bit, with the gradient of `surrogate`."""
    return value + (surrogate - surrogate.detach())


# The routes that use the closed form.


def closed_form(settings: Settings, problem: Problem) -> Tensor:
    """The output without circuits or noise, in the dtype and on the device of the tensors."""
    with without_queuing():
        return settings.readout.exact(problem.output())


def emulated(settings: Settings, problem: Problem) -> Tensor:
    """The closed form plus shot noise.

    The noise is written as its size times a constant, so that the gradient sees it grow with λ.
    `diff_method="closed-form"` leaves that out, and so does amplification, which changes the size.
    """
    problem, readout = problem.in_precision(torch.float32), settings.readout
    with without_queuing(), torch.autocast(problem.x.device.type, enabled=False):
        y, size = problem.output(), settings.strategy(problem).noise_scale(problem)
        exact = readout.exact(y)
        with torch.no_grad():
            value = settings.measure(problem, signed=False).estimate.value
    if settings.diff_method == "closed-form" or settings.amplification is not None:
        return _with_gradient_of(value, exact)
    size = (size * readout.sensitivity(norm(y)))[:, None]
    unit_noise = ((value - exact) / nonzero(size)).detach()
    return _with_gradient_of(value, exact + size * unit_noise)


def measured_forward(settings: Settings, problem: Problem) -> Tensor:
    """The backend's output, with the gradient of the closed form."""
    value = estimated(settings, problem).value
    in_double = problem.in_precision(torch.float64, "cpu")
    return _with_gradient_of(value, closed_form(settings, in_double))


# The shortcuts for an exact simulator. See `devices/simulators/shortcuts/`.


def measured_exactly(settings: Settings, problem: Problem) -> Tensor:
    """As `measured`, but without the success probability, which would need the norm of A."""
    return ExactOutput.apply(settings, problem, True, *problem.tensors())[0]


def measured_response(settings: Settings, problem: Problem) -> Tensor:
    """A dense step from its measured response, which serves the backward pass too."""
    with without_queuing():
        fixed = settings.detached(problem, problem.tensors())
        settings.backend.device.check(fixed)
        response = settings.backend.run(single(Experiment(fixed, wants="response")))
    return output_from_response(problem, response)


def measured_on_states(settings: Settings, problem: Problem) -> Tensor:
    """As `measured`, with the states of the feature map in the place of x."""
    settings.backend.device.check(problem)
    with without_queuing():
        loaded = with_states_as_x(problem)
    route = measured_exactly if _returns_plain_y(settings, loaded) else measured
    return route(settings, loaded)


def _exact_route(settings: Settings, problem: Problem) -> Route:
    torch_may_differentiate = settings.diff_method == "best" and not _is_under_torch_func(problem)
    has_states = problem.embedding is not None and settings.amplification is None
    if torch_may_differentiate and has_states:
        return measured_on_states
    if not _returns_plain_y(settings, problem):
        return measured
    wires = settings.backend.device.limits.qubits
    if torch_may_differentiate and response_serves_backward(problem, wires):
        return measured_response
    return measured_exactly


def _is_under_torch_func(problem: Problem) -> bool:
    """Whether torch.func hides the values of tensors from all but an autograd function.

    `torch.func.grad` also wraps whatever is computed from a plain tensor, such as a detached x.
    """
    return not all(map(is_plain, [problem.x.detach(), *problem.tensors()]))


def _returns_plain_y(settings: Settings, problem: Problem) -> bool:
    """Whether the layer's output is y itself, from one unamplified circuit for each row."""
    strategy = settings.strategy(problem)
    return strategy.readout.signed and strategy.amplification is None and strategy.tile is None
