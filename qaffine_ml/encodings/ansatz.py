"""A singular value decomposition whose three factors are trainable gates."""

import itertools
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import qubits_for
from qaffine_ml.encodings.base import EncodedBlock, Encoding, block_for
from qaffine_ml.encodings.linear.base import vector_length
from qaffine_ml.encodings.unitary import corner_shape, phase_gate, rotation_layers
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.multiplexers import Wires, gate_angles
from qaffine_ml.synthesis.operations import queued_as_made


class AnsatzEncoding(Encoding):
    """A = gain · U(θ) · diag(cos φ) · V(θ′)†, with α = gain and one ancilla.

    U and V are layered as in `UnitaryEncoding`. φ is a Walsh series over the data qubits, cut
    short: a constant, then each single qubit, then each pair, and so on. All 2ⁿ terms make every
    singular value free; fewer keep the gates at O(n · depth).

    Args:
        left: θ, of shape (depth, n), or (depth, n, 2) for a complex A.
        singular: The coefficients of φ, at most 2ⁿ of them.
        right: θ′, shaped like `left`, though its depth may differ.
        log_gain: The logarithm of the gain. Training the logarithm keeps the gain positive.
        phase: For a complex A, a global phase.
        shape: The corner to keep as A; all of it by default. Keeping fewer rows takes one more
            ancilla.
    """

    def __init__(
        self,
        left: Any,
        singular: Any,
        right: Any,
        log_gain: Any = 0.0,
        phase: Any = None,
        *,
        shape: tuple[int, int] | None = None,
    ) -> None:
        shape = corner_shape("right", right, corner_shape("left", left, shape))
        optional = {} if phase is None else {"phase": phase}
        super().__init__(
            shape,
            ancillas=1,
            left=left,
            singular=singular,
            right=right,
            log_gain=log_gain,
            **optional,
        )
        most = 2 ** qubits_for(max(shape))
        if (terms := vector_length("singular", singular)) > most:
            raise ValueError(f"singular must have at most {most} entries; got {terms}.")

    @property
    def alpha(self) -> Tensor:
        return self.parameters["log_gain"].real.exp().reshape(())

    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            gates = [
                *inverse(rotation_layers(self.parameters["right"], data_wires)),
                *_walsh_series(self.parameters["singular"], data_wires, ancilla_wires[0]),
                *rotation_layers(self.parameters["left"], data_wires),
                *phase_gate(self),
            ]
        return queued_as_made(gates)


@block_for(AnsatzEncoding)
class _AnsatzBlock(EncodedBlock):
    kind = "ansatz"
    cancelling = frozenset({"CZ", "CNOT"})

    @property
    def is_complex(self) -> bool:
        sides = (self.parameters["left"], self.parameters["right"])
        return any(side.ndim == 3 for side in sides) or "phase" in self.parameters


def _walsh_series(coefficients: Tensor, data: Wires, ancilla: Any) -> list[Operator]:
    """RY(2φ) on the ancilla, where φ sums ±coefficient by the parity of a subset of the data."""
    subsets = (s for size in range(len(data) + 1) for s in itertools.combinations(data, size))
    gates = []
    current: tuple[Any, ...] = ()
    for angle, subset in zip(gate_angles(2 * coefficients.real), subsets, strict=False):
        gates += [qml.CNOT([w, ancilla]) for w in data if (w in current) != (w in subset)]
        gates.append(qml.RY(angle, ancilla))
        current = subset
    return gates + [qml.CNOT([wire, ancilla]) for wire in current]
