"""The size of a circuit as rotations and CNOTs."""

from collections import Counter
from typing import Any

from qaffine_ml._limits import check_limit
from qaffine_ml.circuits.circuit import Circuit
from qaffine_ml.circuits.forms import as_gates, gate_stages


def cnots(circuit: Circuit) -> int:
    """Repeats are only counted, so an amplified circuit may be over the gate limit."""
    repeats = Counter(gate_stages(circuit))
    check_limit("gates", sum(stage.size for stage in repeats), "This circuit")
    return sum(n * sum(g.name == "CNOT" for g in stage.gates) for stage, n in repeats.items())


def depth(circuit: Circuit) -> int:
    levels = Counter[Any]()
    for gate in as_gates(circuit):
        wires = gate.wires.labels
        level = 1 + max(levels[wire] for wire in wires)
        for wire in wires:
            levels[wire] = level
    return max(levels.values(), default=0)


def step_calls(circuit: Circuit) -> int:
    """How often it calls a block encoding. Each round undoes the circuit and runs it again."""
    rounds = 0 if circuit.rounds is None else len(circuit.rounds.phases)
    return (2 * rounds + 1) * sum(stage.is_step for stage in circuit.stages)
