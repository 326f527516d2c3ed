"""Drawing a column of curves."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array, Axes, Figure
from funreg.curves import as_curves
from funreg.errors import FunregError, check_integer
from funreg.plotting.layout import MAX_LEGEND, legend, open_panels, text


def plot_curves(
    curves: Any,
    ax: "Axes | None" = None,
    *,
    by: Any = None,
    label: object = None,
    max_curves: int = 1000,
    **style: Any,
) -> Figure:
    """Draw a line for each curve. Lines break at gaps; sparse curves are drawn as joined points.

    Parameters
    ----------
    curves : Curves, or anything that `as_curves` takes
    ax : Axes, optional
    by : array, optional
        One value for each curve to colour it by: levels get a legend, and many numbers a colour bar.
    label : str, optional
        The label of the y axis.
    max_curves : int
        Of more curves, this many are drawn, evenly spread over the rows; the title says so.
    **style
        Line properties such as `color`, `alpha` and `linewidth`.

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
    rows = np.flatnonzero(~curves.isna())
    with open_panels(1, ax) as (figure, (axes,)):
        if len(rows) > (limit := check_integer("max_curves", max_curves)):
            axes.set_title(f"{limit:,} of {len(rows):,} curves", loc="right", fontsize="small")
            rows = rows[np.linspace(0, len(rows) - 1, limit).astype(int)]
        shown = curves[rows]
        if by is not None:
            colours = _colours(axes, pd.Series(by).iloc[rows])
        else:
            colours = [None if len(rows) <= MAX_LEGEND else "C0"] * len(rows)

        counts = shown.storage.counts()
        sparse = shown.storage.is_ragged or 2 * counts.sum() < len(shown) * len(shown.grid)
        defaults = {"linewidth": 1.5 if len(rows) <= MAX_LEGEND else 0.8, "markersize": 3}
        defaults["alpha"] = float(np.clip(5 / np.sqrt(max(len(rows), 1)), 0.15, 1))
        for curve, colour, count in zip(shown, colours, counts, strict=True):
            observed = ~np.isnan(curve.values)
            kept = observed if sparse else slice(None)
            dots = np.ones(count, dtype=bool) if sparse and count <= 20 else _isolated(observed[kept])
            markers = {"marker": "o", "markevery": dots.tolist()} if dots.any() and "marker" not in style else {}
            options = {**defaults, **markers, "color": colour, **normalize_kwargs(style, Line2D)}
            axes.plot(curve.grid[kept], curve.values[kept], **options)
        axes.set_xlabel(axes.get_xlabel() or "t")
        if label is not None:
            axes.set_ylabel(text(label))
    return figure


def _isolated(observed: Array) -> Array:
    """The points that no line would show."""
    padded = np.pad(observed, 1)
    return observed & ~padded[:-2] & ~padded[2:]


def _colours(ax: Axes, by: pd.Series) -> list[Any]:
    """A colour for each value, grey if it is missing; adds the legend or colour bar."""
    from matplotlib import cm, colors

    codes, levels = pd.factorize(by, sort=True)
    if len(levels) > MAX_LEGEND and by.dtype.kind in "iuf":
        scale = cm.ScalarMappable(colors.Normalize(levels.min(), levels.max()), "viridis")
        ax.figure.colorbar(scale, ax=ax, label="" if by.name is None else text(by.name))
        palette: list[Any] = list(scale.to_rgba(np.asarray(levels, dtype=float)))
    else:
        palette = [f"C{i}" for i in range(len(levels))]
        if len(levels) <= MAX_LEGEND:
            legend(ax, levels, by.name)
    return ["0.6" if code < 0 else palette[code] for code in codes]
