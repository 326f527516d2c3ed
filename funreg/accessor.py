"""`series.curves`: what can be done with a column of curves."""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from funreg._quiet import quiet_methods
from funreg._typing import Array, Axes, Figure
from funreg.curves import Curve, Curves, CurvesDtype, quadrature_weights, row_blocks
from funreg.curves.array import with_ids
from funreg.curves.by_id import HOLDS_ROW_LABELS, CurvesById
from funreg.curves.quadrature import RULES
from funreg.curves.summaries import summarise
from funreg.errors import check_choice, check_integer
from funreg.plotting import plot_curves


@pd.api.extensions.register_series_accessor("curves")
@quiet_methods
class CurvesAccessor:
    """The methods of a Series of curves, as `series.curves`.

    Examples
    --------
    >>> import funreg as fr
    >>> X = pd.Series(fr.Curves([[1, 2, 3], [3, 4, 7]], grid=[0, 1, 2]), index=["a", "b"])
    >>> X.curves.mean()
    Curve([2, 3, 5] on 0 to 2)
    >>> X.curves.integrate()
    a    4.0
    b    9.0
    dtype: float64
    """

    def __init__(self, series: pd.Series) -> None:
        if not isinstance(series.dtype, CurvesDtype):
            raise AttributeError(
                f".curves needs a column of curves, not of {series.dtype}. "
                "Build one with Curves(values, grid), Curves.from_wide or Curves.from_long."
            )
        self._series = series

    @property
    def _curves(self) -> Curves:
        return self._series.array

    def _like(self, values: Any) -> pd.Series:
        if not isinstance(values, Curves):
            return pd.Series(values, index=self._series.index, name=self._series.name, copy=False)
        kind = CurvesById if isinstance(self._series, CurvesById) else pd.Series
        curves = with_ids(values.storage, self._curves.ids)
        return kind(curves, index=self._series.index, name=self._series.name, copy=False)

    @property
    def grid(self) -> Array:
        """The positions in increasing order; for irregular curves, all that any curve has."""
        return self._curves.grid

    def to_matrix(self) -> Array:
        """The n x J values on `grid`, NaN where not observed.

        Curves on one grid give the array that holds them. An edit of it changes this column, and the slices and
        tables that share it, so edit a copy.
        """
        return self._curves.to_matrix()

    def to_long(self) -> pd.DataFrame:
        """One row for each observed point, with columns `id` (the index label), `t` and `value`."""
        long = self._curves.to_long()
        long["id"] = self._series.index.to_flat_index().take(long["id"].to_numpy())
        long.attrs[HOLDS_ROW_LABELS] = self._series.index.names == [None]
        return long

    def mean(self) -> Curve:
        """The mean, at each position, of the curves observed there.

        Irregular curves are first interpolated linearly, each within its own range, at up to 200 positions.
        For a smooth estimate from sparse data, use `fr.fpca(curves).mean`.
        """
        return Curve(*summarise("mean", self._curves.storage))

    def integrate(self, integration: str = "trapezoid") -> pd.Series:
        """Each curve's integral from its first to its last observed point, bridging the gaps between.

        Parameters
        ----------
        integration : {"trapezoid", "simpson", "riemann"}

        Returns
        -------
        Series
            NaN for a curve with fewer than two points.
        """
        check_choice("integration rule", integration, RULES)
        curves = self._curves
        counts = curves.storage.counts()
        totals = np.full(len(curves), np.nan)
        if not curves.storage.is_ragged and len(curves.grid) > 1:
            weights = quadrature_weights(curves.grid, integration)
            matrix = curves.to_matrix()
            for block in row_blocks(*matrix.shape):
                totals[block] = matrix[block] @ weights
        gappy = np.flatnonzero(np.isnan(totals) & (counts > 1))
        rows, t, values = curves[gappy].storage.points()
        if integration == "trapezoid":
            areas = np.diff(t) * (values[1:] + values[:-1]) / 2 * (np.diff(rows) == 0)
            totals[gappy] = np.bincount(rows[1:], areas, minlength=len(gappy))
        else:
            for row, end in zip(gappy, np.cumsum(counts[gappy]), strict=True):
                points = slice(end - counts[row], end)
                totals[row] = quadrature_weights(t[points], integration) @ values[points]
        return self._like(totals)

    def smooth(self, **options: Any) -> pd.Series:
        """The curves smoothed by penalized splines, each from its own points.

        `grid=` sets the positions of the result, `k=` and `bs=` the basis, and `sp=` the smoothing parameter,
        which GCV chooses by default. `funreg.decompose.smooth_curves` describes all the options.
        """
        return self._like(import_module("funreg.decompose").smooth_curves(self._curves, deriv=0, **options))

    def derivative(self, order: int = 1, **options: Any) -> pd.Series:
        """The derivative of the given order of the smoothed curves. `options` are those of `smooth`."""
        order = check_integer("order", order, 0)
        return self._like(import_module("funreg.decompose").smooth_curves(self._curves, deriv=order, **options))

    def plot(
        self,
        ax: "Axes | None" = None,
        by: Any = None,
        *,
        kind: str = "auto",
        max_curves: int | None = None,
        **style: Any,
    ) -> Figure:
        """Draw the curves and return the Figure.

        Parameters
        ----------
        ax : Axes, optional
        by : Series or array, optional
            One value for each curve to colour or group it by. A Series is matched by its index.
        kind : {"auto", "lines", "quantiles", "heatmap"}
            A line for each curve; the median and bands of quantiles at each position; or a row of colours for each
            curve. "auto" is "quantiles" for more than 1,000 curves, unless `max_curves` or `style` is given.
        max_curves : int, optional
            The most lines, or rows of a heat map; by default 1,000. They are evenly spread, and the title says so.
        **style
            Properties of the lines or the medians, such as `color` and `linewidth`; of a heat map, such as `cmap`.

        Examples
        --------
        >>> import funreg as fr
        >>> fr.datasets.load_pbc()["albumin"].curves.plot(kind="quantiles").axes[0].get_xlabel()
        'day'
        """
        if isinstance(by, pd.Series) and not by.index.equals(self._series.index):
            by = by.reindex(self._series.index)
        return plot_curves(self._curves, ax, by=by, label=self._series.name, kind=kind, max_curves=max_curves, **style)
