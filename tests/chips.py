"""Fake chips, a mock of IBM's service, and rows of circuits for the tests of its backends."""

import functools
import json
from types import SimpleNamespace

import numpy as np
import pennylane as qml
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import (
    IBMBackend,
    RuntimeDecoder,
    RuntimeEncoder,
    RuntimeJobV2,
    fake_provider,
)
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

from qaffine_ml.devices.providers.ibm.line import line_step
from qaffine_ml.devices.providers.ibm.stack import Stack


@functools.cache
def fake(name):
    """One object for all tests, which must not change it: a large chip is slow to load."""
    return getattr(fake_provider, f"Fake{name}")()


class Cloud:
    """The service and the HTTP client behind IBM's own backend, sampler and jobs.

    Jobs and results pass through IBM's JSON, and Aer runs the whole circuit without noise.

    Attributes:
        jobs: What each submission held: its `pubs` and its `options`.
        polls: What the next polls meet, each a status or an error. After those, jobs are done.
        submissions: The same for submissions: an error, or `None`.
        alter: Changes the results of a job.
    """

    def __init__(self, name="ManilaV2"):
        self.chip, self.jobs, self.polls, self.submissions = fake(name), [], [], []
        self.properties = json.loads(json.dumps(self.chip.properties().to_dict(), default=str))
        self.alter = lambda results: results
        self.token = "a-secret-token"

    def backend(self):
        return IBMBackend(self.chip.configuration(), self, self)

    def backend_properties(self, name, **_):
        return json.loads(json.dumps(self.properties))

    def misread(self, qubit, error):
        """From now on, the service reports this read-out error."""
        for entry in self.properties["qubits"][qubit]:
            if entry["name"] == "readout_error":
                entry["value"] = error

    def backend_configuration(self, name, **_):
        return json.loads(json.dumps(self.chip.configuration().to_dict(), default=str))

    def _get_api_client(self, instance):
        return self

    def _run(self, program_id, options, inputs, **_):
        assert program_id == "sampler"
        self.jobs.append(SimpleNamespace(**through_json(inputs), runtime=options))
        if self.submissions and (error := self.submissions.pop(0)):
            raise error
        return self.job(f"job-{len(self.jobs)}")

    def job(self, job_id):
        if int(job_id[4:]) > len(self.jobs):
            raise RuntimeJobNotFound(job_id)
        return RuntimeJobV2(None, self, job_id, "sampler", self, version=2)

    def job_get(self, job_id):
        answer = self.polls.pop(0) if self.polls else "Completed"
        if isinstance(answer, BaseException):
            raise answer
        return {"state": {"status": answer, "reason": "too warm" if answer == "Failed" else None}}

    def job_results(self, job_id):
        number = int(job_id[4:])
        results = SamplerV2(seed=number).run(map(tuple, self.jobs[number - 1].pubs)).result()
        # Nothing promises the order of the registers.
        bins = [DataBin(**dict([*r.data.items()][::-1]), shape=r.data.shape) for r in results]
        results = self.alter([SamplerPubResult(data) for data in bins])
        return json.dumps(PrimitiveResult(results, {"version": 2}), cls=RuntimeEncoder)


def through_json(value):
    return json.loads(json.dumps(value, cls=RuntimeEncoder), cls=RuntimeDecoder)


def line_stack(rng, rows):
    """Signed 4×4 steps, with the probabilities of their first eight outcomes."""
    matrices, (x, bias, probe) = rng.normal(size=(rows, 4, 4)), rng.normal(size=(3, rows, 4))
    y = np.einsum("rij,rj->ri", matrices, x) + bias
    length = functools.partial(np.linalg.norm, axis=1)
    scale = np.linalg.norm(matrices, 2, axis=(1, 2)) * length(x) + length(bias)
    total = 2 * (scale**2 + length(probe) ** 2)
    gates = line_step(matrices, np.arange(rows), x, bias, probe)
    return Stack(4, rows, gates), np.hstack([y + probe, y - probe]) ** 2 / total[:, None]


def random_circuits(rng, cnots, qubits, rows):
    """Rows with these CNOTs and random rotations between them, some of which are missing."""

    def rotations(wires):
        gates = [(gate, wire) for wire in wires for gate in (qml.RX, qml.RY, qml.RZ)]
        return [gate(rng.uniform(-7, 7), wire) for gate, wire in gates if rng.random() < 0.7]

    return [
        [op for cnot in cnots for op in (*rotations(cnot), qml.CNOT(cnot))]
        + rotations(range(qubits))
        for _ in range(rows)
    ]


def ideal_probabilities(circuit, qubits, measured):
    tape = qml.tape.QuantumScript(circuit, [qml.probs(wires=measured)])
    return qml.device("default.qubit", wires=qubits).execute(tape)
