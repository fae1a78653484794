"""Pictures of the tables that have a trend."""

from collections.abc import Callable
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

MARKERS = "osD^v"


def column(rows: list[dict], name: str) -> np.ndarray:
    return np.array([np.nan if isinstance(row[name], str) else row[name] for row in rows], float)


def dots(rows: list[dict], names: list[str], xlabel: str) -> Figure:
    """A line of dots for each row. On a logarithmic axis, a bar has no meaningful length."""
    figure = Figure((7.2, 1.3 + 0.4 * len(rows)), layout="constrained")
    ax, label = figure.subplots(), next(iter(rows[0]))
    for name, marker in zip(names, cycle(MARKERS)):
        legend = name.removesuffix(", ms")
        ax.semilogx(column(rows, name), range(len(rows)), marker, ms=7, label=legend)
    ax.set_yticks(range(len(rows)), [row[label] for row in rows])
    ax.set(xlabel=xlabel, ylabel=label, ylim=(len(rows) - 0.5, -0.5))
    ax.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=len(names), frameon=False)
    return figure


def lines(rows: list[dict], ylabel: str, factor: np.ndarray | float = 1) -> Figure:
    figure = Figure((6, 3.6), layout="constrained")
    ax, (label, *names) = figure.subplots(), rows[0]
    for name, marker in zip(names, cycle(MARKERS)):
        values = factor * column(rows, name)
        ax.loglog(column(rows, label), values, marker=marker, fillstyle="none", label=name)
    ax.set(xlabel=label, ylabel=ylabel)
    ax.legend(frameon=False)
    return figure


def scaling(rows: list[dict]) -> Figure:
    """A column of panels for each amplification, since in one panel their lines would coincide.

    Where the two weightings agree, the thin dashes and crosses lie on the wide line and its discs.
    """
    quantities = ["qubits", "step calls", "CNOTs", "success"]
    kinds = list(dict.fromkeys(row["amplification"] for row in rows))
    styles = {
        "optimal": {"color": "skyblue", "linewidth": 4, "marker": "o", "markersize": 9},
        "hadamard": {"color": "firebrick", "linewidth": 1.2, "marker": "x", "linestyle": "--"},
    }
    figure = Figure((9, 8), layout="constrained")
    axes = figure.subplots(len(quantities), len(kinds), sharex=True, sharey="row", squeeze=False)
    for panels, kind in zip(axes.T, kinds, strict=True):
        for weighting, style in styles.items():
            chosen = [r for r in rows if (r["weighting"], r["amplification"]) == (weighting, kind)]
            for ax, name in zip(panels, quantities, strict=True):
                ax.loglog(column(chosen, "k"), column(chosen, name), label=weighting, **style)
                ax.grid(color="0.9")
        panels[0].set_title(kind if kind != "none" else "no amplification")
        panels[-1].set_xlabel("steps k")
    for ax, name in zip(axes[:, 0], quantities, strict=True):
        ax.set_ylabel(name)
    axes[-1, 0].set(ylim=(1e-6, 4), ylabel="success probability")
    handles = axes[0, 0].get_lines()
    figure.legend(handles=handles, title="weighting", loc="outside upper center", ncols=2)
    return figure


PLOTS: dict[str, Callable[[list[dict]], Figure]] = {
    "dense": lambda rows: dots(
        rows, ["ours, ms", "expert, ms", "nn.Linear, ms"], "training step, ms"
    ),
    "gates": lambda rows: dots(rows, ["ours", "Qiskit, level 3", "stock PennyLane"], "CNOTs"),
    "shots": lambda rows: lines(rows, "rms error of an entry / λ", column(rows, "shots") ** -0.5),
    "amplification": lambda rows: lines(rows, "relative error at 40,000 shots"),
    "scaling": scaling,
}
