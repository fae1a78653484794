"""IBM's fake backends, which are snapshots of a real chip's errors, simulated with that noise."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qaffine_ml.devices.base import Ticket
from qaffine_ml.devices.jobs.progress import advance
from qaffine_ml.devices.providers.qiskit.backends.ibm import IBMDevice
from qaffine_ml.devices.providers.qiskit.backends.noisy_simulation import (
    MOST_QUBITS,
    ChipNoise,
    probabilities,
)
from qaffine_ml.devices.providers.qiskit.backends.simulator import QiskitSimulator
from qaffine_ml.devices.providers.qiskit.circuits.packing import Pub


class FakeChip(IBMDevice, QiskitSimulator):
    """It gets the circuits, the limits and the price of the real chip.

    Aer is slow on a large chip, so noisy_simulation.py runs the same noise model where it can. Aer
    takes the rest: wide groups, and a backend with a noise model or a `run` of the user's.
    """

    @cached_property
    def noise(self) -> ChipNoise:
        return ChipNoise(self.backend.properties())

    def simulate(self, pubs: Sequence[Pub], shots: int, seed: int | None) -> Ticket:
        is_narrow = all(len(pub.groups[0]) <= MOST_QUBITS for pub in pubs)
        has_reported_noise = self.backend.props_filename and self.noise_model is None
        if not (is_narrow and has_reported_noise and self._has_stock_run):
            return super().simulate(pubs, shots, seed)
        generator = np.random.default_rng(seed)
        return Ticket(None, [row for pub in pubs for row in self._sample(pub, shots, generator)])

    def run(self, circuits: Sequence[QuantumCircuit], **settings: Any) -> Any:
        """Run Aer. A fake backend's own `run` would overwrite the user's noise model at first."""
        if not self._has_stock_run:
            return super().run(circuits, **settings)
        noise = self._aer_noise if self.noise_model is None else self.noise_model
        simulator = AerSimulator(
            method=self.backend.options.method or "automatic", noise_model=noise
        )
        return simulator.run(circuits, **settings)

    @property
    def _has_stock_run(self) -> bool:
        return getattr(self.backend.run, "__func__", None) is FakeBackendV2.run

    @cached_property
    def _aer_noise(self) -> NoiseModel | None:
        if not self.backend.props_filename:
            return None
        return NoiseModel.from_backend_properties(self.backend.properties())

    def _sample(self, pub: Pub, shots: int, generator: np.random.Generator) -> np.ndarray:
        """The result of each binding, of shape (bindings, groups, outcomes + 1)."""
        tables = []
        # Each group moves the progress bar by its share of the circuits.
        shares = np.array_split(pub.angles, len(pub.groups))
        for table, share in zip(probabilities(pub, self.noise), shares, strict=True):
            tables.append(generator.multinomial(shots, table)[:, pub.outcomes])
            advance(len(share))
        counts = np.stack(tables, axis=1)
        return np.concatenate([counts, shots - counts.sum(axis=-1, keepdims=True)], axis=-1)
