"""IonQ's and Amazon's services, in this process. The real plugins and SDKs talk to them."""

import io
import json
import socket
from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest
import requests
from botocore.exceptions import ClientError
from braket.aws import AwsDeviceType, AwsQuantumTask
from braket.default_simulator import StateVectorSimulator
from braket.pennylane_plugin import braket_device
from braket.schema_common import BraketSchemaBase
from braket.task_result import ProgramSetExecutableFailure
from pennylane_ionq.api_client import APIClient
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qaffine_ml.devices.jobs import polling

KEY = "a-made-up-api-key"
PROGRAM_SET = "braket.ir.openqasm.program_set"


class IonQCloud:
    """IonQ's job interface. Qiskit simulates the gates: both put qubit 0 in the lowest bit.

    `reply` rewrites a job's histograms, and `drop` loses the answer to each job that arrives.
    `polls` are played first, one for each question: a state, an HTTP status or an error.
    `refusal` is an HTTP status or an error with which no job is taken. With `formats`, results are
    listed as artifacts, for one circuit and for several. With `shots`, a job runs that many.
    """

    def __init__(self):
        self.jobs, self.status, self.reply, self.drop = [], "completed", list, False
        self.polls, self.pauses, self.lengths, self.queries = [], [], [], []
        self.refusal = self.formats = self.shots = None
        self._rng = np.random.default_rng(0)

    def post(self, url, data, headers, **_):
        assert url.endswith("/jobs")
        assert headers["Authorization"] == f"apiKey {KEY}"
        if isinstance(self.refusal, Exception):
            raise self.refusal
        if self.refusal:
            return self._response({"error": "Not taken"}, self.refusal)
        self.jobs.append(json.loads(data))
        self.jobs[-1]["shots"] = self.shots or self.jobs[-1]["shots"]
        self.lengths.append(len(data))
        if self.drop:
            raise requests.ConnectionError("the connection dropped")
        return self._response({"id": f"job-{len(self.jobs)}", "status": "submitted"})

    def get(self, url, params=None, **_):
        self.queries.append(params)
        name = url.partition("/jobs/")[2].partition("/")[0]
        status = self.polls.pop(0) if self.polls else self.status
        if isinstance(status, BaseException):
            raise status
        if isinstance(status, int):
            return self._response({"error": "Try later"}, status)
        job = self.jobs[int(name.removeprefix("job-")) - 1]
        circuits = [part["circuit"] for part in job["input"].get("circuits", [job["input"]])]
        children = [f"{name}-circuit-{i}" for i in range(len(circuits))]
        if url.endswith("/artifacts/table" if self.formats else "/probabilities"):
            histograms = self.reply([self._histogram(job, gates) for gates in circuits])
            by_child = list(zip(children, histograms, strict=False))
            # Nothing promises the order of an artifact's keys.
            by_child = dict(by_child[::-1] if self.formats else by_child)
            return self._response(by_child if circuits[1:] else histograms[0])
        if status != "completed" or not all(circuits):
            return self._response({"id": name, "status": status if all(circuits) else "failed"})
        results = {"probabilities": {"url": f"/v0.4/jobs/{name}/results/probabilities"}}
        report = {"id": name, "status": "completed", "results": results, "shots": job["shots"]}
        if self.formats:
            kind = self.formats[len(circuits) > 1]
            report["results"] = {kind: {"id": "table", "format": kind}}
            report["child_job_ids"] = children if circuits[1:] else None
        return self._response(report)

    def _histogram(self, job, gates):
        """Qubits that no gate joins are simulated apart, so a packed circuit may be wide."""
        joined = [(gate.get("control", gate["target"]), gate["target"]) for gate in gates]
        top = max(map(max, joined))
        cuts = [q for q in range(top + 2) if not any(min(j) < q <= max(j) for j in joined)]
        tables = {low: _table(gates, low, high) for low, high in pairwise(cuts)}
        if job["backend"] == "simulator":
            table = np.ones(1)
            for part in tables.values():
                table = np.kron(part, table)
            return {state: p for state, p in enumerate(table.tolist()) if p > 1e-12}
        draws = (self._rng.choice(len(t), job["shots"], p=t) << low for low, t in tables.items())
        states, counts = np.unique(sum(draws), return_counts=True)
        return dict(zip(states.tolist(), (counts / job["shots"]).tolist(), strict=True))

    @staticmethod
    def _response(body, status=200):
        response = requests.Response()
        response.status_code, response.raw = status, io.BytesIO(json.dumps(body).encode())
        return response


def _table(gates, low, high):
    circuit = QuantumCircuit(high - low)
    for gate in (gate for gate in gates if low <= gate["target"] < high):
        if gate["gate"] == "cnot":
            circuit.cx(gate["control"] - low, gate["target"] - low)
        else:
            getattr(circuit, gate["gate"])(gate["rotation"], gate["target"] - low)
    table = Statevector(circuit).probabilities()
    return table / table.sum()


class AmazonCloud:
    """Stands in for an `AwsSession`, over Braket's simulator, so boto3 is never asked anything.

    `polls` are played first, one for each question: a state or an error. The tasks whose numbers
    are in `failing` fail: a program set only in its last circuit. `refusal` is an error with which
    no task is taken, and with `shots` a task runs that many.
    """

    secret = KEY

    def __init__(self):
        self.tasks, self.polls, self.failing, self.log = [], [], set(), []
        self.refusal = self.shots = None
        self.properties = StateVectorSimulator().properties.copy(deep=True)
        self.properties.service.shotsRange = (1, 100_000)
        self.sets = self.properties.action[PROGRAM_SET]
        self.sets.maximumExecutables, self.sets.maximumTotalShots = 100, 200_000

    def device(self, wires=4, maker="iqm", *, program_sets=True, **options):
        """The real `braket.aws.qubit`."""
        if not program_sets:
            self.properties.action.pop(PROGRAM_SET, None)
        arn = f"arn:aws:braket:nowhere::device/qpu/{maker}/Fake"
        return qml.device("braket.aws.qubit", wires, arn, ("bucket", "folder"), **options)

    def add_braket_user_agent(self, agent):
        pass

    def create_quantum_task(self, **task):
        if self.refusal:
            raise self.refusal
        self.tasks.append(task)
        self.log.append("create")
        return f"task-{len(self.tasks)}"

    def get_quantum_task(self, arn):
        number = int(arn.removeprefix("task-"))
        if number > len(self.tasks):
            raise aws_error("ResourceNotFoundException", 404)
        ends = "FAILED" if number in self.failing else "COMPLETED"
        status = self.polls.pop(0) if self.polls else ends
        if isinstance(status, BaseException):
            raise status
        action = json.loads(self.tasks[number - 1]["action"])["braketSchemaHeader"]["name"]
        return {
            "status": status,
            "failureReason": "The fridge was warm.",
            "actionMetadata": {"actionType": action},
            "outputS3Bucket": "bucket",
            "outputS3Directory": str(number),
        }

    def retrieve_s3_object_body(self, bucket, key):
        number = int(key.partition("/")[0])
        self.log.append("download")
        task = self.tasks[number - 1]
        program = BraketSchemaBase.parse_raw_schema(task["action"])
        result = StateVectorSimulator().run(program, shots=self.shots or task["shots"])
        if number in self.failing:
            why = {"failureReason": "warm", "retryable": True, "category": "DEVICE"}
            failure = ProgramSetExecutableFailure(inputsIndex=0, failureMetadata=why)
            result.programResults[-1].executableResults = [failure]
        return result.json()


def aws_error(code, status):
    reply = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return ClientError(reply, "GetQuantumTask")


@pytest.fixture(autouse=True)
def cloud(monkeypatch):
    """No test here can resolve a name or open a connection, and IonQ's requests stay in-process."""

    def refuse(*args, **kwargs):
        pytest.fail("A test tried to use the network, or to find credentials.")

    for method in ("connect", "connect_ex", "sendto"):
        monkeypatch.setattr(socket.socket, method, refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr("boto3.session.Session.__init__", refuse)
    cloud = IonQCloud()
    monkeypatch.setattr(requests, "post", cloud.post)
    monkeypatch.setattr(requests, "get", cloud.get)
    monkeypatch.setattr(APIClient, "BASE_URL", "https://ionq.invalid/v0.4")
    monkeypatch.setenv("PENNYLANE_IONQ_API_KEY", KEY)
    monkeypatch.setattr(polling, "sleep", cloud.pauses.append)
    return cloud


@pytest.fixture
def aws(monkeypatch):
    amazon = AmazonCloud()

    class QPU:
        DEFAULT_SHOTS_QPU = 1000
        type, name = AwsDeviceType.QPU, "Fake"
        aws_session, properties = amazon, amazon.properties

        def __init__(self, arn, aws_session):
            self.arn = arn

        def run(self, task, s3_destination_folder, shots, **settings):
            where = s3_destination_folder
            return AwsQuantumTask.create(amazon, self.arn, task, where, shots, **settings)

    monkeypatch.setattr(braket_device, "AwsDevice", QPU)
    return amazon
