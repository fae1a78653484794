"""A gated step on many rows in one run.

    gate's wires ──┤      ├─┤ Cx + d ├─⊕─  ⟨0|
    index        ──┤ load ├────────────│─
    value's wires ─┤      ├─┤ Ax + b ├─●─  (Ax + b) ⊙ (Cx + d)

Each factor is the circuit of `one_step.py`. For each value of the index register, the load puts
that row on both factors, and the CNOTs then multiply them as they do on hardware.
"""

import itertools
import math

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import qubits_for
from qaffine_ml.circuits.circuit import Circuit, Stage
from qaffine_ml.circuits.steps import GatedStep
from qaffine_ml.devices.simulators.shortcuts.matrices import block_matrix
from qaffine_ml.devices.simulators.shortcuts.one_step import (
    checked_scale,
    index_qubits,
    loaded_terms,
    step_operations,
)


def product_circuit(step: GatedStep, x: Tensor) -> Circuit:
    """The circuit that holds the step's output for these rows."""
    rows, width = len(x), step.shape[0]
    value, gate = (block_matrix(side.block, rows) for side in step)
    value_states, value_scale = loaded_terms(value, x, step.value.bias)
    gate_states, gate_scale = loaded_terms(gate, x, step.gate.bias)
    value_ancillas, gate_ancillas, value_branch, gate_branch, gate_data, index, value_data = (
        _registers(
            value.ancillas,
            gate.ancillas,
            len(value_states) - 1,
            len(gate_states) - 1,
            gate.qubits,
            index_qubits(rows),
            value.qubits,
        )
    )

    def operations() -> list[Operator]:
        # The axes follow the wires: the two branches, the gate's data, the row, the value's data.
        state = np.einsum("vri,grj->vgjri", value_states / math.sqrt(rows), gate_states)
        state = np.pad(state, [(0, 0)] * 3 + [(0, 2 ** len(index) - rows), (0, 0)])
        qubits = qubits_for(width)
        return [
            qml.StatePrep(state.ravel(), range(value_branch.start, value_data.stop)),
            *step_operations(value, value_ancillas, value_branch, value_data),
            *step_operations(gate, gate_ancillas, gate_branch, gate_data),
            *map(qml.CNOT, zip(value_data[-qubits:], gate_data[-qubits:], strict=True)),
        ]

    stage = Stage("⊙", range(value_data.stop), operations)
    scale = checked_scale(value_scale * gate_scale * math.sqrt(rows))
    return Circuit([stage], scale, index.start, len(value_data), width, len(index))


def _registers(*sizes: int) -> list[range]:
    """Neighbouring ranges of wires with these sizes, from wire 0 on."""
    edges = itertools.accumulate(sizes, initial=0)
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]
