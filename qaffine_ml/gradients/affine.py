"""The backward pass through affine steps.

For y = Ah + b with the cotangent g, the gradients are ∂b = g, ∂A = g·h† and ∂h = A†g. The last is
the same circuit with the adjoint block. In a sequence of k steps, each step needs the vector h that
entered it and the cotangent g of its output. The first steps of the circuit give h, and the
adjoints of its last steps give g, in at most 2k read-outs. Gate angles go through `overlaps.py`.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import Step, TensorNames
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, gather
from qaffine_ml.encodings.linear.base import LinearBlock
from qaffine_ml.gradients.methods import angle_method, uses_gates
from qaffine_ml.gradients.overlaps import Overlap, differentiated, shifted
from qaffine_ml.readout.amplitudes import AMPLITUDES
from qaffine_ml.readout.forward import output_batch

# A device gets all read-outs in one batch, which makes O(k²) step calls. An exact simulator
# continues from the vectors that it has after this many steps.
_STRIDE = 8


@dataclass(frozen=True)
class Request:
    """Which gradients a backward pass is to find, and how. See `pullback` for the fields."""

    backend: Backend
    method: str
    names: TensorNames
    wanted: frozenset[str]
    tile: TileOptions | None

    def keys(self, block: Block) -> list[str]:
        """The keys of those of `block.parameters` that need a gradient."""
        return [key for key in block.parameters if self.names.parameter(block, key) in self.wanted]

    def wants_bias(self, step: Step) -> bool:
        return step.bias is not None and self.names.biases[step.bias] in self.wanted

    def trains(self, paths: Sequence[Sequence[Step]]) -> bool:
        """Whether any tensor of these lists of steps needs a gradient."""
        return any(self.keys(s.block) or self.wants_bias(s) for steps in paths for s in steps)


def affine_pullback(request: Request, problem: Problem, cotangent: Tensor) -> dict[str, Tensor]:
    """The requested gradients of a problem without gated steps, by name."""
    return _Pullback(request, problem, cotangent).run()


class _Angles(NamedTuple):
    """Parameters of a block that are differentiated through its gates.

    Attributes:
        step: The position of the block's step, or `None` for the embedding of a row.
        block: The block.
        keys: Which of its parameters.
        row: The row, for an embedding.
    """

    step: int | None
    block: Block
    keys: list[str]
    row: int = 0


class _Pullback:
    """One backward pass. It fills `h` and `g` by position: j is between steps j − 1 and j."""

    def __init__(self, request: Request, problem: Problem, cotangent: Tensor) -> None:
        self.request, self.backend, self.problem = request, request.backend, problem
        self.count = len(problem.steps)
        self.shots = self.backend.shots_per_circuit(AMPLITUDES.circuits(problem))
        self.h = {0: problem.x} if problem.embedding is None else {}
        self.g = {self.count: cotangent}
        self.grads: dict[str, Tensor] = {}

        steps = problem.affine_steps
        self.blocks = [step.block for step in steps]
        self.trained = [j for j, block in enumerate(self.blocks) if request.keys(block)]
        self.biased = [j for j, step in enumerate(steps) if request.wants_bias(step)]
        by_gates = [j for j in self.trained if uses_gates(request.method, self.blocks[j])]
        self.by_outer_product = sorted(set(self.trained) - set(by_gates))
        self.angles = [_Angles(j, self.blocks[j], request.keys(self.blocks[j])) for j in by_gates]
        if problem.embedding is not None and "x" in request.wanted:
            for row, x in enumerate(problem.x):
                self.angles.append(_Angles(None, problem.embedding(x), ["features"], row))
        adjoints = {block: block.adjoint() for block in set(self.blocks)}
        self.backwards = tuple(Step(adjoints[block]) for block in reversed(self.blocks))

    def run(self) -> dict[str, Tensor]:
        stride = _STRIDE if self.backend.exact else self.count
        for start in range(0, self.count, stride):
            self._send(self._inputs(start, stride) + self._cotangents(start, stride))
        self._send([])  # The angles that waited for the last read-outs.

        for j in self.biased:
            bias = self.problem.biases[j]
            self._add(self.request.names.biases[bias], bias, self.g[j + 1].sum(0))
        for j in self.by_outer_product:
            block = cast(LinearBlock, self.blocks[j])
            self._add_all(block, block.pullback(self.h[j], self.g[j + 1]))
        if "x" in self.request.wanted and self.problem.embedding is None:
            self._add("x", self.problem.x, self.g[0])
        return self.grads

    def _inputs(self, start: int, stride: int) -> list[Batch[Any]]:
        """Read out the h that trained steps need, up to `stride` steps beyond `start`."""
        problem, batches = self.problem, []
        for j in _stops(self.trained, start, stride):
            if start:
                middle = Problem(self.h[start], problem.steps[start:j])
                batches.append(self._read(self.h, j, middle))
            elif j not in self.h:
                beginning = Problem(problem.x, problem.steps[:j], embedding=problem.embedding)
                batches.append(self._read(self.h, j, beginning))
        return batches

    def _cotangents(self, start: int, stride: int) -> list[Batch[Any]]:
        """Read out the g that are needed, up to `stride` steps beyond `start` from the end."""
        positions = [j + 1 for j in (*self.trained, *self.biased)]
        if "x" in self.request.wanted:
            positions.append(0)
        distances = [self.count - position for position in positions if position < self.count]
        tile = None if self.request.tile is None else self.request.tile.transposed()
        batches = []
        for distance in _stops(distances, start, stride):
            ending = Problem(self.g[self.count - start], self.backwards[start:distance])
            batches.append(self._read(self.g, self.count - distance, ending, tile))
        return batches

    def _read(
        self, into: dict[int, Tensor], position: int, part: Problem, tile: TileOptions | None = None
    ) -> Batch[Any]:
        """A batch that stores the output of `part` as `into[position]` when it is read."""
        output = output_batch(self.backend, part, self.shots, tile)
        return output.then(lambda y: into.update({position: y}))

    def _send(self, batches: list[Batch[Any]]) -> None:
        """Send these read-outs in one batch, with the angles whose h and g are known by now."""
        ready = [angles for angles in self.angles if self._is_ready(angles)]
        self.angles = [angles for angles in self.angles if not self._is_ready(angles)]
        overlaps = [self._overlap(angles) for angles in ready]
        method = angle_method(self.request.method, self.backend)
        if method == "parameter-shift":
            shifts = [shifted(overlap, self.shots) for overlap in overlaps]
            results = self.backend.run(gather(shifts + batches))[: len(shifts)]
        else:
            self.backend.run(gather(batches))
            results = differentiated(self.backend, overlaps, method)
        for angles, grads in zip(ready, results, strict=True):
            if angles.step is None:
                total = self.grads.setdefault("x", torch.zeros_like(self.problem.x))
                total[angles.row] = grads["features"]
            else:
                self._add_all(angles.block, grads)

    def _is_ready(self, angles: _Angles) -> bool:
        if angles.step is None:
            return 0 in self.g
        return angles.step in self.h and angles.step + 1 in self.g

    def _overlap(self, angles: _Angles) -> Overlap:
        if angles.step is None:
            h, g = torch.ones(1, 1, dtype=torch.float64), self.g[0][angles.row][None]
        else:
            h, g = self.h[angles.step], self.g[angles.step + 1]
        return Overlap(self.backend, angles.block, angles.keys, h, g)

    def _add_all(self, block: Block, grads: dict[str, Tensor]) -> None:
        for key, grad in grads.items():
            self._add(self.request.names.parameter(block, key), block.parameters[key], grad)

    def _add(self, name: str, tensor: Tensor, grad: Tensor) -> None:
        grad = grad if tensor.is_complex() else grad.real
        self.grads[name] = self.grads.get(name, 0) + grad


def _stops(needed: Collection[int], start: int, stride: int) -> list[int]:
    """Where the read-outs that go on from `start` end, counted in steps.

    They end at each needed distance within the stride, and at its end if any lies beyond. The first
    stride also takes the distance 0, at which the state of an embedding has to be read out.
    """
    ahead = [distance for distance in needed if distance > start or start == 0]
    return sorted({min(distance, start + stride) for distance in ahead})
