"""One affine step as a torch module."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import torch
from pennylane.operation import Operator
from torch import Tensor, nn

from qaffine_ml._checks import check_count
from qaffine_ml._tensors import qubits_for
from qaffine_ml.circuits.steps import AnyStep, Step, tensors_of
from qaffine_ml.devices.backend import Backend
from qaffine_ml.encodings.base import Encoding, block_of
from qaffine_ml.nn.early_refusal import refuse_early
from qaffine_ml.nn.inputs import check_bias, read_placement
from qaffine_ml.nn.module import QuantumModule, check_settings
from qaffine_ml.nn.parameters import Family
from qaffine_ml.nn.settings import Settings, read_tile
from qaffine_ml.nn.state_dicts import (
    STRUCTURE,
    check_belongs,
    structure_entry,
    without_zero_imaginary_part,
)
from qaffine_ml.readout.choice import make_readout

Layer = TypeVar("Layer", bound=QuantumModule)


class AffineLayer(QuantumModule):
    """y = Ax + b by a quantum circuit: a drop-in for `torch.nn.Linear`.

    Args:
        in_features: The length of x. With an `embedding`, that of its state: 2ⁿ for n wires.
        out_features: The length of y.
        bias: Whether there is a trainable b.
        device: The torch device of the parameters.
        dtype: Their dtype, real or complex.
        encoding: How A is parameterised: `"dense"`, `"ansatz"`, `"unitary"`, `"diagonal"`,
            `"circulant"`, or an `Encoding`, whose parameters are copied and trained.
        depth: The layers of rotations in `"ansatz"` and `"unitary"`; 4 by default.
        embedding: A feature map such as `qml.AngleEmbedding`, called as
            `embedding(features, wires=...)`. The layer then acts on the state that it prepares.
        readout: `"amplitudes"` for y, `"probs"` for |y|²/‖y‖², or `"expval"`.
        observables: For `"expval"`, on the output qubits 0, 1, …; Pauli Z of each by default.
        backend: A PennyLane device, its name, or `"emulator"`. See also `set_backend`.
        shots: The total for one row of x over all its circuits, or `None` for exact results.
        diff_method: `"best"`, `"transpose"`, `"closed-form"`, `"parameter-shift"`, `"adjoint"`
            or `"backprop"`.
        mitigation: `"calibrate"` to correct the shrinkage of a noisy device.
        seed: Makes simulated shots repeatable. By default they follow `torch.manual_seed`.
        tile: Cut a dense A into tiles of this size, or of these rows and columns. Each is a small
            circuit of its own, and their outputs are added classically.

    Example:
        ```python
        layer = qa.AffineLayer(3, 5)
        x = torch.randn(8, 3)
        assert torch.allclose(layer(x), x @ layer.weight.T + layer.bias, atol=1e-6)
        ```
    """

    weight: Tensor
    bias: Tensor | None
    _may_tile = True

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        *,
        encoding: str | Encoding = "dense",
        depth: int | None = None,
        embedding: Callable[..., Any] | None = None,
        readout: str = "amplitudes",
        observables: Sequence[Operator] | None = None,
        backend: Any = "lightning.qubit",
        shots: int | None = None,
        diff_method: str = "best",
        mitigation: str | None = None,
        seed: int | None = None,
        tile: int | tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        self.in_features = check_count("in_features", in_features)
        self.out_features = check_count("out_features", out_features)
        _check_embedding(embedding, self.in_features)
        device, dtype = read_placement(device, dtype)
        self._family = Family(encoding, (self.out_features, self.in_features), depth, dtype)
        values = self._family.draw(dtype, device)
        self._names = tuple(values)
        for name, value in values.items():
            if name in ("bias", STRUCTURE) or hasattr(self, name):
                raise ValueError(
                    f"The encoding's parameter {name!r} needs another name: the layer has its own."
                )
            self.register_parameter(name, nn.Parameter(value))
        self.register_parameter("bias", None)
        if bias:
            self.bias = nn.Parameter(self._draw_bias(self._dtype(self._steps()) or dtype, device))
        settings = Settings(
            Backend(backend, shots, mitigation=mitigation, seed=seed),
            make_readout(readout, self.out_features, observables),
            self.out_features,
            diff_method,
            embedding,
            tile=read_tile(tile),
        )
        self._settings = check_settings(self, settings)

    @classmethod
    def from_linear(cls, linear: nn.Linear, **options: Any) -> Self:
        """A dense layer with copies of the parameters of `linear`.

        Args:
            linear: The layer to copy.
            **options: Keyword arguments of `AffineLayer`, such as `backend`.
        """
        if not isinstance(linear, nn.Linear):
            raise TypeError(f"linear must be a torch.nn.Linear; got {type(linear).__name__}.")
        return copy_of(linear, cls, (linear.in_features, linear.out_features), options)

    def reset_parameters(self) -> None:
        """Draw the parameters anew. A dense layer draws exactly as `nn.Linear` does."""
        tensors = [getattr(self, name) for name in self._names]
        with torch.no_grad():
            if tensors:
                values = self._family.draw(tensors[0].dtype, tensors[0].device)
                for tensor, value in zip(tensors, values.values(), strict=True):
                    tensor.copy_(value)
            if self.bias is not None:
                self.bias.copy_(self._draw_bias(self.bias.dtype, self.bias.device))

    def block_encoding(self) -> Encoding:
        """The encoding of A with the layer's own tensors, for `Affine` or for `.matrix()`."""
        return self._family.member({name: getattr(self, name) for name in self._names})

    def extra_repr(self) -> str:
        depth = f", depth={self._family.depth}" if self._family.depth else ""
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"bias={self.bias is not None}, encoding={self._family.name!r}{depth}, "
            f"{super().extra_repr()}"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(self._family, dict):
            self._family = Family.from_saved(self._family)

    def _steps(self) -> tuple[Step, ...]:
        block, bias = block_of(self.block_encoding()), self.bias
        if block.shape[1] != self.in_features:
            raise ValueError(
                f"The parameters of this layer make a matrix of shape {block.shape}, but it has "
                f"in_features={self.in_features}. Make a new layer of that size."
            )
        check_bias(bias, block.shape[0])
        return (Step(block, bias),)

    @classmethod
    def _refuse_early(cls, model: nn.Module, args: tuple[Any, ...], kwargs: Any = None) -> None:
        """The hook that `set_backend` puts on an `nn.Sequential`.

        Pickles hold its name, and those of the first release call it with `kwargs`.
        """
        compiling = torch.compiler.is_compiling()
        (torch.compiler.disable(refuse_early) if compiling else refuse_early)(model, args)

    def _dtype(self, steps: Sequence[AnyStep]) -> torch.dtype | None:
        dtypes = [tensor.dtype for tensor in tensors_of(steps)]
        if not dtypes:
            return None
        angles = self._family.depth is not None or self._family.given is not None
        complex_ = (angles and self._family.is_complex) or any(d.is_complex for d in dtypes)
        return dtypes[0].to_complex() if complex_ else dtypes[0]

    def _draw_bias(self, dtype: torch.dtype, device: Any) -> Tensor:
        bound = 1 / math.sqrt(self.in_features)
        return nn.init.uniform_(
            torch.empty(self.out_features, dtype=dtype, device=device), -bound, bound
        )

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._family.is_structured:
            destination[prefix + STRUCTURE] = structure_entry(self._family)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Refuse the checkpoint of another matrix. Torch hands over a copy of the user's dict."""
        check_belongs(state_dict, prefix, self._family, self._names)
        state_dict.pop(prefix + STRUCTURE, None)
        for name, parameter in self.named_parameters(recurse=False):
            if self._family.given is not None and (key := prefix + name) in state_dict:
                state_dict[key] = without_zero_imaginary_part(key, state_dict[key], parameter)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def has_given_encoding(layer: AffineLayer) -> bool:
    """Whether the layer was made from an `Encoding`, and not from the name of one."""
    return layer._family.given is not None  # noqa: SLF001


def copy_of(
    source: Any, kind: Callable[..., Layer], shape: Sequence[Any], options: dict[str, Any]
) -> Layer:
    """A quantum layer of this kind with copies of the `weight` and `bias` of a layer of torch's."""
    options = dict(options)
    if (encoding := options.pop("encoding", "dense")) != "dense":
        raise ValueError(f"Converting a layer copies a dense matrix; got encoding={encoding!r}.")
    device, dtype = options.pop("device", None), options.pop("dtype", None)
    # On the meta device nothing is drawn, so torch's random state stays as it is.
    layer = kind(*shape, source.bias is not None, device="meta", **options)
    for name in ("weight", "bias"):
        if (tensor := getattr(source, name)) is not None:
            value = tensor.detach().to(device=device, dtype=dtype, copy=True)
            setattr(layer, name, nn.Parameter(value, tensor.requires_grad))
    return layer.train(source.training)


def _check_embedding(embedding: Any, in_features: int) -> None:
    if embedding is not None and not callable(embedding):
        raise TypeError(
            "embedding must be a callable such as qml.AngleEmbedding, not yet called; "
            f"got {embedding!r}."
        )
    if embedding is not None and in_features != 2 ** qubits_for(in_features):
        raise ValueError(
            "With an embedding on n wires, in_features must be 2ⁿ, the length of its state; "
            f"got {in_features}."
        )
