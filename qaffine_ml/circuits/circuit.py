"""A built circuit: named stages, whose operations and gates are made when first asked for."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.rounds import Rounds
from qaffine_ml.synthesis.lowering import inverse, lower

Maker = Callable[[], list[Operator]]


class Stage:
    """A named part of a circuit. Circuits share stages, so all rows share one synthesis.

    Args:
        label: Its name in a drawing.
        wires: The wires that it may touch.
        make: Makes the operations.
        matrices: Makes a form that a simulator runs faster, or `None` if there is none.
        size: A rough count of its gates, known before they are made.
        is_step: Whether it counts as a call to a block encoding.
    """

    def __init__(
        self,
        label: str,
        wires: Iterable[int | None],
        make: Maker,
        *,
        matrices: Callable[[], list[Operator] | None] | None = None,
        size: int = 0,
        is_step: bool = False,
    ) -> None:
        self.label = label
        self.wires = [wire for wire in wires if wire is not None]
        self.size = size
        self.is_step = is_step
        self._make, self._make_matrices = make, matrices

    @cached_property
    def ops(self) -> list[Operator]:
        """The stage as small gates, and as unitaries that decompose into such gates."""
        return self._make()

    @cached_property
    def gates(self) -> list[Operator]:
        """The stage as RX, RY, RZ and CNOT."""
        return lower(self.ops)

    @cached_property
    def matrices(self) -> list[Operator]:
        """The stage in the form that a state-vector simulator runs fastest."""
        matrices = self._make_matrices() if self._make_matrices else None
        return self.ops if matrices is None else matrices

    def inverse(self) -> "Stage":
        return Inverse(self)

    def plain(self) -> "Stage":
        """The same operations as a bare `Stage`, which `share_unitaries` does not take apart."""
        return self


class BlockStage(Stage):
    """A block on its ancillas and data wires, where `control` reads 0."""

    def __init__(self, block: Block, ancillas: range, data: range, control: int | None) -> None:
        self.block, self.ancillas, self.data, self.control = block, ancillas, data, control
        super().__init__(
            "x" if block.prepares else "A",
            [control, *ancillas, *data],
            partial(block.gates, ancillas, data, control),
            # A matrix would lose the gradient, so a trainable block keeps its gates.
            matrices=None if block.trainable else partial(block.matrices, ancillas, data, control),
            size=block.gate_estimate,
            is_step=not block.prepares,
        )

    def plain(self) -> Stage:
        return self._plain

    @cached_property
    def _plain(self) -> Stage:
        return Stage(
            self.label,
            self.wires,
            lambda: self.ops,
            matrices=lambda: self.matrices,
            size=self.size,
            is_step=self.is_step,
        )


def block_stage(block: Block, ancillas: range, data: range, control: int | None) -> BlockStage:
    """A block on the last wires of `data`. All rows and steps that put it there share the stage."""
    place = (ancillas, data[-block.qubits :], control)
    return block.cached(("stage", *place), lambda: BlockStage(block, *place))


def source_stage(source: Block, data: range, control: int | None) -> Stage:
    """The preparation of a bias, where `control` reads 0."""
    stage = block_stage(source, range(0), data, control)
    return source.cached(("source", stage), lambda: Stage("b", stage.wires, lambda: stage.ops))


class Inverse(Stage):
    """A stage run backwards."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(
            f"{stage.label}⁻¹",
            stage.wires,
            lambda: inverse(stage.ops),
            matrices=lambda: inverse(stage.matrices),
            size=stage.size,
            is_step=stage.is_step,
        )
        self._stage = stage

    @cached_property
    def gates(self) -> list[Operator]:
        return inverse(self._stage.gates)

    def inverse(self) -> Stage:
        return self._stage


def undone(stages: list[Stage]) -> list[Stage]:
    """The inverse of a list of stages."""
    inverses = {stage: stage.inverse() for stage in set(stages)}
    return [inverses[stage] for stage in reversed(stages)]


@dataclass(frozen=True)
class Circuit:
    """Stages on wires 0, 1, …: the ancillas, an index of the rows if there are several, the data.

    Where every ancilla reads 0, row r of the data holds y / scale[r]. With a probe u, it holds
    (y + u) / scale[r] there, and (y − u) / scale[r] where only the probe wire reads 1.

    Attributes:
        stages: Its parts, in order. `forms.py` turns them into what a device takes.
        scale: The divisor of y, for each row.
        ancillas: How many ancilla wires there are.
        data: How many data wires.
        width: The length of y.
        index: How many index wires.
        probe: The wire of the probe.
        rounds: The amplification of all the stages.
        basis: A Pauli word to measure the output in; empty for the plain outcomes.
        probe_only: Whether the probe wire alone is measured.
    """

    stages: list[Stage]
    scale: Tensor
    ancillas: int
    data: int
    width: int
    index: int = 0
    probe: int | None = None
    rounds: Rounds | None = None
    basis: str = ""
    probe_only: bool = False

    @property
    def qubits(self) -> int:
        return self.ancillas + self.index + self.data

    @property
    def data_wires(self) -> range:
        return range(self.qubits - self.data, self.qubits)

    @property
    def measured(self) -> Sequence[Hashable]:
        return [self.probe] if self.probe_only else range(self.qubits)

    def outcomes(self) -> list[int] | np.ndarray:
        """The basis states that hold the result: by probe value, then by row, then by entry."""
        if self.probe_only or self.basis:
            return list(range(2 ** (len(self.basis) or 1)))
        states = (
            (np.arange(len(self.scale))[:, None] << self.data) + np.arange(self.width)
        ).ravel()
        if self.probe is None:
            return states
        # Python's integers, since a hardware circuit may have more wires than an int64 has bits.
        plus = states.tolist()
        return plus + [state + (1 << (self.qubits - 1 - self.probe)) for state in plus]
