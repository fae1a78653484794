"""Keep a trainable value of exactly 1 in the gates.

`qml.dot` leaves out a coefficient that equals 1, and so loses its gradient. The float just below 1
gives the same gates, and stays.
"""

from collections.abc import Callable, Mapping

import torch
from pennylane.operation import Operator
from torch import Tensor

Values = Mapping[str, Tensor]


def gates_keeping_ones(
    record: Callable[[Values], list[Operator]], values: Values
) -> list[Operator]:
    """`record(values)`, with each trainable 1 moved down by one rounding error.

    If that moves an angle by much more, as under an arccos, the angle has no derivative at 1. Then
    the 1 stays, so that the gradient is refused.
    """
    gates = record(values)
    holders = {name: value for name, value in values.items() if _holds_a_one(value)}
    if not holders:
        return gates
    rounding = {name: torch.finfo(value.dtype).eps for name, value in holders.items()}
    below = {name: v.where(v != 1, v - rounding[name] / 2) for name, v in holders.items()}
    moved = record({**values, **below})
    return gates if _largest_shift(gates, moved) > max(rounding.values()) ** 0.6 else moved


def _holds_a_one(value: Tensor) -> bool:
    if not value.requires_grad or torch.compiler.is_exporting():
        return False
    return bool((torch.func.debug_unwrap(value) == 1).any())


def _largest_shift(gates: list[Operator], moved: list[Operator]) -> float:
    """That of any angle, if both lists hold the same gates."""
    if [gate.name for gate in gates] != [gate.name for gate in moved]:
        return 0.0
    before, after = ([angle for gate in ops for angle in gate.data] for ops in (gates, moved))
    shifts = (torch.as_tensor(one - other) for one, other in zip(before, after, strict=True))
    return max((torch.func.debug_unwrap(s).abs().max().item() for s in shifts), default=0.0)
