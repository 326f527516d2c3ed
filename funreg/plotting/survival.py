"""Drawing survival curves, and the residuals of their models."""

import numpy as np
import pandas as pd

from funreg._typing import Array, Axes
from funreg.plotting.layout import MAX_LEGEND, legend, text


def draw_survival(ax: Axes, table: pd.DataFrame, label: object, title: str) -> None:
    """A step function for each `level`, from the columns `t` and `survival`, with any `lower` and `upper`."""
    levels = table["level"].unique()
    for i, level in enumerate(levels):
        part = table[table["level"] == level].dropna(subset="survival")
        ax.step(part["t"], part["survival"], where="post", color=f"C{i}")
        if "lower" in part and len(levels) <= MAX_LEGEND:
            ax.fill_between(part["t"], part["lower"], part["upper"], step="post", color=f"C{i}", alpha=0.2, linewidth=0)
    if 1 < len(levels) <= MAX_LEGEND:
        legend(ax, levels, label or None)
    ax.set(xlabel="time", ylabel="survival", title=text(title))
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
    ax.axhline(reference, color="0.4", linewidth=0.8)
