"""Drawing survival curves, and the residuals of their models."""

import numpy as np
import pandas as pd

from funreg._typing import Array, Axes
from funreg.plotting.colours import MAX_BANDS, distinct_colours, ink, legend
from funreg.plotting.layout import text


def draw_survival(ax: Axes, table: pd.DataFrame, label: object, title: str, band: str = "") -> None:
    """A step function for each `level`, from the columns `t` and `survival`, with any `lower` and `upper`.

    `band` says what those limits are.
    """
    levels = table["level"].unique()
    has_bands = "lower" in table and len(levels) <= MAX_BANDS
    for level, colour in zip(levels, distinct_colours(len(levels)), strict=True):
        part = table[table["level"] == level].dropna(subset="survival")
        ax.step(part["t"], part["survival"], where="post", color=colour)
        if has_bands:
            ax.fill_between(part["t"], part["lower"], part["upper"], step="post", color=colour, alpha=0.2, linewidth=0)
    if len(levels) > 1:
        legend(ax, levels, label or None)
    ax.set(
        xlabel="time",
        ylabel=text("probability of survival" + f"\n({band})" * has_bands),
        ylim=(0, 1.02),
        title=text(title),
    )
    ax.margins(x=0)


def draw_local_means(ax: Axes, x: Array, y: Array, weights: Array, reference: float, has_points: bool = True) -> None:
    """The means of y in up to eight equal groups by x, each with two standard errors."""
    table = pd.DataFrame({"x": x, "y": y, "weight": weights}).query("weight > 0")
    if has_points:
        shown = table.iloc[:: len(table) // 5000 + 1]
        ax.plot(shown["x"], shown["y"], "o", markersize=3, alpha=0.4, markeredgewidth=0)
    bins = table["x"].rank() * int(np.clip(len(table) // 15, 2, 8)) // (len(table) + 1)
    shares = table["weight"] / table["weight"].groupby(bins).transform("sum")
    means = table[["x", "y"]].mul(shares, axis=0).groupby(bins).sum()
    se = np.sqrt(((shares * (table["y"] - bins.map(means["y"]))) ** 2).groupby(bins).sum())
    ax.errorbar(means["x"], means["y"], 2 * se, color="C1", marker="o", markersize=4)
    ax.axhline(reference, color=ink(ax, 0.6), linewidth=0.8)
