"""The dense block encoding: V†, a multiplexed RY on one ancilla, U."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._interfaces import evaluated
from qaffine_ml._limits import check_amplitudes
from qaffine_ml._tensors import padded, promoted, qubits_for, to_numpy
from qaffine_ml.encodings.base import block_for, builtin_block
from qaffine_ml.encodings.dense.derivative import Derivative
from qaffine_ml.encodings.dense.elongated import elongated_block
from qaffine_ml.encodings.dense.factors import Factors, Sides, Thin
from qaffine_ml.encodings.linear.base import LinearBlock, LinearEncoding
from qaffine_ml.synthesis.matrices import matrix_op, mean_of_two, where_zero
from qaffine_ml.synthesis.multiplexers import Wires, multiplexer
from qaffine_ml.synthesis.operations import Unitary, gate_estimate


class DenseEncoding(LinearEncoding):
    """A as it is given, with α = ‖A‖₂. A multiple of a unitary needs no ancilla.

    `qml.BlockEncode` would rescale A by another norm, give it a gradient of zero, and leave it
    without a decomposition.
    """

    def __init__(self, weight: Any) -> None:
        value = evaluated(weight)
        super().__init__(tuple(value.shape), weight=weight)
        self.single_precision = str(value.dtype).endswith(("float32", "complex64"))

    @property
    def ancillas(self) -> int:
        return builtin_block(self).ancillas

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_rounding" in state:  # The first release stored a tolerance in place of the precision.
            self.single_precision = state["_rounding"] > 1e-9

    def _conjugate_transpose(self) -> "DenseEncoding":
        twin = DenseEncoding(self.parameters["weight"].mH)
        twin.single_precision = self.single_precision
        return twin

    def _builtin_ancillas(self) -> int:
        return builtin_block(self).ancillas


class Polar(NamedTuple):
    """The unitary U V†, with its gradient. `singularity` says why it has none, or is empty."""

    unitary: Tensor
    singularity: str


@block_for(DenseEncoding)
class DenseBlock(LinearBlock):
    """A/α = U Σ V†. `circuits.sharing` may take the three factors apart, to save gates.

    Its angles come from a numerical factorisation, so they cannot be shifted for a gradient.

    Attributes:
        adjoint_of: The block whose `adjoint` made this one, if any.
    """

    kind = "dense"
    encoding: DenseEncoding
    adjoint_of: "DenseBlock | None" = None

    @property
    def ancillas(self) -> int:
        return self.cached("ancillas", lambda: int(not self._is_unitary()))

    @property
    def spare_ancillas(self) -> int:
        return 1 - self.ancillas

    @property
    def gate_estimate(self) -> int:
        sides = (self.qubits, self.short_qubits)
        return sum(gate_estimate(n, self.short_qubits, real=not self.is_complex) for n in sides)

    @property
    def short_qubits(self) -> int:
        """How many of the last data wires tell the singular values apart."""
        rows, columns = self.shape
        return self.qubits if rows == columns else (min(rows, columns) - 1).bit_length()

    @property
    def is_elongated(self) -> bool:
        """Whether A is so wide or so tall that a simulator should avoid a square matrix of it."""
        return self.qubits > max(5, qubits_for(min(self.shape)) + 1)

    def adjoint(self) -> "DenseBlock":
        def make() -> DenseBlock:
            twin = DenseBlock(self.encoding.adjoint())
            twin.floor, twin.adjoint_of = self.floor, self
            return twin

        return self.cached("adjoint", make)

    def least_alpha(self) -> Tensor:
        return torch.linalg.svdvals(self.entries)[0] if self.trainable else self._values()[0]

    def apply(self, rows: Tensor) -> Tensor:
        return torch.nn.functional.linear(*promoted(rows, self.entries))

    def entry_gradient(self, rows: Tensor, cotangents: Tensor) -> Tensor:
        rows, cotangents = promoted(rows, cotangents)
        return cotangents.T @ rows.conj()

    def unflagged(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        sides = self.sides(data, control)
        factors = self.gate_factors(controlled=control is not None)
        middle = []
        if self.ancillas:
            wide = self.shape[0] < self.shape[1]
            read = data if wide else data[len(data) - self.short_qubits :]
            controls = [*where_zero(control), *read]
            angles = torch.from_numpy(factors.angles()[: 2 ** len(read)])
            middle = multiplexer("Y", padded(angles, 2 ** len(controls)), controls, ancillas[0])
        gates = [*sides.before, *middle, *sides.after]
        if self.trainable:
            gates.append(self._derivative(factors).tangent(ancillas, data, control))
        return gates

    def matrices(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        controls = where_zero(control)
        if self.is_elongated:
            return elongated_block(self.over_alpha(self.entries), ancillas[0], data, controls)
        factors = self._factors()
        if not self.ancillas:
            return [matrix_op(self.cached("polar", factors.polar), data, controls)]
        if len(data) <= 5:
            block = self.cached("dilation", factors.dilation)
            return [matrix_op(block, [*ancillas, *data], controls)]
        # On more wires, multiplications dominate: two matrices of half the size take half as many.
        return mean_of_two(self.cached("pair", factors.unitaries), ancillas[0], data, control)

    def gate_factors(self, *, controlled: bool = False) -> Factors:
        """The factors that the gates make. `controlled` says whether U and V† take a control."""
        if self.short_qubits < self.qubits:
            return self._thin(controlled).factors
        factors = self._factors()
        return self.cached("rotations", factors.rotations) if self.ancillas else factors

    def sides(self, data: Wires, control: Hashable | None) -> Sides:
        """The operations for V† and U, which stand around the multiplexer."""
        if self.short_qubits < self.qubits:
            return self._thin(control is not None).sides(data, control)
        factors = self.gate_factors()
        if not self.ancillas:
            return Sides([Unitary.where_zero(control, factors.polar(), data)], [])
        right, left = (Unitary.where_zero(control, m, data) for m in (factors.right, factors.left))
        return Sides([right], [left])

    def polar(self) -> Polar:
        """U V†, the unitary factor of the polar decomposition of A."""
        if not self.trainable:
            return Polar(torch.from_numpy(self.gate_factors().polar()), "")
        derivative = self._derivative(self.gate_factors())
        return Polar(derivative.polar(), derivative.singularity())

    def shared_tangent(self, ancillas: Wires, data: Wires, control: Hashable) -> Operator:
        """The tangent gate that carries the block's derivative, if U and V† take no control."""
        return self._derivative(self.gate_factors()).tangent(ancillas, data, control, shared=True)

    def _is_unitary(self) -> bool:
        """Whether A/α is unitary, to the precision that A was stored in."""
        if self.shape[0] != self.shape[1]:
            return False
        rounding = 2e-6 if self.encoding.single_precision else 1e-13
        values = self._values().tolist()
        return values[-1] > (1 - rounding) * max(values[0], self.floor)

    def svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """U, the singular values and V† of A, without a gradient.

        An adjoint always takes those of its original. A second decomposition would cost time, and
        its other signs would give other gates, which a journal would not know again.
        """
        if self.adjoint_of is not None:
            left, values, right = self.adjoint_of.svd()
            return right.mH, values, left.mH
        check_amplitudes(4**self.qubits, f"Block-encoding a matrix of shape {self.shape}")
        return self.cached("svd", lambda: torch.linalg.svd(self.entries.detach()))

    def _values(self) -> Tensor:
        """The singular values of A. They are quicker to find alone, unless `svd` has them."""
        if self.adjoint_of is not None:
            return self.adjoint_of._values()  # noqa: SLF001
        if "svd" in self._cache:
            return self.cached("values", lambda: self.svd()[1])
        return self.cached("values", lambda: torch.linalg.svdvals(self.entries.detach()))

    def _factors(self) -> Factors:
        def make() -> Factors:
            left, values, right = map(to_numpy, self.svd())
            alpha = max(values[0], self.floor) or 1.0
            return Factors(left, values / alpha, right).padded(2**self.qubits)

        return self.cached("factors", make)

    def _thin(self, controlled: bool) -> Thin:
        def make() -> Thin:
            wide = self.shape[0] < self.shape[1]
            return Thin.of(self._factors(), self.short_qubits, wide=wide, controlled=controlled)

        return self.cached(("thin", controlled), make)

    def _derivative(self, factors: Factors) -> Derivative:
        gap = float(self._values()[0]) / self.floor - 1 if self.floor else 1.0
        return Derivative(self.over_alpha(self.entries), factors, self.ancillas, gap)
