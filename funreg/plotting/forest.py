"""Drawing several coefficients in one panel."""

import numpy as np
import pandas as pd

from funreg._typing import Axes
from funreg.plotting.axes import name_axis, wrapped
from funreg.plotting.colours import distinct_colours, ink
from funreg.plotting.layout import text, text_scale

MAX_ROWS = 24
_MAX_PRINTED = 10


def draw_forest(ax: Axes, table: pd.DataFrame, label: str, title: str) -> None:
    """A row for each `name`, with its `estimate` and the interval from `lower` to `upper`, which may be NaN.

    Coefficients differ in their units, so the numbers are printed too. A row that `is_reference` is hollow.
    """
    places = np.arange(len(table))
    is_reference = table["is_reference"].to_numpy()
    (colour,) = distinct_colours(1)
    size = 5 if len(table) <= _MAX_PRINTED else 3.5
    ax.plot(table["estimate"].mask(is_reference), places, "o", color=colour, markersize=size, zorder=3)
    ax.plot(np.zeros(is_reference.sum()), places[is_reference], "o", color=colour, markersize=size, fillstyle="none")
    ax.hlines(places, table["lower"], table["upper"], color=colour)
    ax.axvline(0, color=ink(ax, 0.4), linewidth=0.8, zorder=1)
    names = [wrapped(name, 22) if len(table) <= _MAX_PRINTED else text(name) for name in table["name"]]
    ax.set_yticks(places, names, fontsize=min(9, 160 / len(table)) * text_scale())
    ax.set(ylim=(len(table) - 0.5, -0.8), title=wrapped(title))
    name_axis(ax.xaxis, label)
    ax.locator_params(axis="x", nbins=5)

    middle = np.mean(ax.get_xlim())
    for place, row in enumerate(table.itertuples()):
        if len(table) <= _MAX_PRINTED or np.isnan(row.estimate):
            is_right = row.estimate > middle
            ax.annotate(
                "reference" if row.is_reference else text(_numbers(row.estimate, row.lower, row.upper)),
                (np.nan_to_num(row.estimate), place),
                xytext=(-2 if is_right else 2, 5),
                textcoords="offset points",
                ha="right" if is_right else "left",
                fontsize="x-small",
                bbox={"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 0.5},
                zorder=1.5,
            )


def _numbers(estimate: float, lower: float, upper: float) -> str:
    if np.isnan(estimate):
        return "not estimable"
    width = upper - lower
    decimals = 2 - int(np.floor(np.log10(width))) if width > 0 else -1  # three digits of the interval's width
    form = f"z.{decimals}f" if 0 <= decimals <= 5 else ".3g"
    interval = "" if np.isnan(width) else f" ({lower:{form}}, {upper:{form}})"
    return f"{estimate:{form}}{interval}".replace("-", "\N{MINUS SIGN}")
