"""The results of `fame`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Figure, Summary
from funreg.errors import check_integer
from funreg.inference import EffectGrid
from funreg.inference.regions import region_table
from funreg.layout import spread
from funreg.models.additive import stacked
from funreg.models.drawing import Look
from funreg.models.fame import plots
from funreg.models.fame.fit import IndexFit
from funreg.models.fame.ridge import ComponentView
from funreg.models.gam.likelihood import LikelihoodResults
from funreg.models.gam.summary import summarise


class FAMEResults(LikelihoodResults):
    """A fitted `fame`. It has what every likelihood fit has; the covariance allows for estimating the directions.

    The indices of `index(X, r=2)` have the labels `index(X)` and `index(X)#2`. In `sp` each has three rows: for
    f's roughness, f's slope and β. Its `edf` is the sum of those of f and β.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1)).fit()
    >>> fit.edf.index.tolist(), fit.scores.shape, fit.converged
    (['Intercept', 'index(X)'], (100, 1), True)
    """

    _fit: IndexFit

    # The indices

    @property
    def index_table(self) -> pd.DataFrame:
        """For each index, `edf_f`, `edf_beta`, and the `scale` of its β: "integral" (∫β = 1) or "variance" (of Z)."""
        rows = {}
        for label, scaling in self._fit.scalings.items():
            link, direction = np.split(
                self._fit.estimate.edf[self._fit.layout.block(label).index], [scaling.ridge.basis.size]
            )
            rows[label] = link.sum(), direction.sum(), scaling.kind
        return pd.DataFrame(list(rows.values()), list(rows), ["edf_f", "edf_beta", "scale"])

    @property
    def scores(self) -> pd.DataFrame:
        """Z = ∫ X β for each row that was used, with a column for each index."""
        return self._fit.scores

    def transform(self, new: Any) -> pd.DataFrame:
        """The `scores` of new data; NaN where a row lacks a value.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fame(100, seed=1)
        >>> fr.fame("y ~ index(X)", data).fit().transform(data.head(3)).shape
        (3, 1)
        """
        variables = [variable for scaling in self._fit.scalings.values() for variable in scaling.ridge.variables]
        frame, index = self._fit.layout.reader.read(new, variables)
        return pd.DataFrame(spread(self._fit.scores_of(frame), frame.rows, len(index)), index, list(self._fit.scalings))

    def effect(
        self, label: str, /, alpha: float = 0.05, band: str = "pointwise", *, deriv: Any = 0, **coordinates: Any
    ) -> pd.DataFrame:
        """A term's estimated function, with its interval; for an index, β or f.

        Parameters
        ----------
        label, alpha, band, deriv
            As for `gam`.
        **coordinates
            For an index, `t=` or nothing gives β(t), and `z=` gives f(z), on a grid if it is None. In an index of
            several variables `variable=` picks one; without it they are stacked, and a scalar's `t` is NaN.

        Returns
        -------
        DataFrame
            The coordinates, then `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1)).fit()
        >>> fit.effect("index(X)", t=[0.25, 0.5]).columns[0], fit.effect("index(X)", z=None).columns[0]
        ('t', 'z')
        """
        if self._fit.layout.part(label).label not in self._fit.scalings:
            return super().effect(label, alpha, band, deriv=deriv, **coordinates)
        scaling = self._fit.scaling(label)
        parts = self._fit.parts(scaling, coordinates)
        tables = [self._fit.effect(EffectGrid.of(view, deriv, **where), alpha, band) for view, where in parts]
        if "z" in coordinates or "variable" in coordinates or len(scaling.ridge.variables) == 1:
            return tables[0]
        named = {view.term.name: table for (view, _), table in zip(parts, tables, strict=True)}  # type: ignore[attr-defined]
        return pd.concat(named, names=["variable"]).reset_index(0).reset_index(drop=True)

    def _regions(self, label: str, alpha: float, deriv: Any, coordinates: dict[str, Any]) -> pd.DataFrame:
        """For an index, those of each curve's β, or with `z=` those of f; none unless its own test rejects."""
        if "".join(str(label).split()) not in ["".join(index.split()) for index in self._fit.scalings]:
            return super()._regions(label, alpha, deriv, coordinates)
        scaling = self._fit.scaling(label)
        parts = self._fit.parts(scaling, coordinates)
        parts = [(view, where) for view, where in parts if view.axes()] or parts
        tables = [region_table(self._fit, view, alpha, deriv, where) for view, where in parts]
        if not self._fit.has_regions(scaling.ridge.label, alpha):
            tables = [table.head(0) for table in tables]
        if "z" in coordinates or "variable" in coordinates or len(scaling.ridge.variables) == 1:
            return tables[0]
        return stacked(tables, "variable", [view.term.name for view, _ in parts])  # type: ignore[attr-defined]

    def component_weights(
        self, label: str | None = None, /, n_components: int = 4, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The weights ∫ β ρₘ of an index on the principal components ρₘ of its curves, with intervals.

        The components are those of the curves as the splines of β represent them. Several curves have joint
        components, in their own units.

        Parameters
        ----------
        label : str, optional
            By default the first index.
        n_components : int
            The most to show.
        alpha : float

        Returns
        -------
        DataFrame
            By component: `variance_explained`, `sd` of its scores, `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1)).fit()
        >>> fit.component_weights(n_components=2).index.tolist()
        [1, 2]
        """
        scaling = self._fit.scaling(label)
        variances = plots.variances_of(scaling.ridge)
        table = self._fit.effect(EffectGrid.of(self._fit.view(scaling, ComponentView)), alpha, "pointwise")
        table.insert(1, "variance_explained", variances / variances.sum())
        table.insert(2, "sd", np.sqrt(variances))
        return table.set_index("component").head(check_integer("n_components", n_components))

    # Tests and the summary

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, its ordinary coefficients, its smooth terms, its indices with their scalars' weights, and notes.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1)).fit()
        >>> "index(X)" in fit.summary().as_text()
        True
        """
        indices = self.index_table
        indices["scale"] = indices["scale"].map({"integral": "integral of beta = 1", "variance": "variance of Z = 1"})
        indices[["edf_f", "edf_beta"]] = indices[["edf_f", "edf_beta"]].map("{:.2f}".format)
        weights = {
            f"{label}: {z.name}": self.effect(label, alpha, variable=z.name).iloc[0].to_numpy()
            for label, scaling in self._fit.scalings.items()
            for z in scaling.ridge.projection.scalars
        }
        names = ["weight", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        tables = [
            indices.set_axis(["edf of f", "edf of beta", "scale"], axis=1),
            pd.DataFrame(list(weights.values()), list(weights), names),
        ]
        return summarise(self._fit, alpha, "Functional Adaptive Model", tables)

    # Plots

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
        """Draw each term: for an index, a panel for each β and one for f, with a rug of the scores.

        The arguments are those of `gam`'s `plot`. As in `effect`, `t=None` draws only β and `z=None` only f.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1)).fit()
        >>> [ax.get_xlabel() for ax in fit.plot().axes]
        ['t', 'index Z']
        """
        return plots.plot_terms(self._fit, terms, ax, Look(alpha, band, rug, mark_regions), coordinates)

    def plot_components(
        self, label: str | None = None, /, n_components: int = 2, *, outline: bool = False, ax: Any = None
    ) -> Figure:
        """Draw the modes of variation of an index's curves, mean ± 3 sd, each titled with its weight.

        Parameters
        ----------
        label, n_components
            As for `component_weights`.
        outline : bool
            For an index of two curves, draw the second against the first as a closed outline.
        ax : Axes or list of Axes, optional

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1)).fit()
        >>> len(fit.plot_components(n_components=3).axes)
        3
        """
        weights = self.component_weights(label, n_components)
        return plots.plot_modes(self._fit, self._fit.scaling(label).ridge, weights, outline, ax)

    def plot_surface(
        self, label: str | None = None, /, components: tuple[int, int] = (1, 2), *, ax: Any = None
    ) -> Figure:
        """Draw the fitted mean, such as a probability, over the scores of two principal components, with the data.

        The other components, the scalars and the other terms are held at their averages. All r indices of the
        `index()` term that `label` belongs to take part.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1)).fit()
        >>> fit.plot_surface().axes[0].get_title()
        'index(X)'
        """
        with single_thread():
            return plots.plot_surface(self._fit, self._fit.scaling(label).ridge, components, ax)
