"""The PennyLane template."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operation, Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.queuing import QueuingManager
from pennylane.wires import Wires
from torch import Tensor

from qaffine_ml._interfaces import Bridge, is_trainable
from qaffine_ml._limits import check_limit
from qaffine_ml._tensors import to_numpy
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.synthesis.lowering import detached, has_gradient
from qaffine_ml.synthesis.operations import Unitary, queued
from qaffine_ml.synthesis.tangents import Tangent, off_zero, separator
from qaffine_ml.template.arguments import read_arguments, read_wires
from qaffine_ml.template.definition import Definition
from qaffine_ml.template.gradient_checks import LossCheck, refusing_nan
from qaffine_ml.template.singular_points import spare_ancillas


class Affine(Operation):
    """Prepare y = Aₖ(⋯(A₁x + b₁)⋯) + bₖ in the amplitudes of the data wires.

    The wires must start in |0…0⟩. Afterwards, where every ancilla reads 0, the data amplitudes
    are y / `scale`. The circuit follows "A New Algorithm for Applying Sequences of Affine
    Transformations in Quantum Circuits", arXiv:2412.09714.

    Trainable tensors may stand anywhere in x, A and b, also as the entries of a list. A template
    that is made once follows them as an optimiser updates them.

    Args:
        x: A vector of any length and norm, or an operator that prepares a state, times an
            optional scalar. Rows of vectors, or a broadcast operator, make a batch.
        steps: Pairs (A, b). A is a matrix of any shape and norm, a unitary operator, a sum of
            Paulis or an `Encoding`. b is a vector, a preparation like that for x, or `None`.
        wires: The ancillas, then the data wires. By default `range` of as many as are needed.
        weighting: `"optimal"` gives the highest success probability. `"hadamard"` is the paper's
            circuit: wire j is the branch qubit of bias j, and reads 1 where that bias is
            subtracted.
        amplification: `None`, `"final"`, `"interleaved"` or `"fixed-point"`.
        amplitude: For amplification, ‖y‖ / `scale` of the unamplified template: a lower bound
            for `"fixed-point"`, and one value after each step for `"interleaved"`. By default
            it is computed from the arrays.

    Example:
        ```python
        op = qa.Affine([1.0, 1.0], [([[2.0, 0.0], [0.0, 1.0]], [1.0, -1.0])])

        @qml.qnode(qml.device("default.qubit", wires=op.wires))
        def circuit():
            qml.apply(op)
            return qml.state()

        assert np.allclose(op.scale * circuit()[:2], [3, 0])
        ```
    """

    grad_method = None
    resource_keys = frozenset({"gates"})

    def __init__(
        self,
        x: Any,
        steps: Sequence[tuple[Any, Any]],
        wires: Iterable[Hashable] | None = None,
        *,
        weighting: str = "optimal",
        amplification: str | None = None,
        amplitude: float | Sequence[float] | None = None,
    ) -> None:
        labels = read_wires(wires)
        arguments = read_arguments(x, steps, labels)
        with QueuingManager.stop_recording():
            definition, data = Definition.split(arguments, weighting, amplification, amplitude)
            circuit = definition.constant
        # Wires that fit a general A go on fitting when it happens to be unitary.
        spare = sum(map(spare_ancillas, definition.problem.blocks))
        if labels is not None and not 0 <= len(labels) - circuit.qubits <= spare:
            raise ValueError(
                f"wires must name {circuit.qubits} wires, {circuit.ancillas} for ancillas and "
                f"then {circuit.data} for data; got {len(labels)}. Use wires=None to have them "
                "counted."
            )
        if labels is not None and len(labels) == circuit.qubits:
            definition = definition.without_spare_wires()
        self._assemble(
            _in_interface_of(x, data), Wires(labels or range(circuit.qubits)), definition
        )

    @property
    def scale(self) -> Any:
        """The factor from the amplitudes to y: a float, or a tensor with its gradient.

        For a batch, it has an entry for each row.
        """
        if not self._definition.knows_scale:
            raise ValueError(
                "The scale is unknown: fixed-point amplification had only a bound on the "
                "amplitude. The data wires hold y/‖y‖ up to a phase. For ‖y‖, run the template "
                "without amplification."
            )
        with QueuingManager.stop_recording():
            check, bridge, tensors = _in_torch(self.data, self._definition)
            scale = self._definition.circuit(tensors).scale
        rows = self._definition.rows(tensors)
        scale = scale[0] if rows is None else scale.expand(rows).clone()
        if scale.requires_grad:
            return bridge.back([scale if check is None else check.scale(scale)])[0]
        if rows is None:
            return float(scale)
        return scale if any(map(torch.is_tensor, self.data)) else to_numpy(scale)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return self._definition.ndims

    @property
    def ancilla_wires(self) -> Wires:
        """The first wires, which all read 0 on success."""
        return self.wires[: -self._definition.constant.data]

    @property
    def data_wires(self) -> Wires:
        """The last wires, which hold the result."""
        return self.wires[-self._definition.constant.data :]

    @staticmethod
    def compute_decomposition(*data: Any, wires: Wires, definition: Definition) -> list[Operator]:
        with QueuingManager.stop_recording():
            check, bridge, tensors = _in_torch(data, definition)
            tensors = [refusing_nan(tensor) for tensor in tensors]
            circuit = definition.circuit(tensors)
            idle = len(wires) - circuit.qubits
            if idle < 0:
                raise ValueError(
                    f"With these values Affine needs {circuit.qubits} wires, but it was laid out "
                    f"on {len(wires)}: an A has ceased to be unitary. Make a new Affine."
                )
            stages = definition.stages(circuit, tensors)
            check_limit("gates", sum(len(s.ops) for s in stages), "This circuit")
            ops = [op for stage in stages for op in stage.ops]
            # The builder knows no idle wires. They get the numbers after its own.
            spare = range(circuit.qubits, len(wires))
            ops += [qml.Identity([wire]) for wire in spare]
            if check is not None:
                flags = [*range(definition.differences, circuit.ancillas), *spare]
                after = check.after(
                    flags, circuit.data_wires, vanishes=definition.vanishes(tensors)
                )
                ops = [*check.before(flags), *ops, *after]
            if (rows := definition.rows(tensors)) and not any(op.batch_size for op in ops):
                ops.append(qml.RZ(np.zeros(rows), [0]))  # The results keep their axis for the rows.
            labels = [*wires[: circuit.ancillas], *wires[-circuit.data :]]
            ops = _exported(ops, bridge, [*labels, *wires[circuit.ancillas : -circuit.data]])
        return queued(ops)

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> str:
        return base_label or "Affine"

    @property
    def resource_params(self) -> dict[str, Any]:
        with QueuingManager.stop_recording():
            ops = self.decomposition()
        counts = Counter(qml.resource_rep(type(op), **op.resource_params) for op in ops)
        return {"gates": tuple(counts.items())}

    # Constant arrays decide the shape of the circuit (a unitary takes no ancilla), so they sit in
    # the definition, a hyperparameter. The operator's data are the trainable arrays and any batch.

    @property
    def _definition(self) -> Definition:
        return self.hyperparameters["definition"]

    def _assemble(self, data: Sequence[Any], wires: Wires, definition: Definition) -> None:
        self._hyperparameters = {"definition": definition}
        Operation.__init__(self, *data, wires=wires)

    def _flatten(self) -> tuple[tuple[Any, ...], tuple[Wires, Definition]]:
        return self.data, (self.wires, self._definition)

    @classmethod
    def _unflatten(cls, data: Sequence[Any], metadata: tuple[Wires, Definition]) -> "Affine":
        op = cls.__new__(cls)
        op._assemble(data, *metadata)  # noqa: SLF001
        return op


def as_experiment(op: Affine, row: int = 0) -> Experiment:
    """The template's circuit for one row at its present values, to count and to draw."""
    definition = op.hyperparameters["definition"]
    pairs = zip(Bridge(op.data).tensors, definition.ndims, strict=True)
    problem = definition.with_parameters(
        [(t[row] if t.ndim > ndim else t).detach() for t, ndim in pairs]
    )
    plan = definition.plan(problem)
    return Experiment(problem, schedules=None if plan is None else [plan])


def _in_interface_of(x: Any, data: list[Any]) -> list[Any]:
    """The data with each constant batch in the interface of x, so that `scale` is in it too."""
    from_torch = any(map(torch.is_tensor, x.data if isinstance(x, Operator) else [x]))
    if from_torch and all(map(torch.is_tensor, data)):
        return data
    return [value if is_trainable(value) else to_numpy(value) for value in data]


def _in_torch(
    data: Sequence[Any], definition: Definition
) -> tuple[LossCheck | None, Bridge, list[Tensor]]:
    """The check of the loss if one is needed, the bridge for results, and the data as tensors."""
    check, bridge = LossCheck.of(data, definition.singular_data(Bridge(data).tensors))
    return check, bridge, bridge.tensors[: len(data)]


def _exported(ops: list[Operator], bridge: Bridge, wires: list[Hashable]) -> list[Operator]:
    """The builder's operations in the caller's interface and on the caller's wires.

    Trainable rotations get a form that PennyLane's transforms neither drop nor merge wrongly.
    """
    ops = list(_separated(ops))
    distinct = {id(op): op for op in ops}
    values = iter(bridge.back([op.data[0] for op in distinct.values() if has_gradient(op)]))
    labels = {i: wire for i, wire in enumerate(wires) if wire != i}

    def export(op: Operator) -> list[Operator]:
        op = op.map_wires(labels) if labels else op
        if not has_gradient(op):
            return [detached(op)]
        angle, value = op.data[0], next(values)
        op = op if torch.is_tensor(value) else bind_new_parameters(op, [value])
        return off_zero(op) if angle.ndim < 2 and (abs(angle) < 1e-6).any() else [op]

    gates = {key: export(op) for key, op in distinct.items()}
    return [gate for op in ops for gate in gates[id(op)]]


def _separated(ops: list[Operator]) -> Iterator[Operator]:
    """`ops`, with a `separator` wherever a trainable and a constant rotation could be merged."""
    latest: dict[Hashable, Operator] = {}
    for op in ops:
        if op.wires and op.num_params == 1 and not isinstance(op, Tangent):
            before = latest.get(op.wires[-1], op)
            differs = has_gradient(before) != has_gradient(op)
            if differs and (before.name == op.name or isinstance(before, Unitary)):
                yield separator(op)
            latest[op.wires[-1]] = op
        elif isinstance(op, Unitary):
            latest |= dict.fromkeys(op.wires, op)
        yield op


@bind_new_parameters.register(Affine)
def _rebind(op: Affine, data: Sequence[Any]) -> Affine:
    _, structure = qml.pytrees.flatten(op)
    return qml.pytrees.unflatten(data, structure)


@qml.register_resources(lambda gates: dict(gates))
def _decomposition_rule(*data: Any, wires: Wires, definition: Definition, **_: Any) -> None:
    Affine.compute_decomposition(*data, wires=Wires(wires), definition=definition)


qml.add_decomps(Affine, _decomposition_rule)
