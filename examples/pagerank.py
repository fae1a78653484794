"""PageRank from shots, with and without balancing.

The ranks are the fixed point of r ← 0.85·P·r + 0.15/N, where column j of P spreads the vote of
page j over its links. The iteration converges, yet popular pages give P a norm above 1. So the
scale of a circuit of 50 steps explodes, unless the steps run in other units.
"""

import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from _cli import run
from _common import panels
from scipy.sparse.linalg import spsolve

import qaffine_ml as qa

DAMPING = 0.85
SHOTS = 1_000_000


def web(pages: int) -> np.ndarray:
    """P, for pages with two links each. Page i attracts them in proportion to 1/(i + 1)."""
    rng, links = np.random.default_rng(0), np.zeros((pages, pages))
    for page in range(pages):
        appeal = (np.arange(pages) != page) / np.arange(1, pages + 1)
        links[rng.choice(pages, 2, replace=False, p=appeal / appeal.sum()), page] = 0.5
    return links


def scipy_ranks(links: np.ndarray) -> np.ndarray:
    pages = len(links)
    system = scipy.sparse.csc_array(np.eye(pages) - DAMPING * links)
    return spsolve(system, np.full(pages, (1 - DAMPING) / pages))


def step_of(links: np.ndarray) -> qa.AffineLayer:
    pages = len(links)
    step = qa.AffineLayer(pages, pages, dtype=torch.float64)
    bias = torch.full((pages,), (1 - DAMPING) / pages, dtype=torch.float64)
    step.load_state_dict({"weight": torch.tensor(DAMPING * links), "bias": bias})
    return step


def main(quick: bool = False, output: Path = Path("outputs")) -> dict[str, float]:
    pages, count = 16, 30 if quick else 50
    links = web(pages)
    step, exact = step_of(links), scipy_ranks(links)
    start = torch.full((pages,), 1 / pages, dtype=torch.float64)
    print(f"{pages} pages, ‖A‖ = {np.linalg.norm(DAMPING * links, 2):.2f}, {SHOTS:,} shots")

    figures, estimates, curves = {}, {}, {}
    counts = [2, *range(5, count + 1, 5)]
    for name, balance in {"plain": False, "balanced": True}.items():
        sequences = [
            qa.AffineSequence(*[step] * k, balance=balance, shots=SHOTS, seed=0) for k in counts
        ]
        curves[name] = [qa.resources(s, start).success_probability for s in sequences]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimate = estimates[name] = sequences[-1].estimate(start)
        misses = np.abs(estimate.value.numpy() - exact)
        figures |= {
            f"{name}_success": curves[name][-1],
            f"{name}_error": float(misses.max()),
            f"{name}_sigmas": float((misses / estimate.stderr.numpy()).max()),
            f"{name}_warnings": len(caught),
        }
        print(f"\n{count} steps, {name}\n{qa.resources(sequences[-1], start)}")
        print(f"Largest distance from SciPy's ranks: {misses.max():.2g}")
        for warning in caught:
            print(f"Warning: {warning.message}")

    with panels(output / "pagerank.png", 3, width=3.8) as (success, *ranks):
        for (name, curve), ax in zip(curves.items(), ranks, strict=True):
            success.semilogy(counts, curve, "o-", label=name)
            qa.plot_estimate(estimates[name], exact, ax=ax)
            ax.set(title=f"{count} steps, {name}", xlabel="page", ylabel="rank ± standard error")
        success.set(title="Success probability", xlabel="steps in one circuit")
        success.legend(frameon=False)
    return figures


if __name__ == "__main__":
    run(main)
