"""The trainable tensors of each encoding: their names, shapes and first values.

The names are the keys of a checkpoint, and must never change.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qaffine_ml._checks import check_choice, check_count
from qaffine_ml._tensors import as_tensor, qubits_for
from qaffine_ml.encodings.ansatz import AnsatzEncoding
from qaffine_ml.encodings.base import Encoding, structure_of, with_parameters
from qaffine_ml.encodings.circulant import CirculantEncoding
from qaffine_ml.encodings.dense.block import DenseEncoding
from qaffine_ml.encodings.diagonal import DiagonalEncoding
from qaffine_ml.encodings.pauli import PauliEncoding
from qaffine_ml.encodings.unitary import UnitaryEncoding
from qaffine_ml.nn.pickling import PickledAsDict

# The key by which a checkpoint of each encoding is recognised.
SIGNATURES = {
    "dense": "weight",
    "ansatz": "singular",
    "unitary": "angles",
    "diagonal": "diagonal",
    "circulant": "kernel",
}
_DEFAULT_DEPTH = 4
_SAVED = ("name", "given", "shape", "is_complex", "depth")


class Family(PickledAsDict):
    """The encodings that a layer can be, as its parameters vary.

    Args:
        encoding: A name from `SIGNATURES`, or an encoding to start from.
        shape: (out_features, in_features).
        depth: The layers of a layered encoding.
        dtype: The layer's dtype.
    """

    def __init__(
        self,
        encoding: str | Encoding,
        shape: tuple[int, int],
        depth: int | None,
        dtype: torch.dtype,
    ) -> None:
        self.given = encoding if isinstance(encoding, Encoding) else None
        self.name = encoding if isinstance(encoding, str) else type(encoding).__name__
        self.shape, self.is_complex = shape, dtype.is_complex
        if self.given is None:
            check_choice("encoding", encoding, SIGNATURES)
        elif self.given.shape != shape:
            raise ValueError(
                f"encoding must have the shape (out_features, in_features) = {shape}; "
                f"got {self.given.shape}."
            )
        else:
            values = {n: as_tensor(n, p).detach().clone() for n, p in self.given.parameters.items()}
            if isinstance(self.given, PauliEncoding) and not self.is_complex:
                # Qiskit stores real coefficients as complex numbers.
                values = {n: _real_if_possible(p) for n, p in values.items()}
            self.given = with_parameters(self.given, values)
        if self.name in ("diagonal", "circulant") and shape[0] != shape[1]:
            raise ValueError(
                f"encoding={self.name!r} needs in_features == out_features; "
                f"got {shape[1]} and {shape[0]}."
            )
        self.depth = None
        if self.name in ("ansatz", "unitary"):
            self.depth = _DEFAULT_DEPTH if depth is None else check_count("depth", depth)
        elif depth is not None:
            raise ValueError(
                "depth is for the encodings 'ansatz' and 'unitary'; "
                f"got depth={depth!r} with {self.name!r}."
            )

    def draw(self, dtype: torch.dtype, device: Any) -> dict[str, Tensor]:
        """First values, in this precision. Angles stay real in a complex layer."""
        real = dtype.to_real()
        if self.given is not None:
            return {
                name: p.to(
                    device or p.device, real.to_complex() if p.is_complex() else real, copy=True
                )
                for name, p in self.given.parameters.items()
            }
        if self.depth is None:
            return {SIGNATURES[self.name]: self._entries(dtype, device)}

        def uniform(size: tuple[int, ...], bound: float) -> Tensor:
            return torch.empty(size, dtype=real, device=device).uniform_(-bound, bound)

        qubits = qubits_for(max(self.shape))
        layers = (self.depth, qubits, *[2] * self.is_complex)
        phase = {"phase": uniform((), math.pi)} if self.is_complex else {}
        if self.name == "unitary":
            return {"angles": uniform(layers, math.pi), **phase}
        # Singular values start near cos(π/4), where they move most freely both ways.
        terms = min(2**qubits, 1 + qubits * self.depth)
        singular = uniform((terms,), 0.5 / math.sqrt(terms))
        singular[0] += math.pi / 4
        left, right = uniform(layers, math.pi), uniform(layers, math.pi)
        return {
            "left": left,
            "singular": singular,
            "right": right,
            "log_gain": uniform((), 0),
            **phase,
        }

    def member(self, tensors: Mapping[str, Tensor]) -> Encoding:
        """The encoding with these parameters."""
        if self.given is not None:
            return with_parameters(self.given, tensors)
        if self.depth is not None:
            layered = AnsatzEncoding if self.name == "ansatz" else UnitaryEncoding
            return layered(**tensors, shape=self.shape)
        kinds: dict[str, Callable[..., Encoding]] = {
            "dense": DenseEncoding,
            "diagonal": DiagonalEncoding,
            "circulant": CirculantEncoding,
        }
        return kinds[self.name](**tensors)

    @property
    def is_structured(self) -> bool:
        """Whether the names and shapes of the parameters leave open which matrix they make."""
        return self.given is not None or self.depth is not None

    def structure(self) -> dict[str, Any]:
        """See `structure_of`. It is the same for every member."""
        if self.given is not None:
            return structure_of(self.given)
        return {"kind": self.name, "shape": list(self.shape)}

    def saved(self) -> dict[str, Any]:
        saved = {name: getattr(self, name) for name in _SAVED}
        if isinstance(self.given, DenseEncoding):  # Its class is private.
            saved["given"] = self.given.__getstate__()
        return saved

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Family":
        family = object.__new__(cls)
        vars(family).update({name: saved[name] for name in _SAVED})
        if isinstance(saved["given"], dict):
            family.given = object.__new__(DenseEncoding)
            family.given.__setstate__(saved["given"])
        return family

    def _entries(self, dtype: torch.dtype, device: Any) -> Tensor:
        if self.name == "diagonal":  # As the elementwise affine map of `nn.LayerNorm` starts.
            return torch.ones(self.shape[1], dtype=dtype, device=device)
        rows = self.shape[0] if self.name == "dense" else 1
        weight = torch.empty(rows, self.shape[1], dtype=dtype, device=device)
        nn.init.kaiming_uniform_(weight, a=math.sqrt(5))  # As `nn.Linear` and `nn.Conv1d` start.
        return weight if self.name == "dense" else weight[0].clone()


def _real_if_possible(tensor: Tensor) -> Tensor:
    return tensor.real.clone() if tensor.is_complex() and not tensor.imag.any() else tensor
