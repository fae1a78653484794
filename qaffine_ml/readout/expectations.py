"""`readout="expval"`: expectation values of observables in the normalised output state."""

from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._limits import check_amplitudes
from qaffine_ml._tensors import qubits_for
from qaffine_ml.readout.base import Observables
from qaffine_ml.readout.postselected import Postselected


class Expectations(Postselected):
    """⟨y|O|y⟩ / ‖y‖² for observables on the output qubits, grouped by the basis that they need."""

    name = "expval"

    @classmethod
    def of(cls, width: int, observables: Observables) -> "Expectations":
        return cls(width, observables)

    def __init__(self, width: int, observables: Observables) -> None:
        qubits = qubits_for(width)
        if observables is None:
            terms = [{"I" * i + "Z" + "I" * (qubits - 1 - i): 1.0} for i in range(qubits)]
        else:
            listed = [observables] if isinstance(observables, Operator) else observables
            terms = [_pauli_terms(i, o, qubits) for i, o in enumerate(listed)]
        if not terms:
            raise ValueError("observables must hold at least one observable; got none.")
        self.terms, self.size = terms, len(terms)
        check_amplitudes(2**qubits * self.size // 8, f"Reading {qubits} output qubits")
        self.spread = max(sum(map(abs, sentence.values())) for sentence in terms)
        bases: list[str] = []
        self._tables: list[np.ndarray] = []
        for column, sentence in enumerate(terms):
            for word, coefficient in sentence.items():
                i = _join(bases, word)
                if i == len(self._tables):
                    self._tables.append(np.zeros((2**qubits, self.size)))
                mask = int("".join("0" if letter == "I" else "1" for letter in word), 2)
                parity = np.bitwise_count(np.arange(2**qubits) & mask) % 2
                self._tables[i][:, column] += coefficient * np.where(parity, -1, 1)
        self.bases = [basis if set(basis) & set("XY") else "" for basis in bases]

    def moments(self, frequencies: Tensor, basis: int) -> tuple[Tensor, Tensor]:
        table = torch.from_numpy(self._tables[basis][: frequencies.shape[1]]).to(frequencies)
        return frequencies @ table, frequencies @ table**2


def _join(bases: list[str], word: str) -> int:
    """Put a Pauli word into the first basis that it agrees with on every qubit."""
    for i, basis in enumerate(bases):
        pairs = list(zip(basis, word, strict=True))
        if all(a == b or "I" in (a, b) for a, b in pairs):
            bases[i] = "".join(b if a == "I" else a for a, b in pairs)
            return i
    bases.append(word)
    return len(bases) - 1


def _pauli_terms(position: int, observable: Any, qubits: int) -> dict[str, float]:
    name = f"observables[{position}]"
    if not isinstance(observable, Operator):
        raise TypeError(f"{name} must be a PennyLane observable; got {type(observable).__name__}.")
    if not set(observable.wires) <= set(range(qubits)):
        raise ValueError(
            f"{name} must act on the output qubits 0 to {qubits - 1}; "
            f"got {observable.wires.tolist()}."
        )
    if any(isinstance(value, Tensor) and value.requires_grad for value in observable.data):
        raise ValueError(
            f"{name} must be constant. Put trainable weights in a layer after this one."
        )
    sentence = observable.pauli_rep
    if sentence is None:
        matrix = qml.math.unwrap([qml.matrix(observable)])[0]
        sentence = qml.pauli_decompose(
            matrix, wire_order=observable.wires, pauli=True, check_hermitian=False
        )
    terms = {"".join(w.get(q, "I") for q in range(qubits)): complex(c) for w, c in sentence.items()}
    if not all(abs(value.imag) <= 1e-7 * abs(value) + 1e-12 for value in terms.values()):
        raise ValueError(f"{name} must be Hermitian and finite; got {observable}.")
    return {word: value.real for word, value in terms.items()} or {"I" * qubits: 0.0}
