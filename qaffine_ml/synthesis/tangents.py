"""Gradients through blocks whose gates come from a numerical factorisation.

A block M(p) is laid down as the constant gates of M(p₀), followed by the tangent M(p)·M(p₀)†.
That is the identity, so it changes no value, and it carries the whole derivative of the block.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operation, Operator
from torch import Tensor

from qaffine_ml._interfaces import Bridge, is_trainable
from qaffine_ml._limits import check_amplitudes
from qaffine_ml.synthesis.logic import basis_gates
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.multiplexers import Wires
from qaffine_ml.synthesis.operations import queued
from qaffine_ml.synthesis.two_qubit import PAULIS


class Tangent(Operation):
    """The identity, with a derivative.

    Backpropagation reads the matrix. Other methods get a rotation by zero about each Pauli word
    that the derivative can hold: `letters` lists the letters allowed on each wire. Without them
    no rotations can stand for the derivative, and asking for it raises the error `refusal`.
    """

    num_params = 1
    ndim_params = (2,)
    grad_method = None

    def __init__(
        self, matrix: Any, wires: Wires, letters: tuple[str, ...] = (), refusal: str = ""
    ) -> None:
        super().__init__(matrix, wires=wires)
        self.hyperparameters.update(letters=letters, refusal=refusal)

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> str:
        return base_label or "∂"

    @staticmethod
    def compute_matrix(matrix: Any, **_: Any) -> Any:
        return matrix

    @staticmethod
    def compute_decomposition(
        matrix: Any, wires: Wires, letters: tuple[str, ...], refusal: str
    ) -> list[Operator]:
        if not is_trainable(matrix):
            return []
        bridge = Bridge([matrix])
        (tangent,) = bridge.tensors
        if not letters:
            zero = 0 * tangent[..., 0, 0].real
            on_backward(zero, lambda _: refuse(refusal))
            with qml.QueuingManager.stop_recording():
                gates = _fenced(qml.RY(bridge.back([zero])[0], [wires[-1]]))
            return queued(gates)
        words = ["".join(word) for word in itertools.product(*letters)]
        if not tangent.is_complex():
            words = [word for word in words if word.count("Y") % 2]
        angles = bridge.back([_pauli_angle(word, tangent) for word in words])
        with qml.QueuingManager.stop_recording():
            pairs = zip(angles, words, strict=True)
            gates = [gate for angle, word in pairs for gate in _rotation(angle, word, wires)]
        return queued(gates)

    def adjoint(self) -> "Tangent":
        matrix = qml.math.swapaxes(qml.math.conj(self.data[0]), -1, -2)
        return Tangent(matrix, self.wires, **self.hyperparameters)


def smooth_tangent(change: Tensor, wires: Wires, letters: Sequence[str]) -> Tangent:
    """The tangent of a unitary that is differentiable in every entry, from dM·M†."""
    return Tangent(identity_plus(change), wires, tuple(letters))


def guarded_tangent(
    change: Tensor, stray: Callable[[Tensor], Tensor], wires: Wires, reason: str
) -> Tangent:
    """The tangent of a unitary of which only a part is differentiable.

    Args:
        change: dM·M†, where dM is zero-valued and holds the derivative of that part.
        stray: From the cotangent of `change`, that of the entries of M with no derivative.
            A loss that depends on them raises, instead of getting a wrong gradient.
        wires: The wires of M.
        reason: Why the rest has no derivative, for the error.
    """
    refusal = undefined(reason)

    def guard(cotangent: Tensor) -> None:
        if stray(cotangent).abs().max() > 1e-10 * cotangent.abs().max():
            refuse(refusal)

    on_backward(change, guard)
    return Tangent(identity_plus(change), wires, refusal=refusal)


def undefined(reason: str) -> str:
    """The error for a gradient of which only that of y exists."""
    return (
        f"This gradient of Affine is not defined, because {reason}. What is defined there is the "
        "gradient of y: op.scale times the amplitudes of that op where every ancilla reads 0, for "
        "a circuit that starts in |0…0⟩, with diff_method='backprop'. The gate 'Tangent' carries "
        "it, so keep that name in the gate_set or basis_set of any transform. Differentiate y, "
        "start from other values, or use AffineLayer."
    )


def state_tangent(state: Tensor, wires: Wires, reason: str) -> Tangent:
    """The tangent of a preparation of `state`, or of each of its rows.

    Only the state has a derivative. The other columns of the preparation have none, for `reason`.
    """
    check_amplitudes(state.numel() * state.shape[-1], "Differentiating this state preparation")
    ket, fixed = state[..., None], state.detach()[..., None]

    def stray(cotangent: Tensor) -> Tensor:
        return cotangent - cotangent @ fixed @ fixed.mH

    return guarded_tangent((ket - fixed) @ fixed.mH, stray, wires, reason)


def identity_plus(change: Tensor) -> Tensor:
    """The matrix of a tangent. It is right to first order, and refuses a second derivative."""
    matrix = torch.eye(change.shape[-1], dtype=change.dtype) + change
    on_backward(matrix, _first_order_only)
    return matrix


def off_zero(rotation: Operator) -> list[Operator]:
    """A trainable rotation as two that are not by zero.

    Under `qml.ctrl`, PennyLane's decompositions drop a rotation by zero, and its gradient with it.
    """
    (angle,), kind = rotation.data, type(rotation)
    back = angle.new_tensor(-1.0) if torch.is_tensor(angle) else -1.0  # See `separator`.
    return [kind(angle + 1, wires=rotation.wires), kind(back, wires=rotation.wires)]


def separator(rotation: Operator) -> Operator:
    """A rotation by zero about another axis, to stand between this one and a constant one.

    `qml.compile` fails where it would merge a trainable torch angle into a NumPy one.
    """
    return (qml.RY if rotation.name == "RX" else qml.RX)(0.0, rotation.wires[-1])


def _fenced(rotation: Operator) -> list[Operator]:
    """A trainable rotation by zero, which no transform drops or merges with its neighbours."""
    return [separator(rotation), *off_zero(rotation), separator(rotation)]


def _rotation(angle: Any, word: str, wires: Wires) -> list[Operator]:
    """The gates of exp(−i·angle·P/2). Under a control, `qml.PauliRot` would have no shift rule."""
    letters = {wire: letter for wire, letter in zip(wires, word, strict=True) if letter != "I"}
    if not letters:
        return [qml.GlobalPhase(angle / 2)]
    *others, last = letters
    basis = basis_gates("".join(letters.values()), list(letters))
    basis += [qml.CNOT([wire, last]) for wire in others]
    return [*basis, *_fenced(qml.RZ(angle, [last])), *inverse(basis)]


def _pauli_angle(word: str, tangent: Tensor) -> Tensor:
    """The angle θ of the factor exp(−iθP/2) in a tangent, to first order, for the Pauli word P."""
    pauli = torch.from_numpy(functools.reduce(np.kron, [PAULIS[c] for c in word]).astype(complex))
    return -2 * (pauli.T * tangent).sum().imag / len(tangent)


def on_backward(tensor: Tensor, check: Callable[[Tensor], None]) -> None:
    """Have the backward pass call `check` on the cotangent of `tensor`."""
    if tensor.requires_grad:
        tensor.register_hook(lambda cotangent: None if cotangent is None else check(cotangent))


def _first_order_only(_: Tensor) -> None:
    if torch.is_grad_enabled():
        raise NotImplementedError(
            "Affine has no second derivatives in its matrices and vectors; got create_graph=True. "
            "Use AffineLayer with diff_method='closed-form'."
        )


def refuse(refusal: str) -> NoReturn:
    """Raise the error for a gradient that does not exist."""
    raise NotImplementedError(refusal)
