"""PennyLane operators as encodings: a unitary A, a prepared x, a feature map."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._interfaces import is_trainable
from qaffine_ml._tensors import to_numpy
from qaffine_ml.blocks.block import Block
from qaffine_ml.encodings.base import Encoding, block_for, block_of
from qaffine_ml.encodings.custom.user_gates import CheckedBlock, UserBlock, check_unbatched
from qaffine_ml.synthesis.lowering import are_real, small_gates
from qaffine_ml.synthesis.multiplexers import Wires


class OperatorEncoding(Encoding):
    """A unitary operator, never turned into a matrix.

    Its parameters are the operator's trainable values, and those that hold a batch, which
    `batched` names.

    Args:
        operator: The operator.
        register: The labels that it would call the data wires, in order.
        prepares: Keep the first column alone: the state that the operator makes from |0…0⟩.
        spare_ancillas: How many ancillas it would take at values where it is not unitary.
    """

    def __init__(
        self,
        operator: Operator,
        register: Sequence[Hashable],
        *,
        prepares: bool = False,
        spare_ancillas: int = 0,
    ) -> None:
        size = 2 ** len(register)
        # Values are swapped through the pytree, because `bind_new_parameters` deep-copies some
        # operators, and torch refuses to deep-copy a tensor inside a graph.
        leaves, tree = qml.pytrees.flatten(operator)
        batches = set(map(id, _batched_values(operator)))
        self.batched = tuple(str(i) for i, value in enumerate(leaves) if id(value) in batches)
        variable = {
            str(i): value
            for i, value in enumerate(leaves)
            if is_trainable(value) or id(value) in batches
        }
        super().__init__((size, 1 if prepares else size), **variable)
        if any(qml.math.get_interface(value) != "numpy" for value in leaves):
            operator = qml.pytrees.unflatten([qml.math.unwrap([v])[0] for v in leaves], tree)
        self._operator = operator
        self._register = tuple(register)
        self.spare_ancillas = spare_ancillas

    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> list[Operator]:
        operator = self._operator
        with qml.QueuingManager.stop_recording():
            if self.parameters:
                leaves, tree = qml.pytrees.flatten(operator)
                leaves = [self.parameters.get(str(i), value) for i, value in enumerate(leaves)]
                operator = qml.pytrees.unflatten(leaves, tree)
            labels = dict(zip(self._register, data_wires, strict=True))
            return [gate.map_wires(labels) for gate in small_gates([operator])]


def _batched_values(operator: Operator) -> list[Any]:
    """The values of an operator that have an axis for the rows of a batch."""
    if operator.batch_size is None:
        return []
    if isinstance(operator, qml.ops.op_math.CompositeOp):
        return [value for operand in operator.operands for value in _batched_values(operand)]
    if isinstance(operator, qml.ops.op_math.SymbolicOp):
        scalars = [value for value in operator.data[:1] if hasattr(operator, "scalar")]
        return [*filter(qml.math.ndim, scalars), *_batched_values(operator.base)]
    pairs = zip(operator.data, operator.ndim_params, strict=True)
    return [value for value, ndim in pairs if qml.math.ndim(value) > ndim]


@block_for(OperatorEncoding)
class _OperatorBlock(UserBlock):
    encoding: OperatorEncoding

    def __init__(self, encoding: OperatorEncoding) -> None:
        super().__init__(encoding)
        self.prepares, self.batched = self.shape[1] == 1, encoding.batched

    @property
    def spare_ancillas(self) -> int:
        return self.encoding.spare_ancillas


class Embedding(Encoding):
    """The state that `feature_map(features, wires=...)` prepares, as a one-column matrix."""

    def __init__(self, feature_map: Callable[..., Any], features: Tensor, size: int) -> None:
        super().__init__((size, 1), features=features)
        self._feature_map = feature_map

    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> list[Operator]:
        """Constant features go to the feature map as NumPy if it accepts that, which is quicker."""
        features = self.parameters["features"]
        if not features.requires_grad:
            with suppress(TypeError, AttributeError):
                return self._operations(to_numpy(features), data_wires)
        return self._operations(features, data_wires)

    def _operations(self, features: Any, data_wires: Wires) -> list[Operator]:
        try:
            with qml.queuing.AnnotatedQueue() as queue:
                self._feature_map(features, wires=data_wires)
        except ValueError as error:
            raise ValueError(
                f"The embedding refused {len(features)} features on {len(data_wires)} wires: "
                f"{error} in_features counts amplitudes, 2ⁿ for n wires, and is "
                f"{self.shape[0]} here."
            ) from error
        return queue.queue


@block_for(Embedding)
class _EmbeddingBlock(CheckedBlock):
    prepares = True

    @property
    def is_complex(self) -> bool:
        # Only the kinds of gates decide, so that the dtype of the output does not depend on x.
        return self.cached("complex", lambda: not are_real(self.own_gates()))

    def _recorded(self, ancillas: Wires, data: Wires) -> list[Operator]:
        gates = super()._recorded(ancillas, data)
        check_unbatched(gates)
        return gates


def embedded(feature_map: Callable[..., Any], size: int, features: Tensor) -> Block:
    """The block that prepares the feature map's state for one row of features."""
    return block_of(Embedding(feature_map, features, size))
