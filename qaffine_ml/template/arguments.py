"""Read the arguments of `Affine` into steps, with an error for whatever does not fit."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.wires import Wires
from torch import Tensor

from qaffine_ml._checks import check_finite
from qaffine_ml._interfaces import computed, evaluated, is_trainable, product, tracked
from qaffine_ml._tensors import as_tensor, precise, qubits_for
from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.steps import Step
from qaffine_ml.encodings.base import (
    Encoding,
    block_of,
    formulas_of,
    runs_backwards,
    with_parameters,
)
from qaffine_ml.encodings.custom.operators import OperatorEncoding
from qaffine_ml.encodings.custom.user_gates import check_unbatched
from qaffine_ml.encodings.dense.block import DenseEncoding
from qaffine_ml.encodings.pauli import (
    PauliEncoding,
    is_pauli_sum,
    label_order,
    labels_of,
    on_register,
)

# A and b, as the user gave them.
GivenStep = tuple[Any, Any]

# Up to this many qubits, a `qml.StatePrep` on some of them is spread out to a vector on all.
_FEW_QUBITS = 10


def read_wires(wires: Any) -> list[Hashable] | None:
    """The template's labels as Python values. The entries of a tensor would not equal those."""
    if wires is None:
        return None

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else value

    return Wires([plain(label) for label in Wires(plain(wires))]).tolist()


class Arguments(NamedTuple):
    """The arguments of `Affine` at their present values, as tensors without gradients.

    Attributes:
        x: A vector, or rows of vectors. If the user gave an operator, that is the first of the
            steps, and x holds only its factor.
        steps: The steps.
        given: For each tensor in x and the steps, the value that the user gave for it. That is in
            the user's own interface if it is trainable, and may be a `Formula`.
    """

    x: Tensor
    steps: list[Step]
    given: dict[Tensor, Any]


def read_arguments(x: Any, steps: Any, wires: Sequence[Hashable] | None) -> Arguments:
    """Check and read the x, the steps and the wires that a user gave to `Affine`."""
    pairs = _pairs(steps)
    for item in (x, *(item for pair in pairs for item in pair)):
        if isinstance(item, Operator):
            qml.QueuingManager.remove(item)
    with qml.QueuingManager.stop_recording():
        x = x if isinstance(x, Operator) else _array("x", x, 1, batch=True)
        return _read(x, _with_arrays(pairs), wires)


def _read(x: Any, pairs: list[GivenStep], wires: Sequence[Hashable] | None) -> Arguments:
    given: dict[Tensor, Any] = {}

    def constant(value: Any) -> Tensor:
        tensor = precise(as_tensor("An input", evaluated(value)).detach())
        given[tensor] = value
        return tensor

    def constant_block(encoding: Encoding) -> Block:
        values = {name: constant(value) for name, value in formulas_of(encoding).items()}
        return block_of(with_parameters(encoding, values))

    widths = [_first_width(x, pairs)]
    for a, _ in pairs:
        widths.append(widths[-1] if _has_wires(a) else a.shape[0])
    placed = [(x, widths[0])]
    placed += [(item, n) for pair, n in zip(pairs, widths[1:], strict=True) for item in pair]
    registers = _Registers(((item, n) for item, n in placed if _has_wires(item)), wires)

    steps, width = [], widths[0]
    if isinstance(x, Operator):
        register = registers.of(width)
        x, preparation = _prepared("x", x, register, batch=True)
        steps += [] if preparation is None else [Step(constant_block(preparation))]
        width = 2 ** len(register)

    # What several steps share is read once, and so synthesised once.
    blocks: dict[tuple[int, int], Block] = {}
    biases: dict[tuple[int, int], tuple[Tensor, Block | None]] = {}
    for i, (a, b) in enumerate(pairs):
        if (id(a), width) not in blocks:
            blocks[id(a), width] = constant_block(
                _encoding(f"A of steps[{i}]", a, width, registers)
            )
        block = blocks[id(a), width]
        if block.shape[1] != width:
            raise ValueError(
                f"A of steps[{i}] has shape {block.shape}, but the vector that reaches it has "
                f"{width} entries. A needs as many columns."
            )
        width = block.shape[0]
        if b is not None and (id(b), width) not in biases:
            bias, source = _bias(f"b of steps[{i}]", b, block, registers)
            biases[id(b), width] = (
                constant(bias),
                None if source is None else constant_block(source),
            )
        steps.append(Step(block) if b is None else Step(block, *biases[id(b), width]))
    return Arguments(constant(x), steps, given)


class _Registers:
    """The labels that the user's operators have for the data wires.

    Operators that act on vectors of the same number of qubits share their labels.

    Args:
        placed: Each operator, with the length of the vector that it acts on.
        wires: The template's wires, if they were given.
    """

    def __init__(self, placed: Iterable[tuple[Any, int]], wires: Sequence[Hashable] | None) -> None:
        self._wires = wires
        self._labels: dict[int, Wires] = defaultdict(lambda: Wires([]))
        for operator, width in placed:
            self._labels[qubits_for(width)] += Wires(list(operator.wires))
        self._encoding_orders: dict[frozenset[Hashable], Sequence[Hashable]] = {}

    def of(self, width: int) -> list[Hashable]:
        """The labels for a vector of this length, most significant first."""
        qubits = qubits_for(width)
        labels = self._labels[qubits].tolist()
        if self._are_data_wires(labels, qubits):
            return self._data_wires(qubits)
        if len(labels) != qubits:
            raise ValueError(
                f"The operators act on the wires {labels}, but the data has {qubits} qubits. Let "
                "them cover exactly that many, with qml.I on idle ones, or pass `wires` and put "
                "them on its last wires."
            )
        return sorted(labels, key=label_order)

    def of_encoding(self, labels: Sequence[Hashable], width: int) -> Sequence[Hashable]:
        """The order of the data wires for a `PauliEncoding` with these labels.

        It keeps its own order, unless the template's wires, its operators or an earlier encoding
        have the same labels in another.
        """
        qubits = qubits_for(width)
        if set(labels) == set(self._labels[qubits]):
            return self.of(width)
        if self._are_data_wires(labels, qubits):
            return self._data_wires(qubits)
        return self._encoding_orders.setdefault(frozenset(labels), labels)

    def _are_data_wires(self, labels: Sequence[Hashable], qubits: int) -> bool:
        return self._wires is not None and set(labels) <= set(self._data_wires(qubits))

    def _data_wires(self, qubits: int) -> list[Hashable]:
        return list(self._wires or ())[-qubits:]


def _encoding(name: str, a: Any, width: int, registers: _Registers) -> Encoding:
    """The encoding of A, which acts on a vector of `width` entries."""
    if runs_backwards(a) and isinstance(a.adjoint(), PauliEncoding):
        return _encoding(name, a.adjoint(), width, registers).adjoint()
    if _has_wires(a):
        a = _operator(a, registers.of(width))
    elif isinstance(a, PauliEncoding):
        a = on_register(a, registers.of_encoding(labels_of(a), width))
    for key, value in a.parameters.items():
        check_finite(f"Parameter {key!r} in {name}", as_tensor(key, value))
    return a


def _pairs(steps: Any) -> list[GivenStep]:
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


def _with_arrays(pairs: list[GivenStep]) -> list[GivenStep]:
    """The pairs with each matrix as an encoding, and each vector checked."""
    encodings: dict[int, Any] = {}
    result = []
    for i, (a, b) in enumerate(pairs):
        if id(a) not in encodings:
            ready = _has_wires(a) or isinstance(a, Encoding)
            encodings[id(a)] = a if ready else DenseEncoding(_array(f"A of steps[{i}]", a, 2))
        ready = b is None or isinstance(b, Operator)
        result.append((encodings[id(a)], b if ready else _array(f"b of steps[{i}]", b, 1)))
    return result


def _array(name: str, value: Any, ndim: int, *, batch: bool = False) -> Any:
    """A checked array: a tensor if it is constant, and otherwise in the user's own form."""
    if isinstance(qml.math.unwrap([value])[0] if _is_traced(value) else None, Operator):
        raise TypeError(
            f"{name} is an operator inside an autograd array, which has lost its gradient. Write "
            "qml.s_prod(factor, operator) in place of factor * operator."
        )
    value = tracked(value)
    trainable = is_trainable(value)
    tensor = as_tensor(name, evaluated(value))
    if not ndim <= tensor.ndim <= ndim + batch or not tensor.numel():
        wanted = "a matrix" if ndim == 2 else "a vector" + ", or rows of vectors" * batch
        advice = " Only x may be a batch." if tensor.ndim > ndim and not batch else ""
        raise ValueError(f"{name} must be {wanted}; got shape {tuple(tensor.shape)}.{advice}")
    check_finite(name, tensor)
    return value if trainable else tensor


def _is_traced(value: Any) -> bool:
    return type(value).__module__.startswith("autograd")


def _has_wires(item: Any) -> bool:
    return isinstance(item, Operator | PauliSentence | PauliWord)


def _first_width(x: Any, pairs: list[GivenStep]) -> int:
    """The length of x: from the first array or encoding, or else from the operators' wires."""
    if not isinstance(x, Operator):
        return evaluated(x).shape[-1]
    labels = set(x.wires)
    for a, b in pairs:
        if not _has_wires(a):
            return a.shape[1]
        if b is not None and not _has_wires(b):
            return len(evaluated(b))
        labels.update(a.wires, () if b is None else b.wires)
    return 2 ** len(labels)


def _operator(a: Any, register: list[Hashable]) -> Encoding:
    """The encoding of an operator, which is a unitary or a sum of Paulis.

    A sum is encoded as a sum, unless it is a small constant unitary, which needs no ancilla.
    """
    if isinstance(a, Operator) and not (_has_coefficients(a) and is_pauli_sum(a)):
        check_unbatched([a])
        return OperatorEncoding(a, register)
    encoding = PauliEncoding(a)
    constant = not any(map(is_trainable, encoding.parameters.values()))
    if isinstance(a, Operator) and constant and 0 < len(a.wires) <= 3:
        matrix = encoding.matrix().numpy()
        if np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), rtol=0, atol=1e-13):
            return OperatorEncoding(a, register, spare_ancillas=encoding.ancillas)
    return on_register(encoding, register)


def _has_coefficients(operator: Operator) -> bool:
    """Whether a sum or a scalar is part of an operator, so that it need not be unitary."""
    if isinstance(operator, qml.ops.Pow | qml.ops.Adjoint):
        return _has_coefficients(operator.base)
    if isinstance(operator, qml.ops.Prod):
        return any(map(_has_coefficients, operator.operands))
    return isinstance(operator, qml.ops.Sum | qml.ops.SProd)


def _bias(name: str, b: Any, block: Block, registers: _Registers) -> tuple[Any, Encoding | None]:
    """The vector b, or its factor and the circuit that prepares its direction."""
    source, rows = None, block.shape[0]
    if isinstance(b, Operator):
        b, source = _prepared(name, b, registers.of(rows))
    entries = len(evaluated(b)) if source is None else source.shape[0]
    if entries != rows:
        raise ValueError(
            f"{name} has {entries} entries, but A has shape {block.shape}. "
            "b needs one entry for each row."
        )
    return b, source


def _prepared(
    name: str, operator: Operator, register: list[Hashable], *, batch: bool = False
) -> tuple[Any, Encoding | None]:
    """An operator factor · preparation, as a vector that holds the factor, and an encoding.

    A small `qml.StatePrep` is returned as its whole vector, with no encoding.
    """
    factors, preparation = _factored(operator)
    if any(qml.math.ndim(factor) for factor in factors):
        raise ValueError(f"The factor of {name} must be one number; got {factors}.")
    if not batch:
        check_unbatched([preparation])
    small = len(register) <= max(len(preparation.wires), _FEW_QUBITS)
    if isinstance(preparation, qml.StatePrep) and small:
        # Our loading is cheaper and has a finite gradient.
        vector = computed(_state_vector, preparation.data[0], preparation.wires, Wires(register))
        return _array(name, computed(product, vector, *factors), 1, batch=batch), None
    encoding = OperatorEncoding(preparation, register, prepares=True)
    return _array(name, computed(product, torch.ones(1).double(), *factors), 1), encoding


@qml.QueuingManager.stop_recording()
def _state_vector(state: Any, wires: Wires, register: Wires) -> Any:
    """What `qml.StatePrep(state, wires)` prepares, as a vector or rows on all of `register`."""
    preparation = qml.StatePrep(state, wires, validate_norm=False)
    vector = preparation.state_vector(register)
    shape = (-1,) if preparation.batch_size is None else (preparation.batch_size, -1)
    return qml.math.reshape(vector.toarray() if preparation.is_sparse else vector, shape)


def _factored(operator: Operator) -> tuple[list[Any], Operator]:
    """The scalars in a product, and the rest. Python reads `2 * P @ Q` as `(2 * P) @ Q`."""
    if isinstance(operator, qml.ops.SProd):
        factors, rest = _factored(operator.base)
        return [operator.scalar, *factors], rest
    if isinstance(operator, qml.ops.Prod) and _has_coefficients(operator):
        parts = [_factored(operand) for operand in operator.operands]
        factors = [factor for found, _ in parts for factor in found]
        return factors, qml.prod(*(rest for _, rest in parts))
    return [], operator


def read_amplitudes(amplitude: Any, kind: str | None, steps: int) -> tuple[float, ...] | None:
    """The user's `amplitude` as a tuple, checked for this kind of amplification."""
    if amplitude is None:
        return None
    if kind is None:
        raise ValueError(f"amplitude needs an amplification to use it; got {amplitude!r} and None.")
    values = np.ravel(qml.math.unwrap([amplitude])[0]).tolist()
    wanted = steps if kind == "interleaved" else 1
    valid = all(isinstance(v, int | float) and 0 < v <= 1 + 1e-9 for v in values)
    if len(values) != wanted or not valid:
        count = f"{steps} numbers, one after each step," if wanted > 1 else "a number"
        raise ValueError(f"amplitude must be {count} above 0 and at most 1; got {amplitude!r}.")
    return tuple(values)
