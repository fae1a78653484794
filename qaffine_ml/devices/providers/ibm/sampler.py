"""Run the circuits of a job: through IBM's `SamplerV2`, or as a rehearsal of a large fake chip."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BitArray
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2
from qiskit_ibm_runtime.options import SamplerOptions
from qiskit_ibm_runtime.options.utils import Unset

from qaffine_ml.devices.jobs.progress import advance
from qaffine_ml.devices.providers.ibm import rehearsal
from qaffine_ml.devices.providers.ibm.native import Packed
from qaffine_ml.devices.providers.ibm.noise import Noise
from qaffine_ml.devices.providers.ibm.seating import Bound

DEFAULTS = {
    "twirling": {"enable_gates": True, "enable_measure": True},
    "dynamical_decoupling": {"enable": True, "sequence_type": "XpXm"},
}
"""For a real chip. Calibration undoes noise that shrinks every tile alike, but not a rotation that
builds up in one tile and cancels in another. Twirling makes such errors of the gates random and
the read-out symmetric, and decoupling cancels the rotation of a qubit that waits."""

# Up to these sizes of a fake chip and of a job, the sampler's own local mode takes a second or two.
# It is used there, since it checks a job as it would for a real chip.
_SMALL_CHIP = 7
_FEW_CIRCUITS = 24
_FEW_SHOTS = 500_000
# Up to this many bits, a register is counted in a table.
_TABLE = 16


class Run(NamedTuple):
    """Circuits of one sheet that follow each other in a job, and the outcomes to count."""

    sent: Packed
    outcomes: tuple[int, ...]


class Sampler:
    """A backend with the sampler's options, of which the later ones win.

    Attributes:
        is_simulated: Whether it is one of Qiskit's local simulators, where nothing is billed.
        options: All of them, as nested dicts.
    """

    def __init__(self, backend: Any, *options: Mapping[str, Any]) -> None:
        self.backend = backend
        simulators = (FakeBackendV2, AerBackend, GenericBackendV2, BasicSimulator)
        self.is_simulated = isinstance(backend, simulators)
        self.options = _checked(options if self.is_simulated else (DEFAULTS, *options))

    def send(self, circuits: Sequence[Bound], shots: int | None, session: Any = None) -> Any:
        """One job, with a parametrised circuit for each sheet."""
        pubs = [(run.sent.circuit, run.sent.angles) for run in _runs(circuits)]
        return SamplerV2(session or self.backend, self.options).run(pubs, shots=shots)

    def simulate(self, circuits: Sequence[Bound], shots: int, seed: int | None) -> list[np.ndarray]:
        """The results on a simulator, which gets each group as a circuit of its own."""
        runs = _runs(circuits)
        simulator = self.options.get("simulator", {})
        seed = simulator.get("seed_simulator") if seed is None else seed
        if self._rehearses(runs, len(circuits), shots):
            generator = np.random.default_rng(seed)
            return [row for run in runs for row in self._rehearsed(run, shots, generator)]
        options = self.options | {"simulator": simulator | {"seed_simulator": seed}}
        pubs = [(part.circuit, part.angles) for run in runs for part in rehearsal.parts(run.sent)]
        results = SamplerV2(self.backend, options).run(pubs, shots=shots).result()
        return read_counts(results, circuits)

    def _rehearses(self, runs: Sequence[Run], circuits: int, shots: int) -> bool:
        """Whether the noise is just that of a fake chip's properties, and Aer would be slow."""
        backend = self.backend
        is_stock = getattr(backend.run, "__func__", None) is FakeBackendV2.run
        if not is_stock or not backend.props_filename:
            return False
        if backend.options.noise_model or "noise_model" in self.options.get("simulator", {}):
            return False
        narrow = all(len(run.sent.groups[0]) <= rehearsal.MOST_QUBITS for run in runs)
        small = circuits <= _FEW_CIRCUITS and circuits * shots <= _FEW_SHOTS
        return narrow and not (small and backend.num_qubits <= _SMALL_CHIP)

    @cached_property
    def _noise(self) -> Noise:
        return Noise(self.backend.properties())

    def _rehearsed(self, run: Run, shots: int, generator: np.random.Generator) -> np.ndarray:
        counts = []
        # Each group moves the progress bar by its share of the circuits.
        shares = np.array_split(run.sent.angles, len(run.sent.groups))
        for part, share in zip(rehearsal.parts(run.sent), shares, strict=True):
            table = rehearsal.probabilities(part, self._noise)
            counts.append(generator.multinomial(shots, table)[:, run.outcomes])
            advance(len(share))
        return _with_the_rest(np.stack(counts, axis=1), shots)


def read_counts(results: Sequence[Any], circuits: Sequence[Bound]) -> list[np.ndarray]:
    """A result for each circuit, from a sampler's results, whose registers are the groups."""
    runs = _runs(circuits)
    # By the numbers in their names, g0, g1, …, since nothing promises their order in a result.
    registers = [
        result.data[name]
        for result in results
        for name in sorted(result.data, key=lambda name: int(name[1:]))
    ]
    expected = [(len(run.sent.angles),) for run in runs for _ in run.sent.groups]
    if [bits.shape for bits in registers] != expected:
        raise RuntimeError(
            f"The sampler's results do not fit the {len(circuits)} circuits that it was sent. "
            "Check the job with the provider; it was not sent again."
        )
    rest, counts = iter(registers), []
    for run in runs:
        groups = [_counted(next(rest), run.outcomes) for _ in run.sent.groups]
        counts += list(np.stack(groups, axis=1))
    return counts


def _counted(bits: BitArray, outcomes: Sequence[int]) -> np.ndarray:
    if bits.num_bits <= _TABLE:
        weights = 256 ** np.arange(bits.array.shape[-1])[::-1]
        tables = (np.bincount(shots @ weights, minlength=2**bits.num_bits) for shots in bits.array)
        counts = [table[list(outcomes)] for table in tables]
    else:
        found = map(bits.get_int_counts, range(len(bits.array)))
        counts = [np.array([seen.get(outcome, 0) for outcome in outcomes]) for seen in found]
    return _with_the_rest(np.array(counts), bits.num_shots)


def _with_the_rest(counts: np.ndarray, shots: int) -> np.ndarray:
    return np.concatenate([counts, shots - counts.sum(axis=-1, keepdims=True)], axis=-1)


def _runs(circuits: Sequence[Bound]) -> list[Run]:
    runs = []
    for sheet, members in itertools.groupby(circuits, lambda circuit: circuit.sheet):
        angles = sheet.packed.angles[[member.number for member in members]]
        runs.append(Run(sheet.packed._replace(angles=angles), sheet.reading.outcomes))
    return runs


def _checked(layers: Sequence[Any]) -> dict[str, Any]:
    """Options laid over each other, refused now if the sampler would refuse them later."""
    merged = SamplerOptions()
    for layer in layers:
        if not isinstance(layer, Mapping | SamplerOptions):
            raise TypeError(f"sampler_options must be a dict or SamplerOptions; got {layer!r}.")
        try:
            merged.update(**dict(_given(layer)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"sampler_options are not valid for SamplerV2: {error}") from error
    if (kind := merged.execution.meas_type) not in (Unset, "classified"):
        raise ValueError(f"sampler_options must leave meas_type='classified'; got {kind!r}.")
    return dict(_given(merged))


def _given(options: Any) -> Iterator[tuple[str, Any]]:
    """The options that are set, with a dict for each section."""
    if dataclasses.is_dataclass(options):
        options = {f.name: getattr(options, f.name) for f in dataclasses.fields(options)}
    for name, value in options.items():
        if dataclasses.is_dataclass(value):
            if section := dict(_given(value)):
                yield name, section
        elif value is not Unset and not name.startswith("_"):
            yield name, value
