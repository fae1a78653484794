"""Several affine steps in one circuit, as a torch module."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from pennylane.operation import Operator

from qaffine_ml._checks import check_choice
from qaffine_ml.circuits.amplification import AMPLIFICATIONS
from qaffine_ml.circuits.problem import WEIGHTINGS, Problem
from qaffine_ml.circuits.steps import AnyStep
from qaffine_ml.devices.backend import Backend
from qaffine_ml.nn.balance import in_balance
from qaffine_ml.nn.composite import Composite, check_lends_its_output
from qaffine_ml.nn.gated import GatedLayer
from qaffine_ml.nn.layer import AffineLayer
from qaffine_ml.nn.module import (
    check_settings,
    fresh_steps,
    input_dtype,
    settings_of,
)
from qaffine_ml.nn.settings import Settings
from qaffine_ml.readout.choice import make_readout


class AffineSequence(Composite):
    """y = Aₖ(⋯(A₁x + b₁)⋯) + bₖ in one circuit, with no measurement between the layers.

    The layers lend their parameters, and the first its embedding. Where and how the circuit runs
    is up to the sequence. Affine layers alone make one affine map; a `GatedLayer` among them makes
    the circuit non-linear.

    Args:
        *layers: The layers, first to last. One that repeats has tied weights.
        weighting: `"optimal"`, or the paper's `"hadamard"`.
        amplification: `None`, `"final"`, `"interleaved"` or `"fixed-point"`. A pilot run, with a
            quarter of the shots, measures the amplitude that the rounds are fitted to.
        balance: Run dense and diagonal steps in diagonal units, chosen from the parameters, in
            which a convergent iteration keeps its success probability. The output stays the same.
        readout: As in `AffineLayer`.
        observables: As in `AffineLayer`.
        backend: As in `AffineLayer`.
        shots: As in `AffineLayer`.
        diff_method: As in `AffineLayer`.
        mitigation: As in `AffineLayer`.
        seed: As in `AffineLayer`.

    Example:
        ```python
        first, second = qa.AffineLayer(3, 4), qa.AffineLayer(4, 4)
        sequence = qa.AffineSequence(first, second, second)
        x = torch.randn(8, 3)
        assert torch.allclose(sequence(x), second(second(first(x))), atol=1e-6)
        ```
    """

    def __init__(
        self,
        *layers: AffineLayer | GatedLayer,
        weighting: str = "optimal",
        amplification: str | None = None,
        balance: bool = False,
        readout: str = "amplitudes",
        observables: Sequence[Operator] | None = None,
        backend: Any = "lightning.qubit",
        shots: int | None = None,
        diff_method: str = "best",
        mitigation: str | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        check_choice("weighting", weighting, WEIGHTINGS)
        check_choice("amplification", amplification, AMPLIFICATIONS)
        _check_layers(layers)
        if balance not in (True, False):
            raise TypeError(f"balance must be True or False; got {balance!r}.")
        # A layer that repeats is stored once, under its first position: no checkpoint holds the
        # same tensor twice, which safetensors would refuse.
        names: dict[AffineLayer | GatedLayer, str] = {}
        self._order = tuple(names.setdefault(layer, str(i)) for i, layer in enumerate(layers))
        for layer, name in names.items():
            self.add_module(name, layer)
        self.in_features, self.out_features = layers[0].in_features, layers[-1].out_features
        self._settings = Settings(
            Backend(backend, shots, mitigation=mitigation, seed=seed),
            make_readout(readout, self.out_features, observables),
            self.out_features,
            diff_method,
            settings_of(layers[0]).embedding,
            weighting,
            amplification,
            balance=balance,
        )
        check_settings(self, self._settings)

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, index: int | slice) -> Any:
        """A layer, or for a slice a tuple of layers."""
        return tuple(self)[index]

    def __iter__(self) -> Iterator[AffineLayer | GatedLayer]:
        return (getattr(self, name) for name in self._order)

    def extra_repr(self) -> str:
        balance = "balance=True, " if self._settings.balance else ""
        return (
            f"steps={len(self)}, weighting={self._settings.weighting!r}, "
            f"amplification={self._settings.amplification!r}, {balance}{super().extra_repr()}"
        )

    def _parts(self) -> dict[str, Any]:
        return {f"layers[{name}]": getattr(self, name) for name in self._order}

    def _ends(self) -> tuple[AffineLayer | GatedLayer, AffineLayer | GatedLayer]:
        return self[0], self[-1]

    def _check_parts(self) -> None:
        _check_layers(self[:])
        if any(isinstance(layer, GatedLayer) for layer in self):
            _check_gated(self._settings.amplification, self._settings.balance)

    def _steps(self) -> tuple[AnyStep, ...]:
        self._refresh()
        step_of = {layer: fresh_steps(layer)[0] for layer in dict.fromkeys(self)}
        steps = tuple(step_of[layer] for layer in self)
        for i, (first, second) in enumerate(itertools.pairwise(steps)):
            if first.shape[0] != second.shape[1]:
                raise ValueError(
                    f"layers[{i}] has out_features={first.shape[0]}, but layers[{i + 1}] has "
                    f"in_features={second.shape[1]}. Make them equal."
                )
        return steps

    def _balanced(self, problem: Problem) -> Problem:
        return (
            in_balance(self._settings.unit_snapshot, problem) if self._settings.balance else problem
        )

    def _dtype(self, steps: Sequence[AnyStep]) -> torch.dtype | None:
        dtypes = (input_dtype(layer, [step]) for layer, step in zip(self, steps, strict=True))
        return next(filter(None, dtypes), None)


def _check_layers(layers: Sequence[Any]) -> None:
    if not layers:
        raise ValueError("AffineSequence needs at least one AffineLayer; got none.")
    if isinstance(layers[0], list | tuple):
        raise TypeError("AffineSequence takes layers one by one; got a list. Pass *layers.")
    for i, layer in enumerate(layers):
        if not isinstance(layer, AffineLayer | GatedLayer):
            raise TypeError(
                f"layers[{i}] must be an AffineLayer; got {type(layer).__name__}. Only those "
                "and GatedLayers fit inside one circuit: put it between layers with nn.Sequential."
            )
        check_lends_its_output(f"layers[{i}]", layer, "AffineSequence")
        if i and settings_of(layer).embedding is not None:
            raise ValueError(f"layers[{i}] has an embedding, which only the first layer can have.")


def _check_gated(amplification: str | None, balance: bool) -> None:
    if amplification == "interleaved":
        raise ValueError(
            "amplification='interleaved' weighs each bias against an affine result, and a "
            "GatedLayer has none. Use 'final' or 'fixed-point'."
        )
    if balance:
        raise ValueError("balance=True is for affine iterations, and a GatedLayer is not affine.")
