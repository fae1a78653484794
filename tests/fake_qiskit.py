"""Another vendor's `BackendV2`, with a queue, a limit on its jobs and gates of its own."""

from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import RXGate, RXXGate, RYGate, RZGate
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

GATES = [gate(Parameter("angle")) for gate in (RXGate, RYGate, RZGate, RXXGate)]


class Job(JobV1):
    def __init__(self, backend, job_id, circuits, shots):
        super().__init__(backend, job_id)
        self.circuits, self.shots = circuits, shots

    def submit(self):
        raise NotImplementedError

    def status(self):
        polls = self.backend().polls
        answer = polls.pop(0) if polls else JobStatus.DONE
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def result(self):
        backend = self.backend()
        shots, seed = round(self.shots * backend.share_of_shots), int(self.job_id()[7:])
        return AerSimulator().run(self.circuits, shots=shots, seed_simulator=seed).result()


class Vendor(BackendV2):
    """All its qubits are coupled, and it has no noise.

    Attributes:
        jobs: The jobs that it was sent, by their ids.
        polls: What the next polls meet, each a status or an error. After those, jobs are done.
        share_of_shots: How much of the shots that are asked for come back.
    """

    max_circuits = target = None

    def __init__(self, qubits=9, max_circuits=None, gates=GATES):
        super().__init__(name="vendor")
        self.max_circuits, self.target = max_circuits, Target(num_qubits=qubits)
        for instruction in [*gates, Measure()]:
            self.target.add_instruction(instruction)
        self.jobs, self.polls, self.share_of_shots = {}, [], 1

    @classmethod
    def _default_options(cls):
        return Options(shots=1024, noise="none")

    def run(self, circuits, shots):
        assert len(circuits) <= (self.max_circuits or len(circuits))
        for circuit in circuits:
            assert not circuit.parameters
            assert circuit.count_ops().keys() <= {*self.target.operation_names, "barrier"}
        job = Job(self, f"vendor-{len(self.jobs) + 1}", circuits, shots)
        self.jobs[job.job_id()] = job
        return job

    def retrieve_job(self, job_id):
        return self.jobs[job_id]
