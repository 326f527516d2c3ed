"""Marks on a panel that is already drawn: where the data lie, and where an effect differs from zero."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array, Axes
from funreg.plotting.colours import distinct_colours

_RUG = 0.03  # of the panel's height


def draw_rug(ax: Axes, values: Array, is_vertical: bool = False) -> None:
    """A tick at the foot of the panel for each value, or at its left edge. The limits stay as they are."""
    from matplotlib.collections import LineCollection

    ticks = np.array([[(value, 0), (value, _RUG)] for value in values]).reshape(-1, 2, 2)
    transform = ax.get_yaxis_transform() if is_vertical else ax.get_xaxis_transform()
    style: dict[str, Any] = {"colors": ax.xaxis.label.get_color(), "linewidths": 0.6, "alpha": 0.6, "label": "_rug"}
    segments: Any = ticks[..., ::-1] if is_vertical else ticks
    ax.add_collection(LineCollection(segments, transform=transform, **style), autolim=False)


def draw_regions(ax: Axes, regions: pd.DataFrame, n_lines: int) -> None:
    """Shade each stretch from `start` to `end`. With several lines, it is a bar in the colour of its `line`."""
    colours = distinct_colours(n_lines)
    height = min(0.025, 0.25 / n_lines)
    limits = ax.get_xlim()
    if n_lines > 1 and len(regions):  # room for the bars
        low, high = ax.get_ylim()
        ax.set_ylim(high - (high - low) / (1 - _RUG - n_lines * height), high)
    for start, end, line in regions[["start", "end", "line"]].itertuples(index=False):
        if n_lines == 1:
            ax.axvspan(start, end, color="0.5", alpha=0.18, linewidth=0, zorder=0.5)
        else:
            foot = _RUG + (n_lines - 1 - line) * height
            ax.axvspan(start, end, foot, foot + 0.7 * height, color=colours[line], linewidth=0)
    ax.set_xlim(limits)


def draw_outline(ax: Axes, table: pd.DataFrame, plane: list[str], column: str, level: float) -> None:
    """A dashed line on a surface, where a column of the table crosses a level."""
    if table[column].min() < level < table[column].max():
        wide = table.drop_duplicates(plane).pivot(index=plane[1], columns=plane[0], values=column)
        heights = np.ma.masked_invalid(wide.to_numpy())
        ax.contour(wide.columns, wide.index, heights, levels=[level], colors="k", linestyles="--", linewidths=1)


def hatch_where(ax: Axes, table: pd.DataFrame, plane: list[str], column: str) -> None:
    """Hatch the part of a surface in which a column of the table is positive."""
    from matplotlib import rc_context

    if table[column].max() > 0:
        wide = table.drop_duplicates(plane).pivot(index=plane[1], columns=plane[0], values=column)
        heights = np.ma.masked_invalid(wide.to_numpy())
        with rc_context({"hatch.color": "k"}):  # a surface is light under every style
            ax.contourf(wide.columns, wide.index, heights, levels=[0, np.inf], colors="none", hatches=["/"])
        draw_outline(ax, table, plane, column, 0)
