"""`balance=True`: the units of a sequence, chosen once for each value of its parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qaffine_ml._checks import is_finite
from qaffine_ml._queuing import without_queuing
from qaffine_ml.circuits.balancing import balanced, can_balance, choose_units
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import AnyStep, tensors_of
from qaffine_ml.nn.autograd import SliceBySlice
from qaffine_ml.nn.settings import Snapshot


class Balancer:
    """Puts problems in their units. It remembers the last units, and saves nothing."""

    def __init__(self) -> None:
        self._snapshot = Snapshot()
        self._last: tuple[tuple[AnyStep, ...], list[float]] = ((), [])

    def __call__(self, problem: Problem) -> Problem:
        tensors = tensors_of(problem.steps)
        if not can_balance(problem) or not all(map(is_finite, tensors)):
            return problem
        # The output is the same in any units, so its gradient is right with them held constant.
        (units,) = _Units.apply(self, problem, *(tensor.detach() for tensor in tensors))
        return balanced(problem, units)

    def units(self, problem: Problem, tensors: Sequence[Tensor]) -> Tensor:
        """Those for the problem's steps around these values."""
        steps = self._snapshot.steps(problem.steps, tensors)
        chosen_for, units = self._last
        if steps is not chosen_for:
            units = choose_units(replace(problem, steps=steps)).tolist()
            self._last = (steps, units)
        return torch.tensor(units, dtype=torch.float64, device="cpu")

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Balancer, ()


class _Units(SliceBySlice):
    """Under `torch.func`, only an autograd function sees plain values."""

    @staticmethod
    def forward(balancer: Balancer, problem: Problem, *tensors: Tensor) -> tuple[Tensor]:
        with without_queuing():
            return (balancer.units(problem, tensors),)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass
