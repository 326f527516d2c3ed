"""The plots and tables of principal components."""

from typing import Any

import numpy as np

from funreg._typing import Array, Axes, Figure
from funreg.curves import Ruler
from funreg.decompose.process import Process
from funreg.errors import check_choice, check_integer
from funreg.plotting import open_panels, text
from funreg.plotting.axes import label_axis
from funreg.plotting.colours import distinct_colours, ink, legend


def plot_components(process: Process, explained: Array, ruler: Ruler, kind: str, n_components: int, ax: Any) -> Figure:
    """`explained` is the share of the variance of each component that was kept."""
    check_choice("kind of plot", kind, ("overview", *_PANELS, "modes"))
    count = min(check_integer("n_components", n_components), len(explained))
    if kind == "modes":
        with open_panels(count, ax) as (figure, axes):
            for k, one in enumerate(axes):
                _mode(one, process, explained, k)
                label_axis(one.xaxis, ruler)
        return figure
    kinds = list(_PANELS) if kind == "overview" else [kind]
    with open_panels(len(kinds), ax) as (figure, axes):
        for name, one in zip(kinds, axes, strict=True):
            _PANELS[name](one, process, explained, count)
            if name != "scree":
                label_axis(one.xaxis, ruler)
    return figure


def plot_levels(
    levels: dict[str, tuple[Process, Array]], ruler: Ruler, kind: str, n_components: int, ax: Any
) -> Figure:
    """A row of those panels for each level, given its process and its shares of the variance."""
    check_choice("kind of plot", kind, ("overview", *_PANELS, "modes"))
    most = check_integer("n_components", n_components)
    widths = [
        min(most, len(explained)) if kind == "modes" else 3 if kind == "overview" else 1
        for _, explained in levels.values()
    ]
    with open_panels(sum(widths), ax, columns=max(*widths, 2)) as (figure, axes):
        for (name, level), row in zip(levels.items(), (axes[: widths[0]], axes[widths[0] :]), strict=True):
            plot_components(*level, ruler, kind, most, row)
            for one in row:
                one.set_title(f"{text(name)}: {one.get_title()}")
    return figure


def plot_joint(
    columns: dict[Any, tuple[Process, Array, Ruler]], explained: Array, kind: str, n_components: int, ax: Any
) -> Figure:
    """Panels for each column, given its process, its pieces of the eigenfunctions and its ruler."""
    check_choice("kind of plot", kind, ("overview", *_PANELS, "modes"))
    count = min(check_integer("n_components", n_components), len(explained))
    rows: list[Any] = {"overview": ["mean", "eigenfunctions"], "scree": [], "modes": [*range(count)]}.get(kind, [kind])
    has_scree = kind in ("overview", "scree")
    cells = [(row, name) for row in rows for name in columns]
    with open_panels(len(cells) + has_scree, ax, columns=len(columns) if rows else 1) as (figure, axes):
        for (row, name), one in zip(cells, axes, strict=False):
            process, functions, ruler = columns[name]
            if row == "mean":
                _mean(one, process, explained, count)
            elif row == "eigenfunctions":
                _functions(one, process.grid, functions[:count], explained)
            else:
                _mode(one, process, explained, row)
            label_axis(one.xaxis, ruler)
            if row != "eigenfunctions":
                one.set_ylabel(text(name))
            one.set_title(f"{text(name)}: {one.get_title()}")
        if has_scree:
            _scree(axes[-1], next(iter(columns.values()))[0], explained, count)
    return figure


def variance_table(eigenvalues: Array, shares: Array) -> list[str]:
    """The lines of a table of the components, without the middle ones if they are many."""
    lines = ["component  eigenvalue  explained  cumulative"]
    for k, (value, share, total) in enumerate(zip(eigenvalues, shares, shares.cumsum(), strict=True)):
        lines.append(f"{k + 1:9}  {value:10.4g}  {share:9.1%}  {total:10.1%}")
    return lines if len(lines) < 13 else [*lines[:10], "      ...", lines[-1]]


def _mean(ax: Axes, process: Process, explained: Array, count: int) -> None:
    mean = process.mean
    spread = 2 * np.linalg.norm(process.loadings, axis=1)
    ax.fill_between(process.grid, mean - spread, mean + spread, alpha=0.15, linewidth=0)
    ax.plot(process.grid, mean)
    ax.set(ylabel="value", title=text("mean ± 2 sd of the curves"))


def _eigenfunctions(ax: Axes, process: Process, explained: Array, count: int) -> None:
    _functions(ax, process.grid, (process.loadings / np.sqrt(process.eigenvalues)).T[:count], explained)


def _functions(ax: Axes, grid: Array, functions: Array, explained: Array) -> None:
    ax.axhline(0, color=ink(ax, 0.4), linewidth=0.8)
    for function, colour in zip(functions, distinct_colours(len(functions)), strict=True):
        ax.plot(grid, function, color=colour)
    legend(ax, [f"{k + 1} ({explained[k]:.1%})" for k in range(len(functions))], "component", makes_room=True)
    ax.set(ylabel="eigenfunction", title="eigenfunctions")


def _scree(ax: Axes, process: Process, explained: Array, count: int) -> None:
    numbers = np.arange(1, len(explained) + 1)
    ax.bar(numbers, 100 * explained, label="each")
    ax.plot(numbers, 100 * explained.cumsum(), "o-", color="C1", markersize=4, label="cumulative")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(fontsize="small", loc="center right")
    ax.set(xlabel="component", ylabel=text("% of the variance"), ylim=(0, 104), title="variance explained")


def _mode(ax: Axes, process: Process, explained: Array, k: int) -> None:
    mean = process.mean
    step = 2 * process.loadings[:, k]
    ax.plot(process.grid, mean, color=ink(ax), label="mean")
    ax.plot(process.grid, mean + step, color="C3", label="+ 2 sd")
    ax.plot(process.grid, mean - step, "--", color="C0", label=text("− 2 sd"))
    ax.legend(fontsize="small")
    ax.set(ylabel="value", title=text(f"component {k + 1} ({explained[k]:.1%})"))


_PANELS = {"mean": _mean, "eigenfunctions": _eigenfunctions, "scree": _scree}
