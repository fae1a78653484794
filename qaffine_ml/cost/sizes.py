"""Which of many circuits are worth building to learn the size of the largest."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.experiment import Experiment, with_blocks
from qaffine_ml.circuits.steps import affine_parts


def largest_circuits(experiments: Sequence[Experiment]) -> list[Circuit]:
    """Rows of the same steps differ only in their angles, and in leaving out rotations by zero. So
    the fullest stands for all. Amplification and embeddings give each row gates of its own."""
    circuits: list[Circuit] = []
    fullest: dict[Hashable, tuple[int, Experiment, int]] = {}
    for experiment in experiments:
        problem = experiment.problem
        if experiment.schedules is not None or problem.embedding is not None:
            circuits += replace(experiment, variants=experiment.variants[:1]).circuits()
            continue
        score, row = map(int, problem.fullness().max(0))
        blocks = tuple((step.block, step.bias is None) for step in affine_parts(problem.steps))
        probe = None if experiment.probe is None else experiment.probe.dtype
        layout = (blocks, tuple(problem.gated), problem.x.dtype)
        kind = (layout, probe, experiment.basis, bool(experiment.variants))
        if kind not in fullest or score > fullest[kind][0]:
            fullest[kind] = (score, experiment, row)
    for _, experiment, row in fullest.values():
        circuit = experiment.circuit(row)
        circuits += (
            with_blocks(circuit, experiment.variants[:1]) if experiment.variants else [circuit]
        )
    return circuits
