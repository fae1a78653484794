"""How a state-vector simulator serves a whole batch of rows with a few circuits.

Each function gives a batch of circuits that reads their amplitudes: see `read_amplitudes`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qaffine_ml._limits import BYTES_PER_AMPLITUDE, limits
from qaffine_ml._tensors import nonzero, norm, padded, promoted
from qaffine_ml.circuits.builder import build
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment, with_blocks
from qaffine_ml.circuits.problem import Problem, Step
from qaffine_ml.circuits.tiling import Tiles
from qaffine_ml.devices.batch import Batch, gather
from qaffine_ml.devices.simulators.shortcuts.response import (
    response_qubits,
    response_rows,
    step_response,
)

# A batch is cut into circuits of at most this many qubits, so that memory stays level.
_CHUNK_QUBITS = 22
# Many gates make many passes over the state. Their batches are cut sooner, so that a part stays in
# the processor's cache and few rows of its index register are padding.
_GATE_CHUNK_QUBITS = 18
# Up to this many qubits, making a circuit takes longer than running it, so spare rows cost nothing.
_FREE_QUBITS = 13


def exact_replies(experiments: Sequence[Experiment], wires: int | None) -> Batch[list[Tensor]]:
    """The cheapest circuits for their replies, on that many wires or on any number.

    Experiments on one problem differ only in their probe or their basis, and share a run.
    """
    runs: dict[object, Batch[Tensor]] = {}
    for experiment in experiments:
        if (source := _source(experiment)) not in runs:
            runs[source] = _run(experiment, wires)

    def read(results: list[Tensor]) -> list[Tensor]:
        of = dict(zip(runs, results, strict=True))
        return [_reply(experiment, of[_source(experiment)]) for experiment in experiments]

    return gather(list(runs.values())).then(read)


def takes_response(problem: Problem, wires: int | None) -> bool:
    """Whether `step_response` is the cheapest way to the output, and fits."""
    if len(problem.steps) != 1 or problem.embedding is not None or problem.weighting != "optimal":
        return False
    (step,) = problem.steps
    if step.source is not None or problem.gated:
        return False
    rows, qubits = len(problem.x), response_qubits(step)
    pays = 1 < rows >= response_rows(step) or (qubits <= _FREE_QUBITS and step.block.linear)
    return pays and qubits <= _room(wires)


def _source(experiment: Experiment) -> object:
    """What has to run for it."""
    is_plain = (
        experiment.wants != "response" and not experiment.variants and not experiment.schedules
    )
    return experiment.problem if is_plain else experiment


def _reply(experiment: Experiment, result: Tensor) -> Tensor:
    if experiment.wants != "frequencies" or experiment.variants:
        return result
    return experiment.frequencies(result, experiment.scale())


def _run(experiment: Experiment, wires: int | None) -> Batch[Tensor]:
    """The response, the frequencies of the probe for variants, or else y."""
    problem = experiment.problem
    if experiment.wants == "response":
        return step_response(problem.steps[0])
    if experiment.variants:
        return _probe_frequencies(experiment, wires)
    if isinstance(problem, Tiles):
        return _tiles(problem, wires)
    if experiment.schedules is not None:
        return _outputs(experiment.circuits(), problem)
    problem = problem.loaded()
    if problem.gated:  # It is not linear, so neither a response nor one merge can serve its rows.
        return _outputs(Experiment(problem).circuits(), problem)
    if not problem.steps:
        return Batch([], lambda _: problem.x)
    if takes_response(problem, wires):
        return step_response(problem.steps[0]).then(partial(_combined, problem.x))
    rows, features = problem.x.shape
    if rows <= features + bool(problem.biases):
        return _indexed(problem, wires)
    return _on_basis_vectors(problem, wires).then(partial(_combined, problem.x))


def variant_circuits(experiment: Experiment, wires: int | None) -> list[Circuit]:
    """Each variant on all the rows, which share one scale in each chunk."""
    problem, probe, block = experiment.problem, experiment.probe, experiment.problem.blocks[0]
    assert probe is not None
    circuits = []
    for rows in _chunks(len(probe), 1 + block.ancillas + block.qubits, wires, many_gates=True):
        circuit = build(replace(problem, x=problem.x[rows]), probe=probe[rows], pooled=True)
        circuits += with_blocks(circuit, experiment.variants)
    return circuits


def _probe_frequencies(experiment: Experiment, wires: int | None) -> Batch[Tensor]:
    """How often the probe reads 0 and 1, for each row and then each variant."""
    circuits = variant_circuits(experiment, wires)

    def read(replies: Sequence[np.ndarray]) -> Tensor:
        # A failed branch holds no probe, so it falls evenly on both sides.
        contrasts = [
            (abs(plus) ** 2 - abs(minus) ** 2).sum(1) * float(circuit.scale[0]) ** 2
            for (plus, minus), circuit in zip(replies, circuits, strict=True)
        ]
        count = len(experiment.variants)
        chunks = [np.stack(contrasts[i : i + count], 1) for i in range(0, len(contrasts), count)]
        contrast = torch.from_numpy(np.concatenate(chunks)) / experiment.scale()[:, None] ** 2
        return torch.stack([1 + contrast, 1 - contrast], dim=2).flatten(0, 1) / 2

    return Batch(circuits, read)


def _tiles(tiles: Tiles, wires: int | None) -> Batch[Tensor]:
    """The response of all tiles from one circuit, if that fits."""
    grid, (outputs, inputs) = tiles.grid, tiles.grid.tile
    side = grid.stack.shape[0] // len(grid)
    directions = None
    if tiles.offsets is not None:  # Each keeps its own relative precision, as each tile does.
        lengths = norm(tiles.offsets)[:, None]
        directions = padded(tiles.offsets / nonzero(lengths), side).reshape(-1)
    step = Step(grid.stack, directions)
    if response_qubits(step, len(grid)) > _room(wires):
        return _outputs(Experiment(tiles).circuits(), tiles)

    def read(response: Tensor) -> Tensor:
        response = response.reshape(-1, len(grid), side)[:, :, :outputs]
        matrices = response[:inputs].permute(1, 2, 0) * grid.norms[:, None, None]
        return tiles.through(matrices, None if directions is None else response[-1] * lengths)

    return step_response(step, len(grid)).then(read)


def _indexed(problem: Problem, wires: int | None) -> Batch[Tensor]:
    """The rows share a circuit, through an index register."""
    one_block = len(problem.steps) == 1 and problem.steps[0].block.linear
    if one_block and wires is None:  # The quick block may take one more wire.
        (step,) = problem.steps
        problem = replace(problem, steps=(step._replace(block=step.block.quick(len(problem.x))),))
    circuits = [build(problem)]
    qubits = circuits[0].ancillas + circuits[0].data
    chunks = _chunks(len(problem.x), qubits, wires, many_gates=not one_block)
    if len(chunks) > 1:
        circuits = [build(replace(problem, x=problem.x[rows])) for rows in chunks]
    return _outputs(circuits, problem)


def _on_basis_vectors(problem: Problem, wires: int | None) -> Batch[Tensor]:
    """The response of any steps: their linear part on the basis vectors, and the whole on zero."""
    features = problem.x.shape[1]
    parts = [problem.linear(torch.eye(features, dtype=torch.float64))]
    if problem.biases:
        parts.append(replace(problem, x=problem.x.real.new_zeros(1, features)))
    return gather([_indexed(part, wires) for part in parts]).then(lambda y: torch.cat(promoted(*y)))


def _outputs(circuits: list[Circuit], problem: Problem) -> Batch[Tensor]:
    """The rows of y that these circuits hold, in order."""

    def read(replies: Sequence[np.ndarray]) -> Tensor:
        amplitudes = torch.from_numpy(np.concatenate([reply[0] for reply in replies]))
        if not problem.is_complex:
            _check_real(amplitudes)
            amplitudes = amplitudes.real
        return amplitudes * torch.cat([circuit.scale for circuit in circuits])[:, None]

    return Batch(circuits, read)


def _combined(x: Tensor, response: Tensor) -> Tensor:
    """The circuit is linear, so its response gives y for any rows."""
    x, response = promoted(x, response)
    columns, offset = response[: x.shape[1]], response[x.shape[1] :]
    return torch.addmm(offset, x, columns) if len(offset) else x @ columns


def _chunks(rows: int, qubits: int, wires: int | None, *, many_gates: bool) -> list[slice]:
    """Cut a batch so that each part fits an index register beside `qubits` other wires."""
    room = min(_room(wires), _GATE_CHUNK_QUBITS) if many_gates else _room(wires)
    size = 2 ** max(0, room - qubits)
    return [slice(start, start + size) for start in range(0, rows, size)]


def _room(wires: int | None) -> int:
    fitting = (limits.memory // BYTES_PER_AMPLITUDE).bit_length() - 1
    return min(wires or _CHUNK_QUBITS, _CHUNK_QUBITS, fitting)


def _check_real(amplitudes: Tensor) -> None:
    if (largest := float(amplitudes.imag.abs().max())) > 1e-5:
        raise RuntimeError(
            f"A real layer's circuit returned amplitudes with imaginary parts up to {largest:.2g}. "
            "Its gates or the device are not real: give the layer a complex dtype."
        )
