"""Read the template's x and steps into a `Problem`, with an error for whatever does not fit."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pennylane as qml
import torch
from pennylane.operation import Operator

from qaffine_ml._checks import check_finite
from qaffine_ml._interfaces import is_trainable
from qaffine_ml._tensors import as_tensor, gathered, qubits_for
from qaffine_ml.circuits.problem import Step
from qaffine_ml.encodings.base import Encoding
from qaffine_ml.encodings.block import Block, block_of
from qaffine_ml.encodings.dense.block import DenseEncoding
from qaffine_ml.encodings.operators import OperatorEncoding


def read_arguments(x: Any, steps: Any, wires: Sequence[Hashable] | None) -> tuple[Any, list[Step]]:
    """x as a vector, and the steps. An operator for x becomes a first step from the vector (1).

    Trainable arrays stay in their own interface.
    """
    pairs = _pairs(steps)
    operators = [item for item in (x, *(a for a, _ in pairs)) if isinstance(item, Operator)]
    for operator in operators:
        qml.QueuingManager.remove(operator)
    labels = qml.wires.Wires.all_wires([operator.wires for operator in operators]).tolist()
    with qml.QueuingManager.stop_recording():
        return _read(x, pairs, labels, wires)


def _read(
    x: Any,
    pairs: Sequence[tuple[Any, Any]],
    labels: list[Hashable],
    wires: Sequence[Hashable] | None,
) -> tuple[Any, list[Step]]:
    result = []
    if isinstance(x, Operator):
        register = _register(labels, wires, _first_width(pairs))
        width = 2 ** len(register)
        if isinstance(x, qml.StatePrep) and x.batch_size is None:
            vector = x.state_vector(register)  # Our loading is cheaper and has a finite gradient.
            x = _array("x", qml.math.reshape(vector.toarray() if x.is_sparse else vector, (-1,)), 1)
        else:
            result.append(Step(block_of(OperatorEncoding(x, register, prepares=True))))
            x = torch.ones(1, dtype=torch.float64)
    else:
        x = _array("x", x, 1)
        width = len(x)

    blocks: dict[tuple[int, int], Block] = {}
    for i, (a, b) in enumerate(pairs):
        if (id(a), width) not in blocks:
            blocks[id(a), width] = block_of(_encoding(f"A of steps[{i}]", a, labels, wires, width))
        block = blocks[id(a), width]
        if block.shape[1] != width:
            raise ValueError(
                f"A of steps[{i}] has shape {block.shape}, but the vector that reaches it has "
                f"{width} entries. A needs as many columns."
            )
        width = block.shape[0]
        bias = None if b is None else _array(f"b of steps[{i}]", b, 1)
        if bias is not None and len(bias) != width:
            raise ValueError(
                f"b of steps[{i}] has {len(bias)} entries, but A has shape {block.shape}. "
                "b needs one entry for each row."
            )
        result.append(Step(block, bias))
    return x, result


def _pairs(steps: Any) -> list[tuple[Any, Any]]:
    wanted = "steps must be a list of pairs [(A, b), ...], with b=None for no bias"
    if not isinstance(steps, Iterable):
        raise TypeError(f"{wanted}; got {type(steps).__name__}.")
    steps = list(steps)
    if not steps:
        raise ValueError(f"{wanted}; got none.")
    for i, step in enumerate(steps):
        if not isinstance(step, list | tuple) or len(step) != 2:
            raise TypeError(f"{wanted}; steps[{i}] is a {type(step).__name__}, and no pair.")
    return [(a, b) for a, b in steps]


def _array(name: str, value: Any, ndim: int) -> Any:
    value = gathered(value)
    trainable = is_trainable(value)
    tensor = as_tensor(name, value)
    if tensor.ndim != ndim or not tensor.numel():
        wanted = "a vector" if ndim == 1 else "a matrix"
        advice = " For a batch, use AffineLayer." if tensor.ndim > ndim else ""
        raise ValueError(f"{name} must be {wanted}; got shape {tuple(tensor.shape)}.{advice}")
    check_finite(name, tensor)
    return value if trainable else tensor


def _encoding(
    name: str, a: Any, labels: list[Hashable], wires: Sequence[Hashable] | None, width: int
) -> Encoding:
    if isinstance(a, Operator):
        a = OperatorEncoding(a, _register(labels, wires, width))
    if not isinstance(a, Encoding):
        return DenseEncoding(_array(name, a, 2))
    for key, value in a.parameters.items():
        check_finite(f"Parameter {key!r} in {name}", as_tensor(name, value))
    return a


def _first_width(pairs: Sequence[tuple[Any, Any]]) -> int | None:
    """The length of x, if an array or an encoding among the steps settles it."""
    for a, b in pairs:
        if not isinstance(a, Operator):
            return (a.shape if isinstance(a, Encoding) else _array("A", a, 2).shape)[1]
        if b is not None:
            return len(_array("b", b, 1))
    return None


def _register(
    labels: list[Hashable], wires: Sequence[Hashable] | None, width: int | None
) -> list[Hashable]:
    """What the operators call the data wires."""
    qubits = len(labels) if width is None else qubits_for(width)
    if wires is not None and set(labels) <= set(wires[-qubits:]):
        return list(wires[-qubits:])
    if len(labels) != qubits:
        raise ValueError(
            f"The operators act on the wires {labels}, but the data has {qubits} qubits. Let them "
            "cover exactly that many, or pass `wires` and put them on its last wires."
        )
    return sorted(labels, key=lambda label: label if isinstance(label, int) else float("inf"))
