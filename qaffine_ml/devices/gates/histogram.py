"""The outcomes of a circuit, kept as those that occurred: its size does not grow as 2^wires."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript


@dataclass(frozen=True)
class Histogram:
    """Strings of bits, and how often each came.

    Attributes:
        bits: Shape (outcomes, wires). An outcome may be listed several times.
        weights: One for each outcome.
        wires: The label of each column.
    """

    bits: np.ndarray
    weights: np.ndarray
    wires: Sequence[Hashable]

    @classmethod
    def of_samples(cls, samples: np.ndarray, wires: Sequence[Hashable]) -> "Histogram":
        return cls(samples, np.ones(len(samples), dtype=int), wires)

    @classmethod
    def of_counts(cls, counts: Mapping[str, float], wires: Sequence[Hashable]) -> "Histogram":
        """From strings with one bit for each wire."""
        characters = np.frombuffer("".join(counts).encode(), dtype=np.uint8)
        bits = characters.reshape(len(counts), len(wires)) - ord("0")
        return cls(bits, np.array(list(counts.values())), wires)

    def counts(self, wires: Sequence[Hashable]) -> dict[str, Any]:
        """The weight of each string of bits on these wires."""
        characters = np.ascontiguousarray(self._on(wires) + ord("0"), dtype=np.uint8)
        strings, which = np.unique(characters.view(f"S{len(wires)}").ravel(), return_inverse=True)
        sums = np.bincount(which, self.weights).astype(self.weights.dtype)
        return dict(zip(strings.astype(str).tolist(), sums.tolist(), strict=True))

    def answer(self, tape: QuantumScript) -> Any:
        """What a PennyLane device would return for the tape; no counts if there were no shots."""
        if not self.weights.sum() > 0:
            return {}
        answers = tuple(map(self._measure, tape.measurements))
        return answers if len(answers) > 1 else answers[0]

    def _measure(self, measurement: Any) -> Any:
        wires = measurement.wires.labels or self.wires
        if isinstance(measurement, qml.measurements.ProbabilityMP):
            states = self._on(wires) @ 2 ** np.arange(len(wires))[::-1]
            return np.bincount(states, self.weights, 2 ** len(wires)) / self.weights.sum()
        if isinstance(measurement, qml.measurements.CountsMP) and measurement.obs is None:
            return self.counts(wires)
        samples = np.repeat(self._on(wires), np.rint(self.weights).astype(int), axis=0)
        return measurement.process_samples(samples, qml.wires.Wires(wires))

    def _on(self, wires: Sequence[Hashable]) -> np.ndarray:
        return self.bits[:, [self.wires.index(wire) for wire in wires]].astype(int)
