"""PennyLane tapes, and the user's transforms of them."""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy import sparse

from qaffine_ml.devices.base import Transform
from qaffine_ml.devices.batch import Batch, gather


def make_tape(
    ops: list[Operator],
    measured: MeasurementProcess | list[MeasurementProcess],
    shots: int | None,
    wires: Any,
) -> QuantumScript:
    """A tape on the first `wires` of a device, or on 0, 1, … if it has none fixed."""
    measurements = measured if isinstance(measured, list) else [measured]
    tape = QuantumScript(ops, measurements, shots=shots, trainable_params=[])
    if wires is None or wires.labels == tuple(range(len(wires))):
        return tape
    (moved,), _ = qml.map_wires(tape, dict(enumerate(wires)))
    return moved


def width_of(tapes: Sequence[QuantumScript]) -> int:
    """How many wires 0, 1, … a device needs for them. A tape does not list its idle wires."""
    numbers = [wire for tape in tapes for wire in tape.wires if isinstance(wire, int)]
    return max(1 + max(numbers, default=0), *(tape.num_wires for tape in tapes))


def transformed(tapes: Sequence[QuantumScript], transforms: Sequence[Transform]) -> Batch[Any]:
    """The tapes after the user's transforms, and the way back for their results."""
    if not transforms:
        return Batch([_with_a_gate(tape) for tape in tapes], tuple)
    parts = [transforms[0](tape) for tape in tapes]
    first = gather([Batch(made, tuple).then(combine) for made, combine in parts])
    return transformed(first.items, transforms[1:]).then(first.read)


def describe(tape: QuantumScript) -> list[Any]:
    """What a tape does, as strings and numbers. Journals hold its hash, so it must not change."""
    measurements = [
        [type(m).__name__, _described(m.wires), _described(m.obs)] for m in tape.measurements
    ]
    return [list(map(_described, tape.operations)), measurements]


def _described(value: Any) -> Any:
    if isinstance(value, Operator):
        # Those of a CNOT say nothing more, and change with PennyLane's version.
        hyperparameters = {} if value.name == "CNOT" else value.hyperparameters
        settings = {name: _described(item) for name, item in hyperparameters.items()}
        return [value.name, _described(value.wires), list(map(_described, value.data)), settings]
    if isinstance(value, qml.wires.Wires):
        return list(map(str, value))
    if isinstance(value, list | tuple):
        return list(map(_described, value))
    if sparse.issparse(value):
        entries = value.tocoo()
        return [entries.row, entries.col, entries.data]
    plain = value is None or isinstance(value, Number | str) or hasattr(value, "tolist")
    return value if plain else repr(value)


def _with_a_gate(tape: QuantumScript) -> QuantumScript:
    """Some providers fail a circuit without gates."""
    return tape if tape.operations else tape.copy(operations=[qml.RZ(0.0, tape.wires[0])])
