"""⟨Z⟩ of the probe wire, differentiated by the device: by backpropagation or the adjoint method."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.tape import QuantumScript
from torch import Tensor

from qaffine_ml._tensors import with_slopes
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.devices.gates.inspection import is_native
from qaffine_ml.synthesis.lowering import detached

_ADJOINT = qml.devices.ExecutionConfig(gradient_method="adjoint")


def probe_z(wires: Sequence[int]) -> Any:
    return qml.expval(qml.Z(wires))


def differentiable_values(device: Any, tapes: Sequence[QuantumScript], method: str) -> list[Tensor]:
    """The expectation value of each tape, with its gradient by this method."""
    if method == "backprop":
        return list(map(torch.as_tensor, qml.execute(tapes, device, diff_method=method)))
    return _adjoint_values(device, tapes)


def weighted_sums(groups: Sequence[Sequence[Circuit]], values: Sequence[Tensor]) -> list[Tensor]:
    """Σ scale² · value over the circuits of each group. All rows of a circuit have one scale."""
    circuits = [circuit for group in groups for circuit in group]
    terms = (float(c.scale[0]) ** 2 * value for c, value in zip(circuits, values, strict=True))
    return [torch.stack(list(islice(terms, len(group)))).sum() for group in groups]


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
