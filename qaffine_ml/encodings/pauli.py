"""A sum of Pauli words."""

import copy
import functools
import math
import operator
import warnings
from collections.abc import Hashable, Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from torch import Tensor

from qaffine_ml._interfaces import computed, evaluated, is_trainable, leaves_of
from qaffine_ml._tensors import is_plain, qubits_for
from qaffine_ml.encodings.base import block_for, formulas_of, with_parameters
from qaffine_ml.encodings.linear.base import LinearEncoding, conjugated
from qaffine_ml.encodings.linear.combination import CombinationBlock
from qaffine_ml.synthesis.logic import basis_gates, bits, rotate_on, rotation_cnots
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.matrices import matrix_op
from qaffine_ml.synthesis.multiplexers import Wires, diagonal_gates, multiplexer
from qaffine_ml.synthesis.two_qubit import PAULIS

Term = tuple[Any, PauliWord]


class PauliEncoding(LinearEncoding):
    """A = Σ cᵢPᵢ, with α = Σ|cᵢ| and O(mn) gates for m Pauli words on n qubits.

    It takes ⌈log₂ m⌉ ancillas, at least one. Its one parameter, `coefficients`, has an entry for
    each term in order, zeros and repeats included. The wires of the sum become the data wires:
    integer labels in ascending order, others as they first appear. `qml.I` names an idle wire.
    In `Affine`, a sum whose labels are those of the data wires acts on the wires that it names.

    Args:
        hamiltonian: A `qml.Hamiltonian`, any sum, product or power of Paulis, or a
            `PauliSentence`. Its coefficients are real or complex, and may be trainable.

    Example:
        ```python
        hamiltonian = qml.Hamiltonian([0.5, -1.0], [qml.Z(0) @ qml.Z(1), qml.X(1)])
        encoding = qa.PauliEncoding(hamiltonian)
        assert np.allclose(encoding.matrix(), qml.matrix(hamiltonian)) and encoding.alpha == 1.5
        ```
    """

    def __init__(self, hamiltonian: Operator | PauliSentence | PauliWord) -> None:
        terms = _terms(hamiltonian)
        if not terms:
            raise ValueError("hamiltonian must have at least one term; got an empty sum.")
        if any(qml.math.ndim(evaluated(coefficient)) for coefficient, _ in terms):
            raise ValueError("Each coefficient of hamiltonian must be one number, not a batch.")
        if isinstance(hamiltonian, Operator):
            qml.QueuingManager.remove(hamiltonian)
        self._register = tuple(sorted(hamiltonian.wires, key=label_order))
        self._words = tuple(tuple(word.items()) for _, word in terms)
        size = 2 ** len(self._register)
        coefficients = [coefficient for coefficient, _ in terms]
        super().__init__((size, size), ancillas=qubits_for(len(terms)), coefficients=coefficients)

    def _conjugate_transpose(self) -> "PauliEncoding":
        coefficients = conjugated(formulas_of(self)["coefficients"])
        return with_parameters(self, {**formulas_of(self), "coefficients": coefficients})


def labels_of(encoding: PauliEncoding) -> tuple[Hashable, ...]:
    """The labels that the sum has for its data wires, most significant first."""
    return encoding._register  # noqa: SLF001


def on_register(encoding: PauliEncoding, register: Sequence[Hashable]) -> PauliEncoding:
    """The same sum on data wires with the labels `register`, in order. Some may be idle."""
    if strays := [label for label in labels_of(encoding) if label not in register]:
        raise ValueError(f"The Pauli sum acts on {strays}, beyond the data wires {list(register)}.")
    twin = copy.copy(encoding)
    twin._register = tuple(register)  # noqa: SLF001
    twin.shape = (2 ** len(register), 2 ** len(register))
    return twin


@block_for(PauliEncoding)
class _PauliBlock(CombinationBlock):
    kind = "pauli"
    encoding: PauliEncoding

    @functools.cached_property
    def words(self) -> list[str]:
        """Each term as a letter for each data wire."""
        register, words = labels_of(self.encoding), self.encoding._words  # noqa: SLF001
        return ["".join(word.get(label, "I") for label in register) for word in map(dict, words)]

    @property
    def is_complex(self) -> bool:
        return self.entries.is_complex() or any(word.count("Y") % 2 for word in self.words)

    @property
    def gate_estimate(self) -> int:
        return self.qubits * 2**self.index_qubits

    def structure(self) -> dict[str, Any]:
        return {**super().structure(), "words": list(self.words)}

    def images(self, rows: Tensor) -> Iterator[Tensor]:
        # Since Y = −iZX, a word flips the bits under X and Y, and then the signs under Y and Z.
        for word in self.words:
            image = rows
            for i, letter in enumerate(word):
                halves = image.reshape(rows.shape[0], 2**i, 2, 2 ** (len(word) - i - 1))
                halves = halves.flip(2) if letter in "XY" else halves
                image = halves * halves.new_tensor([[1], [-1]]) if letter in "YZ" else halves
            phase = (1, -1j, -1, 1j)[word.count("Y") % 4]
            yield phase * image.reshape(rows.shape)

    def select(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        # The gates go wire by wire, so that all terms share at most two multiplexers on each.
        gates = []
        phases = np.zeros(2 ** len(controls))
        for wire, letters in zip(data, zip(*self.words, strict=True), strict=False):
            rotations, missing = _selected_letters(letters, controls, wire)
            gates += rotations
            phases[: len(letters)] += missing
        return gates + diagonal_gates(phases, controls)

    def select_matrices(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        ops = []
        for code, word in enumerate(self.words):
            pattern = dict(zip(controls, bits(code, len(controls)), strict=True))
            letters = ((w, letter) for w, letter in zip(data, word, strict=False) if letter != "I")
            ops += [matrix_op(PAULIS[letter], [wire], pattern) for wire, letter in letters]
        return ops


def _selected_letters(
    letters: Sequence[str], controls: Wires, wire: Hashable
) -> tuple[list[Operator], np.ndarray]:
    """Gates that apply `letters[i]` where the controls read i, and the phase that each lacks.

    A rotation by π is −i times its Pauli matrix, and rotations about two axes make the third.
    """
    axes = sorted(set(letters) - {"I"})[:2]
    gates = []
    made = np.tile(np.eye(2, dtype=complex), (len(letters), 1, 1))
    for axis in axes:
        rotated = np.flatnonzero(
            [letter == axis or letter not in ("I", *axes) for letter in letters]
        )
        basis = basis_gates(axis, [wire])
        gates += [*basis, *_rotate_by_pi(rotated.tolist(), controls, wire), *inverse(basis)]
        made[rotated] = -1j * PAULIS[axis] @ made[rotated]
    wanted = np.array([PAULIS[letter] for letter in letters])
    return gates, np.angle((made.conj() * wanted).sum((1, 2)))


def _rotate_by_pi(codes: list[int], controls: Wires, wire: Hashable) -> list[Operator]:
    """RZ(π) where the controls read one of `codes`. A few codes are addressed one by one."""
    if len(codes) * rotation_cnots(len(controls)) < 2 ** len(controls):
        return [gate for code in codes for gate in rotate_on(controls, code, math.pi, wire, "Z")]
    angles = np.zeros(2 ** len(controls))
    angles[codes] = math.pi
    return multiplexer("Z", angles, controls, wire)


def is_pauli_sum(op: Operator) -> bool:
    """Whether `PauliEncoding` takes an operator. PennyLane gives `H**0` no `pauli_rep`."""
    if op.pauli_rep is not None or _is_zeroth_power(op):
        return True
    if isinstance(op, qml.ops.Sum | qml.ops.Prod):
        return all(map(is_pauli_sum, op.operands))
    return isinstance(op, qml.ops.SProd) and is_pauli_sum(op.base)


def _is_zeroth_power(op: Any) -> bool:
    return isinstance(op, qml.ops.Pow) and isinstance(op.z, Integral) and op.z == 0


def _terms(op: Any) -> list[Term]:
    """The terms as they were written. `Sum.terms` and `pauli_rep` would merge repeated ones."""
    if isinstance(op, qml.ops.LinearCombination) and isinstance(op.coeffs, Tensor):
        # Its operands hold slices of the coefficients, which torch voids once those are updated.
        return [
            term
            for i, operand in enumerate(op.ops)
            for term in _scaled(computed(operator.getitem, op.coeffs, i), _terms(operand))
        ]
    if isinstance(op, qml.ops.Sum):
        parts = [_terms(operand) for operand in op.operands]
        _warn_of_dropped_coefficient(op, parts)
        return [term for part in parts for term in part]
    if isinstance(op, qml.ops.SProd):
        return _scaled(op.scalar, _terms(op.base))
    if isinstance(op, qml.ops.Prod):
        return functools.reduce(_multiplied, map(_terms, op.operands))
    if _is_zeroth_power(op):
        return [(1.0, PauliWord({}))]
    # The `pauli_rep` of a power or an adjoint is a copy, and may lack terms that are zero for now.
    if isinstance(op, Operator) and any(map(is_trainable, op.data)):
        if isinstance(op, qml.ops.Pow) and isinstance(op.z, Integral) and int(op.z) > 0:
            return functools.reduce(_multiplied, [_terms(op.base)] * int(op.z))
        if isinstance(op, qml.ops.Adjoint):
            return [(conjugated(coefficient), word) for coefficient, word in _terms(op.base)]
    sentence = op.pauli_rep if isinstance(op, Operator | PauliWord) else op
    if not isinstance(sentence, PauliSentence):
        name = op.name if isinstance(op, Operator) else type(op).__name__
        raise TypeError(
            f"hamiltonian must be a sum of Pauli words; got {name}. qml.pauli_decompose makes one "
            "from a matrix."
        )
    return [(coefficient, word) for word, coefficient in sentence.items()]


def _scaled(factor: Any, terms: list[Term]) -> list[Term]:
    return [(computed(operator.mul, factor, coefficient), word) for coefficient, word in terms]


def _multiplied(first: list[Term], second: list[Term]) -> list[Term]:
    times = functools.partial(computed, operator.mul)
    return [
        (times(times(a, b), phase if phase.imag else phase.real), word)
        for a, one in first
        for b, other in second
        for word, phase in (one @ other).items()
    ]


def _warn_of_dropped_coefficient(op: Operator, parts: list[list[Term]]) -> None:
    """Warn of a term without a coefficient, if `qml.dot` may have dropped a trainable 1 from it.

    `qml.dot([a, b], [Z, X])` with a = 1 gives the very same operator as `Z + b * X`.
    """
    trainable = [[c for c, _ in part if is_trainable(c)] for part in parts]
    others = [leaf for part in trainable for c in part for leaf in leaves_of(c)]
    for operand, own in zip(op.operands, trainable, strict=True):
        is_bare = not own and not isinstance(operand, qml.ops.SProd | qml.ops.Sum)
        if is_bare and others and not _is_meant_to_be_bare(operand, others, len(parts)):
            warnings.warn(
                f"The term {operand} has no coefficient, beside terms that are trainable. qml.dot "
                "drops a coefficient that equals 1, and its gradient with it: use qml.Hamiltonian. "
                "If the term is meant to be constant, multiply it by 1.0.",
                stacklevel=4,
            )
            return


def _is_meant_to_be_bare(term: Operator, coefficients: list[Any], operands: int) -> bool:
    """Whether a term is the identity of a step such as `I - dt * H`, which has no coefficient.

    It is not, if one of the other coefficients is a slice of a tensor that holds a 1. Outside
    plain torch that cannot be seen, and only a sum of two operands counts as such a step.
    """
    if any(word for word in term.pauli_rep or ()):
        return False
    trainable = [c for c in coefficients if is_trainable(c)]
    if not all(isinstance(c, Tensor) and is_plain(c) for c in trainable):
        return operands == 2
    return not any(map(_is_beside_a_one, trainable))


def _is_beside_a_one(scalar: Tensor) -> bool:
    """Whether a scalar is an entry of a longer tensor that holds a 1."""
    length = scalar.untyped_storage().nbytes() // scalar.element_size()
    whole = scalar.detach().as_strided((length,), (1,), 0)
    return length > 1 and bool((whole == 1).any())


def label_order(label: Any) -> float:
    """A sort key for wires: whole numbers of any type in ascending order, then all other labels."""
    value = label.tolist() if hasattr(label, "tolist") else label
    return float(value) if isinstance(value, Real) and value % 1 == 0 else math.inf
