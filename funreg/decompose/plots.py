"""The plots of principal components."""

from typing import Any

import numpy as np

from funreg._typing import Array, Axes, Figure
from funreg.decompose.process import Process
from funreg.errors import check_choice, check_integer
from funreg.plotting import open_panels


def plot_components(process: Process, explained: Array, kind: str, n_components: int, ax: Any) -> Figure:
    """`explained` is the share of the variance of each component that was kept."""
    check_choice("kind of plot", kind, ("overview", *_PANELS, "modes"))
    count = min(check_integer("n_components", n_components), len(explained))
    if kind == "modes":
        with open_panels(count, ax) as (figure, axes):
            for k, one in enumerate(axes):
                _mode(one, process, explained, k)
        return figure
    kinds = list(_PANELS) if kind == "overview" else [kind]
    with open_panels(len(kinds), ax) as (figure, axes):
        for name, one in zip(kinds, axes, strict=True):
            _PANELS[name](one, process, explained, count)
    return figure


def _mean(ax: Axes, process: Process, explained: Array, count: int) -> None:
    mean = process.mean
    spread = 2 * np.linalg.norm(process.loadings, axis=1)
    ax.fill_between(process.grid, mean - spread, mean + spread, alpha=0.15, linewidth=0)
    ax.plot(process.grid, mean)
    ax.set(xlabel="t", title="mean ± 2 sd of the curves")


def _eigenfunctions(ax: Axes, process: Process, explained: Array, count: int) -> None:
    ax.axhline(0, color="0.6", linewidth=0.8)
    for k, function in enumerate((process.loadings / np.sqrt(process.eigenvalues)).T[:count]):
        ax.plot(process.grid, function, label=f"{k + 1} ({explained[k]:.1%})")
    ax.legend(fontsize="small")
    ax.set(xlabel="t", title="eigenfunctions")


def _scree(ax: Axes, process: Process, explained: Array, count: int) -> None:
    numbers = np.arange(1, len(explained) + 1)
    ax.bar(numbers, 100 * explained, label="each")
    ax.plot(numbers, 100 * explained.cumsum(), "o-", color="C1", markersize=4, label="cumulative")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(fontsize="small", loc="center right")
    ax.set(xlabel="component", ylabel="%", ylim=(0, 104), title="variance explained")


def _mode(ax: Axes, process: Process, explained: Array, k: int) -> None:
    mean = process.mean
    step = 2 * process.loadings[:, k]
    ax.plot(process.grid, mean, color="k", label="mean")
    ax.plot(process.grid, mean + step, color="C3", label="+ 2 sd")
    ax.plot(process.grid, mean - step, "--", color="C0", label="− 2 sd")
    ax.legend(fontsize="small")
    ax.set(xlabel="t", title=f"component {k + 1} ({explained[k]:.1%})")


_PANELS = {"mean": _mean, "eigenfunctions": _eigenfunctions, "scree": _scree}
