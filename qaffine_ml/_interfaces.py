"""Trainable values in the forms that users give them: torch, pennylane.numpy, or in lists."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.wires import Wires
from torch import Tensor

from qaffine_ml._tensors import as_tensor, gathered, precise, to_numpy


@dataclass(frozen=True, eq=False)
class Formula:
    """A tensor that is computed from trainable tensors anew whenever it is needed.

    An optimiser changes its parameters in place. A tensor that was stacked from a list of them
    would keep their old values, so we keep the list and stack it late.

    Attributes:
        function: What to call on the arguments. `None` stacks them.
        arguments: Tensors, constants and other formulas.
    """

    function: Callable[..., Any] | None
    arguments: tuple[Any, ...]


def computed(function: Callable[..., Any] | None, *arguments: Any) -> Any:
    """`function(*arguments)`: as a `Formula` if an optimiser may yet change an argument."""
    formula = Formula(function, arguments)
    may_change = any(isinstance(a, Formula | Tensor) and is_trainable(a) for a in arguments)
    return formula if may_change else evaluated(formula)


def tracked(value: Any) -> Any:
    """`gathered(value)`, but a list that holds trainable tensors becomes a `Formula`."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple | torch.nn.ParameterList):
        return computed(None, *map(tracked, value))
    return value if isinstance(value, Formula) else gathered(value)


def evaluated(value: Any) -> Any:
    """The present value of a `Formula`. Anything else is returned as it is."""
    if not isinstance(value, Formula):
        return value
    arguments = [evaluated(argument) for argument in value.arguments]
    return gathered(arguments) if value.function is None else value.function(*arguments)


def leaves_of(value: Any) -> Iterator[Any]:
    """The tensors and constants that a `Formula` is computed from, or else the value itself."""
    if isinstance(value, Formula):
        for argument in value.arguments:
            yield from leaves_of(argument)
    else:
        yield value


def with_leaves(value: Any, replace: Callable[[Any], Any]) -> Any:
    """`value` with `replace(leaf)` in place of each of `leaves_of(value)`."""
    if not isinstance(value, Formula):
        return replace(value)
    return Formula(value.function, tuple(with_leaves(a, replace) for a in value.arguments))


def is_trainable(value: Any) -> bool:
    """Whether a gradient is asked of `value`, in an interface that we can serve."""
    if isinstance(value, Tensor):
        return value.requires_grad
    if isinstance(value, Formula):
        return True
    if isinstance(value, float | int | list | tuple | Wires):
        return False
    interface = qml.math.get_interface(value)
    if interface not in ("numpy", "autograd", "scipy"):
        raise TypeError(
            f"qaffine_ml takes NumPy arrays and torch tensors; got a {interface} array."
        )
    return interface == "autograd" and qml.math.requires_grad(value)


def product(*values: Any) -> Any:
    """The product of arrays from any interfaces, in the interface of the trainable ones."""
    bridge = Bridge(values)
    result = math.prod(precise(tensor) for tensor in bridge.tensors)
    return bridge.back([torch.as_tensor(result)])[0]


class Bridge:
    """Carries values from any interface into torch, and results back with their gradients.

    This lets PennyLane's autograd interface differentiate what we compute in torch.
    """

    def __init__(self, values: Sequence[Any]) -> None:
        self.tensors = [as_tensor("a parameter", value) for value in values]
        self._foreign = [
            (value, tensor.requires_grad_())
            for value, tensor in zip(values, self.tensors, strict=True)
            if not isinstance(value, Tensor) and is_trainable(value)
        ]
        if self._foreign and any(isinstance(v, Tensor) and v.requires_grad for v in values):
            raise TypeError("Trainable inputs must be all torch or all pennylane.numpy; got both.")

    def back(self, results: Sequence[Tensor]) -> list[Any]:
        """`results`, which depend on `self.tensors`, in the interface that those came from."""
        if not self._foreign or not results:
            return list(results)
        pieces = [torch.stack([r.real, r.imag]) if r.is_complex() else r for r in results]
        flat = self._adopt(torch.cat([piece.reshape(-1) for piece in pieces]))
        values, start = [], 0
        for piece, result in zip(pieces, results, strict=True):
            value = flat[start : start + piece.numel()].reshape(piece.shape)
            values.append(value[0] + 1j * value[1] if result.is_complex() else value)
            start += piece.numel()
        return values

    def _adopt(self, flat: Tensor) -> Any:
        """`flat` as an array of pennylane.numpy, whose gradient is taken by torch."""
        from autograd.extend import defvjp_argnums, primitive

        values, tensors = zip(*self._foreign, strict=True)

        def make_vjp(argnums: Sequence[int], *_: Any) -> Callable[[Any], list[np.ndarray]]:
            def vjp(cotangent: Any) -> list[np.ndarray]:
                if not isinstance(cotangent, np.ndarray):
                    raise NotImplementedError("Affine has no second derivatives under autograd.")
                wanted = [tensors[i] for i in argnums]
                seed = torch.tensor(np.asarray(cotangent).real)
                grads = torch.autograd.grad(
                    flat, wanted, seed, retain_graph=True, materialize_grads=True
                )
                # Autograd's gradient in a complex value is the conjugate of torch's.
                return [to_numpy(grad).conj() for grad in grads]

            return vjp

        function = primitive(lambda *_: qml.numpy.array(to_numpy(flat), requires_grad=True))
        defvjp_argnums(function, make_vjp)
        return function(*values)
