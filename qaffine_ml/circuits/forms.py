"""The one place where a circuit becomes gates or matrices."""

from functools import partial

from pennylane.operation import Operator

from qaffine_ml._limits import check_limit
from qaffine_ml.circuits.amplification import amplified
from qaffine_ml.circuits.circuit import Circuit, Stage
from qaffine_ml.circuits.sharing import share_unitaries
from qaffine_ml.synthesis.logic import basis_gates


def as_gates(circuit: Circuit) -> list[Operator]:
    """The circuit as RX, RY, RZ and CNOT. One that passes the gate limit is refused."""
    stages = gate_stages(circuit)
    check_limit("gates", sum(stage.size for stage in stages), "This circuit")
    check_limit("gates", sum(len(stage.gates) for stage in stages), "This circuit")
    return [gate for stage in stages for gate in stage.gates]


def as_matrices(circuit: Circuit) -> list[Operator]:
    """The circuit as the operations that a state-vector simulator runs fastest."""
    load, *rest = circuit.stages
    if circuit.rounds is not None:  # A simulator cannot undo its own state preparation.
        load = Stage(load.label, load.wires, partial(list, load.ops))
    return [op for stage in _finished(circuit, [load, *rest]) for op in stage.matrices]


def gate_stages(circuit: Circuit) -> list[Stage]:
    """The stages that `as_gates` decomposes, after the pass that saves gates."""
    return _finished(circuit, share_unitaries(circuit))


def _finished(circuit: Circuit, stages: list[Stage]) -> list[Stage]:
    """The stages followed by the circuit's amplification and its change of basis."""
    if circuit.rounds is not None:
        flags = [wire for wire in range(circuit.ancillas) if wire != circuit.probe]
        stages = amplified(stages, circuit.rounds, flags, 0, range(circuit.qubits))
    if circuit.basis:
        wires = circuit.data_wires[-len(circuit.basis) :]
        stages = [*stages, Stage("basis", wires, partial(basis_gates, circuit.basis, wires))]
    return stages
