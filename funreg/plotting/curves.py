"""Drawing a column of curves."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array, Axes, Figure
from funreg.curves import Curves, as_curves
from funreg.errors import FunregError, check_choice, check_integer
from funreg.plotting.axes import position_label, show_times
from funreg.plotting.colours import distinct_colours, ink, legend
from funreg.plotting.crowds import draw_heat_map, draw_quantiles, is_sparse
from funreg.plotting.layout import open_panels, text

MAX_CURVES = 1000
_FEW = 10  # curves, or numbers to colour them by, that can be told apart one by one


def plot_curves(
    curves: Any,
    ax: "Axes | None" = None,
    *,
    by: Any = None,
    label: object = None,
    kind: str = "auto",
    max_curves: int | None = None,
    **style: Any,
) -> Figure:
    """Draw curves as lines, as bands of their quantiles, or as a heat map.

    Parameters
    ----------
    curves : Curves, or anything that `as_curves` takes
    ax : Axes, optional
    by : array, optional
        One value for each curve to colour or group it by. Many numbers give lines a colour bar, and are otherwise
        cut at their quartiles.
    label : str, optional
        The name of the values.
    kind : {"auto", "lines", "quantiles", "heatmap"}
        "auto" is "quantiles" for more than 1,000 curves, unless `max_curves` or `style` is given, and else "lines".
    max_curves : int, optional
        The most lines, or rows of a heat map; by default 1,000. They are evenly spread, and the title says so.
    **style
        Properties of the lines or the medians, such as `color` and `linewidth`; of a heat map, such as `cmap`.

    Examples
    --------
    >>> figure = plot_curves(np.array([[1, 2, 4], [2, 1, 0]]), by=["a", "b"])
    >>> len(figure.axes[0].lines)
    2
    """
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    curves = as_curves(curves)
    if by is not None and np.shape(by) != (len(curves),):
        raise FunregError(f"by must have one value for each of the {len(curves):,} curves, not {by!r:.40}.")
    check_choice("kind of plot", kind, ("auto", "lines", "quantiles", "heatmap"))
    most = MAX_CURVES if max_curves is None else check_integer("max_curves", max_curves)
    rows = np.flatnonzero(~curves.isna())
    if kind == "auto":
        kind = "quantiles" if len(rows) > most and max_curves is None and not style else "lines"
    if kind != "lines" and not len(rows):
        raise FunregError("There is nothing to plot, as every curve is missing.")
    name = "" if label is None else text(label)

    with open_panels(1, ax) as (figure, (axes,)):
        if kind == "lines" and len(rows) > most:
            axes.set_title(f"{most:,} of {len(rows):,} curves", loc="right", fontsize="small")
            rows = rows[np.linspace(0, len(rows) - 1, most).astype(int)]
        shown = curves if len(rows) == len(curves) else curves[rows]
        levels = None if by is None else pd.Series(by).iloc[rows]
        if kind == "heatmap":
            draw_heat_map(axes, shown, levels, name, most, style)
        else:
            draw = _draw_lines if kind == "lines" else draw_quantiles
            draw(axes, shown, levels, normalize_kwargs(style, Line2D))
            axes.set_ylabel(name or axes.get_ylabel())
        axes.set_xlabel(axes.get_xlabel() or text(position_label(curves.storage.ruler)))
        show_times(axes.xaxis, curves.storage.ruler)
    return figure


def _draw_lines(ax: Axes, curves: Curves, by: pd.Series | None, style: dict[str, Any]) -> None:
    """Lines break at gaps; sparse curves are drawn as joined points."""
    is_few = len(curves) <= _FEW
    colours = [None if is_few else "C0"] * len(curves) if by is None else _colours(ax, by)
    sparse = is_sparse(curves)
    defaults = {"linewidth": 1.5 if is_few else 0.8, "markersize": 3}
    defaults["alpha"] = float(np.clip(5 / np.sqrt(max(len(curves), 1)), 0.15, 1))
    for curve, colour, count in zip(curves, colours, curves.storage.counts(), strict=True):
        observed = ~np.isnan(curve.values)
        kept = observed if sparse else slice(None)
        dots = np.ones(count, dtype=bool) if sparse and count <= 20 else _isolated(observed[kept])
        markers = {"marker": "o", "markevery": dots.tolist()} if dots.any() and "marker" not in style else {}
        ax.plot(curve.grid[kept], curve.values[kept], **{**defaults, **markers, "color": colour, **style})


def _isolated(observed: Array) -> Array:
    """The points that no line would show."""
    padded = np.pad(observed, 1)
    return observed & ~padded[:-2] & ~padded[2:]


def _colours(ax: Axes, by: pd.Series) -> list[Any]:
    """A colour for each value, grey if it is missing; adds the legend or colour bar."""
    from matplotlib import cm, colors

    codes, levels = pd.factorize(by, sort=True)
    if len(levels) > _FEW and by.dtype.kind in "iuf":
        scale = cm.ScalarMappable(colors.Normalize(levels.min(), levels.max()), "viridis")
        ax.figure.colorbar(scale, ax=ax, label="" if by.name is None else text(by.name))
        palette: list[Any] = list(scale.to_rgba(np.asarray(levels, dtype=float)))
    else:
        palette = distinct_colours(len(levels))
        legend(ax, levels, by.name)
    return [ink(ax, 0.4) if code < 0 else palette[code] for code in codes]
