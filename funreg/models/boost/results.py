"""The results of `boost`: its path, its terms' importance, and bootstrap bands."""

from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._typing import Figure, Summary
from funreg.errors import FunregError, check_integer
from funreg.layout import Block
from funreg.models.additive import AdditiveResults
from funreg.models.boost.descent import continue_path
from funreg.models.boost.fit import BOOTSTRAPS, BoostFit
from funreg.models.summary import make_summary
from funreg.plotting import open_panels, text
from funreg.plotting.colours import distinct_colours, ink


class BoostResults(AdditiveResults):
    """A fitted `boost`. The bands of `effect` and `plot` are percentiles of refits; see `bootstrap`.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.boost("y ~ af(X)", fr.datasets.simulate_fgam(100, seed=1)).fit(100)
    >>> fit.n_iter, fit.selected, fit.at(0).selected
    (100, ['af(X)'], [])
    """

    _fit: BoostFit
    _is_resampled = True

    @property
    def nobs(self) -> int:
        """The number of rows that were fitted."""
        return self._fit.settings["rows"]

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self._fit.path.chosen)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index([block.label for block in self._fit.layout.blocks], name="term")

    @property
    def params(self) -> pd.Series:
        """The coefficients. Those of smooth terms mean nothing by themselves: see `effect`."""
        return pd.Series(self._fit.coef, self._fit.layout.names(), copy=True)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom that each term has in one iteration."""
        return pd.Series(self._fit.path.df, self._labels, name="df", copy=True)

    @property
    def path(self) -> pd.Series:
        """The label of the term that each iteration chose, indexed from 1."""
        return pd.Series(self._labels[self._fit.path.chosen], pd.RangeIndex(1, self.n_iter + 1, name="iteration"))

    @property
    def selected(self) -> list[str]:
        """The labels of the terms that were chosen, in order of entry."""
        return self._labels[pd.unique(self._fit.path.chosen)].tolist()

    @property
    def risk(self) -> pd.Series:
        """The weighted mean loss of the training data at each iteration, indexed from 0."""
        return pd.Series(self._fit.path.risk, name="risk", copy=True).rename_axis("iteration")

    @property
    def importance(self) -> pd.Series:
        """Each term's share of the fall in `risk`."""
        falls = np.bincount(self._fit.path.chosen, -np.diff(self._fit.path.risk), len(self._labels))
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
        fit = self._fit
        n_iter = check_integer("n_iter", n_iter, 0)
        with single_thread():
            is_earlier = n_iter <= self.n_iter
            path = fit.path.until(n_iter) if is_earlier else continue_path(fit.training.problem, fit.path, n_iter)
        return type(self)(self.model, BoostFit.of(fit.training, path, fit.notes))

    def bootstrap(
        self, n_resamples: int = BOOTSTRAPS, *, groups: Any = None, seed: Any = None, n_jobs: int | None = None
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
        draws = self._fit.refits(count, groups, seed, n_jobs) if count else np.empty((0, 0))
        return type(self)(self.model, BoostFit.of(self._fit.training, self._fit.path, self._fit.notes, draws))

    def summary(self) -> Summary:
        """A statsmodels `Summary`: the settings, the risk, and each chosen term's entry and share of its fall."""
        settings = self._fit.settings
        path = self._fit.path
        is_term = self._labels != "Intercept"
        facts = {
            "Dep. Variable": self._fit.layout.response.name,
            "Loss": settings["loss"],
            "Link": self._fit.family.link,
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
        ordinary = [block.index for block in self._fit.layout.blocks if not block.is_smooth]
        params = self.params.iloc[np.concatenate([np.empty(0, dtype=int), *ordinary])]
        unused = self._labels[(path.counts == 0) & is_term].tolist()
        more = f" and {len(unused) - 20:,} more" if len(unused) > 20 else ""
        notes = [f"Never chosen: {', '.join(unused[:20])}{more}."] if unused else []
        tables = [table, params[params != 0].to_frame("coef")]
        return make_summary("Component-wise Boosting", self.formula, facts, tables, [*notes, *self._fit.notes])

    def plot(self, terms: Any = None, /, **options: Any) -> Figure:  # type: ignore[override]
        """Draw the effects of `terms`; by default, of those that were chosen. Options are as for a `gam`."""
        return super().plot(terms, **options)

    def _plotted_blocks(self) -> list[Block]:
        counts = zip(self._fit.layout.blocks, self._fit.path.counts, strict=True)
        return [b for b, count in counts if (b.is_smooth if b.is_intercept else count)] or super()._plotted_blocks()

    def plot_path(self, *, ax: Any = None) -> Figure:
        """Draw the training risk, and the fall in it that is due to each of the ten most important terms.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.boost("y ~ af(X)", fr.datasets.simulate_fgam(100, seed=1)).fit()
        >>> len(fit.plot_path().axes)
        2
        """
        with open_panels(2, ax) as (figure, (left, right)):
            left.plot(self._fit.path.risk, color=ink(left))
            left.set(xlabel="iteration", ylabel="training risk", xmargin=0)
            falls = -np.diff(self._fit.path.risk)
            path = self.path.to_numpy()
            labels = self.importance[self.selected].nlargest(10).index
            for label, colour in zip(labels, distinct_colours(len(labels)), strict=True):
                right.plot(np.append(0, np.cumsum(falls * (path == label))), color=colour, label=text(label))
            right.set(xlabel="iteration", ylabel="fall in risk", xmargin=0)
            if self.n_iter:
                right.legend(fontsize="small", framealpha=0.7)
        return figure
