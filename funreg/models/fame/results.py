"""The results of `fame`."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg.designs.partitions import whole
from funreg.errors import FunregError, check_integer, plural, suggest
from funreg.formula import Block
from funreg.inference import Covariance, EffectGrid
from funreg.inference.term_tests import TermTest, smooth_test
from funreg.models.base import spread
from funreg.models.fame import plots
from funreg.models.fame.pursuit import Pursuit
from funreg.models.fame.ridge import ComponentView, LinkView, Ridge, Scaling, WeightView
from funreg.models.fame.search import DRAWS
from funreg.models.fame.stages import Stages
from funreg.models.gam.results import LikelihoodResults
from funreg.models.gam.summary import summarise
from funreg.models.summary import p_value
from funreg.terms import Frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from funreg.models.fame.model import FAME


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

    model: "FAME"  # type: ignore[assignment]

    def __init__(self, model: "FAME", pursuit: Pursuit, notes: list[str], stages: Stages, test: str) -> None:
        options = {"seed": stages.seed, "test": test}
        super().__init__(model, pursuit.estimate, pursuit.labels, "bayesian", None, notes, options)  # type: ignore[arg-type]
        self._stages, self._interval_root = stages, pursuit.interval_root()
        self._notes = [*notes, *self._index_notes()]

    @cached_property
    def _covariance(self) -> Covariance:
        return replace(Covariance.bayesian(self._estimate), root=self._interval_root)

    # The indices

    @cached_property
    def _scalings(self) -> dict[str, Scaling]:
        (frame,), scalings = self.model._table.frames.collect(whole), {}
        for block in self._layout.blocks:
            if isinstance(ridge := block.term, Ridge):
                z = ridge.projection.read(frame).values @ ridge.direction
                covariance = self._covariance.block(block.index[ridge.basis.size :])
                scalings[block.label] = Scaling.of(ridge, covariance, float(z @ ridge.basis(z) @ ridge.link))
        return scalings

    def _scaling(self, label: str | None) -> Scaling:
        """The index with this label, or the first."""
        label = next(iter(self._scalings)) if label is None else self._layout.block(label).label
        if label not in self._scalings:
            raise FunregError(f"{label} is not an index. {suggest('', self._scalings)}")
        return self._scalings[label]

    def _view(self, scaling: Scaling, kind: Any, title: str = "", **fields: Any) -> Block:
        """A block for f, a β or the components' weights."""
        link, direction = np.split(self._layout.block(scaling.ridge.label).index, [scaling.ridge.basis.size])
        index = link if kind is LinkView else direction
        view = kind(label=scaling.ridge.label + title, penalties=np.empty((0, len(index))), scaling=scaling, **fields)
        return Block(view, index=index)

    @property
    def index_table(self) -> pd.DataFrame:
        """For each index, `edf_f`, `edf_beta`, and the `scale` of its β: "integral" (∫β = 1) or "variance" (of Z)."""
        rows = {}
        for label, scaling in self._scalings.items():
            link, direction = np.split(self._estimate.edf[self._layout.block(label).index], [scaling.ridge.basis.size])
            rows[label] = link.sum(), direction.sum(), scaling.kind
        return pd.DataFrame(list(rows.values()), list(rows), ["edf_f", "edf_beta", "scale"])

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Z = ∫ X β for each row that was used, with a column for each index."""
        (scores,) = self.model._table.frames.collect(self._scores)
        return pd.DataFrame(scores, self.model._index, list(self._scalings))

    def _scores(self, frame: Frame) -> Any:
        parts = [(s, s.ridge.projection.read(frame).values @ s.ridge.direction) for s in self._scalings.values()]
        return np.column_stack([scaling.shift + scaling.factor * z for scaling, z in parts])

    def transform(self, new: Any) -> pd.DataFrame:
        """The `scores` of new data; NaN where a row lacks a value.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fame(100, seed=1)
        >>> fr.fame("y ~ index(X)", data).fit().transform(data.head(3)).shape
        (3, 1)
        """
        variables = [variable for scaling in self._scalings.values() for variable in scaling.ridge.variables]
        frame, index = self._layout.reader.read(new, variables)
        return pd.DataFrame(spread(self._scores(frame), frame.rows, len(index)), index, list(self._scalings))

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
        if not isinstance(self._block(label).term, Ridge):
            return super().effect(label, alpha, band, deriv=deriv, **coordinates)
        scaling = self._scaling(label)
        parts = self._parts(scaling, coordinates)
        tables = [self._effect(EffectGrid.of(view, deriv, **own), alpha, band) for view, own in parts]
        if "z" in coordinates or "variable" in coordinates or len(scaling.ridge.variables) == 1:
            return tables[0]
        named = {view.term.name: table for (view, _), table in zip(parts, tables, strict=True)}  # type: ignore[attr-defined]
        return pd.concat(named, names=["variable"]).reset_index(0).reset_index(drop=True)

    def _parts(self, scaling: Scaling, coordinates: dict[str, Any]) -> list[tuple[Block, dict[str, Any]]]:
        """The functions of an index that some coordinates ask for, each with its own coordinates."""
        label, projection = scaling.ridge.label, scaling.ridge.projection
        for name in coordinates:
            if name not in ("t", "z", "variable"):
                valid = suggest(name, ["t", "z", "variable", "alpha", "band", "deriv"])
                raise FunregError(f"{label} has no coordinate or option {name!r}. {valid}")
        given = {name: value for name, value in coordinates.items() if value is not None and name != "variable"}
        if "z" in coordinates:
            if len(coordinates) > 1:
                raise FunregError(f"{label}: z= gives f, while t= and variable= give beta. Ask for one at a time.")
            return [(self._view(scaling, LinkView), given)]
        names = [curve.variable.name for curve in projection.curves] if given else []
        names = names or list(projection.spans)
        if "variable" in coordinates:
            if (name := coordinates["variable"]) not in projection.spans:
                raise FunregError(f"{label} has no variable {name!r}. {suggest(name, projection.spans)}")
            names = [name]
        several = len(projection.variables) > 1
        return [(self._view(scaling, WeightView, f", {name}" * several, name=name), given) for name in names]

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
        scaling = self._scaling(label)
        variances = plots.variances_of(scaling.ridge)
        table = self._effect(EffectGrid.of(self._view(scaling, ComponentView)), alpha, "pointwise")
        table.insert(1, "variance_explained", variances / variances.sum())
        table.insert(2, "sd", np.sqrt(variances))
        return table.set_index("component").head(check_integer("n_components", n_components))

    # Tests and the summary

    def _test(self, block: Block) -> TermTest:
        if not isinstance(ridge := block.term, Ridge):
            return super()._test(block)
        if self._options["test"] == "chi2":
            index = block.index[: ridge.basis.size]
            gram, rank = self._information.head[np.ix_(index, index)], self._estimate.ref_df[index].sum()
            return smooth_test(ridge.link, self._covariance.block(index), gram, rank, self._covariance.df)
        ridges = [scaling.ridge for scaling in self._scalings.values()]
        directions = {
            label: np.array([one.direction for one in ridges if one.projection.label == label])
            for label in self._stages.earlier
        }
        return self._stages.test(self.model._training(), directions, ridge.projection.label, ridge.level)

    def _residuals(self, kind: str) -> pd.Series:
        return super()._residuals(kind) * (1.0 if kind == "response" else np.sqrt(self.model._reliance))

    def _index_notes(self) -> list[str]:
        notes = []
        for label, projection in self.model._projections.items():
            notes += [
                f"The curves {curve.variable.name} have measurement error of variance {curve.fpca._process.noise:.3g}."
                for curve in projection.curves
                if curve.fpca
            ]
            if projection.r is None:
                count, refused = len(self._stages.earlier[label]), self._stages.refused.get(label)
                reason = "the most that are tried" if refused is None else f"one more had p = {p_value(refused)}"
                notes.append(f"{label}: r = {count} was chosen stepwise ({reason}).")
        if self._options["test"] == "chi2":
            return [*notes, "The indices have Wald tests, whose p-values are too small: they ignore the search."]
        return [*notes, f"The indices have score tests from {plural(DRAWS, 'simulation')}, so p is at least 0.0005."]

    def summary(self, alpha: float = 0.05) -> "Summary":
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
            for label, scaling in self._scalings.items()
            for z in scaling.ridge.projection.scalars
        }
        names = ["weight", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        tables = [
            indices.set_axis(["edf of f", "edf of beta", "scale"], axis=1),
            pd.DataFrame(list(weights.values()), list(weights), names),
        ]
        return summarise(self, alpha, "Functional Adaptive Model", tables)

    # Plots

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
        """Draw each term: for an index, a panel for each β and one for f, with a rug of the scores.

        The arguments are those of `gam`'s `plot`. As in `effect`, `t=None` draws only β and `z=None` only f.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.fame("y ~ index(X)", fr.datasets.simulate_fame(100, seed=1)).fit()
        >>> [ax.get_ylabel() for ax in fit.plot().axes]
        ['β(t)', 'f(Z)']
        """
        return plots.plot_terms(self, terms, ax, alpha, band, coordinates)

    def plot_components(
        self, label: str | None = None, /, n_components: int = 2, *, outline: bool = False, ax: Any = None
    ) -> "Figure":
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
        return plots.plot_modes(self._scaling(label).ridge, self.component_weights(label, n_components), outline, ax)

    def plot_surface(
        self, label: str | None = None, /, components: tuple[int, int] = (1, 2), *, ax: Any = None
    ) -> "Figure":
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
            return plots.plot_surface(self, self._scaling(label).ridge, components, ax)
