"""Read-outs of the normalised state y/‖y‖, from the shots in which every ancilla reads 0."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qaffine_ml._tensors import norm, squared
from qaffine_ml._torch_private import unwrapped
from qaffine_ml.blocks.simulation import rotated
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.backend import Backend
from qaffine_ml.devices.batch import Batch, gather
from qaffine_ml.readout.base import Readout
from qaffine_ml.readout.calibration import Fit, calibrated, neighbours
from qaffine_ml.readout.estimate import Estimate, check_survivors, parts_of
from qaffine_ml.readout.pilot import Pilot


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
        if not torch.compiler.is_exporting() and not unwrapped(length > floor).all():
            raise ValueError(
                "The output of a row is zero, so its success probability is 0 and there is nothing "
                "to post-select. Use readout='amplitudes', or a bias that keeps y away from zero."
            )
        return self._of_state(y)

    def circuits(self, problem: Problem) -> int:
        return len(self.bases)

    def sensitivity(self, lengths: Tensor) -> Tensor:
        return 2 * self.spread / lengths

    def batch(
        self, backend: Backend, problem: Problem, shots: int | None, pilot: Pilot | None = None
    ) -> Batch[Estimate]:
        schedules = None if pilot is None else pilot.schedules(problem)

        def measure(basis: str) -> Batch[tuple[Tensor, Fit | None]]:
            return calibrated(
                backend,
                problem,
                lambda rows: Experiment(rows, shots, None, basis, schedules),
                lambda seen: [seen, *neighbours(seen)],
            )

        def read(parts: list[tuple[Tensor, Fit | None]]) -> Estimate:
            estimate = self._estimate([seen for seen, _ in parts], shots)
            if fits := [(seen, fit) for seen, fit in parts if fit is not None]:
                estimate = self._corrected(estimate, fits, shots)
            success = torch.stack([seen.sum(1) for seen, _ in parts]).amin(0)
            check_survivors(success, shots, backend.shots, estimate)
            return estimate

        return gather([measure(basis) for basis in self.bases]).then(read)

    def from_signed(self, y: Estimate) -> Estimate:
        if not (length := norm(y.value)).all():
            # Few shots can cancel to zero. Then there are no survivors to speak of.
            check_survivors(length, None, None, replace(y, value=self._of_state(y.value)))
        variance = self.propagated(y.value / length[:, None], y.stderr / length[:, None])
        return Estimate(self._of_state(y.value), variance.sqrt(), y.success_probability)

    def propagated(self, state: Tensor, stderr: Tensor) -> Tensor:
        """The variance of the read-out, to first order in independent errors of a unit state."""
        with torch.inference_mode(False), torch.enable_grad():
            state = state.detach().clone().requires_grad_()
            columns = self._of_state(state).sum(0).unbind()
            slopes = [torch.autograd.grad(entry, state, retain_graph=True)[0] for entry in columns]
        pairs = zip(parts_of(torch.stack(slopes, dim=1)), parts_of(stderr), strict=True)
        return torch.stack([((s * e[:, None]) ** 2).sum(2) for s, e in pairs]).sum(0)

    def _of_state(self, y: Tensor) -> Tensor:
        state = y / norm(y)[:, None]
        means = [self.moments(squared(rotated(state, b)), i)[0] for i, b in enumerate(self.bases)]
        return torch.stack(means).sum(0)

    def _corrected(
        self, raw: Estimate, fits: list[tuple[Tensor, Fit]], shots: int | None
    ) -> Estimate:
        def shot_noise(seen: Tensor) -> Tensor:
            if shots is None:
                return torch.zeros_like(seen)
            return (seen.clamp(min=0) * shots + 2 / seen.shape[1]) / shots**2

        # Corrected frequencies can dip below zero, and probabilities must not.
        frequencies = [fit.value.clamp(min=0) for _, fit in fits]
        fixed = self._estimate(frequencies, None)
        check_survivors(fixed.success_probability[raw.success_probability > 0], None, None, fixed)
        # To first order, in the independent errors of the frequencies and then in those of the fit.
        variance = torch.zeros_like(fixed.value)
        for basis, (seen, fit) in enumerate(fits):
            kept = frequencies[basis].sum(1, keepdim=True)
            mean, _ = self.moments(frequencies[basis] / kept, basis)
            noise = fit.variance(shot_noise, seen) / kept**2
            first, second = self.moments(noise, basis)
            variance += second - 2 * mean * first + mean**2 * noise.sum(1, keepdim=True)
            for shift in fit.shifts / kept:
                variance += (self.moments(shift, basis)[0] - mean * shift.sum(1, keepdim=True)) ** 2
        return Estimate(fixed.value, variance.clamp(min=0).sqrt(), raw.success_probability)

    def _estimate(self, frequencies: Sequence[Tensor], shots: int | None) -> Estimate:
        """From the frequencies of the surviving outcomes in each basis."""
        success = torch.stack([f.sum(1) for f in frequencies])
        value = variance = frequencies[0].new_zeros(len(success[0]), self.size)
        for i, (seen, kept) in enumerate(zip(frequencies, success[:, :, None], strict=True)):
            value = value + self.moments(seen / kept, i)[0]
            if shots is not None:
                # Two more shots, spread evenly, keep an outcome never seen from looking certain.
                counts = seen.clamp(min=0) * shots + 2 / seen.shape[1]
                mean, square = self.moments(counts / counts.sum(1, keepdim=True), i)
                variance = variance + (square - mean**2).clamp(min=0) / (kept * shots)
        return Estimate(value, variance.sqrt(), success.mean(0).clamp(max=1))


class Probabilities(Postselected):
    """`readout="probs"`: the probabilities |yᵢ|² / ‖y‖²."""

    name = "probs"

    def __init__(self, width: int) -> None:
        self.bases, self.size = [""], width

    def moments(self, frequencies: Tensor, basis: int) -> tuple[Tensor, Tensor]:
        return frequencies, frequencies

    def propagated(self, state: Tensor, stderr: Tensor) -> Tensor:
        """The variance of each probability, to second order in the errors of a unit state.

        The inherited method takes N² numbers a row, and gives an entry near zero no error at all.
        """
        pairs = zip(parts_of(state), parts_of(stderr), strict=True)
        own = torch.stack([4 * (part * error) ** 2 + 2 * error**4 for part, error in pairs]).sum(0)
        shares = squared(state)
        return own * (1 - shares) ** 2 + (own.sum(1, keepdim=True) - own) * shares**2
