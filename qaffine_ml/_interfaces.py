"""Let PennyLane's autograd interface differentiate what we compute in torch."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qaffine_ml._tensors import as_tensor, precise, to_numpy


def is_trainable(value: Any) -> bool:
    """Whether a gradient is asked of `value`, in an interface that we can serve."""
    if isinstance(value, Tensor):
        return value.requires_grad
    if isinstance(value, float | int | list | tuple):
        return False
    interface = qml.math.get_interface(value)
    if interface not in ("numpy", "autograd", "scipy"):
        raise TypeError(
            f"qaffine_ml takes NumPy arrays and torch tensors; got a {interface} array."
        )
    return interface == "autograd" and qml.math.requires_grad(value)


def product(values: Sequence[Any]) -> Any:
    """That of arrays from any interfaces, in the interface of the trainable ones."""
    bridge = Bridge(values)
    result = math.prod(precise(tensor) for tensor in bridge.tensors)
    return bridge.back([torch.as_tensor(result)])[0]


class Bridge:
    """Carries values from any interface into torch, and results back with their gradients."""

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
                return [to_numpy(grad).conj() for grad in grads]  # The two conventions differ.

            return vjp

        function = primitive(lambda *_: qml.numpy.array(to_numpy(flat), requires_grad=True))
        defvjp_argnums(function, make_vjp)
        return function(*values)
