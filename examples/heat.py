"""The heat equation with a source, u′ = κ·u″ + s·f(x), on a ring of 1,024 points.

An explicit time step is affine: u ← Au + b, with a three-point stencil for A. The stencil, the
first temperatures and the heater are all short circuits, so the gates grow with the qubits and not
with the points. Here are such steps against SciPy, κ and s learned through circuits, and the cost
of the same circuit on 2³⁰ points. Lengths are in grid spacings, and times in steps.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
import torch
from _cli import run
from _common import panels
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from torch import Tensor

import qaffine_ml as qa

DIFFUSION, STRENGTH = 0.3, 0.02
SHOTS = 100_000
NOISE = 0.002  # Of each observed temperature, in units of the hottest at the start.

# The top three wires cut the ring into eight plateaus, and these angles set their heights.
TILTS = [1.2, 1.9, 0.9]
# The top five cut it into 32 pieces, and the heater covers this one.
HEATER = [0, 1, 1, 0, 1]


def stencil(diffusion: Any, points: int) -> qa.BandedEncoding:
    coefficients = [diffusion, 1 - 2 * diffusion, diffusion]
    return qa.BandedEncoding(coefficients, [-1, 0, 1], points, periodic=True)


def spread(ops: list[qml.operation.Operator], qubits: int) -> qml.operation.Operator:
    """`ops` on the top wires, and an even superposition on all the others."""
    return qml.prod(*ops, *map(qml.Hadamard, range(len(ops), qubits)))


def evolution(qubits: int, count: int) -> qa.Affine:
    """`count` steps in one circuit. No vector is formed."""
    start = spread([qml.RY(tilt, wire) for wire, tilt in enumerate(TILTS)], qubits)
    heater = spread([qml.RY(np.pi * bit, wire) for wire, bit in enumerate(HEATER)], qubits)
    return qa.Affine(start, [(stencil(DIFFUSION, 2**qubits), STRENGTH * heater)] * count)


def profiles(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors of the first temperatures and of the heater, by NumPy."""
    heights = np.ones(1)
    for tilt in TILTS:
        heights = np.kron(heights, [np.cos(tilt / 2), np.sin(tilt / 2)])
    piece = np.eye(32)[int("".join(map(str, HEATER)), 2)]
    start, heater = heights.repeat(points // 8), piece.repeat(points // 32)
    return start / np.linalg.norm(start), heater / np.linalg.norm(heater)


def by_scipy(
    points: int, count: int, diffusion: float = DIFFUSION, strength: float = STRENGTH
) -> tuple[np.ndarray, np.ndarray]:
    """u after `count` of the same steps with a sparse matrix, and u in continuous time."""
    start, heater = profiles(points)
    offsets = [1 - points, -1, 0, 1, points - 1]
    laplacian = scipy.sparse.diags_array([1.0, 1, -2, 1, 1], offsets=offsets, shape=(points,) * 2)

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        return diffusion * (laplacian @ u) + strength * heater

    stepped = start
    for step in range(count):
        stepped = stepped + rate(step, stepped)
    return stepped, solve_ivp(rate, (0, count), start, rtol=1e-10, atol=1e-12).y[:, -1]


def simulate(op: qa.Affine) -> np.ndarray:
    """All of u, from the amplitudes that only a simulator gives."""
    tape = qml.tape.QuantumScript([op], [qml.state()])
    (state,) = qml.execute([tape], qml.device("lightning.qubit", wires=op.wires))
    return op.scale * state[: 2 ** len(op.data_wires)].real


def sample(op: qa.Affine) -> np.ndarray:
    """Σ u² over each half of the ring, from shots. That is as cheap on any number of points."""
    measured = op.wires[: 1 - len(op.data_wires)]  # The ancillas, and the top data wire.
    tape = qml.tape.QuantumScript([op], [qml.probs(measured)], shots=SHOTS)
    (frequencies,) = qml.execute([tape], qml.device("lightning.qubit", wires=op.wires, seed=0))
    return op.scale**2 * frequencies[:2]


def learn(observed: np.ndarray, count: int) -> list[tuple[float, float]]:
    """Fit κ and s to the temperatures after `count` steps. Returns each pair that was tried."""
    points = len(observed)
    start, heater = map(torch.tensor, profiles(points))
    step = qa.AffineLayer(points, points, encoding=stencil(0.0, points), dtype=torch.float64)
    sequence = qa.AffineSequence(*[step] * count)
    # The unknowns are in units of a first guess each, so that both move at a like pace.
    guess = torch.tensor([0.1, 0.005], dtype=torch.float64)
    factors = torch.ones_like(guess, requires_grad=True)
    optimiser = torch.optim.LBFGS([factors], max_iter=10, line_search_fn="strong_wolfe")
    tried = []

    def loss() -> Tensor:
        optimiser.zero_grad()
        diffusion, strength = guess * factors
        tried.append((diffusion.item(), strength.item()))
        tensors = {
            "0.coefficients": stencil(diffusion, points).parameters["coefficients"],
            "0.bias": strength * heater,
        }
        u = torch.func.functional_call(sequence, tensors, start)
        value = ((u - torch.tensor(observed)) / start.max()).square().sum()
        value.backward()
        return value.detach()

    optimiser.step(loss)
    return [*tried, tuple((guess * factors).tolist())]


def main(quick: bool = False, output: Path = Path("outputs")) -> dict[str, float]:
    qubits, count, observed_after = (6, 7, 3) if quick else (10, 15, 7)
    points, op = 2**qubits, evolution(qubits, count)
    start, _ = profiles(points)
    u, (stepped, continuous) = simulate(op), by_scipy(points, count)
    halves, exact_halves = sample(op), (stepped.reshape(2, -1) ** 2).sum(1)
    figures = {
        "step_error": float(abs(u - stepped).max() / start.max()),
        "ode_error": float(abs(u - continuous).max() / start.max()),
        "halves_error": float(abs(halves - exact_halves).max()),
    }
    print(f"{count} steps on {points:,} points, in units of the hottest first temperature")
    print(f"  from the same steps by SciPy  {figures['step_error']:.1e}")
    print(f"  from solve_ivp                {figures['ode_error']:.1e}")
    print(f"Σ u² on each half from {SHOTS:,} shots: {halves.round(3)}")
    print(f"                        by SciPy: {exact_halves.round(3)}")

    noise = NOISE * start.max() * np.random.default_rng(0).normal(size=points)
    observed = by_scipy(points, observed_after)[1] + noise
    tried = np.array(learn(observed, observed_after))
    fit = least_squares(lambda p: by_scipy(points, observed_after, *p)[0] - observed, tried[0]).x
    figures["diffusion"], figures["strength"] = tried[-1].tolist()
    figures["scipy_diffusion"], figures["scipy_strength"] = fit.tolist()
    print(f"Fitted to noisy temperatures from solve_ivp, after {observed_after} steps")
    fits = {"through circuits": tried[-1], "by SciPy": fit, "truly": (DIFFUSION, STRENGTH)}
    for name, (diffusion, strength) in fits.items():
        print(f"  {name:<17} κ = {diffusion:.4f}, s = {strength:.4f}")

    for name, size in {"cnots": qubits, "cnots_30": 30}.items():
        cost = qa.resources(evolution(size, count))
        figures[name] = cost.cnots
        print(f"2^{size} points: {cost.qubits} qubits, {cost.cnots:,} CNOTs, depth {cost.depth:,}")

    with panels(output / "heat.png", 3, width=3.8) as (ring, heated, learning):
        ring.plot(start, "0.6", label="at first")
        ring.plot(u, "--", label="circuit")
        ring.set(title=f"After {count} steps", xlabel="point", ylabel="temperature")
        near = np.arange(23 * points // 64, 29 * points // 64)
        heated.plot(near, start[near], "0.6", label="at first")
        heated.plot(near, u[near], "o", fillstyle="none", ms=4, label="circuit")
        heated.plot(near, continuous[near], "k", linewidth=0.8, label="solve_ivp")
        heated.set(title="A step in temperature, and the heater", xlabel="point")
        learning.axhline(1, color="0.8")
        learning.plot(tried[:, 0] / DIFFUSION, "o-", label="κ")
        learning.plot(tried[:, 1] / STRENGTH, "x--", label="s")
        learning.set(title="Learning", xlabel="runs of the circuits", ylabel="learned / true")
        for ax in (ring, heated, learning):
            ax.legend(frameon=False)
    return figures


if __name__ == "__main__":
    run(main)
