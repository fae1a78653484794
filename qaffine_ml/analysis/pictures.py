"""Draw a circuit, and plot an estimate."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pennylane as qml
from torch import Tensor, nn

from qaffine_ml._queuing import without_queuing
from qaffine_ml._tensors import as_tensor, precise, to_numpy
from qaffine_ml.analysis.entries import entries_of
from qaffine_ml.circuits.forms import as_gates, gate_stages
from qaffine_ml.readout.estimate import Estimate
from qaffine_ml.template.affine import Affine

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Box(qml.operation.Operation):
    def __init__(self, text: str, wires: list[int]) -> None:
        super().__init__(wires=sorted(wires))
        self.text = text

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> str:
        return self.text


def draw(
    model: nn.Module | Affine, x: Any = None, *inputs: Any, gates: bool = False, **keywords: Any
) -> str:
    """The circuit of each quantum layer for the first row of x, as text.

    Args:
        model: A module that holds quantum layers, or an `Affine`.
        x: The first input of the module.
        *inputs: Its other inputs.
        gates: Show the rotations and CNOTs, instead of one box for each stage.
        **keywords: Its keyword inputs.

    Example:
        ```python
        print(qa.draw(qa.AffineLayer(4, 4), torch.randn(4)))
        ```
    """
    drawings = []
    for entry in entries_of(model, (x, *inputs), keywords, forward_only=True):
        if not entry.experiments:
            drawings.append(f"{entry.name}\nno circuit: every tile has nothing to multiply")
            continue
        with without_queuing():
            circuit = entry.experiments[0].circuit(0)
            ops = (
                as_gates(circuit)
                if gates
                else [_Box(s.label, s.wires) for s in gate_stages(circuit)]
            )
            names = [f"ancilla {i}" for i in range(circuit.ancillas)]
            names += [f"data {i}" for i in range(circuit.data)]
            tape = qml.tape.QuantumScript([op.map_wires(dict(enumerate(names))) for op in ops])
            text = qml.drawer.tape_text(
                tape, names, show_all_wires=True, decimals=2 if gates else None
            )
        drawings.append("\n".join([entry.name, *map(str.rstrip, text.splitlines())]))
    return "\n\n".join(drawings)


def plot_estimate(estimate: Estimate, expected: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each entry of an estimate with a bar of one standard error. Rows follow one another.

    Args:
        estimate: From `layer.estimate(x)`.
        expected: Values of the same shape to mark beside it.
        ax: The Matplotlib axes to draw on; new ones by default.

    Example:
        ```python
        layer = qa.AffineLayer(4, 4, shots=1000)
        qa.plot_estimate(layer.estimate(torch.randn(4)))
        ```
    """
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError(
            "plot_estimate needs Matplotlib. Install it: pip install matplotlib"
        ) from error
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"estimate must come from layer.estimate(x); got {type(estimate).__name__}."
        )
    value, stderr = _flat(estimate.value), _flat(estimate.stderr)
    if expected is not None:
        expected = as_tensor("expected", expected)
        if expected.shape != estimate.value.shape:
            raise ValueError(
                f"expected must have the shape {tuple(estimate.value.shape)}; "
                f"got {tuple(expected.shape)}."
            )
    ax = ax or pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")[1]
    parts: list[tuple[str, Any, float]] = [("measured", np.real, 0.0)]
    if np.iscomplexobj(value):
        parts = [("real part", np.real, -0.12), ("imaginary part", np.imag, 0.12)]
    for label, part, shift in parts:
        positions = np.arange(len(value)) + shift
        ax.errorbar(positions, part(value), part(stderr), fmt="o", ms=4, capsize=3, label=label)
        if expected is not None:
            ax.plot(
                positions, part(_flat(expected)), "kx", label="expected" if shift >= 0 else None
            )
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel="output entry", ylabel="value ± one standard error")
    ax.legend()
    return ax


def _flat(tensor: Tensor) -> np.ndarray:
    return to_numpy(precise(tensor)).ravel()
