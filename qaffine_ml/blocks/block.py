"""An encoding as the package needs it: controlled, flagged, in closed form, with its gates kept."""

import copy
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._interfaces import is_trainable
from qaffine_ml._tensors import precise, qubits_for
from qaffine_ml._torch_private import unwrapped
from qaffine_ml.blocks.ones import gates_keeping_ones
from qaffine_ml.blocks.simulation import refuse_new_nans, simulate
from qaffine_ml.synthesis.logic import flag_beyond
from qaffine_ml.synthesis.lowering import are_real, controlled, has_gradient, small_gates
from qaffine_ml.synthesis.multiplexers import Wires

if TYPE_CHECKING:
    from qaffine_ml.encodings.base import Encoding
    from qaffine_ml.encodings.dense.factors import Factored

T = TypeVar("T")


class Block:
    """Works everything out from the encoding's gates. A subclass knows a better way to some of it,
    and says for which encoding with `block_of.register`."""

    # Gates by these names multiply to the identity once all others are taken away, so that
    # controlling the block need not control them.
    cancelling: ClassVar[frozenset[str]] = frozenset()
    # Whether A is linear in its parameters. Then `pullback` gives their gradient.
    linear = False
    # Whether the parameters reach the gates as angles that can be shifted.
    has_angles = True
    # Whether this loads x, and so is no step of the sequence.
    prepares = False
    # The parameters that hold a value for each row of a batch.
    batched: tuple[str, ...] = ()

    def __init__(self, encoding: "Encoding") -> None:
        self.encoding = encoding
        self.shape = encoding.shape
        self.parameters = encoding.parameters
        self._cache: dict[Hashable, Any] = {}

    @property
    def alpha(self) -> Tensor | float:
        alpha = self.encoding.alpha
        if torch.compiler.is_exporting():
            return alpha
        if not unwrapped(torch.as_tensor(alpha >= 0)).all():
            raise ValueError(f"The alpha of {self.name} must be 0 or more; got {alpha}.")
        return alpha

    @property
    def name(self) -> str:
        return type(self.encoding).__name__

    @property
    def qubits(self) -> int:
        """How many data wires it acts on."""
        return qubits_for(max(self.shape))

    @property
    def spills(self) -> bool:
        """Whether the gates may put amplitude beyond the rows of A. One more ancilla flags it."""
        return self.shape[0] < 2**self.qubits

    @property
    def ancillas(self) -> int:
        """Those of the encoding, and the flag if it spills."""
        return self.encoding.ancillas + self.spills

    @property
    def spare_ancillas(self) -> int:
        """How many more ancillas it would take at other values."""
        return 0

    @property
    def most_ancillas(self) -> int:
        """How many it takes at any values."""
        return self.ancillas + self.spare_ancillas

    @property
    def trainable(self) -> bool:
        return any(tensor.requires_grad for tensor in self.parameters.values())

    @property
    def gate_estimate(self) -> int:
        """A figure for the gate limit where it grows with the matrix, from the shape alone."""
        return 0

    @property
    def is_complex(self) -> bool:
        """Whether A is complex as its parameters vary."""
        return self.cached("complex", self._looks_complex)

    @property
    def has_loose_phase(self) -> bool:
        """Whether the gates take the phase of a zero, so that the failed branches jump."""
        return False

    @property
    def factored(self) -> "Factored | None":
        """The block as U Σ V†, if it is made so."""
        return None

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave the first time. A block's values never change."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def with_parameters(self, parameters: Mapping[str, Tensor]) -> Self:
        """The same block with other values."""
        return type(self)(with_parameters(self.encoding, parameters))

    def loosened(self, alpha: float) -> Self:
        """The same A with an α of at least `alpha`, if this block can choose its α."""
        return self

    def regular(self) -> Self:
        """A block with the same gradient, in which no angle sits where it has no derivative."""
        return self.loosened(1.25 * float(self.alpha) or 1.0) if self.linear else self

    def quick(self, rows: int) -> "Block":
        """The same A in the form that an exact simulator has soonest on so many rows. Its α may be
        larger, which costs nothing where no shots are taken."""
        return self

    def adjoint(self) -> "Block":
        return block_of(self.encoding.adjoint())

    def apply(self, rows: Tensor) -> Tensor:
        """The closed form, rows @ A.T, differentiable in both."""
        twin = self.with_parameters({name: p.view_as(p) for name, p in self.parameters.items()})
        result = twin.alpha * self._corner(rows, twin.own_gates())
        refuse_new_nans(self.name, twin.parameters.values(), result)
        return result if rows.is_complex() or self.is_complex else result.real

    def pullback(self, rows: Tensor, cotangents: Tensor) -> dict[str, Tensor]:
        """For a `linear` block, the gradient of Re Σ ⟨cotangent, A·row⟩ in each parameter."""
        raise NotImplementedError

    def gates(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        """The block where `control` reads 0, and exactly the identity where it reads 1."""
        own = ancillas[: len(ancillas) - self.spills]
        return self.unflagged(own, data, control) + self._flag(ancillas, data, control)

    def matrices(
        self, ancillas: Wires, data: Wires, control: Hashable | None
    ) -> list[Operator] | None:
        """Matrices with the corner of `gates`, if a simulator runs those faster."""
        return None

    def unflagged(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        """`gates` on the encoding's own ancillas, without the flag for what spills."""
        gates = self._recorded(ancillas, data)
        if control is None:
            return gates
        gates = [g if g.name in self.cancelling else controlled(g, control) for g in gates]
        return [qml.X(control), *gates, qml.X(control)]

    def own_gates(self) -> list[Operator]:
        """The encoding's gates on wires 0, 1, …"""
        ancillas = self.encoding.ancillas
        return self.unflagged(range(ancillas), range(ancillas, ancillas + self.qubits), None)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": {}}

    def _flag(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        return flag_beyond(self.shape[0], data, ancillas[-1], control) if self.spills else []

    def _recorded(self, ancillas: Wires, data: Wires) -> list[Operator]:
        """The encoding's gates, checked and decomposed."""

        def record(values: Mapping[str, Tensor]) -> list[Operator]:
            with qml.queuing.AnnotatedQueue() as queue:
                returned = with_parameters(self.encoding, values).gates(list(ancillas), list(data))
            ops = returned if isinstance(returned, list | tuple) else queue.queue
            return list(small_gates(ops))

        # With gradients on, a tensor that we were not told of shows.
        with torch.set_grad_enabled(torch.is_grad_enabled() or not self.trainable):
            gates = gates_keeping_ones(record, self.parameters)
            unlisted = any(map(has_gradient, gates)) or is_trainable(self.encoding.alpha)
        if strays := {wire for gate in gates for wire in gate.wires} - {*ancillas, *data}:
            raise ValueError(
                f"{self.name}.gates must keep to the wires it is given; it used {strays}."
            )
        if unlisted and not self.trainable:
            raise ValueError(
                f"{self.name} uses a trainable tensor that is not in self.parameters, and would "
                "get no gradient. Pass it to Encoding.__init__ by name and read it from there. For "
                "an embedding, apply it to the features in a module before the layer."
            )
        return gates

    def _looks_complex(self) -> bool:
        """Real gates say no. Otherwise a test vector decides, a little way off the present values:
        RZ(0) is real, but its derivative is not."""
        generator = torch.Generator().manual_seed(0)

        def noise(*shape: int) -> Tensor:
            return torch.rand(shape, dtype=torch.float64, generator=generator)

        values = {name: precise(p.detach()) for name, p in self.parameters.items()}
        moved = {name: 0.99 * p + 0.005 * noise(*p.shape) for name, p in values.items()}
        try:
            gates = self.with_parameters(moved).own_gates()
        except ValueError:  # The gates take only special values, such as a unit vector.
            gates = self.with_parameters(values).own_gates()
        if are_real(gates):
            return False
        return bool(self._corner(noise(1, self.shape[1]), gates).imag.abs().max() > 1e-9)

    def _corner(self, rows: Tensor, gates: Sequence[Operator]) -> Tensor:
        return simulate(gates, rows, self.encoding.ancillas + self.qubits)[:, : self.shape[0]]


class Placeholder(Block):
    """Takes up the wires of a block, with α = 1 and no encoding behind it."""

    alpha, qubits, ancillas, is_complex = 1.0, 0, 0, False

    def __init__(
        self, shape: tuple[int, int], qubits: int, ancillas: int, is_complex: bool
    ) -> None:
        self.shape, self.qubits, self.ancillas, self.is_complex = (
            shape,
            qubits,
            ancillas,
            is_complex,
        )
        self.parameters, self._cache = {}, {}


@functools.singledispatch
def block_of(encoding: Any) -> Block:
    return Block(encoding)


def with_parameters(encoding: "Encoding", parameters: Mapping[str, Tensor]) -> "Encoding":
    """A copy of an encoding around other values."""
    twin = copy.copy(encoding)
    twin.parameters = dict(parameters)
    return twin
