"""Qiskit's local simulators: those of Aer, `BasicSimulator` and `GenericBackendV2`."""

import hashlib
import json
from collections.abc import Sequence
from itertools import islice
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from qiskit import QuantumCircuit

from qaffine_ml._limits import check_amplitudes
from qaffine_ml.circuits.builder import least_qubits
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.devices.base import DONE, Options, Seeds, Ticket
from qaffine_ml.devices.providers.qiskit.backends.connection import Connection
from qaffine_ml.devices.providers.qiskit.backends.counts import counts_of_run
from qaffine_ml.devices.providers.qiskit.backends.generic import QiskitDevice, bind
from qaffine_ml.devices.providers.qiskit.circuits.packing import BoundCircuit, Pub, pubs_of

# A `GenericBackendV2` or a fake chip sets its own `noise_model` in its first run, from the errors
# that it reports. These are such models, by their ids. They are no setting of the user's.
_DERIVED_NOISE: WeakValueDictionary[int, Any] = WeakValueDictionary()


class QiskitSimulator(QiskitDevice):
    """A simulator's state doubles with each qubit, so it gets each packed group as its own circuit.

    Of the sampler's options it follows `simulator.seed_simulator` and `simulator.noise_model`.
    """

    simulated = seedable = True

    def __init__(self, connection: Connection, options: Options) -> None:
        super().__init__(connection, options)
        self._simulator_options = self.sampler_options.get("simulator", {})
        self.own_seed = "seed_simulator" in self._simulator_options
        if "layer_noise_model" in self._simulator_options:
            raise ValueError(
                "sampler_options has a layer_noise_model, which is not simulated here. Pass an Aer "
                "NoiseModel as {'simulator': {'noise_model': ...}}."
            )

    def checked_options(self, given: Sequence[Any]) -> dict[str, Any]:
        if not given:
            return {}  # Then IBM's client need not be installed.
        from qaffine_ml.devices.providers.qiskit.backends.ibm_client import merged_options

        return merged_options(given)

    @property
    def noise_model(self) -> Any:
        """The Aer noise model that the user set in the sampler's options or on the backend."""
        own = self.backend.options.get("noise_model")
        return self._simulator_options.get(
            "noise_model", None if id(own) in _DERIVED_NOISE else own
        )

    def check(self, problem: Problem) -> None:
        qubits = least_qubits(problem)
        check_amplitudes(2**qubits, f"Simulating {qubits} qubits on {self.name}")
        super().check(problem)

    def submit(self, circuits: Sequence[BoundCircuit], shots: int | None, seeds: Seeds) -> Ticket:
        assert shots is not None
        seed = seeds()
        if seed is None:
            seed = self._simulator_options.get("seed_simulator")
        ticket = self.simulate(pubs_of(circuits), shots, seed)
        self.track(len(circuits), shots)
        return ticket

    def simulate(self, pubs: Sequence[Pub], shots: int, seed: int | None) -> Ticket:
        """Run one job to its end. The ticket holds the results."""
        # Where the circuits of a job are limited, they must stay as many as were counted.
        parts = [[pub] if self.limits.job_circuits else self._by_group(pub) for pub in pubs]
        sent = [part for some in parts for part in some]
        settings = {
            "seed_simulator": seed,
            "noise_model": self._simulator_options.get("noise_model"),
        }
        job = self.run(
            bind(sent), shots=shots, **{k: v for k, v in settings.items() if v is not None}
        )
        counts, results = iter(counts_of_run(job.result(), sent)), []
        for some in parts:
            tables = [list(islice(counts, len(part.angles))) for part in some]
            results += list(np.concatenate(tables, axis=1))
        return Ticket(job.job_id(), results)

    def run(self, circuits: Sequence[QuantumCircuit], **settings: Any) -> Any:
        before = self.backend.options.get("noise_model")
        job = self.backend.run(circuits, **settings)
        if (after := self.backend.options.get("noise_model")) is not before:
            _DERIVED_NOISE[id(after)] = after
        return job

    def state(self, ticket: Ticket) -> str:
        return DONE

    def fetch(self, ticket: Ticket) -> Sequence[np.ndarray]:
        return ticket.handle

    def recover(self, job: str, circuits: Sequence[BoundCircuit], shots: int | None) -> None:
        return None

    def identity(self) -> Any:
        """All that decides the noise, since simulators of one name differ in that."""
        # A subclass may keep an error rate of its own.
        rates = {k: v for k, v in vars(self.backend).items() if isinstance(v, float)}
        return [super().identity(), rates, self.chip.report, self._noise_digest()]

    def _noise_digest(self) -> str | None:
        """A hash of the noise model, without the ids that Aer draws anew in each process."""
        if (noise := self.noise_model) is None:
            return None
        errors = [error | {"id": None} for error in noise.to_dict(serializable=True)["errors"]]
        return hashlib.sha256(json.dumps(errors, sort_keys=True).encode()).hexdigest()

    def _by_group(self, pub: Pub) -> list[Pub]:
        parts = list(pub.by_group())
        return parts if self.chip.target.num_qubits else [_on_first_qubits(p) for p in parts]


def _on_first_qubits(pub: Pub) -> Pub:
    """Move a single group to the qubits 0, 1, …, for a simulator that would hold the idle ones."""
    (group,), wide = pub.groups, pub.circuit
    narrow = QuantumCircuit(len(group))
    narrow.add_register(*wide.cregs)
    for gate in wide.data:
        qubits = [group.index(wide.find_bit(qubit).index) for qubit in gate.qubits]
        narrow.append(gate.operation, qubits, gate.clbits)
    return pub._replace(circuit=narrow, groups=[range(len(group))])
