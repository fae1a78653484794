"""A pass that saves gates: the last controlled block controls only its singular values.

U and V† then run on every branch, which saves most of the CNOTs. A branch that waits for the block
passes through them too, so it is loaded rotated the other way.

The multiplexer of a thin block reads only the wires of its short side, unless it has more to do: to
split a long waiting vector, or to flag what a wide V† leaves on the other wires.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, padded, promoted, squared
from qaffine_ml.circuits.circuit import BlockStage, Circuit, Maker, Stage
from qaffine_ml.circuits.loading import Branch, Load
from qaffine_ml.encodings.dense.block import DenseBlock
from qaffine_ml.synthesis.multiplexers import fresh_multiplexer, multiplexer

_ROUNDING = 1e-14


class _Split(NamedTuple):
    """The RY angles, and for complex vectors the RZ angles, that the waiting branch gets."""

    tilts: Tensor
    phases: Tensor | None = None


def share_unitaries(circuit: Circuit) -> list[Stage]:
    """The circuit's stages after this pass. They are unchanged if it does not apply."""
    load, stages = circuit.stages[0], circuit.stages
    blocks = [(i, stage) for i, stage in enumerate(stages) if isinstance(stage, BlockStage)]
    controlled = [step for step, (_, stage) in enumerate(blocks) if stage.control is not None]
    if not isinstance(load, Load) or not controlled:
        return stages
    step = controlled[-1]
    position, stage = blocks[step]
    if any(branch.prepared and branch.waits > step for branch in load.branches):
        return stages  # A circuit cannot be loaded rotated the other way.
    if not isinstance(block := stage.block, DenseBlock):
        return stages

    if circuit.probe in stage.ancillas:
        branches, split = _folded(block, list(load.branches))
        register = load.register[:-1]
    else:
        size = max(stage.block.shape)
        branches = [_rotated(block, b, size) if b.waits > step else b for b in load.branches]
        register, split = load.register, None
    load = Load(branches, register, load.index, load.data, thermometer=load.thermometer)
    read = _wires_read(circuit, stage, block, splits=split is not None)
    parts = _parts(stage, block, partial(_middle, stage, block, read, split))
    return [load, *stages[1:position], *parts, *stages[position + 1 :]]


def _wires_read(circuit: Circuit, stage: BlockStage, block: DenseBlock, *, splits: bool) -> range:
    """The data wires that control the multiplexer.

    With a probe, this block is the last, and the read-out drops the outcomes beyond y by itself.
    Amplification cannot, since it looks at the ancillas alone.
    """
    rows, columns = stage.block.shape
    flags = circuit.probe is None or circuit.rounds is not None
    reads_all = flags if rows < columns else splits
    return stage.data if reads_all else stage.data[len(stage.data) - block.short_qubits :]


def _rotated(block: DenseBlock, branch: Branch, size: int) -> Branch:
    """The branch with V U† · vector, which the uncontrolled V† and U take back to the vector."""
    polar, singularity = block.polar()
    # A tall U also reaches the entries beyond the `size` of A.
    reached = polar[: branch.vector.shape[-1]].abs().amax(0) > _ROUNDING
    size = max(size, int(reached.nonzero().max()) + 1)
    vector, polar = promoted(padded(branch.vector.reshape(-1), len(polar)), polar)
    return replace(branch, vector=(vector @ polar.conj())[:size], singularity=singularity)


def _folded(block: DenseBlock, branches: list[Branch]) -> tuple[list[Branch], _Split]:
    """Load the last bias and the probe on one branch, which saves a wire of the register.

    The multiplexer has an angle to spare for each entry of the waiting branch. Those angles can
    split one loaded vector into the bias where the ancilla reads 0 and the probe where it reads 1.
    """
    left, _, right = map(torch.from_numpy, block.gate_factors())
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


def _parts(stage: BlockStage, block: DenseBlock, middle: Maker) -> list[Stage]:
    """The block as the stages V†, Σ and U. Only Σ differs between the rows."""

    def side(label: str, op: Operator, *, is_step: bool) -> Stage:
        size = stage.size // 2
        return Stage(label, op.wires, partial(list, [op]), size=size, is_step=is_step)

    def sides() -> tuple[list[Stage], list[Stage]]:
        before, after = block.sides(stage.data, None)
        return (
            [side("V†" if stage.ancillas else "A", op, is_step=True) for op in before],
            [side("U", op, is_step=not before) for op in after],
        )

    before, after = stage.block.cached(("sides", stage.data), sides)
    parts = [*before, Stage("Σ", stage.wires, middle), *after] if stage.ancillas else [*before]
    if stage.block.trainable:
        tangent = block.shared_tangent(stage.ancillas, stage.data, stage.control)
        parts.append(Stage("∂A", stage.wires, lambda: [tangent]))
    return parts


def _middle(
    stage: BlockStage, block: DenseBlock, read: range, split: _Split | None
) -> list[Operator]:
    """The multiplexed rotations between V† and U: the singular values, and any split."""
    controls, ancilla, size = [stage.control, *read], stage.ancillas[0], 2 ** len(read)
    angles = torch.from_numpy(block.gate_factors().angles()[:size])
    tilts, phases = split or _Split(0 * angles)
    gates = fresh_multiplexer(torch.cat([angles, tilts[:size]]), controls, ancilla)
    if phases is not None:
        gates += multiplexer("Z", torch.cat([0 * angles, phases[:size]]), controls, ancilla)
    return gates
