"""The backward pass through affine steps.

For y = Ah + b with cotangent g: ∂b = g, ∂A = g·h†, and ∂h = A†g is the same circuit with the
adjoint block. In a sequence each step needs the vector h that entered it and the cotangent g
that leaves it. The beginnings of the circuit give the first and its adjoint endings the second:
at most 2k read-outs. Gate angles then go through `overlaps`.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.problem import Problem, Step
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, gather
from qaffine_ml.gradients.methods import angle_method, uses_gates
from qaffine_ml.gradients.overlaps import Overlap, differentiated, shifted
from qaffine_ml.readout.amplitudes import AMPLITUDES
from qaffine_ml.readout.forward import output_batch

# A device gets all read-outs in one batch, which makes O(k²) step calls. An exact simulator
# continues from the vectors that it has after this many steps.
_STRIDE = 8


def affine_pullback(
    backend: Backend,
    problem: Problem,
    cotangent: Tensor,
    method: str,
    wanted: Collection[int],
    tile: TileOptions | None = None,
) -> dict[int, Tensor]:
    """See `pullback`."""
    return _Pullback(backend, problem, cotangent, method, wanted, tile).run()


class _Angles(NamedTuple):
    """Parameters to differentiate through their gates. `step` is −1 for an embedded `row`."""

    step: int
    block: Block
    names: list[str]
    row: int = 0


class _Pullback:
    def __init__(
        self,
        backend: Backend,
        problem: Problem,
        cotangent: Tensor,
        method: str,
        wanted: Collection[int],
        tile: TileOptions | None,
    ) -> None:
        self.backend, self.problem, self.method, self.wanted = backend, problem, method, wanted
        self.count = len(problem.steps)
        self.shots = backend.share(AMPLITUDES.circuits(problem))
        self.tile = None if tile is None else tile.transposed()
        # Position j is between step j − 1 and step j.
        self.h = {0: problem.x} if problem.embedding is None else {}
        self.g = {self.count: cotangent}
        self.grads: dict[int, Tensor] = {}

        blocks = [step.block for step in problem.steps]
        names = [[n for n, p in block.parameters.items() if id(p) in wanted] for block in blocks]
        self.trained = [j for j in range(self.count) if names[j]]
        self.biased = [j for j, bias in problem.biases.items() if id(bias) in wanted]
        self.angles = [
            _Angles(j, problem.steps[j].block, names[j])
            for j in self.trained
            if uses_gates(method, problem.steps[j].block)
        ]
        self.entries = set(self.trained) - {angles.step for angles in self.angles}
        if problem.embedding is not None and id(problem.x) in wanted:
            self.angles += [
                _Angles(-1, problem.embedding(x), ["features"], r) for r, x in enumerate(problem.x)
            ]
        adjoints = {block: block.adjoint() for block in set(blocks)}
        self.backwards = tuple(Step(adjoints[block]) for block in reversed(blocks))

    def run(self) -> dict[int, Tensor]:
        stride = _STRIDE if self.backend.exact else self.count
        for start in range(0, self.count, stride):
            self._send(self._inputs(start, stride) + self._cotangents(start, stride))
        self._send([])

        problem = self.problem
        for j in self.biased:
            self._add(problem.biases[j], self.g[j + 1].sum(0))
        for j in self.entries:
            block = problem.steps[j].block
            for name, grad in block.pullback(self.h[j], self.g[j + 1]).items():
                self._add(block.parameters[name], grad)
        if id(problem.x) in self.wanted and problem.embedding is None:
            self._add(problem.x, self.g[0])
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
        """The same for g, with steps counted from the end."""
        positions = [j + 1 for j in (*self.trained, *self.biased)]
        if id(self.problem.x) in self.wanted:
            positions.append(0)
        distances = [self.count - position for position in positions if position < self.count]
        batches = []
        for n in _stops(distances, start, stride):
            ending = Problem(self.g[self.count - start], self.backwards[start:n])
            batches.append(self._read(self.g, self.count - n, ending, self.tile))
        return batches

    def _read(
        self, into: dict[int, Tensor], position: int, part: Problem, tile: TileOptions | None = None
    ) -> Batch[Any]:
        output = output_batch(self.backend, part, self.shots, tile)
        return output.then(lambda y: into.update({position: y}))

    def _send(self, batches: list[Batch[Any]]) -> None:
        """One batch: these batches, and the angles whose vectors are known by now."""
        ready = [
            a for a in self.angles if a.step + 1 in self.g and (a.step < 0 or a.step in self.h)
        ]
        self.angles = [a for a in self.angles if a not in ready]
        overlaps = [self._overlap(angles) for angles in ready]
        method = angle_method(self.method, self.backend)
        if method == "parameter-shift":
            shifts = [shifted(overlap, self.shots) for overlap in overlaps]
            results = self.backend.run(gather(shifts + batches))[: len(shifts)]
        else:
            self.backend.run(gather(batches))
            results = differentiated(self.backend, overlaps, method)
        for angles, grads in zip(ready, results, strict=True):
            if angles.step < 0:
                total = self.grads.setdefault(id(self.problem.x), torch.zeros_like(self.problem.x))
                total[angles.row] = grads["features"]
            else:
                for name, grad in grads.items():
                    self._add(angles.block.parameters[name], grad)

    def _overlap(self, angles: _Angles) -> Overlap:
        if angles.step < 0:
            h, g = torch.ones(1, 1, dtype=torch.float64), self.g[0][angles.row][None]
        else:
            h, g = self.h[angles.step], self.g[angles.step + 1]
        return Overlap(self.backend, angles.block, angles.names, h, g)

    def _add(self, tensor: Tensor, grad: Tensor) -> None:
        grad = grad if tensor.is_complex() else grad.real
        self.grads[id(tensor)] = self.grads.get(id(tensor), 0) + grad


def _stops(needed: Collection[int], start: int, stride: int) -> list[int]:
    """The needed distances in the stride from `start`, and its end if any lie beyond."""
    return sorted({min(n, start + stride) for n in needed if n > start or n == start == 0})
