"""A sum of Pauli words."""

import functools
import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from torch import Tensor

from qaffine_ml._interfaces import is_trainable
from qaffine_ml._tensors import qubits_for
from qaffine_ml.blocks.block import block_of, with_parameters
from qaffine_ml.encodings.combination import CombinationBlock
from qaffine_ml.encodings.entrywise import Entrywise
from qaffine_ml.synthesis.logic import basis_gates, bits, rotate_on, rotation_cnots
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.matrices import matrix_op
from qaffine_ml.synthesis.multiplexers import Wires, diagonal_gates, multiplexer

Term = tuple[Any, PauliWord]

_MATRICES = {"I": np.eye(2), "X": qml.X(0).matrix(), "Y": qml.Y(0).matrix(), "Z": qml.Z(0).matrix()}


class PauliEncoding(Entrywise):
    """A = Σ cᵢPᵢ, with α = Σ|cᵢ| and O(mn) gates for m Pauli words on n qubits.

    It takes ⌈log₂ m⌉ ancillas, at least one. Its one parameter, `coefficients`, has an entry for
    each term in order, zeros and repeats included. The wires of the sum become the data wires:
    integer labels in ascending order, others as they first appear. `qml.I` names an idle wire.

    Args:
        hamiltonian: A `qml.Hamiltonian`, any sum of products of Paulis, or a `PauliSentence`. Its
            coefficients are real or complex, and may be trainable.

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
        if any(qml.math.ndim(coefficient) for coefficient, _ in terms):
            raise ValueError("Each coefficient of hamiltonian must be one number, not a batch.")
        if isinstance(hamiltonian, Operator):
            qml.QueuingManager.remove(hamiltonian)
        self._register = tuple(sorted(hamiltonian.wires, key=label_order))
        self._words = tuple(tuple(word.items()) for _, word in terms)
        size = 2 ** len(self._register)
        coefficients = [coefficient for coefficient, _ in terms]
        super().__init__((size, size), ancillas=qubits_for(len(terms)), coefficients=coefficients)

    def adjoint(self) -> "PauliEncoding":
        return _with(self, qml.math.conj(self.parameters["coefficients"]))


def on_register(encoding: PauliEncoding, register: Sequence[Hashable]) -> PauliEncoding:
    """The same sum on the data wires that it would call `register`, in order. Some may be idle."""
    own = encoding._register  # noqa: SLF001
    if strays := [label for label in own if label not in register]:
        raise ValueError(f"The Pauli sum acts on {strays}, beyond the data wires {list(register)}.")
    twin = _with(encoding, encoding.parameters["coefficients"])
    twin._register = tuple(register)  # noqa: SLF001
    twin.shape = (2 ** len(register), 2 ** len(register))
    return twin


class _PauliBlock(CombinationBlock):
    def __init__(self, encoding: PauliEncoding) -> None:
        super().__init__(encoding)
        self.encoding: PauliEncoding = encoding

    @functools.cached_property
    def words(self) -> list[str]:
        """Each term as a letter for each data wire."""
        register, words = self.encoding._register, self.encoding._words  # noqa: SLF001
        return ["".join(word.get(label, "I") for label in register) for word in map(dict, words)]

    @property
    def is_complex(self) -> bool:
        return self.entries.is_complex() or any(word.count("Y") % 2 for word in self.words)

    @property
    def gate_estimate(self) -> int:
        return self.qubits * 2**self.index_qubits

    def images(self, rows: Tensor) -> Iterator[Tensor]:
        """Y is −iZX: flip the bits under X and Y, then take the signs under Y and Z."""
        for word in self.words:
            image = rows
            for i, letter in enumerate(word):
                halves = image.reshape(rows.shape[0], 2**i, 2, 2 ** (len(word) - i - 1))
                halves = halves.flip(2) if letter in "XY" else halves
                image = halves * halves.new_tensor([[1], [-1]]) if letter in "YZ" else halves
            phase = (1, -1j, -1, 1j)[word.count("Y") % 4]
            yield phase * image.reshape(rows.shape)

    def select(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        """Wire by wire, so that all terms share at most two multiplexers on each."""
        gates = []
        phases = np.zeros(2 ** len(controls))
        for wire, letters in zip(data, zip(*self.words, strict=True), strict=False):
            turns, owed = _half_turns(letters, controls, wire)
            gates += turns
            phases[: len(letters)] += owed
        return gates + diagonal_gates(phases, controls)

    def select_matrices(self, controls: Wires, work: Wires, data: Wires) -> list[Operator]:
        ops = []
        for code, word in enumerate(self.words):
            pattern = dict(zip(controls, bits(code, len(controls)), strict=True))
            letters = ((w, letter) for w, letter in zip(data, word, strict=False) if letter != "I")
            ops += [matrix_op(_MATRICES[letter], [wire], pattern) for wire, letter in letters]
        return ops


block_of.register(PauliEncoding, _PauliBlock)


def _half_turns(
    letters: Sequence[str], controls: Wires, wire: Hashable
) -> tuple[list[Operator], np.ndarray]:
    """`letters[i]` on `wire` where the controls read i, but for a phase; and those phases.

    A rotation by π is −i times its Pauli, and two of them make the third.
    """
    axes = sorted(set(letters) - {"I"})[:2]
    gates = []
    made = np.tile(np.eye(2, dtype=complex), (len(letters), 1, 1))
    for axis in axes:
        turned = np.flatnonzero(
            [letter == axis or letter not in ("I", *axes) for letter in letters]
        )
        basis = basis_gates(axis, [wire])
        gates += [*basis, *_turn_on(turned.tolist(), controls, wire), *inverse(basis)]
        made[turned] = -1j * _MATRICES[axis] @ made[turned]
    wanted = np.array([_MATRICES[letter] for letter in letters])
    return gates, np.angle((made.conj() * wanted).sum((1, 2)))


def _turn_on(codes: list[int], controls: Wires, wire: Hashable) -> list[Operator]:
    """RZ(π) where the controls read one of `codes`: one by one, if they are few."""
    if len(codes) * rotation_cnots(len(controls)) < 2 ** len(controls):
        return [gate for code in codes for gate in rotate_on(controls, code, math.pi, wire, "Z")]
    angles = np.zeros(2 ** len(controls))
    angles[codes] = math.pi
    return multiplexer("Z", angles, controls, wire)


def _terms(operator: Any) -> list[Term]:
    """The terms as they were written. `Sum.terms` and `pauli_rep` would merge repeated ones."""
    if isinstance(operator, qml.ops.Sum):
        parts = [_terms(operand) for operand in operator.operands]
        _warn_of_lost_ones(operator, parts)
        return [term for part in parts for term in part]
    if isinstance(operator, qml.ops.SProd):
        return [(operator.scalar * c, word) for c, word in _terms(operator.base)]
    if isinstance(operator, qml.ops.Prod):
        return functools.reduce(_product, map(_terms, operator.operands))
    sentence = operator.pauli_rep if isinstance(operator, Operator | PauliWord) else operator
    if not isinstance(sentence, PauliSentence):
        name = operator.name if isinstance(operator, Operator) else type(operator).__name__
        raise TypeError(
            f"hamiltonian must be a sum of Pauli words; got {name}. qml.pauli_decompose makes one "
            "from a matrix."
        )
    return [(coefficient, word) for word, coefficient in sentence.items()]


def _product(first: list[Term], second: list[Term]) -> list[Term]:
    return [
        (a * b * (phase if phase.imag else phase.real), word)
        for a, one in first
        for b, other in second
        for word, phase in (one @ other).items()
    ]


def _warn_of_lost_ones(operator: Operator, parts: list[list[Term]]) -> None:
    trainable = [any(is_trainable(c) for c, _ in part) for part in parts]
    bare = [
        operand
        for operand, trains in zip(operator.operands, trainable, strict=True)
        if not trains and not isinstance(operand, qml.ops.SProd | qml.ops.Sum)
    ]
    if bare and any(trainable):
        warnings.warn(
            f"The term {bare[0]} has no coefficient, beside terms that are trainable. qml.dot "
            "drops a coefficient that equals 1, and its gradient with it: use qml.Hamiltonian. If "
            "the term is meant to be constant, multiply it by 1.0.",
            stacklevel=4,
        )


def label_order(label: Any) -> float:
    """A sort key for wires: whole numbers of any type in ascending order, then all other labels."""
    value = label.tolist() if hasattr(label, "tolist") else label
    return float(value) if isinstance(value, Real) and value % 1 == 0 else math.inf


def _with(encoding: PauliEncoding, coefficients: Any) -> PauliEncoding:
    twin = with_parameters(encoding, {"coefficients": coefficients})
    assert isinstance(twin, PauliEncoding)
    return twin
