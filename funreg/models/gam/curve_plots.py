"""Fitted curves beside the observed ones, and the covariance of what is left."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array, Figure
from funreg.curves import refuse_dask
from funreg.errors import FunregError
from funreg.inference import LikelihoodFit
from funreg.plotting import draw_effect, open_panels, text
from funreg.plotting.axes import label_axis, wrapped
from funreg.plotting.colours import ink

DEFAULT_PANELS = 9
BINS = 20  # for curves that have their own times


def plot_fitted(fit: LikelihoodFit, rows: Any, ax: Any) -> Figure:
    grid = fit.layout.response.grid_for("plot_fitted()")
    index = fit.training.binding.index
    if rows is None:
        count = min(len(index), DEFAULT_PANELS if ax is None else np.size(ax))
        chosen = np.linspace(0, len(index) - 1, count).round().astype(int)
    else:
        labels = [rows] if isinstance(rows, tuple) or not pd.api.types.is_list_like(rows) else list(rows)
        if unknown := [label for label in labels if label not in index]:
            raise FunregError(f"rows takes index labels of the rows that were fitted, and {unknown[0]!r} is not one.")
        chosen = index.get_indexer_for(labels)
    with open_panels(len(chosen), ax) as (figure, axes):
        fitted = fit.predicted(None, "mean", frozenset(), grid)
        for row, one in zip(chosen, axes, strict=True):
            seen = fit.training.observed.iloc[row]
            curve = fitted.iloc[row]
            size = 4 if np.isfinite(seen.values).sum() < 40 else 2
            one.plot(seen.grid, seen.values, "o", color=ink(one, 0.55), markersize=size, label="observed")
            one.plot(curve.grid, curve.values, color="C3", label="fitted")
            one.set(title=text(index[row]), ylabel=wrapped(fit.layout.response.name))
            label_axis(one.xaxis, fit.layout.response.ruler)
        axes[0].legend(fontsize="small")
    return figure


def residual_covariance(fit: LikelihoodFit, correlation: bool) -> pd.DataFrame:
    refuse_dask(fit.training.binding.data)
    grid = fit.layout.response.grid_for("The residual covariance")
    residuals = fit.residuals("pearson").array
    if fit.layout.response.is_ragged:
        t, values, counts = _binned(grid, *residuals.storage.points())
    else:
        t = grid
        values = residuals.to_matrix()
        values = values[np.nan_to_num(values).any(axis=1)]  # without the curves that have no weight
        counts = 1.0 * ~np.isnan(values)
        values = np.nan_to_num(values)
    pairs = counts.T @ counts
    covariance = values.T @ values / np.where(pairs > 0, pairs, np.nan)
    if fit.layout.response.is_ragged:  # the diagonal is the mean square of single points, as on a grid
        _, squares, _ = _binned(grid, *(residuals**2).storage.points())
        np.fill_diagonal(covariance, squares.sum(axis=0) / np.where(counts.any(axis=0), counts.sum(axis=0), np.nan))
    if correlation:
        sd = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.nan))
        covariance = np.clip(covariance / np.outer(sd, sd), -1, 1)
    return pd.DataFrame(covariance, index=pd.Index(t, name="s"), columns=pd.Index(t, name="t"))


def _binned(grid: Array, rows: Array, t: Array, values: Array) -> tuple[Array, Array, Array]:
    """The centres of equal bins, and each curve's sum and number of points in each."""
    edges = np.linspace(grid[0], grid[-1], min(BINS, len(grid)) + 1)
    cells = rows * (len(edges) - 1) + edges[1:-1].searchsorted(t)
    size = (rows.max() + 1) * (len(edges) - 1)
    sums, counts = (np.bincount(cells, v, size).reshape(-1, len(edges) - 1) for v in (values, np.ones(len(t))))
    return (edges[1:] + edges[:-1]) / 2, sums, counts


def plot_residual_covariance(fit: LikelihoodFit, correlation: bool, ax: Any) -> Figure:
    matrix = residual_covariance(fit, correlation)
    name = "correlation" if correlation else "covariance"
    step = -(-len(matrix) // 200)
    table = matrix.iloc[::step, ::step].melt(value_name="estimate", ignore_index=False).reset_index()
    with open_panels(1, ax) as (figure, (axes,)):
        draw_effect(axes, table, ["t", "s"], title=f"residual {name}", labels={"estimate": name})
        label_axis(axes.xaxis, fit.layout.response.ruler, "t")
        label_axis(axes.yaxis, fit.layout.response.ruler, "s")
    return figure
