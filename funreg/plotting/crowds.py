"""Drawing more curves than lines could show: as bands of quantiles, or as a heat map."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array, Axes
from funreg.curves import Curves, row_blocks
from funreg.curves.storage import is_half_filled
from funreg.plotting.colours import MAX_BANDS, MAX_LEGEND, distinct_colours, legend
from funreg.plotting.layout import text

_SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)
_FEWEST = 5  # the curves that a position needs for its quantiles to be drawn


def is_sparse(curves: Curves) -> bool:
    storage = curves.storage
    return storage.is_ragged or not is_half_filled(storage.counts().sum(), len(curves), len(storage.grid))


def draw_quantiles(ax: Axes, curves: Curves, by: pd.Series | None, style: dict[str, Any]) -> None:
    """The median at each position, with the middle 50% and 90% of the curves; for each level, the middle 50%."""
    codes, levels = _groups(by, len(curves))
    colours = [style["color"]] * len(levels) if "color" in style else distinct_colours(len(levels))
    for code, colour in enumerate(colours):
        positions, (lowest, lower, median, upper, highest) = _quantiles(curves[codes == code])
        band: dict[str, Any] = {"color": colour, "linewidth": 0}
        ax.plot(positions, median, **{"color": colour, "label": "median", **style})
        if len(levels) <= MAX_BANDS:
            ax.fill_between(
                positions, lower, upper, alpha=0.3 if by is None else 0.18, label=text("middle 50%"), **band
            )
        if by is None:
            ax.fill_between(positions, lowest, highest, alpha=0.13, label=text("middle 90%"), **band)
    if by is None:
        ax.legend(fontsize="small", framealpha=0.7)
        shown = "Pointwise quantiles"
    else:
        legend(ax, levels, by.name, colours)
        shown = "Medians and middle 50%" if len(levels) <= MAX_BANDS else "Medians"
    ax.set_title(text(f"{shown} of {len(curves):,} curves"), loc="right", fontsize="small")
    ax.margins(x=0)


def draw_heat_map(ax: Axes, curves: Curves, by: pd.Series | None, label: str, most: int, style: dict[str, Any]) -> None:
    """A row for each of at most `most` curves, in the order of their level and then of their mean."""
    codes, levels = _groups(by, len(curves))
    order = np.lexsort((_means(curves), codes))
    if len(order) > most:
        ax.set_title(f"{most:,} of {len(order):,} curves", loc="right", fontsize="small")
        order = order[np.linspace(0, len(order) - 1, most).astype(int)]
    edges, values = _cells(curves[order])
    low, high = np.nanquantile(values, [0.005, 0.995])  # a few outliers must not take up all the colours
    if low == high:
        low, high = np.nanmin(values), np.nanmax(values)
    options: dict[str, Any] = (
        {"rasterized": True, "cmap": _heat_colours()} | ({} if "norm" in style else {"vmin": low, "vmax": high}) | style
    )
    mesh = ax.pcolormesh(edges, np.arange(len(order) + 1), np.ma.masked_invalid(values), **options)
    is_cut = np.nanmin(values) < mesh.norm.vmin, np.nanmax(values) > mesh.norm.vmax
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=["neither", "min", "max", "both"][is_cut[0] + 2 * is_cut[1]])
    ax.set(facecolor="0.85", yticks=[], ylabel="curves, in the order of their means")
    ax.grid(False)
    if by is not None:
        ax.set_ylabel(text(f"curves, by {'level' if by.name is None else by.name} and then by mean"))
        if len(levels) <= MAX_LEGEND:
            _mark_levels(ax, codes[order], levels)


def _heat_colours() -> str:
    """The style's colour map, unless it is one of greys, among which the grey of a gap would be lost."""
    from matplotlib import colormaps, rcParams

    return "viridis" if colormaps.get_cmap(rcParams["image.cmap"]).is_gray() else rcParams["image.cmap"]


def _groups(by: pd.Series | None, n: int) -> tuple[Array, list[Any]]:
    """The code of each curve's level, and the levels. Many numbers are cut at their quartiles."""
    if by is None:
        return np.zeros(n, dtype=int), [""]
    if by.dtype.kind in "iuf" and by.nunique() > MAX_BANDS:
        quarters = by.groupby(by.rank(pct=True).mul(4).apply(np.ceil).to_numpy())
        ranges = [f"{low:.4g} to {high:.4g}" for low, high in zip(quarters.min(), quarters.max(), strict=True)]
        codes, levels = quarters.ngroup().fillna(-1).to_numpy(dtype=int), ranges
    else:
        codes, distinct = pd.factorize(by, sort=True)
        levels = list(distinct)
    return np.where(codes < 0, len(levels), codes), levels + ["missing"] * bool((codes < 0).any())


def _quantiles(curves: Curves) -> tuple[Array, Array]:
    """Positions, and a row for each of `_SHARES`. Nothing is interpolated: sparse curves are pooled in bins."""
    if is_sparse(curves):
        times = curves.storage.points()[1]
        count = int(np.clip(len(times) // 100, 4, 40))
        inner = np.unique(np.quantile(times, np.arange(1, count) / count, method="lower"))
        bins = inner.searchsorted(times)
        positions = pd.Series(times).groupby(bins).mean()
        values = _binned(curves, bins, len(inner) + 1)[:, positions.index]
    else:
        positions = curves.grid
        values = curves.to_matrix()
    quantiles = np.empty((len(_SHARES), values.shape[1]))
    for columns in row_blocks(values.shape[1], len(values) // 16):
        part = pd.DataFrame(np.asarray(values[:, columns], dtype=float))
        is_enough = part.count().to_numpy() >= min(_FEWEST, part.count().max())
        quantiles[:, columns] = np.where(is_enough, part.quantile(list(_SHARES)), np.nan)
    return np.asarray(positions), quantiles


def _cells(curves: Curves) -> tuple[Array, Array]:
    """The edges of the columns of a heat map, and each curve's value in each; NaN where it has none."""
    grid = curves.grid
    if len(grid) == 1:
        return grid + np.array([-0.5, 0.5]), curves.to_matrix()
    if not is_sparse(curves):
        return np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]]), curves.to_matrix()
    count = int(np.clip(np.quantile(curves.storage.counts(), 0.9), 5, 200))
    edges = np.linspace(grid[0], grid[-1], count + 1)
    return edges, _binned(curves, edges[1:-1].searchsorted(curves.storage.points()[1]), count)


def _binned(curves: Curves, bins: Array, count: int) -> Array:
    """The mean of each curve's points in each bin, so that a curve counts once however often it was measured."""
    rows, _, values = curves.storage.points()
    sums, counts = (np.bincount(rows * count + bins, weights, len(curves) * count) for weights in (values, None))
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(-1, count)


def _means(curves: Curves) -> Array:
    if curves.storage.is_ragged:
        return _binned(curves, np.zeros(curves.storage.values.size, dtype=int), 1)[:, 0]
    matrix = curves.to_matrix()
    return np.concatenate([np.nanmean(matrix[rows], axis=1) for rows in row_blocks(*matrix.shape)])


def _mark_levels(ax: Axes, codes: Array, levels: list[Any]) -> None:
    present, starts, counts = np.unique(codes, return_index=True, return_counts=True)
    ax.set_yticks(starts + counts / 2, [text(levels[code]) for code in present], fontsize="small")
    for start in starts[1:]:
        ax.axhline(start, color="w", linewidth=1.2)
