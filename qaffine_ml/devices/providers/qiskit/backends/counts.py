"""Count the outcomes of each group of qubits, from either of Qiskit's two kinds of result.

The result of a circuit has a row for each group: the counts of the wanted outcomes, and last the
count of all others.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.primitives import BitArray
from qiskit.result import Counts

from qaffine_ml.devices.providers.qiskit.circuits.packing import Pub

# Up to this many bits, a register's outcomes are looked up in a table.
_TABLE_BITS = 16


def counts_of_run(result: Any, pubs: Sequence[Pub]) -> list[np.ndarray]:
    """The result of each binding, from the `Result` of a `backend.run` with a circuit for each."""
    pub_of_circuit = [pub for pub in pubs for _ in pub.angles]
    if len(result.results) != len(pub_of_circuit):
        raise _misfit(result, pubs)
    histograms = (Counts(result.get_counts(index)) for index in range(len(pub_of_circuit)))
    return [
        _tally(histogram.int_outcomes(), pub.outcomes, len(pub.groups), pub.circuit.cregs[0].size)
        for histogram, pub in zip(histograms, pub_of_circuit, strict=True)
    ]


def counts_of_sampler(result: Any, pubs: Sequence[Pub]) -> list[np.ndarray]:
    """The result of each binding, from the `PrimitiveResult` of a sampler."""
    if len(result) != len(pubs):
        raise _misfit(result, pubs)
    counts = []
    for pub, pub_result in zip(pubs, result, strict=True):
        registers = [getattr(pub_result.data, r.name, None) for r in pub.circuit.cregs]
        if any(bits is None or bits.shape != (len(pub.angles),) for bits in registers):
            raise _misfit(result, pubs)
        counts += list(np.stack([_tally_bits(bits, pub.outcomes) for bits in registers], axis=1))
    return counts


def _tally(histogram: Mapping[int, Any], outcomes: Sequence[int], groups: int, bits: int) -> Any:
    """Count the outcomes of each group. The first group has the lowest `bits` bits of a key."""
    columns = {outcome: column for column, outcome in enumerate(outcomes)}
    counts = [[0] * (len(outcomes) + 1) for _ in range(groups)]
    for key, count in histogram.items():
        for row in counts:
            key, outcome = divmod(key, 2**bits)
            row[columns.get(outcome, -1)] += count
    return np.array(counts)


def _tally_bits(bits: BitArray, outcomes: Sequence[int]) -> np.ndarray:
    """Count the outcomes of one group, with a row for each binding."""
    bindings, width = len(bits.array), len(outcomes) + 1
    if bits.num_bits > _TABLE_BITS:
        histograms = map(bits.get_int_counts, range(bindings))
        return np.concatenate([_tally(seen, outcomes, 1, bits.num_bits) for seen in histograms])
    columns = np.full(2**bits.num_bits, width - 1)
    columns[list(outcomes)] = np.arange(len(outcomes))
    values = bits.array @ 256 ** np.arange(bits.array.shape[-1])[::-1]
    cells = columns[values] + width * np.arange(bindings)[:, None]
    return np.bincount(cells.ravel(), minlength=bindings * width).reshape(bindings, width)


def _misfit(result: Any, pubs: Sequence[Pub]) -> RuntimeError:
    error = RuntimeError(
        f"The results do not fit the {sum(len(pub.angles) for pub in pubs)} circuits that were "
        "sent. Check the job with the provider; it was not sent again. error.reply has the results."
    )
    vars(error)["reply"] = result
    return error
