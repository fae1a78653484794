"""⟨Z⟩ of the probe wire, differentiated by the device: by backpropagation or the adjoint method."""

from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pennylane as qml
import torch
from pennylane.tape import QuantumScript
from torch import Tensor

from qaffine_ml._tensors import with_slopes
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.devices.batch import Batch
from qaffine_ml.devices.gates.inspection import is_native
from qaffine_ml.synthesis.lowering import detached

if TYPE_CHECKING:
    from qaffine_ml.devices.gates.plugin import Plugin

_ADJOINT = qml.devices.ExecutionConfig(gradient_method="adjoint")


def expectations(
    plugin: "Plugin", groups: Sequence[Sequence[Circuit]], method: str
) -> Batch[list[Tensor]]:
    """See `Device.expectations`. The rows of one circuit all have the same scale."""
    circuits = [circuit for group in groups for circuit in group]

    def run(_: Sequence[Any]) -> list[Tensor]:
        qubits = max(circuit.qubits for circuit in circuits)
        plugin.check_qubits(qubits)
        device = plugin.open(qubits, None)
        tapes = plugin.tapes(circuits, None, _probe_z, device.wires).items
        if method == "backprop":
            values = list(map(torch.as_tensor, qml.execute(tapes, device, diff_method=method)))
        else:
            values = _adjoint_values(device, tapes)
        terms = (float(c.scale[0]) ** 2 * value for c, value in zip(circuits, values, strict=True))
        return [torch.stack(list(islice(terms, len(group)))).sum() for group in groups]

    return Batch(circuits, run)


def _probe_z(wires: Sequence[int]) -> Any:
    return qml.expval(qml.Z(wires))


def _adjoint_values(device: Any, tapes: Sequence[QuantumScript]) -> list[Tensor]:
    """`qml.execute` would return lightning's values and gradients in single precision."""
    combine = tuple
    if not is_native(device, tapes):
        pipeline, _ = device.preprocess(_ADJOINT)
        tapes, combine = pipeline(tapes)
    numeric, angles = [], []
    for tape in tapes:
        parameters = tape.get_parameters(trainable_only=False)
        trained = [i for i, p in enumerate(parameters) if isinstance(p, Tensor) and p.requires_grad]
        angles.append([parameters[i] for i in trained])
        ops = list(map(detached, tape.operations))
        numeric.append(QuantumScript(ops, tape.measurements, trainable_params=trained))
    values, jacobians = device.execute_and_compute_derivatives(numeric, _ADJOINT)
    results = [
        with_slopes(float(value), np.ravel(slopes), trained)
        for value, slopes, trained in zip(values, jacobians, angles, strict=True)
    ]
    return list(combine(results))
