"""What the read-outs of the normalised state share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from qaffine_ml._tensors import norm, squared
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, gather
from qaffine_ml.encodings.simulation import rotated
from qaffine_ml.readout.base import Estimate, Readout
from qaffine_ml.readout.calibration import Line, calibrated
from qaffine_ml.readout.pilot import Pilot
from qaffine_ml.readout.survivors import check_survivors


class Postselected(Readout, ABC):
    """A read-out of the normalised state y/‖y‖: means over the shots that survive.

    Attributes:
        bases: One Pauli word for each circuit: the basis that the output qubits are measured in.
        size: How many numbers it gives.
        spread: A bound on the modulus of each.
    """

    bases: Sequence[str]
    size: int
    spread: float = 1.0

    @abstractmethod
    def moments(self, frequencies: Tensor, basis: int) -> tuple[Tensor, Tensor]:
        """The mean and the mean square of what one basis contributes, under these frequencies."""

    def exact(self, y: Tensor, scale: Tensor | None = None) -> Tensor:
        length = norm(y)
        floor = 0 if scale is None else 1e-14 * scale
        if not torch.func.debug_unwrap(length > floor).all():
            raise ValueError(
                "The output of a row is zero, so its success probability is 0 and there is nothing "
                "to post-select. Use readout='amplitudes', or a bias that keeps y away from zero."
            )
        state = y / length[:, None]
        means = [self.moments(squared(rotated(state, b)), i)[0] for i, b in enumerate(self.bases)]
        return torch.stack(means).sum(0)

    def circuits(self, problem: Problem) -> int:
        return len(self.bases)

    def sensitivity(self, lengths: Tensor) -> Tensor:
        return 2 * self.spread / lengths

    def batch(
        self, backend: Backend, problem: Problem, shots: int | None, pilot: Pilot | None = None
    ) -> Batch[Estimate]:
        plans = None if pilot is None else pilot.plans(problem)

        def measure(basis: str) -> Batch[tuple[Tensor, Line]]:
            return calibrated(
                backend,
                problem,
                lambda rows: Experiment(rows, shots, None, basis, plans),
                torch.clone,
            )

        def read(parts: list[tuple[Tensor, Line]]) -> Estimate:
            raw = self._estimate([seen for seen, _ in parts], shots, backend.shots)
            if backend.mitigation is None:
                return raw
            # Corrected frequencies can dip below zero, and probabilities must not.
            fixed = [line.corrected(seen).clamp(min=0) for seen, line in parts]
            estimate = self._estimate(fixed, None, None)
            # The floor that was taken away leaves its shot noise behind.
            boost = raw.success_probability / estimate.success_probability
            boost = boost[:, None] / min(line.gain for _, line in parts)
            return Estimate(estimate.value, raw.stderr * boost, raw.success_probability)

        return gather([measure(basis) for basis in self.bases]).then(read)

    def _estimate(
        self, frequencies: Sequence[Tensor], shots: int | None, total: int | None
    ) -> Estimate:
        """From the frequencies of the surviving outcomes in each basis."""
        success = torch.stack([f.sum(1) for f in frequencies])
        check_survivors(success, shots, total)
        value = variance = frequencies[0].new_zeros(len(success[0]), self.size)
        for i, (seen, kept) in enumerate(zip(frequencies, success[:, :, None], strict=True)):
            value = value + self.moments(seen / kept, i)[0]
            if shots is not None:
                # Two more shots, spread evenly, keep an outcome never seen from looking certain.
                counts = seen.clamp(min=0) * shots + 2 / seen.shape[1]
                mean, square = self.moments(counts / counts.sum(1, keepdim=True), i)
                variance = variance + (square - mean**2).clamp(min=0) / (kept * shots)
        return Estimate(value, variance.sqrt(), success.mean(0).clamp(max=1))
