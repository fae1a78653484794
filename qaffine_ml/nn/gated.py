"""The product of two affine steps as a torch module."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from pennylane.operation import Operator
from torch import nn

from qaffine_ml._tensors import same_values
from qaffine_ml.circuits.steps import AnyStep, GatedStep, affine_parts
from qaffine_ml.devices.backend import Backend
from qaffine_ml.encodings.base import Encoding
from qaffine_ml.nn.composite import Composite, check_lends_its_output
from qaffine_ml.nn.layer import AffineLayer, has_given_encoding
from qaffine_ml.nn.module import check_settings, fresh_steps, input_dtype, settings_of
from qaffine_ml.nn.settings import Settings, read_tile
from qaffine_ml.readout.choice import make_readout


class GatedLayer(Composite):
    """y = (Ax + b) ⊙ (Cx + d) by one quantum circuit: a non-linearity without a measurement.

    The two factors are prepared on two registers and multiplied entry by entry. In an
    `AffineSequence`, each register runs all the layers before this one, so the qubits double with
    every gated layer, and the scale λ is the product of the factors' own.

    Args:
        in_features: As in `AffineLayer`.
        out_features: As in `AffineLayer`.
        bias: Whether there are a trainable b and d.
        device: As in `AffineLayer`.
        dtype: As in `AffineLayer`.
        encoding: That of both A and C, as in `AffineLayer`.
        depth: As in `AffineLayer`.
        embedding: As in `AffineLayer`.
        readout: As in `AffineLayer`.
        observables: As in `AffineLayer`.
        backend: As in `AffineLayer`.
        shots: As in `AffineLayer`.
        diff_method: As in `AffineLayer`.
        mitigation: As in `AffineLayer`.
        seed: As in `AffineLayer`.
        tile: Must be `None`: tiles are measured one by one.

    Attributes:
        value (AffineLayer): Holds A and b.
        gate (AffineLayer): Holds C and d.

    Example:
        ```python
        layer, x = qa.GatedLayer(3, 2), torch.randn(8, 3)
        assert torch.allclose(layer(x), layer.value(x) * layer.gate(x), atol=1e-6)
        ```
    """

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
        shape: dict[str, Any] = {"encoding": encoding, "depth": depth, "embedding": embedding}
        self.value = AffineLayer(in_features, out_features, bias, device, dtype, **shape)
        self.gate = AffineLayer(in_features, out_features, bias, device, dtype, **shape)
        self.in_features, self.out_features = self.value.in_features, self.value.out_features
        settings = Settings(
            Backend(backend, shots, mitigation=mitigation, seed=seed),
            make_readout(readout, self.out_features, observables),
            self.out_features,
            diff_method,
            embedding,
            tile=read_tile(tile),
        )
        self._settings = settings
        check_settings(self, settings)
        self._separate_factors()

    def reset_parameters(self) -> None:
        """Draw the parameters of both factors anew."""
        self.value.reset_parameters()
        self.gate.reset_parameters()
        self._separate_factors()

    def _separate_factors(self) -> None:
        """Factors that start equal get equal gradients, so their product would stay a square."""
        values, gates = list(self.value.parameters()), list(self.gate.parameters())
        if not values or values[0].is_meta or not same_values(values, gates):
            return
        if has_given_encoding(self.gate):
            warnings.warn(
                "Both factors of this GatedLayer start as the encoding that it was given, and have "
                "no bias to tell them apart. They get equal gradients, so it can learn only "
                "squares. Use bias=True, or give layer.gate other values before training.",
                stacklevel=3,
            )
        else:  # Of the named encodings, only the diagonal is not drawn at random.
            nn.init.uniform_(gates[0], -0.5, 0.5)

    def _parts(self) -> dict[str, Any]:
        return {"value": self.value, "gate": self.gate}

    def _ends(self) -> tuple[AffineLayer, AffineLayer]:
        return self.value, self.value

    def _check_parts(self) -> None:
        for name, part in self._parts().items():
            if not isinstance(part, AffineLayer):
                raise TypeError(f"{name} must be an AffineLayer; got {type(part).__name__}.")
            check_lends_its_output(name, part, "GatedLayer")
        if settings_of(self.value).embedding != settings_of(self.gate).embedding:
            raise ValueError("value and gate act on one state, so they need the same embedding.")

    def _steps(self) -> tuple[AnyStep, ...]:
        self._refresh()
        value, gate = affine_parts([*fresh_steps(self.value), *fresh_steps(self.gate)])
        if value.shape != gate.shape:
            raise ValueError(
                "value and gate are multiplied entry by entry, so they need the same shape "
                f"(out_features, in_features); got {value.shape} and {gate.shape}."
            )
        return (GatedStep(value, gate),)

    def _dtype(self, steps: Sequence[AnyStep]) -> torch.dtype | None:
        return input_dtype(self.value, steps)
