"""The PennyLane template."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
import torch
from pennylane.operation import Operation, Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.queuing import QueuingManager
from pennylane.wires import Wires

from qaffine_ml._interfaces import Bridge
from qaffine_ml._limits import check_limit
from qaffine_ml.circuits.experiment import Experiment
from qaffine_ml.synthesis.block import queued
from qaffine_ml.synthesis.lowering import detached, has_gradient
from qaffine_ml.synthesis.tangents import off_zero
from qaffine_ml.template.arguments import read_arguments
from qaffine_ml.template.guards import refusing_nan
from qaffine_ml.template.recipe import Recipe
from qaffine_ml.template.registers import read_wires


class Affine(Operation):
    """Prepare y = Aₖ(⋯(A₁x + b₁)⋯) + bₖ in the amplitudes of the data wires.

    The wires must start in |0…0⟩. Afterwards, where every ancilla reads 0, the data amplitudes
    are y / `scale`. The circuit follows "A New Algorithm for Applying Sequences of Affine
    Transformations in Quantum Circuits", arXiv:2412.09714.

    Args:
        x: A vector of any length and norm, or an operator that prepares a state, times an
            optional scalar.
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
        x, parsed = read_arguments(x, steps, labels)
        with QueuingManager.stop_recording():
            recipe, data = Recipe.split(x, parsed, weighting, amplification, amplitude)
            circuit = recipe.constant
        # Wires that fit a general A go on fitting when it happens to be unitary.
        spare = sum(block.spare_ancillas for block in recipe.problem.blocks)
        if labels is not None and not 0 <= len(labels) - circuit.qubits <= spare:
            raise ValueError(
                f"wires must name {circuit.qubits} wires, {circuit.ancillas} for ancillas and "
                f"then {circuit.data} for data; got {len(labels)}. Use wires=None to have them "
                "counted."
            )
        self._assemble(data, Wires(labels or range(circuit.qubits)), recipe)

    @property
    def scale(self) -> Any:
        """The factor from the amplitudes to y: a float, or a tensor with its gradient."""
        if not self._recipe.knows_scale:
            raise ValueError(
                "The scale is unknown: fixed-point amplification had only a bound on the "
                "amplitude. The data wires hold y/‖y‖ up to a phase. For ‖y‖, run the template "
                "without amplification."
            )
        bridge = Bridge(self.data)
        with QueuingManager.stop_recording():
            scale = self._recipe.circuit(bridge.tensors).scale[0]
        return bridge.back([scale])[0] if scale.requires_grad else float(scale)

    @property
    def ancilla_wires(self) -> Wires:
        """The first wires, which all read 0 on success."""
        return self.wires[: -self._recipe.constant.data]

    @property
    def data_wires(self) -> Wires:
        """The last wires, which hold the result."""
        return self.wires[-self._recipe.constant.data :]

    @staticmethod
    def compute_decomposition(*data: Any, wires: Wires, recipe: Recipe) -> list[Operator]:
        bridge = Bridge(data)
        with QueuingManager.stop_recording():
            tensors = [refusing_nan(tensor) for tensor in bridge.tensors]
            circuit = recipe.circuit(tensors)
            if circuit.qubits > len(wires):
                raise ValueError(
                    f"With these values Affine needs {circuit.qubits} wires, but it was laid out "
                    f"on {len(wires)}: an A has ceased to be unitary. Make a new Affine."
                )
            stages = recipe.stages(circuit, tensors)
            distinct = {id(op): op for stage in set(stages) for op in stage.ops}
            check_limit("gates", sum(len(s.ops) for s in stages), "This circuit")
            used = [*wires[: circuit.ancillas], *wires[-circuit.data :]]
            exported = _exported(list(distinct.values()), bridge, used)
            final = dict(zip(distinct, exported, strict=True))
            ops = [gate for stage in stages for op in stage.ops for gate in final[id(op)]]
            ops += [qml.Identity([wire]) for wire in wires[circuit.ancillas : -circuit.data]]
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
    # the recipe, a hyperparameter. The operator's data are the trainable arrays alone.

    @property
    def _recipe(self) -> Recipe:
        return self.hyperparameters["recipe"]

    def _assemble(self, data: Sequence[Any], wires: Wires, recipe: Recipe) -> None:
        self._hyperparameters = {"recipe": recipe}
        Operation.__init__(self, *data, wires=wires)

    def _flatten(self) -> tuple[tuple[Any, ...], tuple[Wires, Recipe]]:
        return self.data, (self.wires, self._recipe)

    @classmethod
    def _unflatten(cls, data: Sequence[Any], metadata: tuple[Wires, Recipe]) -> "Affine":
        op = cls.__new__(cls)
        op._assemble(data, *metadata)  # noqa: SLF001
        return op


def as_experiment(op: Affine) -> Experiment:
    """The template's circuit at its present values, to count and to draw."""
    recipe = op.hyperparameters["recipe"]
    problem = recipe.bound([tensor.detach() for tensor in Bridge(op.data).tensors])
    plan = recipe.plan(problem)
    problem = replace(problem, amplification=recipe.amplification)
    return Experiment(problem, plans=None if plan is None else [plan])


def _exported(ops: list[Operator], bridge: Bridge, wires: list[Hashable]) -> list[list[Operator]]:
    """Each of the builder's operations in the caller's interface and on the caller's wires."""
    values = iter(bridge.back([op.data[0] for op in ops if has_gradient(op)]))
    labels = {i: wire for i, wire in enumerate(wires) if wire != i}

    def export(op: Operator) -> list[Operator]:
        op = op.map_wires(labels) if labels else op
        if not has_gradient(op):
            return [detached(op)]
        angle, value = op.data[0], next(values)
        op = op if torch.is_tensor(value) else bind_new_parameters(op, [value])
        return off_zero(op) if angle.ndim == 0 and abs(angle) < 1e-6 else [op]

    return [export(op) for op in ops]


@bind_new_parameters.register(Affine)
def _rebind(op: Affine, data: Sequence[Any]) -> Affine:
    _, structure = qml.pytrees.flatten(op)
    return qml.pytrees.unflatten(data, structure)


@qml.register_resources(lambda gates: dict(gates))
def _decomposition_rule(*data: Any, wires: Wires, recipe: Recipe, **_: Any) -> None:
    Affine.compute_decomposition(*data, wires=Wires(wires), recipe=recipe)


qml.add_decomps(Affine, _decomposition_rule)
