"""`Encoding`, which users subclass, and the block that the package makes of an encoding."""

import copy
import operator
from abc import ABC, abstractmethod
from collections import UserDict
from collections.abc import Callable, Hashable, Mapping, MutableMapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._checks import check_count
from qaffine_ml._interfaces import Formula, evaluated, is_trainable, tracked
from qaffine_ml._tensors import as_tensor, plain_copy, precise, qubits_for
from qaffine_ml._torch_private import unwrapped
from qaffine_ml.blocks.block import Block
from qaffine_ml.blocks.simulation import refuse_new_nans, simulate
from qaffine_ml.synthesis.logic import flag_beyond
from qaffine_ml.synthesis.lowering import are_real, controlled, inverse, small_gates
from qaffine_ml.synthesis.multiplexers import Wires

AnyEncoding = TypeVar("AnyEncoding", bound="Encoding")
BlockClass = TypeVar("BlockClass", bound="type[EncodedBlock]")


class Encoding(ABC):
    """A circuit G whose corner is a matrix: A = α · ⟨0…0| G |0…0⟩, on the ancillas.

    To bring your own, subclass this, hand the trainable tensors to `__init__` by name, and
    write `gates`. Override `alpha` unless it is 1. Read the tensors from `self.parameters` and
    derive nothing from them in `__init__`: layers put their own tensors there.

    You may also subclass one of the built-in encodings. If you override its `gates`, `alpha` or
    `ancillas`, A is what your gates and your α say, and it is trained through its gate angles.

    Args:
        shape: The rows and columns of A. If they are not 2ⁿ, A is the top left of the block.
        ancillas: How many ancilla wires `gates` takes.
        **parameters: The tensors that the gates and α depend on. A list of trainable tensors is
            stacked whenever it is read, so it follows an optimiser's steps.

    Example:
        ```python
        class Damped(qa.Encoding):
            def __init__(self, angle):
                super().__init__((2, 2), ancillas=1, angle=angle)

            def gates(self, ancilla_wires, data_wires):
                qml.CRY(self.parameters["angle"], [data_wires[0], ancilla_wires[0]])

        assert np.allclose(Damped(2 * np.pi / 3).matrix(), np.diag([1, 0.5]))
        ```
    """

    def __init__(self, shape: tuple[int, int], *, ancillas: int = 0, **parameters: Any) -> None:
        if not isinstance(shape, Sequence) or len(shape) != 2:
            raise ValueError(f"shape must be (rows, columns); got {shape!r}.")
        self.shape = (check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1]))
        values = {name: tracked(value) for name, value in parameters.items()}
        self.parameters = _parameter_dict(
            {name: v if is_trainable(v) else as_tensor(name, v) for name, v in values.items()}
        )
        self._ancillas = check_count("ancillas", ancillas, minimum=0)

    @property
    def alpha(self) -> Tensor | float:
        """The factor α ≥ 0 between the corner of the circuit and A. It may be differentiable."""
        return 1.0

    @property
    def ancillas(self) -> int:
        """How many ancilla wires `gates` takes."""
        return self._ancillas

    @abstractmethod
    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> Sequence[Operator] | None:
        """Apply G as a quantum function would, or return its operations as a list."""

    def adjoint(self) -> "Encoding":
        """The encoding of A†: by default, the same gates backwards."""
        return _Adjoint(self)

    def matrix(self) -> Tensor:
        """A as a dense tensor, computed classically: for checks and for small sizes."""
        values = {name: precise(as_tensor(name, p)) for name, p in self.parameters.items()}
        with qml.QueuingManager.stop_recording():
            block = block_of(with_parameters(self, values))
            return block.apply(torch.eye(self.shape[1], dtype=torch.float64)).T

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """The attributes as plain data. Pickles hold this, so old states must keep loading."""
        parameters = {name: _as_plain_data(value) for name, value in formulas_of(self).items()}
        return {**vars(self), "parameters": parameters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.parameters = _parameter_dict(
            {name: _from_plain_data(value) for name, value in state["parameters"].items()}
        )


class _LiveParameters(UserDict[str, Any]):
    """Parameters of which some are formulas. Each is evaluated whenever it is read."""

    def __getitem__(self, name: str) -> Any:
        return evaluated(self.data[name])


def _parameter_dict(values: Mapping[str, Any]) -> MutableMapping[str, Any]:
    has_formulas = any(isinstance(value, Formula) for value in values.values())
    return _LiveParameters(values) if has_formulas else dict(values)


def _as_plain_data(value: Any) -> Any:
    """A `Formula` as a dict. Its function is a public one of Python or torch."""
    if not isinstance(value, Formula):
        return value
    return {"function": value.function, "arguments": list(map(_as_plain_data, value.arguments))}


def _from_plain_data(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return Formula(value["function"], tuple(map(_from_plain_data, value["arguments"])))


def formulas_of(encoding: Encoding) -> Mapping[str, Any]:
    """The parameters of an encoding, with each `Formula` among them left unevaluated."""
    parameters = encoding.parameters
    return parameters.data if isinstance(parameters, _LiveParameters) else parameters


def with_parameters(encoding: AnyEncoding, parameters: Mapping[str, Any]) -> AnyEncoding:
    """A copy of an encoding with other values of its parameters."""
    twin = copy.copy(encoding)
    twin.parameters = _parameter_dict(parameters)
    return twin


class EncodedBlock(Block):
    """The block of an encoding. It works everything out from the encoding's gates and its α.

    A subclass knows quicker ways for one class of encodings, and names that class in `block_for`.

    Attributes:
        kind: What `structure_of` calls these encodings. Checkpoints hold it.
        cancelling: Gates of these names multiply to the identity once all other gates are taken
            away. So they need no control when the block is controlled.
    """

    kind: ClassVar[str]
    cancelling: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(type(encoding).__name__, encoding.shape, encoding.parameters)
        self.encoding = encoding

    @property
    def alpha(self) -> Tensor | float:
        alpha = self.encoding.alpha
        if torch.compiler.is_exporting():
            return alpha
        if not unwrapped(torch.as_tensor(alpha >= 0)).all():
            raise ValueError(f"The alpha of {self.name} must be 0 or more; got {alpha}.")
        return alpha

    @property
    def qubits(self) -> int:
        return qubits_for(max(self.shape))

    @property
    def needs_flag(self) -> bool:
        """Whether the encoding's gates may put amplitude beyond the rows of A.

        The block then takes one more ancilla, which flags that amplitude as a failure.
        """
        return self.shape[0] < 2**self.qubits

    @property
    def ancillas(self) -> int:
        return self.encoding.ancillas + self.needs_flag

    @property
    def spare_ancillas(self) -> int:
        """How many more ancillas the block would take at other values of its parameters."""
        return 0

    @property
    def is_complex(self) -> bool:
        return self.cached("complex", self._looks_complex)

    def structure(self) -> dict[str, Any]:
        """See `structure_of`."""
        return {"kind": self.kind, "shape": list(self.shape)}

    def with_parameters(self, parameters: Mapping[str, Tensor]) -> Self:
        return type(self)(with_parameters(self.encoding, parameters))

    def adjoint(self) -> "EncodedBlock":
        return block_of(self.encoding.adjoint())

    def apply(self, rows: Tensor) -> Tensor:
        twin = self.with_parameters({name: p.view_as(p) for name, p in self.parameters.items()})
        result = twin.alpha * self.simulated(twin.encoding_gates(), rows)
        refuse_new_nans(self.name, twin.parameters.values(), result)
        return result if rows.is_complex() or self.is_complex else result.real

    def gates(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        own = ancillas[: len(ancillas) - self.needs_flag]
        return self.unflagged(own, data, control) + self._flag(ancillas, data, control)

    def unflagged(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        """`gates` on the encoding's own ancillas, without the flag of `needs_flag`."""
        gates = self._recorded(ancillas, data)
        if control is None:
            return gates
        gates = [g if g.name in self.cancelling else controlled(g, control) for g in gates]
        return [qml.X(control), *gates, qml.X(control)]

    def encoding_gates(self) -> list[Operator]:
        """The `unflagged` gates on the wires 0, 1, …, without a control."""
        ancillas = self.encoding.ancillas
        return self.unflagged(range(ancillas), range(ancillas, ancillas + self.qubits), None)

    def simulated(self, gates: Sequence[Operator], rows: Tensor) -> Tensor:
        """rows @ (A/α).T, from a simulation of the `encoding_gates`."""
        return simulate(gates, rows, self.encoding.ancillas + self.qubits)[:, : self.shape[0]]

    def _flag(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        return flag_beyond(self.shape[0], data, ancillas[-1], control) if self.needs_flag else []

    def _recorded(self, ancillas: Wires, data: Wires) -> list[Operator]:
        return recorded_gates(self.encoding, ancillas, data)

    def _looks_complex(self) -> bool:
        """Whether A is complex a little way off the present values, as a test vector shows.

        The present values would not do: RZ(0) is real, but its derivative is not.
        """
        generator = np.random.default_rng(0)  # `torch.vmap` forbids drawing from torch's.

        def noise(*shape: int) -> Tensor:
            return torch.tensor(generator.random(shape), dtype=torch.float64)

        values = {name: plain_copy(p) for name, p in self.parameters.items()}
        moved = {name: 0.99 * p + 0.005 * noise(*p.shape) for name, p in values.items()}
        try:
            gates = self.with_parameters(moved).encoding_gates()
        except ValueError:  # The gates take only special values, such as a unit vector.
            gates = self.with_parameters(values).encoding_gates()
        if are_real(gates):
            return False
        return bool(self.simulated(gates, noise(1, self.shape[1])).imag.abs().max() > 1e-9)


def recorded_gates(encoding: Encoding, ancillas: Wires, data: Wires) -> list[Operator]:
    """The operations that `encoding.gates` returns or applies, decomposed into small gates."""
    with qml.queuing.AnnotatedQueue() as queue:
        returned = encoding.gates(list(ancillas), list(data))
    return list(small_gates(returned if isinstance(returned, list | tuple) else queue.queue))


_BLOCKS: dict[type, type[EncodedBlock]] = {}


def block_for(encoding_class: type) -> Callable[[BlockClass], BlockClass]:
    """A decorator that makes a class the block of `encoding_class`."""

    def register(block_class: BlockClass) -> BlockClass:
        _BLOCKS[encoding_class] = block_class
        return block_class

    return register


def block_of(encoding: Encoding) -> EncodedBlock:
    """The block of an encoding. A subclass with its own circuit gets no shortcut of its parent."""
    if isinstance(encoding.parameters, _LiveParameters):
        encoding = with_parameters(encoding, dict(encoding.parameters))
    return _BLOCKS[Encoding if overrides_circuit(encoding) else _builtin_class(encoding)](encoding)


def builtin_block(encoding: Encoding) -> EncodedBlock:
    """The block that an encoding would have if its class overrode nothing of a built-in one."""
    return _BLOCKS[_builtin_class(encoding)](with_parameters(encoding, dict(encoding.parameters)))


def overrides_circuit(encoding: Encoding) -> bool:
    """Whether the gates, α or ancillas of an encoding are not those of its built-in class."""
    own, builtin = type(encoding), _builtin_class(encoding)
    return any(
        name in vars(encoding) or getattr(own, name) is not getattr(builtin, name)
        for name in ("gates", "alpha", "ancillas")
    )


def _builtin_class(encoding: Encoding) -> type:
    return next(kind for kind in type(encoding).__mro__ if kind in _BLOCKS)


def structure_of(encoding: Encoding) -> dict[str, Any]:
    """What decides which matrix an encoding is, apart from the values of its parameters.

    The result holds only strings, integers, booleans, `None`, lists and dicts. Checkpoints store
    it, so it must stay the same between processes and releases.
    """
    return block_of(encoding).structure()


def runs_backwards(encoding: Encoding) -> bool:
    """Whether an encoding is the default adjoint of another, which its `adjoint` gives back."""
    return isinstance(encoding, _Adjoint)


class _Adjoint(Encoding):
    """The gates of another encoding, run backwards. Old pickles name this class."""

    def __init__(self, base: Encoding) -> None:
        super().__init__(base.shape[::-1], ancillas=base.ancillas, **formulas_of(base))
        self._base = base

    @property
    def alpha(self) -> Tensor | float:
        return self.adjoint().alpha

    def gates(self, ancilla_wires: Wires, data_wires: Wires) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            return builtin_block(self).unflagged(ancilla_wires, data_wires, None)

    def adjoint(self) -> Encoding:
        return with_parameters(self._base, formulas_of(self))

    def __reduce__(self) -> tuple[Callable[..., Encoding], tuple[Encoding]]:
        """Pickle it as a call of `adjoint`, so that the pickle names no private class."""
        return operator.methodcaller("adjoint"), (self.adjoint(),)


@block_for(_Adjoint)
class _AdjointBlock(EncodedBlock):
    kind = "adjoint"

    @property
    def qubits(self) -> int:
        return self.adjoint().qubits

    @property
    def is_complex(self) -> bool:
        return self.adjoint().is_complex

    def structure(self) -> dict[str, Any]:
        return {**super().structure(), "of": self.adjoint().structure()}

    def adjoint(self) -> EncodedBlock:
        return self.cached("adjoint", super().adjoint)

    def unflagged(self, ancillas: Wires, data: Wires, control: Hashable | None) -> list[Operator]:
        return inverse(self.adjoint().unflagged(ancillas, data, control))
