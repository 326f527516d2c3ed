"""Prediction, effects and plots for any fit that is a layout of terms with coefficients."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from funreg._typing import Figure
from funreg.errors import check_choice
from funreg.inference import AdditiveFit, EffectGrid
from funreg.inference.level_differences import blocks_by_level
from funreg.inference.regions import region_table
from funreg.layout import Block, Layout
from funreg.models.base import Results
from funreg.models.drawing import Look
from funreg.models.panels import plot_blocks


class AdditiveResults(Results):
    """A linear predictor that is a sum of terms."""

    _fit: AdditiveFit
    _is_resampled = False  # whether the bands come from a bootstrap, which plots then say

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
        return self._by_class(tables)

    def regions(self, label: str, /, alpha: float = 0.05, *, deriv: Any = 0, **coordinates: Any) -> pd.DataFrame:
        """The stretches over which a term's simultaneous band excludes zero.

        Where there is no effect, the chance of any region is about `alpha`. That holds for each band by itself, and
        each class, and each level of `by=`, has its own. The lack of a region is no evidence of no effect. A smooth
        is centred, so its regions lie above or below its average; `deriv=1` shows where it rises or falls. An
        index of `fame` has regions only if its own test rejects.

        Parameters
        ----------
        label : str
            As for `effect`. A label such as `s(z):g` stands for the smooths of all levels.
        alpha, deriv
            As for `effect`.
        **coordinates
            One continuous coordinate must be left free, so fix a surface's other one at up to eight values. Values
            of the free one only limit the range, and no region reaches beyond the term's data.

        Returns
        -------
        DataFrame
            Any class, level and fixed coordinates, then `start`, `end` and `sign`, which is 1 where the effect is
            positive and -1 where it is negative. Positions that were dates are dates.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ lf(X)", fr.datasets.simulate_fgam(200, surface="linear", seed=1)).fit()
        >>> fit.regions("lf(X)").columns.tolist()
        ['start', 'end', 'sign']
        """
        copies = self._fit.layout.copies(label).items()
        return self._by_class({prefix: self._regions(full, alpha, deriv, coordinates) for prefix, full in copies})

    def _regions(self, label: str, alpha: float, deriv: Any, coordinates: dict[str, Any]) -> pd.DataFrame:
        """Those of one linear predictor."""
        blocks = blocks_by_level(self._fit.layout, label)
        if not blocks:
            return region_table(self._fit, self._fit.layout.part(label), alpha, deriv, coordinates)
        by_level = next(iter(blocks.values())).term.by_level
        assert by_level
        tables = [region_table(self._fit, block, alpha, deriv, coordinates) for block in blocks.values()]
        return stacked(tables, by_level[0].name, list(blocks))

    def _by_class(self, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        """One table, from one for each prefix."""
        classes = (self._fit.layout.response.levels or [])[1:]
        return tables[""] if "" in tables else stacked(list(tables.values()), "class", classes)

    def plot(
        self,
        terms: str | Iterable[str] | None = None,
        /,
        *,
        ax: Any = None,
        alpha: float = 0.05,
        band: str = "pointwise",
        rug: bool = True,
        mark_regions: bool = False,
        **coordinates: Any,
    ) -> Figure:
        """Draw the effects: those of curves first, then other functions, and the ordinary coefficients in one panel.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all, except a scalar response's intercept. Terms that are named have a panel each.
        ax : Axes or list of Axes, optional
            With an Axes for every term, each is drawn by itself, in the order of `terms` or of the summary. With
            fewer, the ordinary coefficients share one.
        rug : bool
            Whether a smooth has ticks at the values of its covariate.
        mark_regions : bool
            Whether to mark where the simultaneous band excludes zero, as `regions` finds, whichever band is drawn.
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
            blocks = self._plotted_blocks()
        else:
            labels = [terms] if isinstance(terms, str) else terms
            blocks = [
                block for label in labels for full in layout.copies(label).values() for block in _named(layout, full)
            ]
        look = Look(alpha, band, rug, mark_regions, self._is_resampled)
        return plot_blocks(self._fit, blocks, terms is not None, ax, look, coordinates)

    def _plotted_blocks(self) -> list[Block]:
        blocks = self._fit.layout.blocks
        return [block for block in blocks if block.is_smooth or not block.is_intercept] or blocks


def _named(layout: Layout, label: str) -> list[Block]:
    """The block with this label, or the one for each level that it stands for."""
    return list(blocks_by_level(layout, label).values()) or [layout.part(label)]


def stacked(tables: list[pd.DataFrame], name: str, keys: list[Any]) -> pd.DataFrame:
    """The tables one under another, with a first column that holds the key of each."""
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, name, pd.Index(keys).repeat([len(one) for one in tables]), allow_duplicates=True)
    return table
