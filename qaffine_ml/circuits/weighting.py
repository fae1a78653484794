"""Branch weights: how much amplitude each term of y gets, and how the terms are added.

A select register holds one branch for each term. Branch j is loaded with amplitude aⱼ and the
unit vector of its term, waits until its step has passed, and is merged with amplitude sⱼ. The
terms add up to y/λ if aⱼsⱼ = tⱼ/λ, where tⱼ bounds the norm of term j.
"""

import math
from abc import ABC, abstractmethod

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, root, to_numpy
from qaffine_ml.circuits.circuit import Stage
from qaffine_ml.synthesis.logic import bits, clear_flag, flip
from qaffine_ml.synthesis.lowering import inverse
from qaffine_ml.synthesis.matrices import matrix_op, reflection
from qaffine_ml.synthesis.multiplexers import multiplexer
from qaffine_ml.synthesis.states import prepare


def are_faint(terms: Tensor) -> Tensor:
    """Which terms are above zero, but below 1e-11 of the sum of their row."""
    return (terms > 0) & (terms < 1e-11 * terms.sum(1, keepdim=True))


class Weighting(ABC):
    """The weights of the branches, and their select register from the wire `start` on.

    `terms` holds the bounds tⱼ, of shape (rows, 1 + biases).

    By default the register is a thermometer: branch j has its first j wires set, so wire j − 1
    tells whether a branch still waits for bias j.
    """

    # The amplitudes sⱼ.
    merged: Tensor
    # The share of the norm that the branches carry. The rest lies on one flagged state.
    fill = 1.0

    def __init__(self, terms: Tensor, start: int = 0) -> None:
        self.terms = terms
        self.biases = terms.shape[1] - 1
        self.select = range(start, start + self.biases)
        self.flag: int | None = None

    @property
    def stop(self) -> int:
        """The first wire that this leaves free."""
        return self.select.stop + (self.flag is not None)

    def code(self, term: int) -> int:
        """The basis state of the select register for a branch."""
        return ((1 << term) - 1) << (self.biases - term)

    def loaded(self) -> tuple[Tensor, Tensor]:
        """The amplitudes aⱼ and the scale λ, for each row."""
        amplitudes = self.terms / nonzero(self.merged)
        scale = norm(amplitudes) / math.sqrt(self.fill)
        return amplitudes / nonzero(scale)[:, None], scale

    def waiting(self, term: int) -> int:
        """The wire that reads 1 on the branches from `term` on, once the earlier have entered."""
        return self.select[term - 1]

    def enter(self, term: int, data: range) -> list[Stage]:
        """The stages that let a branch join those that the next blocks act on."""
        return []

    @abstractmethod
    def merge(self, probe: int | None) -> list[Operator]:
        """Add the branches on |0…0⟩. Where `probe` reads 1, move the last branch there instead."""

    def merge_matrices(self, probe: int | None) -> list[Operator] | None:
        """The merge as matrices for a simulator, or `None` if its gates are as good."""
        return None


class Optimal(Weighting):
    """aⱼ = sⱼ = √(tⱼ/λ) with λ = Σ tⱼ, the least scale that any weights allow.

    The rows of a batch share one merge, which takes the mean of their weights, unless its gates
    are to `broadcast` over the rows. Beyond three biases the register is binary, and a flag tells
    which branches still wait.
    """

    def __init__(self, terms: Tensor, start: int = 0, *, broadcast: bool = False) -> None:
        super().__init__(terms, start)
        if terms.requires_grad:
            # The gradient would lose its digits in the angles between very small weights. Any
            # weights give the same y, and to first order the same λ, so those are held constant.
            terms = terms.where(~are_faint(terms), terms.detach())
        shares = terms / nonzero(terms.sum(1, keepdim=True))
        shares = shares if broadcast else shares.sum(0)
        total = shares.sum(-1, keepdim=True)
        # With nothing to add, the first branch is taken.
        self.merged = root(shares / nonzero(total)) + (total == 0) * torch.eye(1, terms.shape[1])[0]
        if self.biases > 3:
            self.select = range(start, start + self.biases.bit_length())
            self.flag = self.select.stop

    def code(self, term: int) -> int:
        return super().code(term) if self.flag is None else term

    def waiting(self, term: int) -> int:
        return super().waiting(term) if self.flag is None else self.flag

    def enter(self, term: int, data: range) -> list[Stage]:
        select, flag = self.select, self.flag
        if flag is None:
            return []

        def raised() -> list[Operator]:
            return [qml.X(flag)] if term == 0 else []

        def make() -> list[Operator]:
            return raised() + clear_flag(select, term, flag, data)

        def matrices() -> list[Operator]:
            # A permutation leaves no rounding error on the branches that wait.
            return [*raised(), flip(select, bits(term, len(select)), flag, [])]

        return [Stage("enter", [*select, flag], make, matrices=matrices)]

    def merge(self, probe: int | None) -> list[Operator]:
        weights = self._weights()
        if probe is None:
            return inverse(prepare(weights[None], [], self.select))
        last = torch.zeros_like(weights)
        last[self.code(self.biases)] = 1
        return inverse(prepare(torch.stack([weights, last]), [probe], self.select))

    def merge_matrices(self, probe: int | None) -> list[Operator] | None:
        if probe is not None or len(self.select) > 10:
            return None
        return [matrix_op(reflection(to_numpy(self._weights())), self.select, {})]

    def _weights(self) -> Tensor:
        """The amplitudes sⱼ, at their basis states of the register."""
        merged = self.merged.movedim(-1, 0)
        weights = torch.zeros(2 ** len(self.select), *merged.shape[1:], dtype=torch.float64)
        weights[[self.code(term) for term in range(self.biases + 1)]] = merged
        return weights


class Hadamard(Weighting):
    """The paper's Hadamard-supported addition and subtraction: one branch qubit for each bias.

    A Hadamard gate on that qubit leaves the sum on 0 and the difference on 1, so the register
    ends with all 2ᵏ sign patterns, each over λ = 2ᵏ · rms(t). Those patterns hold (k + 1)/2ᵏ of
    the norm. The rest is the padding of the paper's rescaled biases, here on one flagged state.
    """

    def __init__(self, terms: Tensor, start: int = 0) -> None:
        super().__init__(terms, start)
        self.merged = torch.full_like(terms[0], 0.5 ** (self.biases / 2))
        self.fill = (self.biases + 1) / 2**self.biases

    def merge(self, probe: int | None) -> list[Operator]:
        gates = []
        for wire in self.select:
            last = wire == self.select[-1]
            if not last:  # From here on, only the branch of this bias has the wire set.
                gates.append(qml.CNOT([wire + 1, wire]))
            if probe is None:
                gates.append(qml.Hadamard(wire))
            else:
                gates += multiplexer("Y", [-math.pi / 2, -math.pi * last], [probe], wire)
        return gates
