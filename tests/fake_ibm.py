"""A mock of IBM's servers, behind the real service, backend, sampler and jobs of either client.

The current client twirls and encodes a job itself, and decodes its result. The mock uses that
client's converters and draws its random circuits, so all of that code runs. No socket is opened.
"""

import json
from types import SimpleNamespace

import numpy as np
import rustworkx
from chips import fake
from qiskit.circuit import Parameter
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.api.exceptions import RequestsApiError


class Service(QiskitRuntimeService):
    """IBM's service, with a `Cloud` for its HTTP client and without an account."""

    def __init__(self, cloud):
        self._active_api_client, self._api_clients = cloud, {None: cloud}
        self._channel, self._backend_instance_groups = "ibm_quantum_platform", []
        self.cloud = cloud

    def backend(self, *_, **__):
        return IBMBackend(self.cloud.chip.configuration(), self, self.cloud)

    _create_backend_obj = backend

    def usage(self):
        return {}


class Cloud:
    """The HTTP client and what lies behind it: a chip without noise, with a fake one's properties.

    Attributes:
        jobs: What each submission held. See `program_run`.
        polls: What the next polls meet, each a status or an error. After those, jobs are done.
        submissions: The same for submissions: an error, or `None`.
        alter: Changes the bits that a job measured, a dict of registers for each PUB.
        seconds: The usage that a finished job reports, or `None` while it is pending.
    """

    _instance = None

    def __init__(self, name="ManilaV2"):
        self.chip, self.jobs, self.polls, self.submissions = fake(name), [], [], []
        self.properties = json.dumps(self.chip.properties().to_dict(), default=str)
        self.alter, self.seconds = lambda bits: bits, None
        self.token = "a-secret-token"

    def backend(self):
        return Service(self).backend()

    def report(self, qubit, name, value):
        """From now on, the service reports this value for a qubit."""
        properties = json.loads(self.properties)
        entries = properties["qubits"][qubit]
        others = [entry for entry in entries if entry["name"] != name]
        entries[:] = [*others, entries[0] | {"name": name, "unit": "", "value": value}]
        self.properties = json.dumps(properties)

    @property
    def executions(self):
        return sum(job.shots * sum(job.bindings) for job in self.jobs)

    def backend_properties(self, name, **_):
        return json.loads(self.properties)

    def backend_configuration(self, name, **_):
        return json.loads(json.dumps(self.chip.configuration().to_dict(), default=str))

    def backend_status(self, name):
        return self.chip.status().to_dict()

    def create_session(self, *_, **__):
        return {"id": "session-1"}

    def close_session(self, session_id):
        pass

    def program_run(self, program_id, backend_name, params, **runtime):
        """Keep a job's circuits, the bindings of each, the shots that run, and its options."""
        text = json.dumps(params, cls=RuntimeEncoder)
        job = {"sampler": _sampler_job, "executor": _executor_job}[program_id](text)
        job.program, job.runtime, job.qubits = program_id, runtime, _measured(job.circuits)
        self.jobs.append(job)
        if self.submissions and (error := self.submissions.pop(0)):
            raise error
        target = self.backend().target
        for circuit in job.circuits:
            for gate in circuit.data:
                qubits = tuple(circuit.find_bit(qubit).index for qubit in gate.qubits)
                is_idle = gate.name in ("barrier", "delay")
                assert is_idle or target.instruction_supported(gate.name, qubits), (gate, qubits)
        return {"id": f"job-{len(self.jobs)}", "backend": backend_name}

    def job_get(self, job_id, **_):
        if int(job_id[4:]) > len(self.jobs):
            raise RequestsApiError("no such job", 404)
        answer = self.polls.pop(0) if self.polls else "Completed"
        if isinstance(answer, BaseException):
            raise answer
        return {
            "id": job_id,
            "program": {"id": self._job(job_id).program},
            "state": {"status": answer, "reason": "too warm" if answer == "Failed" else None},
        }

    def job_results(self, job_id):
        return self._job(job_id).run(np.random.default_rng(int(job_id[4:])), self.alter)

    def job_metadata(self, job_id):
        status = "pending" if self.seconds is None else "complete"
        fields = dict.fromkeys(["quantum_seconds", "qpu_charge_time_seconds"], self.seconds or 0)
        return {"usage": fields | {"status": status}}

    def _job(self, job_id):
        return self.jobs[int(job_id[4:]) - 1]


def _sampler_job(text):
    """A job of the old client, which leaves twirling to the server."""
    inputs = json.loads(text, cls=RuntimeDecoder)
    circuits, angles, (shots, *_) = zip(*inputs["pubs"], strict=True)
    options = inputs["options"]
    twirling = options["twirling"]
    randomisations = twirling.get("num_randomizations")
    if twirling["enable_gates"] or twirling["enable_measure"]:
        assert randomisations * twirling["shots_per_randomization"] == shots

    def run(rng, alter):
        bits = alter([sample(*pub, shots, rng) for pub in zip(circuits, angles, strict=True)])
        results = []
        for registers in bits:
            arrays = {k: BitArray.from_bool_array(v, "little") for k, v in registers.items()}
            # Nothing promises the order of the registers.
            data = DataBin(**dict(reversed(arrays.items())), shape=arrays["g0"].shape)
            results.append(SamplerPubResult(data))
        return json.dumps(PrimitiveResult(results, {"version": 2}), cls=RuntimeEncoder)

    return SimpleNamespace(
        circuits=circuits,
        bindings=[len(table) for table in angles],
        shots=shots,
        randomisations=randomisations,
        options=options,
        run=run,
    )


def _executor_job(text):
    """A job of the current client, which sends a template and the recipe for its random angles."""
    from ibm_quantum_schemas.executor import version_2_0 as schema
    from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
    from qiskit_ibm_runtime.quantum_program.params_converters import (
        QUANTUM_PROGRAM_PARAMS_CONVERTERS,
    )

    converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
    model = converter.model.model_validate_json(text)
    program, executor_options = converter.decoder(model)
    is_twirled = hasattr(program.items[0], "samplex")
    randomisations = program.items[0].shape[0] if is_twirled else None
    options = program.passthrough_data["post_processor"]["options"]
    options["execution"]["rep_delay"] = executor_options.execution.rep_delay

    def measure(item, rng):
        if not is_twirled:
            return sample(item.circuit, item.circuit_arguments, program.shots, rng)
        item.samplex.finalize()
        drawn = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
        return sample(item.circuit, drawn.pop("parameter_values"), program.shots, rng) | drawn

    def run(rng, alter):
        tensor = schema.models.CompressedTensorModel.from_numpy
        data = [
            {"results": {name: tensor(bits) for name, bits in registers.items()}, "metadata": {}}
            for registers in alter([measure(item, rng) for item in program.items])
        ]
        return schema.QuantumProgramResultModel(
            data=data,
            metadata={"chunk_timing": []},
            passthrough_data=model.quantum_program.passthrough_data,
            semantic_role=model.quantum_program.semantic_role,
        ).model_dump_json()

    return SimpleNamespace(
        circuits=[item.circuit for item in program.items],
        bindings=[item.shape[-1] for item in program.items],
        shots=program.shots * (randomisations or 1),
        randomisations=randomisations,
        options=options,
        run=run,
    )


def _measured(circuits):
    gates = [(c, gate) for c in circuits for gate in c.data if gate.name == "measure"]
    return {circuit.find_bit(gate.qubits[0]).index for circuit, gate in gates}


def sample(circuit, angles, shots, rng):
    """The bits of each register, of shape (*bindings, shots, bits), by a plain state vector for
    each set of qubits that gates join."""
    table = angles.reshape(-1, angles.shape[-1]).astype(float)
    values = dict(zip(circuit.parameters, table.T, strict=True))
    gates = [gate for gate in circuit.data if gate.name not in ("barrier", "delay")]
    graph = rustworkx.PyGraph()
    nodes = dict(zip(circuit.qubits, graph.add_nodes_from(circuit.qubits), strict=True))
    graph.add_edges_from_no_data([(nodes[g.qubits[0]], nodes[g.qubits[-1]]) for g in gates])
    bits = {}
    for component in rustworkx.connected_components(graph):
        axis = {graph[node]: 1 + place for place, node in enumerate(sorted(component))}
        own = [gate for gate in gates if gate.qubits[0] in axis]
        if not (measurements := [gate for gate in own if gate.name == "measure"]):
            continue
        state = np.zeros((len(table), *[2] * len(axis)), complex)
        state.reshape(len(table), -1)[:, 0] = 1
        for gate in own:
            if gate.name != "measure":
                state = _apply(gate, state, [axis[qubit] for qubit in gate.qubits], values)
        ladder = (abs(state.reshape(len(table), -1)) ** 2).cumsum(1)
        drawn = np.array([steps.searchsorted(steps[-1] * rng.random(shots)) for steps in ladder])
        for gate in measurements:
            bits[gate.clbits[0]] = drawn >> (len(axis) - axis[gate.qubits[0]]) & 1 == 1
    shape = (*angles.shape[:-1], shots, -1)
    return {r.name: np.stack([bits[bit] for bit in r], -1).reshape(shape) for r in circuit.cregs}


def _apply(gate, state, axes, values):
    last = range(-len(axes), 0)
    moved = np.moveaxis(state, axes[::-1], last)  # Qiskit's first qubit is the least significant.
    flat = moved.reshape(len(state), -1, 2 ** len(axes))
    if gate.params and isinstance(gate.params[0], Parameter):
        assert gate.name == "rz"
        flat = flat * np.exp(0.5j * values[gate.params[0]][:, None, None] * np.array([-1, 1]))
    else:
        flat = (flat.reshape(-1, flat.shape[-1]) @ gate.operation.to_matrix().T).reshape(flat.shape)
    return np.moveaxis(flat.reshape(moved.shape), last, axes[::-1])
