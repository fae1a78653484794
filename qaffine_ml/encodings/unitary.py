"""A unitary made of layers of rotations and entanglers."""

from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import as_tensor, qubits_for
from qaffine_ml.encodings.base import EncodedBlock, Encoding, block_for
from qaffine_ml.synthesis.multiplexers import Wires, gate_angles
from qaffine_ml.synthesis.operations import queued_as_made


class UnitaryEncoding(Encoding):
    """A = U(θ), with α = 1 and no ancilla.

    Each layer rotates every qubit, and CZ gates on alternating pairs of neighbours stand between
    the layers. Zero angles give the identity. Real angles θ of shape (depth, n) drive RY gates
    and make A a rotation matrix. Shape (depth, n, 2) drives RY and RZ, and makes A complex.

    Args:
        angles: θ, of shape (depth, n) or (depth, n, 2).
        phase: For a complex A, a global phase, which the layers cannot reach by themselves.
        shape: The corner of U to keep as A; all of it by default. Keeping fewer rows takes one
            ancilla.
    """

    def __init__(
        self, angles: Any, phase: Any = None, *, shape: tuple[int, int] | None = None
    ) -> None:
        optional = {} if phase is None else {"phase": phase}
        super().__init__(corner_shape("angles", angles, shape), angles=angles, **optional)

    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            gates = rotation_layers(self.parameters["angles"], data_wires) + phase_gate(self)
        return queued_as_made(gates)


@block_for(UnitaryEncoding)
class _UnitaryBlock(EncodedBlock):
    kind = "unitary"
    cancelling = frozenset({"CZ"})

    @property
    def is_complex(self) -> bool:
        return self.parameters["angles"].ndim == 3 or "phase" in self.parameters


def corner_shape(name: str, angles: Any, shape: tuple[int, int] | None) -> tuple[int, int]:
    """The shape of A, checked against the angles that make it."""
    got = tuple(as_tensor(name, angles).shape)
    if len(got) < 2 or got[2:] not in ((), (2,)) or 0 in got:
        raise ValueError(f"{name} must have shape (depth, n) or (depth, n, 2); got {got}.")
    if shape is not None and qubits_for(max(shape)) != got[1]:
        raise ValueError(
            f"shape {shape} takes {qubits_for(max(shape))} qubits, but {name} has shape {got}."
        )
    return shape or (2 ** got[1], 2 ** got[1])


def rotation_layers(angles: Tensor, wires: Wires) -> list[Operator]:
    """Layers of rotations, with CZ gates on alternating pairs of neighbours between them.

    The last CZ gates undo those that are left over, so that all of them multiply to the identity.
    """
    bricks = [
        [qml.CZ(wires[i : i + 2]) for i in range(start, len(wires) - 1, 2)] for start in (0, 1)
    ]
    axes = (qml.RY, qml.RZ)[: angles.ndim - 1]
    values = iter(gate_angles(angles.real.reshape(-1)))
    pending = [False, False]
    gates = []
    for layer in range(len(angles)):
        if layer:
            side = (layer - 1) % 2 if bricks[1] else 0
            gates += bricks[side]
            pending[side] = not pending[side]
        gates += [axis(next(values), wire) for wire in wires for axis in axes]
    return gates + [gate for side in (0, 1) if pending[side] for gate in bricks[side]]


def phase_gate(encoding: Encoding) -> list[Operator]:
    """The gate for the encoding's parameter `phase`, if it has one."""
    phase = encoding.parameters.get("phase")
    return [] if phase is None else [qml.GlobalPhase(*gate_angles(-phase.real.reshape(1)))]
