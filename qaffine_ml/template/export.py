"""Hand the builder's operations to PennyLane in a form that its transforms keep right."""

from collections.abc import Hashable, Iterator

import torch
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters

from qaffine_ml._interfaces import Bridge
from qaffine_ml.synthesis.block import Unitary
from qaffine_ml.synthesis.lowering import detached, has_gradient
from qaffine_ml.synthesis.tangents import Tangent, off_zero, separator


def exported(ops: list[Operator], bridge: Bridge, wires: list[Hashable]) -> list[Operator]:
    """The builder's operations in the caller's interface and on the caller's wires."""
    ops = list(_separated(ops))
    distinct = {id(op): op for op in ops}
    values = iter(bridge.back([op.data[0] for op in distinct.values() if has_gradient(op)]))
    labels = {i: wire for i, wire in enumerate(wires) if wire != i}

    def export(op: Operator) -> list[Operator]:
        op = op.map_wires(labels) if labels else op
        if not has_gradient(op):
            return [detached(op)]
        angle, value = op.data[0], next(values)
        op = op if torch.is_tensor(value) else bind_new_parameters(op, [value])
        return off_zero(op) if angle.ndim < 2 and (abs(angle) < 1e-6).any() else [op]

    gates = {key: export(op) for key, op in distinct.items()}
    return [gate for op in ops for gate in gates[id(op)]]


def _separated(ops: list[Operator]) -> Iterator[Operator]:
    """`ops`, with a `separator` wherever a trainable rotation may meet a constant one of its kind."""
    latest: dict[Hashable, Operator] = {}
    for op in ops:
        if op.wires and op.num_params == 1 and not isinstance(op, Tangent):
            before = latest.get(op.wires[-1], op)
            differs = has_gradient(before) != has_gradient(op)
            if differs and (before.name == op.name or isinstance(before, Unitary)):
                yield separator(op)
            latest[op.wires[-1]] = op
        elif isinstance(op, Unitary):
            latest |= dict.fromkeys(op.wires, op)
        yield op
