"""The plots of principal components."""

from typing import TYPE_CHECKING, Any

import numpy as np

from funreg.errors import check_choice, check_integer
from funreg.plotting import open_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from funreg.decompose.components import FPCA


def plot_components(pc: "FPCA", kind: str, n_components: int, ax: Any) -> "Figure":
    check_choice("kind of plot", kind, ("overview", *_PANELS, "modes"))
    count = min(check_integer("n_components", n_components), pc.n_components)
    if kind == "modes":
        with open_panels(count, ax) as (figure, axes):
            for k, one in enumerate(axes):
                _mode(one, pc, k)
        return figure
    kinds = list(_PANELS) if kind == "overview" else [kind]
    with open_panels(len(kinds), ax) as (figure, axes):
        for name, one in zip(kinds, axes, strict=True):
            _PANELS[name](one, pc, count)
    return figure


def _mean(ax: "Axes", pc: "FPCA", count: int) -> None:
    mean, spread = pc._process.mean, 2 * np.linalg.norm(pc._process.loadings, axis=1)
    ax.fill_between(pc.grid, mean - spread, mean + spread, alpha=0.15, linewidth=0)
    ax.plot(pc.grid, mean)
    ax.set(xlabel="t", title="mean ± 2 sd of the curves")


def _eigenfunctions(ax: "Axes", pc: "FPCA", count: int) -> None:
    ax.axhline(0, color="0.6", linewidth=0.8)
    for k, function in enumerate(pc.eigenfunctions.to_matrix()[:count]):
        ax.plot(pc.grid, function, label=f"{k + 1} ({pc.variance_explained[k]:.1%})")
    ax.legend(fontsize="small")
    ax.set(xlabel="t", title="eigenfunctions")


def _scree(ax: "Axes", pc: "FPCA", count: int) -> None:
    numbers = np.arange(1, pc.n_components + 1)
    ax.bar(numbers, 100 * pc.variance_explained, label="each")
    ax.plot(numbers, 100 * pc.variance_explained.cumsum(), "o-", color="C1", markersize=4, label="cumulative")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(fontsize="small", loc="center right")
    ax.set(xlabel="component", ylabel="%", ylim=(0, 104), title="variance explained")


def _mode(ax: "Axes", pc: "FPCA", k: int) -> None:
    mean, step = pc._process.mean, 2 * pc._process.loadings[:, k]
    ax.plot(pc.grid, mean, color="k", label="mean")
    ax.plot(pc.grid, mean + step, color="C3", label="+ 2 sd")
    ax.plot(pc.grid, mean - step, "--", color="C0", label="− 2 sd")
    ax.legend(fontsize="small")
    ax.set(xlabel="t", title=f"component {k + 1} ({pc.variance_explained[k]:.1%})")


_PANELS = {"mean": _mean, "eigenfunctions": _eigenfunctions, "scree": _scree}
