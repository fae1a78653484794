"""What a model costs, without touching a device."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from qaffine_ml._limits import LimitError
from qaffine_ml._queuing import without_queuing
from qaffine_ml.analysis.entries import Entry, entries_of, warn_if_errors_stop_short
from qaffine_ml.analysis.report import check_positive, figure, table
from qaffine_ml.cost.counting import step_calls
from qaffine_ml.devices.jobs.budget import Bill
from qaffine_ml.readout.forecast import ErrorTerms
from qaffine_ml.template.affine import Affine

_HEADER = (
    *("layer", "qubits", "CNOTs", "depth", "step calls", "circuits", "shots", "shots a tile"),
    *("jobs", "seconds", "success", "error"),
)
# Success and error take a whole vector. The table leaves them out for longer ones than this.
_LONGEST_PRINTED = 2**16


class Resources:
    """The cost of a forward pass or a training step. It prints as a table, a line for each layer.

    Sizes are those of one row's circuit as rotations and CNOTs, before a device routes it, and
    include the signed read-out if the backend measures. Circuits, shots and jobs are those that
    the device takes: after packing, transforms and splitting at its limits. The table also shows
    the shots of one tile, or of one circuit where a layer is not tiled.

    Attributes:
        qubits (int): The wires of the widest circuit.
        cnots (int): The most CNOTs in one circuit.
        depth (int): The depth of the deepest circuit.
        step_calls (int): The most calls to block encodings in one circuit.
        circuits (int): How many circuits are sent, over all layers and rows.
        shots (int): How many shots are taken, over all those circuits.
        jobs (int): In how many jobs they go out.
        seconds (float | None): An estimate of the time that the provider bills, or `None` if the
            device states no times.
        error (float): The expected ‖ŷ − y‖/‖y‖ of the model's whole output, from shot noise and
            from any error rates that the device reports.
        success_probability (float): That every ancilla reads 0, in the worst row and layer.
    """

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries = entries
        circuits = [circuit for entry in entries for circuit in entry.circuits]
        self.qubits = max((circuit.qubits for circuit in circuits), default=0)
        self.step_calls = max(map(step_calls, circuits), default=0)
        bill = sum((entry.bill for entry in entries), Bill())
        self.circuits, self.shots, self.jobs = bill.circuits, bill.shots, bill.jobs
        self.seconds = bill.seconds

    @property
    def cnots(self) -> int:
        return max(entry.cnots for entry in self._entries)

    @property
    def depth(self) -> int:
        return max(entry.depth for entry in self._entries)

    @property
    def success_probability(self) -> float:
        return min(entry.success_probability for entry in self._entries)

    @property
    def error(self) -> float:
        warn_if_errors_stop_short(self._entries)
        return sum((entry.error for entry in self._entries), ErrorTerms()).error

    def shots_for(self, error: float) -> int:
        """The `shots` at which each layer's own shot noise is at most `error` in every row.

        They are also enough for every tile, for post-selection and for any pilot run. One
        number for all the layers wastes shots: `plan` gives each layer its own.

        Args:
            error: The root-mean-square error of an output entry, or of each of its parts if it
                is complex.
        """
        check_positive("error", error)
        quotes = [quote for entry in self._entries for quote in entry.quotes]
        with without_queuing():
            return max(1, *(quote.shots_for(error) for quote in quotes))

    def __repr__(self) -> str:
        lines = [_HEADER, *(_line(entry.name, [entry]) for entry in self._entries)]
        if len(self._entries) > 1:
            lines.append(_line("model", self._entries))
        return table(lines)


def resources(
    model: nn.Module | Affine, x: Any = None, *inputs: Any, backward: bool = False, **keywords: Any
) -> Resources:
    """Count what `model(x, *inputs, **keywords)` would send, or the size of a template.

    No device is touched, and the model is not changed. A copy of it runs in closed form, which
    gives the inputs of later layers, the success probabilities and the error.

    Args:
        model: A module that holds quantum layers, or an `Affine`.
        x: The first input of the module.
        *inputs: Its other inputs.
        backward: Count a whole training step: the forward pass with gradients on, and the backward
            pass to every parameter and input that requires a gradient. Otherwise the call is
            priced as under `torch.no_grad()`, which is cheaper for `"probs"` and `"expval"`.
        **keywords: Its keyword inputs.

    Example:
        ```python
        layer, x = qa.AffineLayer(4, 4, shots=1000), torch.randn(8, 4, requires_grad=True)
        cost = qa.resources(layer, x)
        assert (cost.qubits, cost.cnots, cost.circuits, cost.shots) == (4, 16, 8, 8000)
        assert qa.resources(layer, x, backward=True).circuits == 16
        ```
    """
    return Resources(entries_of(model, (x, *inputs), keywords, backward=backward))


def _line(name: str, entries: Sequence[Entry]) -> list[str]:
    cost = Resources(entries)
    steps = [step for entry in entries for step in entry.quotes[0].problem.steps]
    too_long = any(max(step.shape) > _LONGEST_PRINTED for step in steps)

    def cell(field: str) -> str:
        if too_long and field in ("success_probability", "error"):
            return figure(None)
        try:
            return figure(getattr(cost, field))
        except LimitError:
            return "over limit"

    return [
        name,
        *map(cell, ("qubits", "cnots", "depth", "step_calls", "circuits", "shots")),
        figure(entries[0].shots_each if len(entries) == 1 else None),
        *map(cell, ("jobs", "seconds", "success_probability", "error")),
    ]
