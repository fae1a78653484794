"""Time several contenders fairly within one run."""

import statistics
import time
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn


def training_step(
    model: nn.Module, x: Tensor, *, input_gradient: bool = True
) -> Callable[[], None]:
    """Forward, backward with the input's gradient, and an update, so that no cache can help."""
    x = x.clone().requires_grad_(input_gradient)
    parameters = list(model.parameters())
    inputs = [*parameters, x] if input_gradient else parameters

    def step() -> None:
        grads = torch.autograd.grad(model(x).square().mean(), inputs)
        with torch.no_grad():
            for parameter, grad in zip(parameters, grads, strict=False):
                parameter.sub_(grad, alpha=1e-2)

    return step


def race(contenders: Mapping[str, Callable[[], object]], seconds: float) -> dict[str, float]:
    """The median time of each, in milliseconds, after a warm-up.

    They take short turns, so that a change in the machine's load meets them all.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for function in contenders.values():
        function()
    turns = 12 if seconds >= 2 else 3
    for _ in range(turns):
        for name, function in contenders.items():
            deadline = time.perf_counter() + seconds / turns
            while True:
                start = time.perf_counter()
                function()
                times[name].append(time.perf_counter() - start)
                if time.perf_counter() > deadline:
                    break
    return {name: 1e3 * statistics.median(samples) for name, samples in times.items()}
