"""A boosted fit: its path, its terms' importance, and bootstrap bands."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg._typing import Array
from funreg.errors import FunregError, check_integer
from funreg.inference import EffectGrid
from funreg.models.additive import AdditiveResults
from funreg.models.boost.descent import Path, continue_path
from funreg.models.summary import make_summary
from funreg.plotting import open_panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from funreg.models.boost.model import Boost

_BOOTSTRAPS = 100


class BoostResults(AdditiveResults):
    """A fitted `boost`. The bands of `effect` and `plot` are percentiles of refits; see `bootstrap`.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.boost("y ~ af(X)", fr.datasets.simulate_fgam(100, seed=1)).fit(100)
    >>> fit.n_iter, fit.selected, fit.at(0).selected
    (100, ['af(X)'], [])
    """

    model: "Boost"

    def __init__(self, model: "Boost", path: Path, notes: list[str], draws: Array | None = None) -> None:
        super().__init__(model, model._layout, path.coef, model._family)
        self._path, self._notes = path, notes
        self._settings: dict[str, Any] = {
            "loss": model._loss.title,
            "rows": model._size,
            "step": model._step,
            "df": model._df,
        }
        if draws is not None:
            self._draws = draws

    @property
    def nobs(self) -> int:
        """The number of rows that were fitted."""
        return self._settings["rows"]

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self._path.chosen)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index([block.label for block in self._layout.blocks], name="term")

    @property
    def params(self) -> pd.Series:
        """The coefficients. Those of smooth terms mean nothing by themselves: see `effect`."""
        return pd.Series(self._coef, self._layout.names(), copy=True)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom that each term has in one iteration."""
        return pd.Series(self._path.df, self._labels, name="df", copy=True)

    @property
    def path(self) -> pd.Series:
        """The label of the term that each iteration chose, indexed from 1."""
        return pd.Series(self._labels[self._path.chosen], pd.RangeIndex(1, self.n_iter + 1, name="iteration"))

    @property
    def selected(self) -> list[str]:
        """The labels of the terms that were chosen, in order of entry."""
        return self._labels[pd.unique(self._path.chosen)].tolist()

    @property
    def risk(self) -> pd.Series:
        """The weighted mean loss of the training data at each iteration, indexed from 0."""
        return pd.Series(self._path.risk, name="risk", copy=True).rename_axis("iteration")

    @property
    def importance(self) -> pd.Series:
        """Each term's share of the fall in `risk`."""
        falls = np.bincount(self._path.chosen, -np.diff(self._path.risk), len(self._labels))
        return pd.Series(falls / (falls.sum() or 1.0), self._labels, name="importance")

    def at(self, n_iter: int) -> Self:
        """The fit at an earlier iteration, or continued to a later one. This fit is left as it is.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.boost("y ~ af(X)", fr.datasets.simulate_fgam(100, seed=1)).fit(100)
        >>> fit.at(30).n_iter, fit.at(500).n_iter
        (30, 500)
        """
        if (n_iter := check_integer("n_iter", n_iter, 0)) <= self.n_iter:
            return type(self)(self.model, self._path.until(n_iter), self._notes)
        with single_thread():
            return type(self)(self.model, continue_path(self.model._sample, self._path, n_iter), self._notes)

    def bootstrap(
        self, n_resamples: int = _BOOTSTRAPS, *, groups: Any = None, seed: Any = None, n_jobs: int | None = None
    ) -> Self:
        """The same fit, with bands from these bootstrap samples.

        Without this, the first `effect` or `plot` draws 100 samples of the rows with a fixed seed. Each is boosted
        for `n_iter` iterations, and a term that it never chooses counts as zero. The bands show how much the
        estimate varies; they do not undo its shrinkage, so they are not confidence bands.

        Parameters
        ----------
        n_resamples : int
            Zero gives effects without bands, and so without refits.
        groups : str or array, optional
            Rows with one label, such as a subject's visits, are resampled together.
        seed : int or Generator, optional
        n_jobs : int, optional
            Workers, as in joblib. The answer does not depend on it.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.boost("y ~ lf(X)", fr.datasets.simulate_fgam(100, seed=1)).fit()
        >>> band = fit.bootstrap(20, seed=0).effect("lf(X)")
        >>> bool((band["lower"] < band["upper"]).all())
        True
        """
        if (count := check_integer("n_resamples", n_resamples, 0)) == 1:
            raise FunregError("Bands need at least 2 bootstrap samples. n_resamples=0 leaves them out.")
        draws = self.model._bootstrap(self.n_iter, count, groups, seed, n_jobs) if count else np.empty((0, 0))
        return type(self)(self.model, self._path, self._notes, draws)

    @cached_property
    def _draws(self) -> Array:
        return self.model._bootstrap(self.n_iter, _BOOTSTRAPS, None, 0, None)

    def _bands(self, grid: EffectGrid, rows: Any, estimate: Array, alpha: float, band: str) -> tuple[Array, ...]:
        if not len(self._draws):
            return super()._bands(grid, rows, estimate, alpha, band)
        coefs = self._draws[:, grid.block.index].T
        draws = rows @ coefs
        se, (lower, upper) = draws.std(axis=1, ddof=1), np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=1)
        if band == "simultaneous":
            reach, centre = se * _largest_deviation(grid.widened().rows() @ coefs, alpha), draws.mean(axis=1)
            lower, upper = np.minimum(lower, centre - reach), np.maximum(upper, centre + reach)
        return estimate, se, lower, upper

    def summary(self) -> "Summary":
        """A statsmodels `Summary`: the settings, the risk, and each chosen term's entry and share of its fall."""
        settings, path, is_term = self._settings, self._path, self._labels != "Intercept"
        facts = {
            "Dep. Variable": self._layout.response.name,
            "Loss": settings["loss"],
            "Link": self._family.link,
            "No. Observations": self.nobs,
            "Terms Chosen": f"{np.count_nonzero(path.counts[is_term]):,} of {is_term.sum():,}",
            "Iterations": self.n_iter,
            "Step": f"{settings['step']:g}",
            "Df of a Term": f"{settings['df']:g}",
            "Risk at Start": path.risk[0],
            "Risk": path.risk[-1],
        }
        entries = self.path.drop_duplicates()
        table = pd.DataFrame({"df": self.df, "times chosen": path.counts, "share of fall": self.importance})
        table = table.loc[entries].assign(**{"first chosen": entries.index})
        table = table.sort_values("share of fall", ascending=False, kind="stable")
        ordinary = [block.index for block in self._layout.blocks if not block.is_smooth]
        params = self.params.iloc[np.concatenate([np.empty(0, dtype=int), *ordinary])]
        unused = self._labels[(path.counts == 0) & is_term].tolist()
        more = f" and {len(unused) - 20:,} more" * (len(unused) > 20)
        notes = [f"Never chosen: {', '.join(unused[:20])}{more}."] * bool(unused)
        tables = [table, params[params != 0].to_frame("coef")]
        return make_summary("Component-wise Boosting", self.formula, facts, tables, [*notes, *self._notes])

    def plot(self, terms: Any = None, /, **options: Any) -> "Figure":  # type: ignore[override]
        """Draw the effects of `terms`; by default, of those that were chosen. Options are as for a `gam`."""
        if terms is None:
            counts = zip(self._layout.blocks, self._path.counts, strict=True)
            terms = [b.label for b, count in counts if (b.is_smooth if b.label == "Intercept" else count)] or None
        return super().plot(terms, **options)

    def plot_path(self, *, ax: Any = None) -> "Figure":
        """Draw the training risk, and the fall in it that is due to each of the ten most important terms.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.boost("y ~ af(X)", fr.datasets.simulate_fgam(100, seed=1)).fit()
        >>> len(fit.plot_path().axes)
        2
        """
        with open_panels(2, ax) as (figure, (left, right)):
            left.plot(self._path.risk, color="k")
            left.set(xlabel="iteration", ylabel="training risk", xmargin=0)
            falls, path = -np.diff(self._path.risk), self.path.to_numpy()
            for label in self.importance[self.selected].nlargest(10).index:
                right.plot(np.append(0, np.cumsum(falls * (path == label))), label=text(label))
            right.set(xlabel="iteration", ylabel="fall in risk", xmargin=0)
            if self.n_iter:
                right.legend(fontsize="small", framealpha=0.7)
        return figure


def _largest_deviation(draws: Array, alpha: float) -> float:
    """The 1 − alpha quantile, over the columns, of the largest standardized distance from the mean."""
    se = draws.std(axis=1, ddof=1, keepdims=True)
    distances = np.abs(draws - draws.mean(axis=1, keepdims=True)) / np.where(se > 1e-10 * se.max(), se, np.inf)
    return float(np.quantile(distances.max(axis=0), 1 - alpha))
