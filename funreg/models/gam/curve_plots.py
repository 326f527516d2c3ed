"""Fitted curves beside the observed ones, and the covariance of what is left."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves.dask_types import refuse_dask
from funreg.errors import FunregError
from funreg.plotting import draw_effect, open_panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from funreg.models.gam.functional import FunctionalResults

DEFAULT_PANELS = 9
BINS = 20  # for curves that have their own times


def plot_fitted(fit: "FunctionalResults", rows: Any, ax: Any) -> "Figure":
    fit._response_grid("plot_fitted()")
    index = fit.model._index
    if rows is None:
        count = min(len(index), DEFAULT_PANELS if ax is None else np.size(ax))
        chosen = np.linspace(0, len(index) - 1, count).round().astype(int)
    else:
        labels = [rows] if isinstance(rows, tuple) or not pd.api.types.is_list_like(rows) else list(rows)
        if unknown := [label for label in labels if label not in index]:
            raise FunregError(f"rows takes index labels of the rows that were fitted, and {unknown[0]!r} is not one.")
        chosen = index.get_indexer_for(labels)
    with open_panels(len(chosen), ax) as (figure, axes):
        fitted = fit.predict(t=fit._layout.response.grid) if fit._layout.response.is_ragged else fit.fittedvalues
        for row, one in zip(chosen, axes, strict=True):
            seen, curve = fit.model._observed.iloc[row], fitted.iloc[row]
            size = 4 if np.isfinite(seen.values).sum() < 40 else 2
            one.plot(seen.grid, seen.values, "o", color="0.45", markersize=size, label="observed")
            one.plot(curve.grid, curve.values, color="C3", label="fitted")
            one.set(title=text(index[row]), xlabel="t", ylabel=text(fit._layout.response.name))
        axes[0].legend(fontsize="small")
    return figure


def residual_covariance(fit: "FunctionalResults", correlation: bool) -> pd.DataFrame:
    refuse_dask(fit.model.data)
    t, residuals = fit._response_grid("The residual covariance"), fit.resid_pearson.array
    if fit._layout.response.is_ragged:
        t, values, counts = _binned(t, *residuals._points())
    else:
        values = residuals.to_matrix()
        values, counts = np.nan_to_num(values), 1.0 * ~np.isnan(values)
        values, counts = values[weighted := values.any(axis=1)], counts[weighted]
    pairs = counts.T @ counts
    covariance = values.T @ values / np.where(pairs > 0, pairs, np.nan)
    if fit._layout.response.is_ragged:  # the diagonal is the mean square of single points, as on a grid
        _, squares, _ = _binned(fit._response_grid(""), *(residuals**2)._points())
        np.fill_diagonal(covariance, squares.sum(axis=0) / np.where(counts.any(axis=0), counts.sum(axis=0), np.nan))
    if correlation:
        sd = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.nan))
        covariance = np.clip(covariance / np.outer(sd, sd), -1, 1)
    return pd.DataFrame(covariance, index=pd.Index(t, name="s"), columns=pd.Index(t, name="t"))


def _binned(grid: Array, rows: Array, t: Array, values: Array) -> tuple[Array, Array, Array]:
    """The centres of equal bins, and each curve's sum and number of points in each."""
    edges = np.linspace(grid[0], grid[-1], min(BINS, len(grid)) + 1)
    cells, size = rows * (len(edges) - 1) + edges[1:-1].searchsorted(t), (rows.max() + 1) * (len(edges) - 1)
    sums, counts = (np.bincount(cells, v, size).reshape(-1, len(edges) - 1) for v in (values, np.ones(len(t))))
    return (edges[1:] + edges[:-1]) / 2, sums, counts


def plot_residual_covariance(fit: "FunctionalResults", correlation: bool, ax: Any) -> "Figure":
    matrix, name = residual_covariance(fit, correlation), "correlation" if correlation else "covariance"
    step = -(-len(matrix) // 200)
    table = matrix.iloc[::step, ::step].melt(value_name="estimate", ignore_index=False).reset_index()
    with open_panels(1, ax) as (figure, (axes,)):
        draw_effect(axes, table, ["t", "s"], title=f"residual {name}", labels={"estimate": name})
    return figure
