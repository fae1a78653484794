"""Keep the gradient of a trainable value that is exactly 1.

`qml.dot` leaves out a coefficient that equals 1, and so loses its gradient. It keeps the float just
below 1, which gives the same gates to within rounding. So a user's gates are given that float.
"""

import math
from collections.abc import Callable, Mapping

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._torch_private import unwrapped
from qaffine_ml.blocks.simulation import simulate
from qaffine_ml.synthesis.lowering import detached

Values = Mapping[str, Tensor]

# Gates on more wires are not simulated to compare them.
_MOST_WIRES = 20


def record_with_unit_values(
    record: Callable[[Values], list[Operator]], values: Values
) -> list[Operator]:
    """`record(values)`, with each trainable 1 moved down by one rounding error.

    The 1 stays if moving it would give another circuit, as it would for a bit. It also stays if an
    angle would move by far more than rounding, as under an arccos. The gates have no derivative
    there, and the backward pass must see that to refuse it.
    """
    gates = record(values)
    holders = {name: value for name, value in values.items() if _holds_trainable_one(value)}
    if not holders:
        return gates
    rounding = {name: torch.finfo(value.dtype).eps for name, value in holders.items()}
    below = {name: v.where(v != 1, v - rounding[name] / 2) for name, v in holders.items()}
    try:
        moved = record({**values, **below})
    except ValueError:  # The gates take special values alone.
        return gates
    return moved if _distance(gates, moved) <= max(rounding.values()) ** 0.6 else gates


def _holds_trainable_one(value: Tensor) -> bool:
    if not value.requires_grad or torch.compiler.is_exporting():
        return False
    return bool((unwrapped(value) == 1).any())


def _distance(gates: list[Operator], moved: list[Operator]) -> float:
    """The largest change of an angle. If the gates differ in more than their angles, it is the
    largest change of an amplitude after both have acted on a test vector."""
    if [(g.name, g.wires) for g in gates] != [(g.name, g.wires) for g in moved]:
        return _distance_of_results(gates, moved)
    before, after = ([angle for gate in ops for angle in gate.data] for ops in (gates, moved))
    shifts = (torch.as_tensor(one - other) for one, other in zip(before, after, strict=True))
    return max((unwrapped(s).abs().max().item() for s in shifts), default=0.0)


def _distance_of_results(gates: list[Operator], moved: list[Operator]) -> float:
    wires = dict.fromkeys(wire for gate in (*gates, *moved) for wire in gate.wires)
    if len(wires) > _MOST_WIRES:
        return math.inf
    places = {wire: place for place, wire in enumerate(wires)}
    vector = torch.arange(2 ** len(wires), dtype=torch.float64).cos()[None]
    one, other = (
        simulate([detached(gate).map_wires(places) for gate in ops], vector, len(wires))
        for ops in (gates, moved)
    )
    return float((one - other).abs().max())
