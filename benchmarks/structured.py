"""The CNOTs of stencils and of an Ising chain against the qubits, beside other block encodings."""

from collections.abc import Callable

import numpy as np
import pennylane as qml
import scipy.linalg
from matplotlib.figure import Figure
from pennylane.operation import Operator
from plots import column

import qaffine_ml as qa

STENCIL = [0.25, 0.5, 0.25]
FIVE_POINTS = {(0, 0): 0.4, (0, 1): 0.15, (0, -1): 0.15, (1, 0): 0.15, (-1, 0): 0.15}
# Beyond this many qubits the matrix is not spelled out, so those who need it drop out.
WIDEST_MATRIX = 8
# Every circuit of PennyLane's is compared with the matrix on this many qubits.
CHECKED = 3
# On a grid, that is done with this many qubits for each axis.
CHECKED_BITS = 2
WEIGHTS = {"RX": 1, "RY": 1, "RZ": 1, "CNOT": 100, "GlobalPhase": 0}


def ours(a: qa.Encoding | np.ndarray, qubits: int) -> int:
    """From |0…0⟩ and without a bias, so that only the block counts."""
    start = qml.BasisState([0] * qubits, range(qubits))
    return qa.resources(qa.Affine(start, [(a, None)])).cnots


def theirs(ops: list[Operator], *, graph: bool = True) -> int:
    """PennyLane's graph of decompositions finds the fewest CNOTs, where a template takes part."""
    if graph:
        qml.decomposition.enable_graph()
    try:
        gate_set = WEIGHTS if graph else set(WEIGHTS)
        (tape,), _ = qml.transforms.decompose(qml.tape.QuantumScript(ops), gate_set=gate_set)
    finally:
        qml.decomposition.disable_graph()
    return sum(op.name == "CNOT" for op in tape.operations)


def labels(name: str, count: int) -> list[str]:
    return [f"{name} {i}" for i in range(count)]


def fable(matrix: np.ndarray, qubits: int) -> list[Operator]:
    """With every rotation dropped that is zero to rounding."""
    wires = [*labels("ancilla", qubits + 1), *range(qubits)]
    return [qml.FABLE(matrix / abs(matrix).max(), wires, tol=1e-10)]


def of_adders(qubits: int) -> list[Operator]:
    data = range(qubits)
    shifts = [qml.Adder(1, data), qml.I(0), qml.Adder(2**qubits - 1, data)]
    return [qml.PrepSelPrep(qml.Hamiltonian(STENCIL, shifts), labels("index", 2))]


def between_transforms(qubits: int) -> list[Operator]:
    """What an expert would write: the shifts as phases, and one pair of transforms for all."""
    data = range(qubits)
    up, down = (qml.prod(*(qml.PhaseShift(s * np.pi / 2**i, i) for i in data)) for s in (1, -1))
    middle = qml.PrepSelPrep(qml.Hamiltonian(STENCIL, [up, qml.I(0), down]), labels("index", 2))
    return [qml.QFT(data), middle, qml.adjoint(qml.QFT(data))]


def grid_between_transforms(bits: int) -> list[Operator]:
    """The same on a periodic square grid, with `bits` wires and one pair of transforms an axis."""
    axes = range(bits), range(bits, 2 * bits)

    def shift(offset: tuple[int, int]) -> Operator:
        moved = [(step, axis) for step, axis in zip(offset, axes, strict=True) if step]
        phases = [qml.PhaseShift(-s * np.pi / 2**i, w) for s, a in moved for i, w in enumerate(a)]
        return qml.prod(*phases) if phases else qml.I(0)

    shifts = qml.Hamiltonian(list(FIVE_POINTS.values()), list(map(shift, FIVE_POINTS)))
    transforms = list(map(qml.QFT, axes))
    return [*transforms, qml.PrepSelPrep(shifts, labels("index", 3)), *map(qml.adjoint, transforms)]


def with_work_wires(hamiltonian: Operator, index: list[str]) -> list[Operator]:
    """`qml.PrepSelPrep` by hand, since only `qml.Select` takes work wires. All c are positive."""
    coefficients, words = hamiltonian.terms()
    load = qml.StatePrep(np.sqrt(coefficients), index, pad_with=0, normalize=True)
    select = qml.Select(words, index, labels("work", len(index) - 1), partial=True)
    return [load, select, qml.adjoint(load)]


def check(ops: list[Operator], matrix: np.ndarray) -> None:
    """The corner of the circuit is a multiple of the matrix."""
    tape = qml.tape.QuantumScript(ops)
    ancillas = [wire for wire in tape.wires if isinstance(wire, str)]
    data = range(len(matrix).bit_length() - 1)
    corner = qml.matrix(tape, [*ancillas, *data])[: len(matrix), : len(matrix)]
    np.testing.assert_allclose(
        corner / np.linalg.norm(corner), matrix / np.linalg.norm(matrix), atol=1e-7
    )


def row(
    qubits: int,
    encoding: qa.Encoding,
    spell_out: Callable[[], np.ndarray],
    circuits: dict[str, list[Operator]],
) -> dict:
    counts = {"data qubits": qubits, type(encoding).__name__: ours(encoding, qubits)}
    counts |= {"our dense step": "–", "qml.FABLE": "–"}
    if qubits <= WIDEST_MATRIX:
        matrix = spell_out()
        counts["our dense step"] = ours(matrix, qubits)
        counts["qml.FABLE"] = theirs(fable(matrix, qubits), graph=False)
    if qubits == CHECKED:
        for ops in [fable(matrix, qubits), *circuits.values()]:
            check(ops, matrix)
    return counts | {name: theirs(ops) for name, ops in circuits.items()}


def stencil(qubits: int) -> dict:
    def spell_out() -> np.ndarray:
        return scipy.linalg.circulant(np.roll(np.pad(STENCIL, (0, 2**qubits - 3)), -1))

    circuits = {
        "qml.PrepSelPrep of adders": of_adders(qubits),
        "qml.PrepSelPrep between QFTs": between_transforms(qubits),
    }
    encoding = qa.BandedEncoding(STENCIL, [-1, 0, 1], 2**qubits, periodic=True)
    return row(qubits, encoding, spell_out, circuits)


def grid(bits: int) -> dict:
    """A five-point stencil on 2^bits × 2^bits points."""
    side = 2**bits

    def encoding(periodic: bool) -> qa.BandedEncoding:
        coefficients, offsets = list(FIVE_POINTS.values()), list(FIVE_POINTS)
        return qa.BandedEncoding(coefficients, offsets, (side, side), periodic=periodic)

    by_hand = grid_between_transforms(bits)
    if bits == CHECKED_BITS:
        check(by_hand, encoding(periodic=True).matrix().numpy())
    return {
        "points": f"{side:,} × {side:,}",
        "BandedEncoding, periodic": ours(encoding(periodic=True), 2 * bits),
        "BandedEncoding, open": ours(encoding(periodic=False), 2 * bits),
        "qml.PrepSelPrep between QFTs, periodic": theirs(by_hand),
    }


def ising(qubits: int) -> dict:
    words = [qml.Z(i) @ qml.Z(i + 1) for i in range(qubits - 1)] + [*map(qml.X, range(qubits))]
    hamiltonian = qml.Hamiltonian([1.0] * (qubits - 1) + [0.7] * qubits, words)
    encoding = qa.PauliEncoding(hamiltonian)
    index = labels("index", encoding.ancillas)
    circuits = {
        "qml.PrepSelPrep": [qml.PrepSelPrep(hamiltonian, index)],
        "qml.Select with work wires": with_work_wires(hamiltonian, index),
    }
    return row(qubits, encoding, lambda: qml.matrix(hamiltonian, range(qubits)).real, circuits)


def plot(rows: list[dict]) -> Figure:
    """Ours is wide and pale, so that a line which runs along it still shows."""
    figure = Figure((6, 3.8), layout="constrained")
    ax, (label, first, *others) = figure.subplots(), rows[0]
    qubits = column(rows, label)
    ax.loglog(qubits, column(rows, first), "o-", color="skyblue", lw=4, ms=9, label=first)
    for name, style in zip(others, ["ks-", "rD--", "g^-", "mx:"], strict=True):
        ax.loglog(qubits, column(rows, name), style, lw=1.1, ms=5, fillstyle="none", label=name)
    ax.set_xticks(qubits, [f"{n:.0f}" for n in qubits])
    ax.set_xticks([], minor=True)
    ax.set(xlabel=label, ylabel="CNOTs")
    ax.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


PLOTS = {"stencil": plot, "ising": plot}


def run(quick: bool = False) -> dict[str, list[dict]]:
    sizes = [CHECKED] if quick else [CHECKED, 4, 6, 8, 12, 20, 30]
    sides = [CHECKED_BITS] if quick else [CHECKED_BITS, 5, 10, 15]
    return {
        "stencil": list(map(stencil, sizes)),
        "grid": list(map(grid, sides)),
        "ising": list(map(ising, sizes)),
    }
