"""What a model costs, without touching a device."""

import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real

import torch
from torch import Tensor, nn

from qaffine_ml._limits import LimitError
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.cost import counting
from qaffine_ml.cost.pricing import Quote
from qaffine_ml.devices.backend import Backend, off_the_record
from qaffine_ml.devices.budget import Bill
from qaffine_ml.nn.tracing import traced_rows
from qaffine_ml.readout.amplitudes import AMPLITUDES
from qaffine_ml.template.affine import Affine, as_experiment


class Entry:
    """One call of one layer: a line of the table."""

    def __init__(
        self, name: str, quote: Quote, circuits: list[Circuit], bill: Bill, success: Tensor
    ) -> None:
        self.name, self.quote, self.circuits, self.bill = name, quote, circuits, bill
        self.success_probability = float(success.min())
        self.qubits = max((circuit.qubits for circuit in circuits), default=0)
        self.step_calls = max(map(counting.step_calls, circuits), default=0)

    @cached_property
    def cnots(self) -> int:
        with off_the_record():
            return max(map(counting.cnots, self.circuits), default=0)

    @cached_property
    def depth(self) -> int:
        with off_the_record():
            return max(map(counting.depth, self.circuits), default=0)


class Resources:
    """The cost of one forward pass without a gradient. It prints as a table, a line for each layer.

    Sizes are those of one row's circuit as rotations and CNOTs, before a device routes it, and
    include the signed read-out if the backend measures. Gates are synthesised only when `cnots`
    or `depth` is first read.

    Attributes:
        qubits (int): The wires of the widest circuit.
        cnots (int): The most CNOTs in one circuit.
        depth (int): The depth of the deepest circuit.
        step_calls (int): The most calls to block encodings in one circuit.
        circuits (int): How many circuits are sent, over all layers and rows.
        shots (int): How many shots are taken, over all those circuits.
        success_probability (float): That every ancilla reads 0, in the worst row and layer.
    """

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries = entries
        self.qubits = max(entry.qubits for entry in entries)
        self.step_calls = max(entry.step_calls for entry in entries)
        self.circuits = sum(entry.bill.circuits for entry in entries)
        self.shots = sum(entry.bill.shots for entry in entries)
        self.success_probability = min(entry.success_probability for entry in entries)

    @property
    def cnots(self) -> int:
        return max(entry.cnots for entry in self._entries)

    @property
    def depth(self) -> int:
        return max(entry.depth for entry in self._entries)

    def shots_for(self, error: float) -> int:
        """The `shots` at which each layer's own shot noise is at most `error` in every row.

        Args:
            error: The root-mean-square error of an output entry, or of each of its parts if it
                is complex.
        """
        if (
            isinstance(error, bool)
            or not isinstance(error, Real)
            or not 0 < float(error) < math.inf
        ):
            raise ValueError(f"error must be a positive number; got {error!r}.")
        with off_the_record():
            return max(1, *(entry.quote.shots_for(error) for entry in self._entries))

    def __repr__(self) -> str:
        lines: list[tuple[str, ...]] = [
            ("layer", "qubits", "CNOTs", "depth", "step calls", "circuits", "shots", "success")
        ]
        lines += [_line(entry.name, Resources([entry])) for entry in self._entries]
        if len(self._entries) > 1:
            lines.append(_line("model", self))
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
            for line in lines
        )


def resources(model: nn.Module | Affine, x: Tensor | None = None) -> Resources:
    """Count what `model(x)` would send, or the size of a template. No device is touched.

    The inputs of later layers, and the success probabilities, come from the closed form.

    Args:
        model: A module that holds quantum layers, or an `Affine`.
        x: The input of the module.

    Example:
        ```python
        layer = qa.AffineLayer(4, 4, shots=1000)
        cost = qa.resources(layer, torch.randn(8, 4))
        assert (cost.qubits, cost.cnots, cost.circuits, cost.shots) == (4, 16, 8, 8000)
        ```
    """
    return Resources(entries_of(model, x))


def entries_of(model: nn.Module | Affine, x: Tensor | None) -> list[Entry]:
    if isinstance(model, Affine):
        if x is not None:
            raise ValueError("An Affine holds its own x. Call resources(op) without one.")
        with off_the_record():
            return [_template_entry(model)]
    with torch.no_grad():
        calls = traced_rows(model, x)
    names = {module: name or type(module).__name__ for name, module in model.named_modules()}
    entries = []
    with off_the_record():
        for module, settings, problem in calls:
            name, quote = names.get(module, type(module).__name__), settings.quote(problem)
            success = quote.success_probability()
            entries.append(Entry(name, quote, quote.circuits(), quote.bill(), success))
    return entries


def _template_entry(op: Affine) -> Entry:
    experiment = as_experiment(op)
    quote = Quote(Backend("emulator"), AMPLITUDES, experiment.problem)
    success = experiment.ideal().sum(1).clamp(max=1)
    return Entry("Affine", quote, experiment.circuits(), Bill(1), success)


def _line(name: str, cost: Resources) -> tuple[str, ...]:
    def cell(field: str) -> str:
        try:
            return f"{getattr(cost, field):,}"
        except LimitError:
            return "over limit"

    counts = map(cell, ("qubits", "cnots", "depth", "step_calls", "circuits", "shots"))
    return (name, *counts, f"{cost.success_probability:.3g}")
