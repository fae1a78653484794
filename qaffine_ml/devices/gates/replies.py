"""Read what a device sends back: amplitudes, probabilities, counts or samples."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.tape import QuantumScript
from torch import Tensor

from qaffine_ml.circuits.circuit import Circuit


@dataclass(frozen=True)
class Histogram:
    """The strings of bits that a circuit gave, and how often. It does not grow as 2^wires.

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
        """Make one from counts of strings that have one bit for each wire."""
        characters = np.frombuffer("".join(counts).encode(), dtype=np.uint8)
        bits = characters.reshape(len(counts), len(wires)) - ord("0")
        return cls(bits, np.array(list(counts.values())), wires)

    def counts(self, wires: Sequence[Hashable]) -> dict[str, Any]:
        """The weight of each string of bits on these wires."""
        characters = np.ascontiguousarray(self._on(wires) + ord("0"), dtype=np.uint8)
        strings, which = np.unique(characters.view(f"S{len(wires)}").ravel(), return_inverse=True)
        sums = np.bincount(which, self.weights).astype(self.weights.dtype)
        return dict(zip(strings.astype(str).tolist(), sums.tolist(), strict=True))

    def probabilities(self, wires: Sequence[Hashable]) -> np.ndarray:
        """The frequency of every outcome on these wires."""
        states = self._on(wires) @ 2 ** np.arange(len(wires))[::-1]
        return np.bincount(states, self.weights, 2 ** len(wires)) / self.weights.sum()

    def answer(self, tape: QuantumScript) -> Any:
        """What a PennyLane device would return for the tape; no counts if there were no shots.

        Probabilities would hide that other shots came back than the tape asked for. In that case
        counts take their place.
        """
        if not self.weights.sum() > 0:
            return {}
        are_counts = self.weights.dtype.kind == "i"
        asked_for = not are_counts or self.weights.sum() == tape.shots.total_shots
        answers = tuple(
            self._measure(m) if asked_for or not _is_probabilities(m) else self.counts(m.wires)
            for m in tape.measurements
        )
        return answers if len(answers) > 1 else answers[0]

    def _measure(self, measurement: Any) -> Any:
        wires = measurement.wires.labels or self.wires
        if isinstance(measurement, qml.measurements.ProbabilityMP):
            return self.probabilities(wires)
        if isinstance(measurement, qml.measurements.CountsMP) and measurement.obs is None:
            return self.counts(wires)
        samples = np.repeat(self._on(wires), np.rint(self.weights).astype(int), axis=0)
        return measurement.process_samples(samples, qml.wires.Wires(wires))

    def _on(self, wires: Sequence[Hashable]) -> np.ndarray:
        return self.bits[:, [self.wires.index(wire) for wire in wires]].astype(int)


def read_amplitudes(state: Any, circuit: Circuit) -> np.ndarray:
    """The amplitudes of the circuit's outcomes, of shape (probe values, rows, width).

    A device's spare wires come last, and stay in 0.
    """
    table = np.asarray(state).reshape(2**circuit.ancillas, 2**circuit.index, 2**circuit.data, -1)
    flags = [0] if circuit.probe is None else [0, 1 << (circuit.ancillas - 1 - circuit.probe)]
    kept = table[flags, : len(circuit.scale), : circuit.width, 0]
    return _finite(kept.astype(complex, copy=False))


def read_frequencies(reply: Any, circuit: Circuit) -> Tensor:
    """The frequencies of the wanted outcomes, from probabilities, counts or samples.

    They are relative to what came back, which may be fewer shots than were asked for. Missing
    outcomes count as zero. A negative quasi-probability stays, since clipping it would add bias.
    """
    size = len(circuit.measured)
    reply = _unwrapped(reply)
    if not isinstance(reply, Mapping) and np.ndim(reply) == 2:
        reply = _sampled(np.asarray(reply), circuit.measured).counts(circuit.measured)
    if isinstance(reply, Mapping):
        by_state = {int(str(bits), 2): float(count) for bits, count in reply.items()}
        kept = np.array([by_state.get(int(state), 0.0) for state in circuit.outcomes()])
        total = sum(by_state.values())
    else:
        table = np.asarray(reply, dtype=float)
        if table.shape != (2**size,):
            raise unusable(f"a result of shape {table.shape} for {size} measured wires")
        kept, total = table[circuit.outcomes()], table.sum()
    if not _finite(np.asarray(total)) > 0:
        raise unusable("no shots for a circuit")
    return torch.from_numpy(kept / total)


def read_histogram(reply: Any, wires: Sequence[Hashable]) -> Histogram:
    """The histogram of a reply that holds counts or samples of these wires."""
    size = len(wires)
    reply = _unwrapped(reply)
    if isinstance(reply, Mapping):
        counts = {str(bits): count for bits, count in reply.items()}
        if any(len(bits) != size or bits.strip("01") for bits in counts):
            raise unusable(f"counts of strings that are not {size} bits")
        return Histogram.of_counts(counts, wires)
    return _sampled(np.asarray(reply), wires)


def count_shots(reply: Any) -> int | None:
    """The shots in a reply that holds counts or samples. Probabilities do not show theirs."""
    if isinstance(reply, Mapping):
        total = sum(reply.values())
        are_counts = isinstance(total, Integral) or 2 <= total < np.inf
        return round(total) if are_counts else None
    if isinstance(reply, np.ndarray):
        return len(reply) if reply.ndim == 2 and reply.dtype.kind in "biu" else None
    if isinstance(reply, list | tuple):  # It has a part for each measurement.
        return min(filter(None, map(count_shots, reply)), default=None)
    return None


def as_asked(tape: QuantumScript, reply: Any) -> Any:
    """A reply with probabilities wherever the tape asked for them and got counts."""
    if len(tape.measurements) > 1:
        parts = one_each(reply, len(tape.measurements))
        return tuple(map(_as_asked, tape.measurements, parts))
    return _as_asked(tape.measurements[0], reply)


def one_each(reply: Any, measurements: int) -> Sequence[Any]:
    """The results of a circuit's measurements."""
    if measurements == 1:
        return [reply]
    parts = list(reply) if isinstance(reply, list | tuple | np.ndarray) else []
    if len(parts) != measurements:
        raise unusable(f"something other than the {measurements} results of a packed circuit")
    return parts


def unusable(what: str) -> RuntimeError:
    return RuntimeError(
        f"The device returned {what}. Check the job with the provider; it was not sent again."
    )


def _is_probabilities(measurement: Any) -> bool:
    return isinstance(measurement, qml.measurements.ProbabilityMP) and bool(measurement.wires)


def _as_asked(measurement: Any, reply: Any) -> Any:
    if not (_is_probabilities(measurement) and isinstance(reply, Mapping) and reply):
        return reply
    return read_histogram(reply, measurement.wires).probabilities(measurement.wires)


def _unwrapped(reply: Any) -> Any:
    """Some plugins put the result of a lone measurement in a list."""
    return reply[0] if isinstance(reply, list | tuple) and len(reply) == 1 else reply


def _sampled(samples: np.ndarray, wires: Sequence[Hashable]) -> Histogram:
    if samples.shape[1:] != (len(wires),) or not np.isin(samples, (0, 1)).all():
        raise unusable(f"a table of shape {samples.shape} whose rows are not {len(wires)} bits")
    return Histogram.of_samples(samples, wires)


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise unusable("NaN or inf")
    return values
