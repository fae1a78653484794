"""A pass that saves gates: the last controlled block controls only its singular values.

U and V† then run on every branch, which saves most of the CNOTs. A branch that waits for the block
passes through them too, so it is loaded rotated the other way.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, padded, promoted, squared
from qaffine_ml.circuits.circuit import BlockStage, Circuit, Stage
from qaffine_ml.circuits.loading import Branch, Load
from qaffine_ml.encodings.dense.factors import Factored
from qaffine_ml.synthesis.multiplexers import fresh_multiplexer, multiplexer


class _Split(NamedTuple):
    """The RY angles, and for complex vectors the RZ angles, that the waiting branch gets."""

    tilts: Tensor
    phases: Tensor | None = None


def share_unitaries(circuit: Circuit) -> list[Stage]:
    """The circuit's stages, with the saving if it applies."""
    load, stages = circuit.stages[0], circuit.stages
    blocks = [(i, stage) for i, stage in enumerate(stages) if isinstance(stage, BlockStage)]
    controlled = [step for step, (_, stage) in enumerate(blocks) if stage.control is not None]
    if not isinstance(load, Load) or not controlled:
        return stages
    step = controlled[-1]
    position, stage = blocks[step]
    if any(branch.prepared and branch.waits > step for branch in load.branches):
        return stages  # A circuit cannot be loaded rotated the other way.
    if (factored := stage.block.factored) is None:
        return stages

    if circuit.probe in stage.ancillas:
        branches, split = _folded(factored, list(load.branches))
        register = load.register[:-1]
    else:
        size = max(stage.block.shape)
        branches = [_rotated(factored, b, size) if b.waits > step else b for b in load.branches]
        register, split = load.register, None
    load = Load(branches, register, load.index, load.data, thermometer=load.thermometer)
    return [load, *stages[1:position], *_parts(stage, factored, split), *stages[position + 1 :]]


def _rotated(factored: Factored, branch: Branch, size: int) -> Branch:
    """With V U† · vector, which the shared block turns back into the vector."""
    polar, singularity = factored.polar()
    vector, polar = promoted(padded(branch.vector.reshape(-1), len(polar)), polar)
    return replace(branch, vector=(vector @ polar.conj())[:size], singularity=singularity)


def _folded(factored: Factored, branches: list[Branch]) -> tuple[list[Branch], _Split]:
    """The last bias and the probe on one branch, which frees the probe's wire from the register.

    The multiplexer has an angle to spare for each entry of the waiting branch. Those angles can
    split one loaded vector into the bias where the ancilla reads 0 and the probe where it reads 1.
    """
    left, _, right = map(torch.from_numpy, factored.gate_factors())
    pair = (padded(b.amplitude * b.direction().reshape(-1), len(left)) for b in branches[-2:])
    first, second, left, right = promoted(*pair, left, right)
    first, second = first @ left.conj(), second @ left.conj()
    joint = (squared(first) + squared(second)).sqrt()
    if first.is_complex():
        low, high = nonzero(first).angle(), nonzero(second).angle()
        joint = joint * torch.exp(0.5j * (low + high))
        split = _Split(2 * torch.atan2(second.abs(), first.abs()), high - low)
    else:
        split = _Split(2 * torch.atan2(second, first))
    vector = joint @ right.conj()
    both = Branch(branches[-2].code, norm(vector).reshape(1), vector)
    return [replace(b, code=b.code >> 1) for b in (*branches[:-2], both)], split


def _parts(stage: BlockStage, factored: Factored, split: _Split | None) -> list[Stage]:
    """V†, the singular values and U, as three stages: only the middle one differs between rows."""

    def sides() -> list[Stage]:
        labels = ["V†", "U"] if stage.ancillas else ["A"]
        return [
            Stage(
                label, stage.data, partial(list, [op]), size=stage.size // 2, is_step=label != "U"
            )
            for label, op in zip(labels, factored.sides(stage.data, None), strict=True)
        ]

    first, *last = stage.block.cached(("sides", stage.data), sides)
    middle = [Stage("Σ", stage.wires, partial(_middle, stage, factored, split))]
    if stage.block.trainable:
        tangent = factored.shared_tangent(stage.ancillas, stage.data, stage.control)
        last.append(Stage("∂A", stage.wires, lambda: [tangent]))
    return [first, *middle[: len(stage.ancillas)], *last]


def _middle(stage: BlockStage, factored: Factored, split: _Split | None) -> list[Operator]:
    """What stands between V† and U."""
    controls, ancilla = [stage.control, *stage.data], stage.ancillas[0]
    angles = torch.from_numpy(factored.gate_factors().angles())
    tilts, phases = split or _Split(0 * angles)
    gates = fresh_multiplexer(torch.cat([angles, tilts]), controls, ancilla)
    if phases is not None:
        gates += multiplexer("Z", torch.cat([0 * angles, phases]), controls, ancilla)
    return gates
