"""Small operations on tensors. Circuits are built in torch, in double precision on the CPU."""

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from numbers import Number
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
import torch
from torch import Tensor

from qaffine_ml._torch_private import unwrapped


def qubits_for(size: int) -> int:
    """The qubits that hold `size` amplitudes: at least one."""
    return max(1, (size - 1).bit_length())


def gathered(value: Any) -> Any:
    """A user's array out of any container that NumPy would refuse, or that would lose a gradient.

    Those are sparse arrays, tables, arrays of objects, and lists with trainable entries.
    """
    if isinstance(value, Tensor):
        return value if value.layout == torch.strided else value.to_dense()
    if scipy.sparse.issparse(value):
        return value.toarray()
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, Fraction | Decimal):
        return float(value)
    if not isinstance(value, list | tuple | torch.nn.ParameterList):
        return value
    entries = [gathered(entry) for entry in value]
    if any(isinstance(entry, Tensor) for entry in entries):
        return torch.stack(promoted(*(as_tensor("An entry", entry) for entry in entries)))
    arrays = (entry for entry in entries if not isinstance(entry, Number | str | list | tuple))
    if any(qml.math.get_interface(array) == "autograd" for array in arrays):
        return qml.numpy.stack([qml.numpy.multiply(entry, 1.0) for entry in entries])
    return entries


def as_tensor(name: str, value: Any) -> Tensor:
    """A floating-point or complex tensor from a user's array. A torch graph is kept."""
    value = gathered(value)
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(qml.math.unwrap([value])[0], order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a NumPy array, a torch tensor or a list of numbers; "
                f"got {type(value).__name__}."
            ) from error
    return value if value.is_floating_point() or value.is_complex() else value.double()


def precise(tensor: Tensor, *, copy: bool = True) -> Tensor:
    """`tensor` in double precision on the CPU."""
    dtype = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.to("cpu", dtype, copy=copy)


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def is_plain(tensor: Tensor) -> bool:
    """Whether `tensor` is outside the wrappers of torch.func, which hide its values."""
    return unwrapped(tensor) is tensor


def is_vmapped(tensor: Tensor) -> bool:
    """Whether `tensor` stands for one slice of a batch, under `torch.vmap`."""
    return unwrapped(tensor).ndim > tensor.ndim


def plain_copy(tensor: Tensor) -> Tensor:
    """A `precise` copy of the values, with no graph. Under `torch.vmap`, of the first slice."""
    plain = unwrapped(tensor).detach()
    return precise(plain[(0,) * (plain.ndim - tensor.ndim)])


def same_values(ones: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    return len(ones) == len(others) and all(
        (one.dtype, one.device) == (other.dtype, other.device) and torch.equal(one, other)
        for one, other in zip(ones, others, strict=True)
    )


def promoted(*tensors: Tensor) -> list[Tensor]:
    """The tensors in one dtype that holds them all."""
    dtype = tensors[0].dtype
    for tensor in tensors[1:]:
        dtype = torch.promote_types(dtype, tensor.dtype)
    return [tensor if tensor.dtype == dtype else tensor.to(dtype) for tensor in tensors]


def padded(tensor: Tensor, size: int) -> Tensor:
    """`tensor` with its last axis filled up with zeros to this size."""
    missing = size - tensor.shape[-1]
    return torch.nn.functional.pad(tensor, (0, missing)) if missing else tensor


def norm(tensor: Tensor) -> Tensor:
    """The Euclidean norm along the last axis, without overflow or underflow in the squares."""
    plain = torch.linalg.vector_norm(tensor.contiguous(), dim=-1)
    if not plain.numel():
        return plain
    if plain.dtype.itemsize >= 4 and not torch.compiler.is_exporting():
        least, most = map(float, unwrapped(plain).detach().aminmax())
        if 1e-15 < least <= most < 1e15:
            return plain
    largest = nonzero(tensor.detach().abs().amax(-1, keepdim=True))
    return torch.linalg.vector_norm(tensor / largest, dim=-1) * largest[..., 0]


def nonzero(divisor: Tensor) -> Tensor:
    """`divisor` with ones in place of zeros, so that 0/0 is 0 and has a finite gradient."""
    return divisor + (divisor == 0)


def root(tensor: Tensor) -> Tensor:
    """The square root, with a gradient of zero instead of infinity at zero."""
    return nonzero(tensor).sqrt() * (tensor != 0) if tensor.requires_grad else tensor.sqrt()


def squared(tensor: Tensor) -> Tensor:
    """|z|², smooth at zero."""
    return (tensor * tensor.conj()).real if tensor.is_complex() else tensor * tensor


def with_slopes(value: float, slopes: np.ndarray, inputs: Sequence[Tensor]) -> Tensor:
    """A tensor that equals `value`, and whose derivatives in the scalars `inputs` are `slopes`."""
    if not inputs:
        return torch.tensor(value, dtype=torch.float64)
    stacked = torch.stack(list(inputs))
    return value + torch.tensor(slopes, dtype=torch.float64) @ (stacked - stacked.detach())
