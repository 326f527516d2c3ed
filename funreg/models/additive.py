"""Prediction, effects and plots for any fit that is a layout of terms with coefficients."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from funreg._typing import Figure
from funreg.errors import check_choice
from funreg.inference import AdditiveFit, EffectGrid
from funreg.models.base import Results
from funreg.models.drawing import draw_term
from funreg.plotting import open_panels


class AdditiveResults(Results):
    """A linear predictor that is a sum of terms."""

    _fit: AdditiveFit

    def predict(self, new: Any = None, which: str = "mean", *, exclude: Any = None, t: Any = None) -> Any:
        """Predict for new data.

        Parameters
        ----------
        new : DataFrame, dict or Dask DataFrame, optional
            By default the rows that were fitted. For Dask data the result is lazy, and in Dask too.
        which : {"mean", "linear", "terms", "sigma"}
            The mean, the linear predictor, each term's part of it, or the standard deviation of a model with `sigma=`.
        exclude : str or list of str, optional
            Labels of terms to leave out. `new` need not have their columns.
        t : array, optional
            For a functional response, the positions; by default the training grid.

        Returns
        -------
        Series, or DataFrame for "terms" and for classes
            With the index of `new`, and NaN where a row lacks a value. For a functional response it holds curves.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(100, seed=1)
        >>> fit = fr.gam("y ~ lf(X)", data).fit()
        >>> list(fit.predict(data.head(), which="terms"))
        ['Intercept', 'lf(X)']
        """
        check_choice("which", which, (*self._fit.family.predictions, "terms"))
        skip = self._fit.layout.labels_of(exclude)
        if new is not None or t is not None:
            return self._fit.predicted(new, which, skip, self._fit.positions(t))
        is_plain = which == "mean" and not skip
        return self.fittedvalues if is_plain else self._fit.predicted(None, which, skip, None)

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
            The term, as the summary shows it, or one column of an ordinary term, such as "g[T.b]". In a
            multinomial fit, a label without a class stands for all classes, and the table starts with `class`.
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
        layout = self._fit.layout
        tables = {
            prefix: self._fit.effect(EffectGrid.of(layout.part(full), deriv, **coordinates), alpha, band)
            for prefix, full in layout.copies(label).items()
        }
        if "" in tables:
            return tables[""]
        classes = (layout.response.levels or [])[1:]
        return pd.concat(tables.values(), keys=classes, names=["class"]).reset_index("class").reset_index(drop=True)

    def plot(
        self,
        terms: str | Iterable[str] | None = None,
        /,
        *,
        ax: Any = None,
        alpha: float = 0.05,
        band: str = "pointwise",
        **coordinates: Any,
    ) -> Figure:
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
        layout = self._fit.layout
        if terms is None:
            blocks = [b for b in layout.blocks if b.is_smooth or not b.is_intercept] or layout.blocks
        else:
            labels = [terms] if isinstance(terms, str) else terms
            blocks = [layout.part(full) for label in labels for full in layout.copies(label).values()]
        with open_panels(len(blocks), ax) as (figure, axes):
            for block, one in zip(blocks, axes, strict=True):
                draw_term(self._fit, one, block, alpha, band, dict(coordinates))
        return figure
