"""Prediction, effects and plots for any fit that is a layout of terms with coefficients."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg._typing import Array
from funreg.curves.dask_types import is_dask
from funreg.engine import Family
from funreg.errors import check_between, check_choice, warn
from funreg.formula import Block, Layout
from funreg.inference import EffectGrid
from funreg.models.base import Model, Results, response_positions
from funreg.models.drawing import draw_term
from funreg.models.rowwise import RowWork, joined
from funreg.plotting import open_panels
from funreg.terms import Frame, Points

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AdditiveResults(Results):
    """A linear predictor that is a sum of terms. Subclasses supply the uncertainty through `_bands`."""

    def __init__(self, model: Model, layout: Layout, coef: Array, family: Family) -> None:
        super().__init__(model)
        self._layout, self._coef, self._family = layout, coef, family

    @cached_property
    def fittedvalues(self) -> pd.Series:  # type: ignore[override]
        """The fitted mean of each row that was used; of curves, for a functional response."""
        return self._predicted(None, "mean", frozenset(), None)

    def predict(self, new: Any = None, which: str = "mean", *, exclude: Any = None, t: Any = None) -> Any:
        """Predict for new data.

        Parameters
        ----------
        new : DataFrame, dict or Dask DataFrame, optional
            By default the rows that were fitted. For Dask data the result is lazy, and in Dask too.
        which : {"mean", "linear", "terms"}
            The mean, the linear predictor, or each term's part of the linear predictor.
        exclude : str or list of str, optional
            Labels of terms to leave out. `new` need not have their columns.
        t : array, optional
            For a functional response, the positions; by default the training grid.

        Returns
        -------
        Series, or DataFrame for "terms"
            With the index of `new`, and NaN where a row lacks a value. For a functional response it holds curves.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(100, seed=1)
        >>> fit = fr.gam("y ~ lf(X)", data).fit()
        >>> list(fit.predict(data.head(), which="terms"))
        ['Intercept', 'lf(X)']
        """
        check_choice("which", which, ("mean", "linear", "terms"))
        skip, grid = self._excluded(exclude), self._grid(t)
        if new is None and t is None:  # the fitted rows, each at its own times
            is_plain = which == "mean" and not skip
            return self.fittedvalues if is_plain else self._predicted(None, which, skip, None)
        return self._predicted(new, which, skip, grid)

    def _predicted(self, new: Any, which: str, skip: frozenset[str], grid: Array | None) -> Any:
        layout = self._layout
        names = [b.label for b in layout.blocks if b.label not in skip] if which == "terms" else [layout.response.name]
        table = self._by_row(new, names, skip, predict_frame, layout, self._coef, self._family, which, skip, grid)
        return table if which == "terms" else table[names[0]]

    def _by_row(self, new: Any, names: list[str], skip: frozenset[str], function: Any, *args: Any) -> Any:
        """The named columns of `function(frame, *args)` for new rows or the fitted ones; lazily for Dask data."""
        work = RowWork(self._layout, skip, function, args)
        if is_dask(data := self.model.data if new is None else new):
            return work.lazily(data, names, is_training=new is None)
        if new is None:
            return pd.DataFrame(
                joined(self.model._table.frames.collect(function, *args)), self.model._index, copy=False
            )
        return pd.DataFrame(*work.gathered(new), copy=False)

    def _excluded(self, exclude: Any) -> frozenset[str]:
        labels = [] if exclude is None else [exclude] if isinstance(exclude, str) else exclude
        return frozenset(self._layout.block(label).label for label in labels)

    def _grid(self, t: Any) -> Array | None:
        """The positions at which to predict a functional response."""
        grid = self._layout.response.grid
        wanted = response_positions(t, grid)
        if grid is None or wanted is None:
            return None
        if max(grid[0] - wanted[0], wanted[-1] - grid[-1]) > 0.02 * np.ptp(grid):
            warn(f"t reaches beyond the training range, {grid[0]:g} to {grid[-1]:g}; the fit is extrapolated.")
        return wanted

    def effect(
        self,
        label: str,
        /,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        deriv: Any = 0,
        **coordinates: Any,
    ) -> pd.DataFrame:
        """A term's estimated function, with its interval.

        Parameters
        ----------
        label : str
            The term, as the summary shows it, or one column of an ordinary term, such as "g[T.b]".
        alpha : float
            One minus the confidence level.
        band : {"pointwise", "simultaneous"}
            A simultaneous band covers the whole function, over every coordinate that is not fixed at one value.
        deriv : int or tuple of int
            The order of the derivative in each continuous coordinate.
        **coordinates
            Values of any of the term's coordinates, which are crossed; the others get a grid. `af` also takes
            `center=False` for the surface without centring at each t, and `scale="raw"` under a transform.

        Returns
        -------
        DataFrame
            The coordinates, then `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ af(X)", fr.datasets.simulate_fgam(100, seed=1)).fit()
        >>> fit.effect("af(X)", x=0.5, t=[0.25, 0.75], deriv=(2, 0)).columns.tolist()
        ['x', 't', 'estimate', 'se', 'lower', 'upper']
        """
        return self._effect(EffectGrid.of(self._block(label), deriv, **coordinates), alpha, band)

    def _block(self, label: str) -> Block:
        """The block with this label, or the part of one that a parametric column's name picks out."""
        if all(label != block.label for block in self._layout.blocks):
            for block in self._layout.blocks:
                if part := block.column(label):
                    return part
        return self._layout.block(label)

    def _effect(self, grid: EffectGrid, alpha: float, band: str) -> pd.DataFrame:
        check_between("alpha", alpha, 0, 1)
        check_choice("band", band, ("pointwise", "simultaneous"))
        with single_thread():
            rows = grid.rows()
            return grid.table(*self._bands(grid, rows, rows @ self._coef[grid.block.index], alpha, band))

    def _bands(self, grid: EffectGrid, rows: Any, estimate: Array, alpha: float, band: str) -> tuple[Array, ...]:
        """The estimate, its standard error, and the lower and upper limits."""
        return estimate, *[np.full(len(estimate), np.nan)] * 3

    def plot(
        self,
        terms: str | Iterable[str] | None = None,
        /,
        *,
        ax: Any = None,
        alpha: float = 0.05,
        band: str = "pointwise",
        **coordinates: Any,
    ) -> "Figure":
        """Draw each term's effect in its own panel, on its own scale.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all, except a scalar response's intercept.
        ax : Axes or list of Axes, optional
        alpha, band, **coordinates
            As for `effect`. Fixing a surface's coordinate at a few values draws slices with bands. For an `af`,
            `curves=` draws some rows or curves on the surface, and `pseudo_t=True` divides it by its standard error.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ af(X)", fr.datasets.simulate_fgam(100, seed=1)).fit()
        >>> fit.plot("af(X)", t=[0.25, 0.5]).axes[0].get_title()
        'af(X)'
        """
        if terms is None:
            blocks = [b for b in self._layout.blocks if b.is_smooth or b.label != "Intercept"] or self._layout.blocks
        else:
            blocks = [self._block(label) for label in ([terms] if isinstance(terms, str) else terms)]
        with open_panels(len(blocks), ax) as (figure, axes):
            for block, one in zip(blocks, axes, strict=True):
                draw_term(self, one, block, alpha, band, dict(coordinates))
        return figure


def points_of(frame: Frame, layout: Layout, grid: Array | None) -> Points | None:
    """`grid` for every row; without one, the points at which the frame's response was observed."""
    if grid is None and layout.response.is_ragged:
        return layout.response.observe(frame).points
    grid = layout.response.grid if grid is None else grid
    return None if grid is None else Points.on_grid(len(frame), grid)


def predict_frame(
    frame: Frame,
    layout: Layout,
    coef: Array,
    family: Family,
    which: str,
    skip: frozenset[str],
    grid: Array | None,
) -> dict[str, Any]:
    """Predictions for one block of rows, by the name of their column."""
    points = points_of(frame, layout, grid)
    with single_thread():
        design, columns = layout.design(frame, points, skip), {}
        if which != "terms":
            eta = design.dot(coef) + layout.offset(frame, points)
            columns[layout.response.name] = eta if which == "linear" else mean_of(eta, family)
        for block in layout.blocks if which == "terms" else []:
            if block.label not in skip:
                columns[block.label] = design.dot(coef * np.isin(np.arange(len(coef)), block.index))
    return {name: layout.response.wrap(values, points, len(frame)) for name, values in columns.items()}


def mean_of(eta: Array, family: Family) -> Array:
    """The inverse link, with a warning where the linear predictor has left its range."""
    mean = family.mean(eta)
    if np.isnan(mean).any():
        warn(f"Some predictions are NaN because they leave the range of link={family.link!r}. link='log' avoids that.")
    return mean
