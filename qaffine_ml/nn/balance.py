"""`balance=True`: the units of a sequence, chosen once for each value of its parameters."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qaffine_ml._checks import is_finite
from qaffine_ml._queuing import without_queuing
from qaffine_ml.circuits.balancing import balanced, can_balance, choose_units
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import tensors_of
from qaffine_ml.nn.autograd import SliceBySlice
from qaffine_ml.nn.settings import Snapshot


def in_balance(snapshot: Snapshot, problem: Problem) -> Problem:
    """The same map in the units that suit its parameters. `snapshot` remembers the last ones."""
    tensors = tensors_of(problem.steps)
    if not can_balance(problem) or not all(map(is_finite, tensors)):
        return problem
    # The output is the same in any units, so its gradient is right with them held constant.
    (units,) = _Units.apply(snapshot, problem, *(tensor.detach() for tensor in tensors))
    return balanced(problem, units)


class _Units(SliceBySlice):
    """Choose the units. Under `torch.func`, only an autograd function sees plain values."""

    @staticmethod
    def forward(snapshot: Snapshot, problem: Problem, *tensors: Tensor) -> tuple[Tensor]:
        with without_queuing():
            fixed = replace(problem, steps=snapshot.steps(problem.steps, tensors))
            # A snapshot has new blocks for new values, so any of them can keep the result.
            block = fixed.affine_steps[0].block
            units = block.cached("units", lambda: choose_units(fixed).tolist())
        return (torch.tensor(units, dtype=torch.float64, device="cpu"),)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass
