"""Drawing a tidy table of estimates in the way that suits its coordinates."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Axes
from funreg.errors import FunregError
from funreg.plotting.axes import name_axis, wrapped
from funreg.plotting.colours import MAX_BANDS, distinct_colours, ink, legend
from funreg.plotting.layout import text

_MAX_NAMED = 20
_ZERO_LINE: dict[str, Any] = {"linewidth": 0.8, "zorder": 1}


def draw_effect(
    ax: Axes,
    table: pd.DataFrame,
    coordinates: Sequence[str],
    *,
    title: str,
    labels: Mapping[str, str] | None = None,
    discrete: Collection[str] = (),
    mask: Any = None,
) -> None:
    """Draw estimates with their intervals.

    Discrete coordinates alone, or none, give points; one continuous coordinate gives a line for each level of
    the discrete ones; two give filled contours.

    Parameters
    ----------
    ax : Axes
    table : DataFrame
        The coordinates over a full grid, `estimate`, and `lower` and `upper`, which may be NaN.
    coordinates : list of str
        The first continuous one goes along the x axis.
    title : str
    labels : dict, optional
        Axis labels by coordinate, and under "estimate" for the values. All text is shown literally.
    discrete : set of str
        The coordinates that hold levels.
    mask : array of bool, optional
        True for the rows of `table` to hide.

    Examples
    --------
    >>> from funreg.plotting import panels
    >>> table = pd.DataFrame({"t": [0, 1], "estimate": [1, 2], "lower": [0, 1], "upper": [2, 3]})
    >>> figure, (ax,) = panels(1)
    >>> draw_effect(ax, table, ["t"], title="lf(X)", labels={"t": "day"})
    >>> ax.get_xlabel()
    'day'
    """
    names = {"estimate": "effect", **{name: name for name in coordinates}, **(labels or {})}
    factors = [name for name in coordinates if name in discrete]
    axes = [name for name in coordinates if name not in discrete]
    if len(axes) > 2 or (len(axes) == 2 and factors):
        raise FunregError(f"Cannot draw {title} over {', '.join(coordinates)} in one panel. Fix some of them.")
    values = table.reindex(columns=["estimate", "lower", "upper"]).astype(float).reset_index(drop=True)
    if mask is not None:
        values.loc[np.ravel(mask)] = np.nan
    values["level"] = [", ".join(map(str, row)) for row in table[factors].to_numpy(object)] if factors else ""
    values = values.assign(**{key: table[name].to_numpy() for key, name in zip("xy", axes, strict=False)})
    factor_label = ", ".join(str(names[name]) for name in factors)

    if not axes:
        _points(ax, values, factor_label)
    elif len(axes) == 1:
        _lines(ax, values, factor_label)
    else:
        _surface(ax, values, names["estimate"])
    if axes:
        name_axis(ax.xaxis, names[axes[0]])
    name_axis(ax.yaxis, names[axes[1] if len(axes) == 2 else "estimate"])
    ax.set_title(wrapped(title))


def _points(ax: Axes, values: pd.DataFrame, label: str) -> None:
    many = len(values) > _MAX_NAMED
    if many:
        label = f"{label} ({len(values):,} levels, sorted)"
        values = values.sort_values("estimate")
    places = np.arange(len(values))
    ax.plot(places, values["estimate"], "o", color="C0", markersize=2 if many else 6, zorder=3)
    ax.vlines(places, values["lower"], values["upper"], color="C0", alpha=0.3 if many else 1)
    ax.axhline(0, color=ink(ax, 0.4), **_ZERO_LINE)
    if many:
        ax.set_xticks([])
    else:
        crowded = len(values) * values["level"].str.len().max() > 36
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        ax.set_xticks(places, [text(level) for level in values["level"]], **slant)
        ax.set_xlim(-0.5, len(values) - 0.5)
    ax.set_xlabel(text(label))


def _lines(ax: Axes, values: pd.DataFrame, label: str) -> None:
    from matplotlib.lines import Line2D

    levels = values["level"].unique()
    colours = distinct_colours(len(levels))
    if len(levels) > MAX_BANDS:
        wide = values.drop_duplicates(["x", "level"]).pivot(index="x", columns="level", values="estimate")
        alpha = float(np.clip(6 / np.sqrt(len(levels)), 0.15, 1))
        for level, colour in zip(levels, colours, strict=True):
            ax.plot(wide.index.to_numpy(), wide[level].to_numpy(), color=colour, linewidth=0.8, alpha=alpha)
    else:
        for level, colour in zip(levels, colours, strict=True):
            part = values[values["level"] == level].sort_values("x")
            ax.plot(part["x"], part["estimate"], color=colour, marker="o" if len(part) == 1 else None)
            if part["lower"].notna().any():
                ax.fill_between(part["x"], part["lower"], part["upper"], color=colour, alpha=0.2, linewidth=0)
    if label and len(levels) <= _MAX_NAMED:
        legend(ax, levels, label, makes_room=True)
    # The zero line is a reference: it must not stretch the axis of an effect far from zero.
    ax.add_artist(Line2D([0, 1], [0, 0], transform=ax.get_yaxis_transform(), color=ink(ax, 0.4), **_ZERO_LINE))
    ax.margins(x=0)


def _surface(ax: Axes, values: pd.DataFrame, label: str) -> None:
    from matplotlib.ticker import MaxNLocator

    wide = values.drop_duplicates(["x", "y"]).pivot(index="y", columns="x", values="estimate")
    if min(wide.shape) < 2:
        raise FunregError("A surface needs at least two values of each coordinate.")
    heights = np.ma.masked_invalid(wide.to_numpy())
    reach = np.abs(heights.filled(0)).max() or 1.0
    levels = MaxNLocator(16, symmetric=True).tick_values(-reach, reach)
    filled = ax.contourf(wide.columns, wide.index, heights, levels=levels, cmap="RdBu_r")
    if heights.count() and np.ptp(heights.compressed()) > 0:
        ax.contour(wide.columns, wide.index, heights, levels=levels, colors="k", linewidths=0.3, alpha=0.4)
    ax.grid(False)
    ax.set_facecolor("0.85")  # so that a hidden region is not taken for a zero effect
    name_axis(ax.figure.colorbar(filled, ax=ax).ax.yaxis, label)
