"""Which data wire each wire of a user's operator stands for."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from pennylane.wires import Wires

from qaffine_ml._tensors import qubits_for
from qaffine_ml.encodings.pauli import label_order


def read_wires(wires: Any) -> list[Hashable] | None:
    """The template's own labels, as Python's: the entries of a tensor are no equals of those."""
    if wires is None:
        return None
    return Wires([_plain(label) for label in Wires(_plain(wires))]).tolist()


class Registers:
    """What the operators call the data wires. Those on vectors of one size share their labels.

    Args:
        placed: Each operator, with the length of the vector that it acts on.
        wires: The template's wires, if they were given.
    """

    def __init__(self, placed: Iterable[tuple[Any, int]], wires: Sequence[Hashable] | None) -> None:
        self._wires = wires
        self._labels: dict[int, Wires] = defaultdict(lambda: Wires([]))
        for operator, width in placed:
            self._labels[qubits_for(width)] += Wires(list(operator.wires))

    def of(self, width: int) -> list[Hashable]:
        """The labels for a vector of this length, most significant first."""
        qubits = qubits_for(width)
        labels = self._labels[qubits].tolist()
        if self._wires is not None and set(labels) <= set(self._wires[-qubits:]):
            return list(self._wires[-qubits:])
        if len(labels) != qubits:
            raise ValueError(
                f"The operators act on the wires {labels}, but the data has {qubits} qubits. Let "
                "them cover exactly that many, with qml.I on idle ones, or pass `wires` and put "
                "them on its last wires."
            )
        return sorted(labels, key=label_order)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value
