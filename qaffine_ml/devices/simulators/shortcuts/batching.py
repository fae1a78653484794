"""Choose the fewest and smallest runs that give a state-vector simulator's exact replies.

A function that returns a `Batch` here returns circuits, and reads the amplitudes of their outcomes
as `read_amplitudes` gives them. `wires` is the size of the device, or `None` if it has none.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qaffine_ml._limits import BYTES_PER_AMPLITUDE, limits
from qaffine_ml._tensors import nonzero, norm, padded, promoted, qubits_for
from qaffine_ml.circuits.builder import build
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment, with_blocks
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import AnyStep, GatedStep, Step, segments
from qaffine_ml.circuits.tiling import Tiles
from qaffine_ml.devices.batch import Batch, gather
from qaffine_ml.devices.simulators.shortcuts.matrices import block_matrix, tile_stack
from qaffine_ml.devices.simulators.shortcuts.one_step import (
    combined,
    index_qubits,
    response,
    response_rows,
    rows_circuit,
    step_qubits,
)
from qaffine_ml.devices.simulators.shortcuts.products import product_circuit
from qaffine_ml.encodings.linear.base import LinearBlock

# A batch is cut into circuits of at most this many qubits, so that memory stays level.
_CHUNK_QUBITS = 22
# Many gates make many passes over the state. Their batches are cut sooner, so that a part stays in
# the processor's cache and few rows of its index register are padding.
_GATE_CHUNK_QUBITS = 18
# Up to this many qubits, making a circuit takes longer than running it, so spare rows cost nothing.
_FREE_QUBITS = 13


def exact_replies(
    experiments: Sequence[Experiment],
    wires: int | None,
    simulate: Callable[[Batch[Tensor]], Tensor],
) -> Batch[list[Tensor]]:
    """The circuits that give the exact replies to these experiments.

    Experiments on one problem differ only in their probe or their basis, and share their runs. A
    gated network runs one part after another. Only its first part is among the batch's circuits:
    reading the batch hands each later part to `simulate`, on the output of the part before.
    """
    distinct = _distinct(experiments)

    def read(results: list[Tensor]) -> list[Tensor]:
        by_work = {}
        for (work, experiment), y in zip(distinct.items(), results, strict=True):
            for steps in _parts(experiment)[1:]:
                y = simulate(_output(Problem(y, steps, experiment.problem.weighting), wires))
            by_work[work] = y
        return [_reply(experiment, by_work[_work(experiment)]) for experiment in experiments]

    return gather([_first_run(experiment, wires) for experiment in distinct.values()]).then(read)


def later_circuits(experiments: Sequence[Experiment], wires: int | None) -> int:
    """How many circuits `exact_replies` hands to `simulate`, which only the shapes decide."""
    count = 0
    for experiment in _distinct(experiments).values():
        for steps in _parts(experiment)[1:]:
            x = torch.ones(len(experiment), steps[0].shape[1], dtype=torch.float64)
            count += len(_output(Problem(x, steps, experiment.problem.weighting), wires).items)
    return count


def takes_response(problem: Problem, wires: int | None) -> bool:
    """Whether the problem is one step whose response is the quickest way to y, and fits."""
    step = _single_step(problem)
    if step is None:
        return False
    rows, basis_rows = len(problem.x), _basis_rows(step)
    qubits = step_qubits(step) + index_qubits(basis_rows)
    saves_rows = rows > 1 and rows >= basis_rows
    costs_nothing = qubits <= _FREE_QUBITS and isinstance(step.block, LinearBlock)
    return (saves_rows or costs_nothing) and qubits <= _room(wires)


def variant_circuits(experiment: Experiment, wires: int | None) -> list[Circuit]:
    """Each variant of the experiment's block on all its rows. The rows of a chunk share a scale."""
    problem, probe, block = experiment.problem, experiment.probe, experiment.problem.blocks[0]
    assert probe is not None
    circuits = []
    for rows in _chunks(len(probe), 1 + block.ancillas + block.qubits, wires, many_gates=True):
        circuit = build(replace(problem, x=problem.x[rows]), probe=probe[rows], pooled=True)
        circuits += with_blocks(circuit, experiment.variants)
    return circuits


# From experiments to runs, and back.


def _needs_only_y(experiment: Experiment) -> bool:
    """Whether its reply follows from the output of its problem's unamplified circuit."""
    return experiment.wants != "response" and not experiment.variants and not experiment.schedules


def _work(experiment: Experiment) -> Problem | Experiment:
    """What has to run for an experiment. Experiments with the same work share their runs."""
    return experiment.problem if _needs_only_y(experiment) else experiment


def _distinct(experiments: Sequence[Experiment]) -> dict[Problem | Experiment, Experiment]:
    return {_work(experiment): experiment for experiment in experiments}


def _parts(experiment: Experiment) -> list[tuple[AnyStep, ...]]:
    """The steps that run together: each gated step, and each run of affine steps between them.

    The whole circuit of a gated step prepares its input twice, so its wires double with each such
    step. Where all ancillas read 0, both copies hold the state that the part before leaves. So a
    simulator can go on from the amplitudes of that part, and needs the wires of only one part.
    """
    problem = experiment.problem
    if not (problem.gated and _needs_only_y(experiment)):
        return [problem.steps]
    parts: list[tuple[AnyStep, ...]] = []
    for affine, gated in segments(problem.steps):
        if affine:
            parts.append(affine)
        if gated is not None:
            parts.append((gated,))
    return parts


def _first_run(experiment: Experiment, wires: int | None) -> Batch[Tensor]:
    """The response, the frequencies of the probe for variants, or else y after the first part."""
    problem = experiment.problem
    if experiment.wants == "response":
        return _step_response(problem.affine_steps[0])
    if experiment.variants:
        return _probe_frequencies(experiment, wires)
    if isinstance(problem, Tiles):
        return _tiles(problem, wires)
    if experiment.schedules is not None:  # Amplification gives each row gates of its own.
        return _rows_of(experiment.circuits(), problem)
    problem = problem.loaded()
    if problem.gated:
        problem = replace(problem, steps=_parts(experiment)[0])
    return _output(problem, wires)


def _reply(experiment: Experiment, result: Tensor) -> Tensor:
    if experiment.wants != "frequencies" or experiment.variants:
        return result
    return experiment.frequencies(result, experiment.scale())


# The ways to y.


def _output(problem: Problem, wires: int | None) -> Batch[Tensor]:
    """y for affine steps or for one gated step, without an embedding."""
    if not problem.steps:
        return Batch([], lambda _: problem.x)
    if isinstance(step := problem.steps[0], GatedStep):
        return _product(problem, step, wires)
    if takes_response(problem, wires):
        return _step_response(step).then(partial(combined, problem.x))
    rows, features = problem.x.shape
    if rows <= features + bool(problem.biases):
        return _indexed(problem, wires)
    return _on_basis_vectors(problem, wires).then(partial(combined, problem.x))


def _step_response(step: Step) -> Batch[Tensor]:
    return response(block_matrix(step.block, _basis_rows(step)), step.bias)


def _on_basis_vectors(problem: Problem, wires: int | None) -> Batch[Tensor]:
    """The response of any affine steps: their matrices on the basis vectors, and the whole on 0."""
    features = problem.x.shape[1]
    parts = [problem.linear(torch.eye(features, dtype=torch.float64))]
    if problem.biases:
        parts.append(replace(problem, x=problem.x.real.new_zeros(1, features)))
    return gather([_indexed(part, wires) for part in parts]).then(lambda y: torch.cat(promoted(*y)))


def _indexed(problem: Problem, wires: int | None) -> Batch[Tensor]:
    """y from circuits that the rows share through an index register."""
    x, step = problem.x, _single_step(problem)
    if step is not None and step_qubits(step) <= _room(wires):
        block = block_matrix(step.block, len(x))
        many_gates = not isinstance(step.block, LinearBlock)
        chunks = _chunks(len(x), step_qubits(step), wires, many_gates=many_gates)
        return _rows_of([rows_circuit(step, block, x[rows]) for rows in chunks], problem)
    whole = build(problem)
    chunks = _chunks(len(x), whole.ancillas + whole.data, wires, many_gates=True)
    if len(chunks) == 1:
        return _rows_of([whole], problem)
    return _rows_of([build(replace(problem, x=x[rows])) for rows in chunks], problem)


def _product(problem: Problem, step: GatedStep, wires: int | None) -> Batch[Tensor]:
    """y for one gated step. It is not linear, so every row is on the index register."""
    qubits = step_qubits(step.value) + step_qubits(step.gate)
    if qubits > _room(wires):
        return _rows_of(Experiment(problem).circuits(), problem)
    chunks = _chunks(len(problem.x), qubits, wires, many_gates=True)
    return _rows_of([product_circuit(step, problem.x[rows]) for rows in chunks], problem)


def _tiles(tiles: Tiles, wires: int | None) -> Batch[Tensor]:
    """y for all tiles, from the response of their direct sum if that fits."""
    tile_set, (outputs, inputs) = tiles.tile_set, tiles.tile_set.tile
    side = 2 ** qubits_for(max(outputs, inputs))
    index = index_qubits(response_rows(side, is_complex=tile_set.matrices.is_complex()))
    ancillas = 1 + (tiles.tile_biases is not None)
    if ancillas + index + qubits_for(len(tile_set) * side) > _room(wires):
        return _rows_of(Experiment(tiles).circuits(), tiles)
    directions = None
    if tiles.tile_biases is not None:
        # Each bias keeps its own relative precision, as each tile does.
        lengths = norm(tiles.tile_biases)[:, None]
        directions = padded(tiles.tile_biases / nonzero(lengths), side).reshape(-1)

    def read(measured: Tensor) -> Tensor:
        measured = measured.reshape(-1, len(tile_set), side)[:, :, :outputs]
        matrices = measured[:inputs].permute(1, 2, 0) * tile_set.norms[:, None, None]
        return tiles.through(matrices, None if directions is None else measured[-1] * lengths)

    return response(tile_stack(tile_set), directions, len(tile_set)).then(read)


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


def _rows_of(circuits: list[Circuit], problem: Problem) -> Batch[Tensor]:
    """The rows of the problem's y that these circuits hold, in order."""

    def read(replies: Sequence[np.ndarray]) -> Tensor:
        amplitudes = torch.from_numpy(np.concatenate([reply[0] for reply in replies]))
        if not problem.is_complex:
            _check_real(amplitudes)
            amplitudes = amplitudes.real
        return amplitudes * torch.cat([circuit.scale for circuit in circuits])[:, None]

    return Batch(circuits, read)


def _check_real(amplitudes: Tensor) -> None:
    if (largest := float(amplitudes.imag.abs().max())) > 1e-5:
        raise RuntimeError(
            f"A real layer's circuit returned amplitudes with imaginary parts up to {largest:.2g}. "
            "Its gates or the device are not real: give the layer a complex dtype."
        )


# What fits.


def _single_step(problem: Problem) -> Step | None:
    """The problem's only step, if `one_step.py` can run it."""
    if len(problem.steps) != 1 or problem.embedding is not None or problem.weighting != "optimal":
        return None
    (step,) = problem.steps
    return step if isinstance(step, Step) and step.source is None else None


def _basis_rows(step: Step) -> int:
    return response_rows(step.shape[1], is_complex=step.block.is_complex)


def _chunks(rows: int, qubits: int, wires: int | None, *, many_gates: bool) -> list[slice]:
    """Cut the rows so that each part fits an index register beside `qubits` other wires."""
    room = min(_room(wires), _GATE_CHUNK_QUBITS) if many_gates else _room(wires)
    size = 2 ** max(0, room - qubits)
    return [slice(start, start + size) for start in range(0, rows, size)]


def _room(wires: int | None) -> int:
    """The most qubits that a run with an index register may take."""
    fitting = (limits.memory // BYTES_PER_AMPLITUDE).bit_length() - 1
    return min(wires or _CHUNK_QUBITS, _CHUNK_QUBITS, fitting)
