"""Conditional initialisation: every branch gets its amplitude and its vector at the start."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pennylane as qml
import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import nonzero, norm, padded, promoted, qubits_for, root, to_numpy
from qaffine_ml.circuits.circuit import Stage
from qaffine_ml.synthesis.logic import bits, flip
from qaffine_ml.synthesis.multiplexers import fresh_multiplexer
from qaffine_ml.synthesis.states import prepare, smoothness
from qaffine_ml.synthesis.tangents import state_tangent


@dataclass(frozen=True)
class Branch:
    """amplitude · |code⟩|vector / ‖vector‖⟩, for each row.

    Attributes:
        code: Its basis state on the register.
        amplitude: Its amplitude, of shape (rows,).
        vector: Its vector, of shape (entries,) or (rows, entries). Zeros stand for |0…0⟩.
        waits: How many steps pass before the blocks act on it.
        prepared: Whether it is only a factor, whose direction a later stage prepares.
        singularity: Why the vector has no full derivative, if that is known.
    """

    code: int
    amplitude: Tensor
    vector: Tensor
    waits: int = 0
    prepared: bool = False
    singularity: str = ""

    def direction(self) -> Tensor:
        return self.vector / nonzero(norm(self.vector))[..., None]


class Load(Stage):
    """The first stage of a circuit. It loads all branches, for one row or for an index of rows.

    Several rows without an index give gates that are broadcast over the rows. The register is a
    `thermometer` if branch j has its first j wires set, and is binary otherwise.
    """

    def __init__(
        self,
        branches: Sequence[Branch],
        register: Sequence[int],
        index: range,
        data: range,
        *,
        thermometer: bool,
    ) -> None:
        self.branches, self.register, self.index, self.data = branches, register, index, data
        self.thermometer = thermometer
        one_by_one = thermometer and len(register) > 3
        super().__init__(
            "load",
            [*register, *index, *data],
            partial(_by_gates, branches, register, data, one_by_one=one_by_one),
            matrices=partial(_as_state, branches, register, index, data),
            size=2 * len(branches) * max(branch.vector.shape[-1] for branch in branches),
        )

    def pointer(self, branch: Branch, flag: int | None) -> tuple[int, Stage]:
        """A wire, and a stage after which it reads 0 on this branch alone.

        A binary register needs a `flag` that reads 0 for that. On a thermometer, a branch is the
        only one that has its last wire set and the next not.
        """
        register = list(self.register)
        if flag is not None:
            ops = [flip(register, bits(branch.code, len(register)), flag, self.data), qml.X(flag)]
            return flag, Stage("select", [*register, flag], partial(list, ops))
        wire, *later = register[branch.code.bit_count() - 1 :]
        ops = [*(qml.CNOT([other, wire]) for other in later[:1]), qml.X(wire)]
        return wire, Stage("select", [wire, *later[:1]], partial(list, ops))


def conditional_load(
    branches: Sequence[Branch], register: Sequence[int], data: range, control: int, code: int
) -> Stage:
    """The load of one row where `control` reads 0.

    Where it reads 1, the register takes this `code` and the data stay as they are.
    """
    data = _occupied(branches, data)

    def make() -> list[Operator]:
        weights = torch.zeros(2, 2 ** len(register), dtype=torch.float64)
        weights[0], weights[1, code] = _weights(branches, register), 1
        gates = prepare(weights, [control], register) if register else []
        by_code = {branch.code: branch for branch in branches}
        return gates + _prepare(by_code, [control, *register], data, fresh=False)

    return Stage(
        "load", [control, *register, *data], make, size=2 ** (len(register) + len(data) + 2)
    )


def _as_state(
    branches: Sequence[Branch], register: Sequence[int], index: range, data: range
) -> list[Operator]:
    """One state preparation for all branches and all rows."""
    data = _occupied(branches, data)
    state = _state(branches, (2 ** len(register), 2 ** len(index), 2 ** len(data)))
    return [qml.StatePrep(to_numpy(state), [*register, *index, *data])]


def _by_gates(
    branches: Sequence[Branch], register: Sequence[int], data: range, *, one_by_one: bool
) -> list[Operator]:
    """Gates that load the amplitudes on the register, and then the vectors on the data wires.

    The vectors are loaded all at once, multiplexed by the register. On a long thermometer register
    that would take exponentially many gates, so there they are loaded `one_by_one`.
    """
    data = _occupied(branches, data)
    load = _one_by_one if one_by_one else _at_once
    is_complex = not one_by_one and any(branch.vector.is_complex() for branch in branches)
    reason = next(filter(None, (_singularity(branch, is_complex) for branch in branches)), "")
    if not reason:
        return load(branches, register, data)
    fixed = [Branch(b.code, b.amplitude.detach(), b.vector.detach()) for b in branches]
    shape = (2 ** len(register), len(branches[0].amplitude), 2 ** len(data))
    states = _state(branches, shape).reshape(shape).transpose(0, 1).flatten(1).squeeze(0)
    return [*load(fixed, register, data), state_tangent(states, [*register, *data], reason)]


def _amplitudes(branches: Sequence[Branch]) -> Tensor:
    """The amplitude of each branch, with a last axis for the rows if there are several."""
    return torch.stack([branch.amplitude for branch in branches]).squeeze(1)


def _occupied(branches: Sequence[Branch], data: range) -> range:
    """The last data wires, as many as the longest vector needs."""
    return data[-qubits_for(max(branch.vector.shape[-1] for branch in branches)) :]


def _state(branches: Sequence[Branch], shape: tuple[int, int, int]) -> Tensor:
    """The loaded state, flattened from the axes (register, rows, data) of this shape."""
    state = torch.zeros(shape, dtype=torch.complex128)
    for branch in branches:
        lengths = norm(branch.vector)
        rows, entries = len(branch.amplitude), branch.vector.shape[-1]
        direction = branch.vector / nonzero(lengths)[..., None]
        state[branch.code, :rows, :entries] = branch.amplitude[:, None] * direction
        if not lengths.all():
            state[branch.code, :rows, 0] += branch.amplitude * (lengths == 0)
    return state.reshape(-1)


def _at_once(branches: Sequence[Branch], register: Sequence[int], data: range) -> list[Operator]:
    vectors = _prepare({branch.code: branch for branch in branches}, register, data, fresh=True)
    return prepare(_weights(branches, register)[None], [], register) + vectors


def _weights(branches: Sequence[Branch], register: Sequence[int]) -> Tensor:
    """The state of the register: each branch's amplitude at its code."""
    amplitudes = _amplitudes(branches)
    weights = torch.zeros(2 ** len(register), *amplitudes.shape[1:], dtype=torch.float64)
    weights[[branch.code for branch in branches]] = amplitudes
    return weights


def _one_by_one(branches: Sequence[Branch], register: Sequence[int], data: range) -> list[Operator]:
    amplitudes = _amplitudes(branches)
    tails = root((amplitudes**2).flip(0).cumsum(0).flip(0))
    angles = 2 * torch.atan2(tails[1:], amplitudes[:-1] + (tails[:-1] == 0))
    gates = fresh_multiplexer(angles[:1], [], register[0])
    for i in range(1, len(register)):
        pair = torch.stack([0 * angles[i], angles[i]])
        gates += fresh_multiplexer(pair, [register[i - 1]], register[i])

    gates += _prepare({0: branches[0]}, register[:1], data, fresh=False)
    for i, branch in enumerate(branches[1:]):
        isolate = [qml.CNOT([register[i + 1], register[i]])] if i + 1 < len(register) else []
        gates += isolate + _prepare({1: branch}, [register[i]], data, fresh=False) + isolate
    return gates


def _prepare(
    branches: dict[int, Branch], controls: Sequence[int], data: range, *, fresh: bool
) -> list[Operator]:
    directions = [
        padded(torch.atleast_2d(b.direction()), 2 ** len(data)) for b in branches.values()
    ]
    vectors = torch.stack(torch.broadcast_tensors(*promoted(*directions))).mT.squeeze(2)
    table = vectors.new_zeros(2 ** len(controls), *vectors.shape[1:])
    table[list(branches)] = vectors
    return prepare(table, controls, data, fresh=fresh)


def _singularity(branch: Branch, among_complex: bool) -> str:
    """Why the angles that load a trainable branch have no derivative; empty if they have one."""
    if not branch.vector.requires_grad:
        return ""
    direction = branch.direction() + 0j if among_complex else branch.direction()
    if (smoothness(direction) * branch.amplitude).min() < 1e-5:
        return "x or b is zero or sparse, where the angles that load it have no derivative"
    return branch.singularity
