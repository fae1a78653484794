"""The size of a circuit as rotations and CNOTs, without synthesising its large unitaries."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from weakref import WeakKeyDictionary

import pennylane as qml
from pennylane.operation import Operator

from qaffine_ml._limits import check_limit
from qaffine_ml.circuits.circuit import Circuit, Inverse, Stage
from qaffine_ml.circuits.experiment import Experiment, with_blocks
from qaffine_ml.circuits.forms import gate_stages
from qaffine_ml.circuits.steps import affine_parts
from qaffine_ml.synthesis.footprints import ROTATION, Footprint, Placed, chained, placed
from qaffine_ml.synthesis.lowering import lower
from qaffine_ml.synthesis.operations import Unitary

# Unitaries on up to this many wires are synthesised, so their depth is exact at special values too.
_SPELLED_OUT = 3

# Rows, steps and rounds share their stages, and each is counted once.
_counted: WeakKeyDictionary[Stage, Placed] = WeakKeyDictionary()


def largest_circuits(experiments: Sequence[Experiment]) -> list[Circuit]:
    """The few circuits of these experiments that are worth building to find the largest.

    Rows of the same steps differ only in their angles, and in leaving out rotations by zero. So the
    row with the most non-zero entries stands for all of them. Amplification and embeddings give
    each row gates of its own, and then every row is built.
    """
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


def cnots(circuit: Circuit) -> int:
    """The CNOTs of a circuit. A stage that repeats is built once, so an amplified circuit can be
    counted even if it is over the gate limit."""
    repeats = Counter(gate_stages(circuit))
    check_limit("gates", sum(stage.size for stage in repeats), "This circuit")
    return sum(count * _part(stage)[0].cnots for stage, count in repeats.items())


def depth(circuit: Circuit) -> int:
    """The depth of a circuit in rotations and CNOTs."""
    stages = gate_stages(circuit)
    check_limit("gates", sum(stage.size for stage in stages), "This circuit")
    return chained(map(_part, stages), range(circuit.qubits)).depth


def step_calls(circuit: Circuit) -> int:
    """How often a circuit calls a block encoding. Each round of amplification undoes the circuit
    and runs it again."""
    rounds = 0 if circuit.rounds is None else len(circuit.rounds.phases)
    return (2 * rounds + 1) * sum(stage.is_step for stage in circuit.stages)


def _part(stage: Stage) -> Placed:
    """The footprint of a stage, on the wires that it touches."""
    if isinstance(stage, Inverse):
        footprint, wires = _part(stage.inverse())
        return footprint.reversed(), wires
    if stage not in _counted:
        parts = [part for op in stage.ops for part in _parts(op)]
        wires = list({wire for _, used in parts for wire in used})
        _counted[stage] = chained(parts, wires), wires
    return _counted[stage]


def _parts(op: Operator) -> list[Placed]:
    if isinstance(op, Unitary) and len(op.wires) > _SPELLED_OUT:
        return [(op.footprint(), op.wires.labels)]
    if isinstance(op, qml.MultiControlledX):
        zeros = zip(op.control_wires, op.control_values, strict=True)
        inversions: list[Placed] = [(ROTATION, [wire]) for wire, value in zeros if not value]
        flip = _flip(len(op.wires), len(op.work_wires), op.work_wire_type)
        return [*inversions, (flip, [*op.wires, *op.work_wires]), *inversions]
    return placed(lower([op]))


@cache
def _flip(wires: int, work_wires: int, kind: str) -> Footprint:
    """The footprint of a multi-controlled X, cached since PennyLane takes 50 ms to make one."""
    every = range(wires + work_wires)
    op = qml.MultiControlledX(every[:wires], work_wires=every[wires:], work_wire_type=kind)
    return chained(placed(lower([op])), every)
