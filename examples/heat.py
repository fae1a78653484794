"""The heat equation with a source, u′ = κ·∇²u + s·f, on the wall of a pipe of 32 × 32 points.

The wall wraps around the pipe, and beyond its two ends the temperature is held at zero. An explicit
time step is affine: u ← Au + b, with a five-point stencil for A. The stencil, the first
temperatures and the heater are all short circuits, so the gates grow with the qubits and not with
the points. Here are such steps against SciPy, κ and s learned through circuits, and the cost of the
same circuit on 2¹⁵ × 2¹⁵ points. Lengths are in grid spacings, and times in steps.
"""

from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import scipy.ndimage
import torch
from _cli import run
from _common import panels
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from torch import Tensor

import qaffine_ml as qa

DIFFUSION, STRENGTH = 0.2, 0.03
SHOTS = 100_000
NOISE = 0.002  # Of each observed temperature, in units of the hottest at the start.

# The first axis goes around the pipe, and the second along it. Each has a register of wires, whose
# top wires get these RY angles. At the start, two wires cut each axis into four plateaus.
START = ([1.1, 2.0], [1.9, 1.1])
# For the heater, three wires choose one eighth of each axis.
HEATER = ([np.pi, 0, np.pi], [0, np.pi, 0])
Angles = tuple[list[float], ...]


def stencil(diffusion: Any, side: int) -> qa.BandedEncoding:
    """One time step without the heater, on side × side points."""
    coefficients = [1 - 4 * diffusion, *[diffusion] * 4]
    offsets = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]
    return qa.BandedEncoding(coefficients, offsets, (side, side), periodic=(True, False))


def preparation(angles: Angles, bits: int) -> qml.operation.Operator:
    """The angles on the top wires of each axis, and an even superposition on its other wires."""
    per_wire = [angle for axis in angles for angle in axis + [np.pi / 2] * (bits - len(axis))]
    return qml.prod(*(qml.RY(angle, wire) for wire, angle in enumerate(per_wire)))


def evolution(bits: int, count: int) -> qa.Affine:
    """`count` steps in one circuit, with `bits` wires for each axis. No vector is formed."""
    step = stencil(DIFFUSION, 2**bits), STRENGTH * preparation(HEATER, bits)
    return qa.Affine(preparation(START, bits), [step] * count)


def profile(angles: Angles, side: int) -> np.ndarray:
    """The unit vector that `preparation` makes, by NumPy."""
    around, along = (
        reduce(np.kron, [[np.cos(angle / 2), np.sin(angle / 2)] for angle in axis])
        for axis in angles
    )
    grid = np.outer(around.repeat(side // len(around)), along.repeat(side // len(along)))
    return grid.ravel() / np.linalg.norm(grid)


def by_scipy(
    side: int, count: int, diffusion: float = DIFFUSION, strength: float = STRENGTH
) -> tuple[np.ndarray, np.ndarray]:
    """u after `count` of the same steps with `scipy.ndimage`, and u in continuous time."""
    start, heater = profile(START, side), profile(HEATER, side)

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        laplacian = scipy.ndimage.laplace(u.reshape(side, side), mode=["wrap", "constant"])
        return diffusion * laplacian.ravel() + strength * heater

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
    """Σ u² over each half of the wall, from shots. That is as cheap on any number of points."""
    measured = op.wires[: 1 - len(op.data_wires)]  # The ancillas, and the top data wire.
    tape = qml.tape.QuantumScript([op], [qml.probs(measured)], shots=SHOTS)
    (frequencies,) = qml.execute([tape], qml.device("lightning.qubit", wires=op.wires, seed=0))
    return op.scale**2 * frequencies[:2]


def learn(observed: np.ndarray, side: int, count: int) -> list[tuple[float, float]]:
    """Fit κ and s to the temperatures after `count` steps. Returns each pair that was tried."""
    points = side**2
    start, heater = (torch.tensor(profile(angles, side)) for angles in (START, HEATER))
    step = qa.AffineLayer(points, points, encoding=stencil(0.0, side), dtype=torch.float64)
    sequence = qa.AffineSequence(*[step] * count)
    # The unknowns are in units of a first guess each, so that both move at a like pace.
    guess = torch.tensor([0.08, 0.01], dtype=torch.float64)
    factors = torch.ones_like(guess, requires_grad=True)
    optimiser = torch.optim.LBFGS([factors], max_iter=10, line_search_fn="strong_wolfe")
    tried = []

    def loss() -> Tensor:
        optimiser.zero_grad()
        diffusion, strength = guess * factors
        tried.append((diffusion.item(), strength.item()))
        tensors = {
            "0.coefficients": stencil(diffusion, side).parameters["coefficients"],
            "0.bias": strength * heater,
        }
        u = torch.func.functional_call(sequence, tensors, start)
        value = ((u - torch.tensor(observed)) / start.max()).square().sum()
        value.backward()
        return value.detach()

    optimiser.step(loss)
    return [*tried, tuple((guess * factors).tolist())]


def plot(
    path: Path, start: np.ndarray, u: np.ndarray, continuous: np.ndarray, tried: np.ndarray
) -> None:
    """The wall before and after, a line through the heater, and the course of the learning."""
    row = 11 * len(u) // 16
    with panels(path, 4, width=3.3) as (before, after, line, learning):
        for ax, grid, title in ((before, start, "At first"), (after, u, "From the circuit")):
            image = ax.imshow(grid, cmap="inferno", vmin=0, vmax=max(start.max(), u.max()))
            ax.set(title=title, xlabel="along the pipe", ylabel="around the pipe")
        after.figure.colorbar(image, ax=after, shrink=0.7)
        line.plot(start[row], "0.6", label="at first")
        line.plot(u[row], "o", fillstyle="none", ms=4, label="circuit")
        line.plot(continuous[row], "k", linewidth=0.8, label="solve_ivp")
        line.set(title="Through the heater", xlabel="along the pipe", ylabel="temperature")
        learning.axhline(1, color="0.8")
        learning.plot(tried[:, 0] / DIFFUSION, "o-", label="κ")
        learning.plot(tried[:, 1] / STRENGTH, "x--", label="s")
        learning.set(title="Learning", xlabel="runs of the circuits", ylabel="learned / true")
        for ax in (line, learning):
            ax.legend(frameon=False)


def main(quick: bool = False, output: Path = Path("outputs")) -> dict[str, float]:
    bits, count, observed_after = (3, 3, 3) if quick else (5, 7, 3)
    side, op = 2**bits, evolution(bits, count)
    start = profile(START, side)
    u, (stepped, continuous) = simulate(op), by_scipy(side, count)
    halves, exact_halves = sample(op), (stepped.reshape(2, -1) ** 2).sum(1)
    figures = {
        "step_error": float(abs(u - stepped).max() / start.max()),
        "ode_error": float(abs(u - continuous).max() / start.max()),
        "halves_error": float(abs(halves - exact_halves).max()),
    }
    print(f"{count} steps on {side} × {side} points, in units of the hottest first temperature")
    print(f"  from the same steps by SciPy  {figures['step_error']:.1e}")
    print(f"  from solve_ivp                {figures['ode_error']:.1e}")
    print(f"Σ u² on each half from {SHOTS:,} shots: {halves.round(3)}")
    print(f"                        by SciPy: {exact_halves.round(3)}")

    noise = NOISE * start.max() * np.random.default_rng(0).normal(size=side**2)
    observed = by_scipy(side, observed_after)[1] + noise
    tried = np.array(learn(observed, side, observed_after))
    fit = least_squares(lambda p: by_scipy(side, observed_after, *p)[0] - observed, tried[0]).x
    figures["diffusion"], figures["strength"] = tried[-1].tolist()
    figures["scipy_diffusion"], figures["scipy_strength"] = fit.tolist()
    print(f"Fitted to noisy temperatures from solve_ivp, after {observed_after} steps")
    fits = {"through circuits": tried[-1], "by SciPy": fit, "truly": (DIFFUSION, STRENGTH)}
    for name, (diffusion, strength) in fits.items():
        print(f"  {name:<17} κ = {diffusion:.4f}, s = {strength:.4f}")

    for name, size in {"cnots": bits, "cnots_30": 15}.items():
        cost = qa.resources(evolution(size, count))
        figures[name] = cost.cnots
        print(
            f"2^{size} × 2^{size} points: {cost.qubits} qubits, {cost.cnots:,} CNOTs, "
            f"depth {cost.depth:,}"
        )

    plot(output / "heat.png", *(grid.reshape(side, side) for grid in (start, u, continuous)), tried)
    return figures


if __name__ == "__main__":
    run(main)
