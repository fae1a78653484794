"""Make sense of what a device sends back."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.devices.gates.histogram import Histogram


def read_amplitudes(state: Any, circuit: Circuit) -> np.ndarray:
    """Those of the circuit's outcomes, of shape (probe values, rows, width).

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
    """From counts or samples of these wires."""
    size = len(wires)
    reply = _unwrapped(reply)
    if isinstance(reply, Mapping):
        counts = {str(bits): count for bits, count in reply.items()}
        if any(len(bits) != size or bits.strip("01") for bits in counts):
            raise unusable(f"counts of strings that are not {size} bits")
        return Histogram.of_counts(counts, wires)
    return _sampled(np.asarray(reply), wires)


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
