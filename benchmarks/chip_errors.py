"""Fake chips with two errors that real ones have and the snapshots lack.

    qa.set_backend(model, WithErrors(FakeKingston(), excited=0.01), shots, tile=4)

The chip does not report these errors, so they change neither its choice of qubits nor a plan.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit.library import RZGate, RZZGate
from qiskit.quantum_info import PTM, Operator

from qaffine_ml.devices.base import Options, provider
from qaffine_ml.devices.providers.qiskit.backends.connection import Connection
from qaffine_ml.devices.providers.qiskit.backends.fake_chip import FakeChip
from qaffine_ml.devices.providers.qiskit.backends.noisy_simulation import ChipNoise


@dataclass(frozen=True)
class WithErrors:
    """A fake backend with more errors, to be given as `backend`.

    Attributes:
        backend: One of IBM's fake backends.
        excited: The probability that a qubit starts a shot in |1⟩, as after a short `rep_delay`.
        phase: The angle of three unwanted rotations after each two-qubit gate: about Z on either
            qubit, and about ZZ. These are the three phases in which a CZ can be miscalibrated.
        twirled: Whether those rotations are averaged over all Pauli twirls.
    """

    backend: Any
    excited: float = 0.0
    phase: float = 0.0
    twirled: bool = False


class _MoreNoise(ChipNoise):
    def __init__(self, errors: WithErrors) -> None:
        super().__init__(errors.backend.properties())
        self._excited = errors.excited
        each = Operator(RZGate(errors.phase))
        rotation = PTM(each.tensor(each).compose(RZZGate(errors.phase))).data.real
        # Twirling leaves just the diagonal of a Pauli transfer matrix.
        self._rotation = np.diag(np.diag(rotation)) if errors.twirled else rotation

    def initial(self, qubit: int) -> np.ndarray:
        return np.array([1.0, 0.0, 0.0, 1 - 2 * self._excited])

    def gate(self, name: str, qubits: tuple[int, ...]) -> np.ndarray:
        channel = super().gate(name, qubits)
        return self._rotation @ channel if len(qubits) == 2 else channel


@provider
class _ChipWithErrors(FakeChip):
    def __init__(self, source: WithErrors, options: Options) -> None:
        given = [] if options.sampler_options is None else [options.sampler_options]
        super().__init__(Connection(source.backend, given), options)
        self._errors = source

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return isinstance(source, WithErrors)

    @cached_property
    def noise(self) -> ChipNoise:
        return _MoreNoise(self._errors)

    def run(self, *_: Any, **__: Any) -> Any:
        raise ValueError("WithErrors needs a stock fake chip, and circuits of few qubits.")

    def identity(self) -> Any:
        return [super().identity(), self._errors.excited, self._errors.phase, self._errors.twirled]
