"""The paper's table, the size and the time of long sequences, and what balancing gains."""

import contextlib
import time

import numpy as np
import pennylane as qml
import torch
from scipy.stats import ortho_group

import qaffine_ml as qa

# Weightings and amplifications: the paper's, and then the default weighting.
VARIANTS = [
    ("hadamard", None),
    ("hadamard", "interleaved"),
    ("optimal", None),
    ("optimal", "final"),
]
# A success probability is read from lightning's state while step calls × amplitudes is below this.
AFFORDABLE = 2**22


def chain(rng: np.random.Generator, count: int, *, unitary: bool = True) -> tuple[np.ndarray, list]:
    """4×4 steps of norm 1, on unit vectors."""
    x, *biases = (v / np.linalg.norm(v) for v in rng.normal(size=(count + 1, 4)))
    matrices = [
        ortho_group.rvs(4, random_state=rng) if unitary else rng.normal(size=(4, 4)) for _ in biases
    ]
    return x, [(a / np.linalg.norm(a, 2), b) for a, b in zip(matrices, biases, strict=True)]


def good_amplitudes(op: qa.Affine) -> np.ndarray:
    tape = qml.tape.QuantumScript([op], [qml.state()])
    return qml.execute([tape], qml.device("lightning.qubit", wires=op.wires))[0][:4]


def scaling(count: int, weighting: str, amplification: str | None, draws: int) -> dict:
    """The figures of the median draw, by step calls and then by success probability."""
    rng, priced = np.random.default_rng(count), []
    row = {"weighting": weighting, "amplification": amplification or "none", "k": count}
    for _ in range(draws):
        with contextlib.suppress(ValueError):  # Too costly to amplify: ranked last.
            op = qa.Affine(*chain(rng, count), weighting=weighting, amplification=amplification)
            priced.append((op, qa.resources(op)))
    if len(priced) <= draws // 2:
        return row | dict.fromkeys(["qubits", "step calls", "CNOTs", "success", "from"], "refused")
    priced.sort(key=lambda pair: (pair[1].step_calls, pair[1].success_probability))
    op, cost = priced[draws // 2]
    try:
        cnots = cost.cnots
    except ValueError:  # Over the limit of gates.
        cnots = "refused"
    simulated = cost.step_calls * 2**cost.qubits < AFFORDABLE
    success = np.linalg.norm(good_amplitudes(op)) ** 2 if simulated else cost.success_probability
    return row | {
        "qubits": cost.qubits,
        "step calls": cost.step_calls,
        "CNOTs": cnots,
        "success": float(success),
        "from": "state" if simulated else "closed form",
    }


def long_sequence(count: int, *, unitary: bool) -> dict:
    x, steps = chain(np.random.default_rng(0), count, unitary=unitary)
    start = time.perf_counter()
    op = qa.Affine(x, steps)
    y = op.scale * good_amplitudes(op)
    seconds = time.perf_counter() - start
    for a, b in steps:
        x = a @ x + b
    name = f"{count:,} {'unitary' if unitary else 'non-unitary'}"
    return {
        "4×4 steps": name,
        "qubits": len(op.wires),
        "seconds": seconds,
        "largest error": float(abs(y - x).max()),
    }


def dense_steps(count: int) -> dict:
    cost = qa.resources(qa.Affine(*chain(np.random.default_rng(0), count, unitary=False)))
    return {
        "dense 4×4 steps": count,
        "qubits": cost.qubits,
        "CNOTs": cost.cnots,
        "CNOTs a step": cost.cnots / count,
    }


def balancing(graph: str, pages: int) -> dict:
    """50 steps of PageRank from the uniform vector. Each page has one link."""
    targets = {
        "chain": np.minimum(np.arange(pages) + 1, pages - 1),
        "tree": np.arange(pages) // 2,
        "random": np.random.default_rng(0).integers(pages, size=pages),
        "all to one": np.zeros(pages, int),
    }
    a, x = 0.85 * np.eye(pages)[:, targets[graph]], torch.ones(pages, dtype=torch.float64) / pages
    step = qa.AffineLayer(pages, pages, dtype=torch.float64)
    step.load_state_dict({"weight": torch.tensor(a), "bias": 0.15 * x})
    row = {"links": graph, "pages": pages, "‖A‖": float(np.linalg.norm(a, 2))}
    for name, balance in {"success, plain": False, "success, balanced": True}.items():
        sequence = qa.AffineSequence(*[step] * 50, balance=balance)
        row[name] = qa.resources(sequence, x).success_probability
    return row


def run(quick: bool = False) -> dict[str, list[dict]]:
    counts, draws = ([2], 1) if quick else ([1, 3, 5, 10, 30, 100], 7)
    graphs = ["chain"] if quick else ["chain", "tree", "random", "all to one"]
    return {
        "bookkeeping": [dense_steps(count) for count in ([3] if quick else [3, 7, 15, 31, 63])],
        "balancing": [balancing(graph, pages) for graph in graphs for pages in (8, 64)],
        "scaling": [scaling(count, *variant, draws) for variant in VARIANTS for count in counts],
        "long": [
            long_sequence(5 if quick else 100, unitary=False),
            long_sequence(5 if quick else 1000, unitary=True),
        ],
    }
