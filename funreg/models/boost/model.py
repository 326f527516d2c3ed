"""`boost`: building, fitting and resampling."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._progress import progress
from funreg._typing import Array
from funreg.errors import FunregError, check_between, check_choice, check_integer, plural, warn
from funreg.layout import Binding, Training
from funreg.models.base import Model
from funreg.models.boost.bounds import find_cutoff
from funreg.models.boost.descent import fit_path, refit
from funreg.models.boost.fit import BoostFit
from funreg.models.boost.losses import Loss, as_loss
from funreg.models.boost.problem import Problem
from funreg.models.boost.results import BoostResults
from funreg.models.boost.selection import BoostCV, StabilitySelection
from funreg.models.boost.training import BoostTraining
from funreg.resampling import bootstraps, folds, half_samples, out_of_bag, run_parallel, subsamples
from funreg.terms import Response


def _training_folds(n: int, count: int, **options: Any) -> list[Array]:
    return [train for train, _ in folds(n, count, **options)]


_METHODS: dict[str, tuple[Callable[..., list[Array]], int]] = {  # with the default number of resamples
    "bootstrap": (bootstraps, 25),
    "kfold": (_training_folds, 10),
    "subsample": (subsamples, 25),
}


def boost(
    formula: str,
    data: Any,
    loss: Any = "squared",
    df: float | None = None,
    step: float = 0.1,
    *,
    tau: float | None = None,
    weights: Any = None,
    t_weights: Any = None,
    missing: str = "drop",
) -> "Boost":
    """Component-wise boosting of a functional linear array model (Brockhaus et al. 2015, Statistical Modelling 15).

    Each iteration fits every term to the negative gradient of the loss by penalized least squares, and adds a
    fraction of the best. Stopping early shrinks and selects terms, so there may be more terms than rows.

    Parameters
    ----------
    formula : str
        As for `gam`, with a scalar or a functional response.
    data : DataFrame or dict
    loss : str or object
        "squared", "absolute", "huber", "quantile", "expectile", "binomial" (logit link), "poisson" or "gamma" (log
        link), or "cox" with `Surv(time, event)` on the left. An object needs the pointwise methods `loss(y, eta)` and
        `negative_gradient(y, eta)`, and may name a `link`.
    df : float, optional
        The degrees of freedom of every term in one iteration: by default 4, or more if some effect on a response
        curve has sharp detail. A term with fewer is not penalized, and the summary says so; if `df` is given and the
        term is a smooth, so does a warning. Every term can reach `df=1`.
    step : float
        The fraction of the best fit that an iteration adds, up to 1.
    tau : float, optional
        The level of a quantile or expectile; by default 0.5.
    weights : str or array, optional
        A weight for each row.
    t_weights : callable or array, optional
        For a functional response, a weight function of t, or its values on the response's grid.
    missing : {"drop", "raise"}

    Returns
    -------
    Boost
        Call its `fit()`, `cv()` or `stability_selection()`.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_flam(50, seed=1)
    >>> fit = fr.boost("Y ~ lf(X1, k=8) + lf(X2, k=8)", data, loss="absolute").fit(n_iter=100)
    >>> fit.importance.idxmax()
    'lf(X1)'
    """
    return Boost(formula, data, as_loss(loss, tau), df, step, weights, t_weights, missing)


class Boost(Model):
    """The model that `boost` returns.

    Its resamples are of whole rows or groups. They keep the bases of the whole data, and find their own start and
    penalties.
    """

    _training: BoostTraining

    def __init__(
        self,
        formula: str,
        data: Any,
        loss: Loss,
        df: float | None,
        step: float,
        weights: Any,
        t_weights: Any,
        missing: str,
    ) -> None:
        binding = Binding.of(formula, data, weights, missing)
        df = None if df is None else check_between("df", df)
        step = 1.0 if np.isscalar(step) and step == 1 else check_between("step", step, 0, 1)
        table = None if t_weights is None else _tabulate(t_weights, Training(binding, loss.family).response)
        super().__init__(BoostTraining(binding, loss.family, loss, df, step, table))

    def fit(self, n_iter: int = 100) -> BoostResults:
        """Run `n_iter` iterations. Their number is what controls the smoothness, so choose it with `cv()`.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.boost("y ~ af(X)", fr.datasets.simulate_fgam(100, seed=1)).fit(50)
        >>> bool(fit.risk[50] < fit.risk[0])
        True
        """
        n_iter = check_integer("n_iter", n_iter, 0)
        training = self._training
        with single_thread(), progress("Boosting"):
            path = fit_path(training.problem, n_iter)
        notes = [*training.notes, *training.check_df(path.df), *training.check_bases()]
        return BoostResults(self, BoostFit.of(training, path, notes))

    def cv(
        self,
        n_iter: int = 1000,
        method: Any = "bootstrap",
        n_resamples: int | None = None,
        *,
        groups: Any = None,
        seed: Any = None,
        n_jobs: int | None = None,
    ) -> BoostCV:
        """Find the stopping iteration with the least out-of-sample risk.

        Parameters
        ----------
        n_iter : int
            The last iteration to try. There is a warning if the risk is still falling there.
        method : {"bootstrap", "kfold", "subsample"} or scikit-learn splitter
            Subsamples hold half of the rows or groups. A splitter is given the response and `groups`, and has its own
            number of folds and its own seed.
        n_resamples : int, optional
            By default 25, or 10 folds.
        groups : str or array, optional
            Rows with one label, such as a subject's visits, are resampled together.
        seed : int or Generator, optional
        n_jobs : int, optional
            Workers, as in joblib. The answer does not depend on it.

        Returns
        -------
        BoostCV
            With `best_iteration`, `best_risk`, `risk` and `plot()`.

        Examples
        --------
        >>> import funreg as fr
        >>> model = fr.boost("y ~ af(X)", fr.datasets.simulate_fgam(60, snr=1, seed=1))
        >>> fit = model.fit(model.cv(500, "kfold", 5, seed=0).best_iteration)
        """
        n_iter = check_integer("n_iter", n_iter)
        training = self._training
        pairs = _splits(training, method, n_resamples, groups, seed)
        usable = training.usable
        pairs = [(rows, left_out) for rows, left_out in pairs if np.isin(left_out, usable).any()]
        if not pairs:
            raise FunregError("No resample left a row out. Raise n_resamples, or use method='kfold'.")
        training.check_df()
        risks = run_parallel(partial(_risk, training.problem, n_iter), pairs, n_jobs, "Cross-validating")
        result = BoostCV(pd.DataFrame(np.transpose(risks)).rename_axis(index="iteration", columns="resample"))
        mean = result.risk.mean(axis=1).to_numpy()
        if result.best_iteration > 0.95 * n_iter and mean[n_iter * 9 // 10] - mean.min() > 1e-4 * abs(mean.min()):
            warn(f"The out-of-sample risk is still falling at iteration {n_iter:,}. Raise n_iter, step or df.")
        return result

    def stability_selection(
        self,
        q: int,
        pfer: float = 1.0,
        *,
        assumption: str = "r-concave",
        n_pairs: int = 50,
        n_iter: int = 2000,
        groups: Any = None,
        seed: Any = None,
        n_jobs: int | None = None,
    ) -> StabilitySelection:
        """Select the terms that boosting chooses early in most half-samples (Shah and Samworth 2013, JRSS B 75).

        Parameters
        ----------
        q : int
            Each half-sample is boosted until it has chosen this many terms. It should be no less than the number that
            matter. The intercept counts as a term, here and in the bound, but is not reported.
        pfer : float
            The per-family error rate: a bound on the expected number of noise terms selected.
        assumption : {"r-concave", "unimodal", "none"}
            About the distribution of a noise term's selection frequency. Assuming less raises the cutoff.
        n_pairs : int
            The number of pairs of complementary half-samples.
        n_iter : int
            The most iterations in one half-sample.
        groups, seed, n_jobs
            As for `cv`.

        Returns
        -------
        StabilitySelection
            With `selected`, `frequencies`, `cutoff` and `plot()`.

        Examples
        --------
        >>> import numpy as np
        >>> import funreg as fr
        >>> data = dict(zip("abcdefgh", np.random.default_rng(0).normal(size=(8, 100))))
        >>> model = fr.boost("I(a + 2 * b) ~ b + c + d + e + f + g + h", data)
        >>> float(model.stability_selection(q=2, pfer=0.2, seed=0).frequencies["b"])
        1.0
        """
        training = replace(self._training, is_selecting=True)
        labels = [block.label for block in training.layout.blocks]
        q = check_integer("q", q)
        pfer = check_between("pfer", pfer)
        n_iter = check_integer("n_iter", n_iter)
        if q >= len(labels):
            raise FunregError(f"q must be less than the number of terms, {len(labels)} with any intercept, not {q}.")
        cutoff, bound = find_cutoff(len(labels), q, pfer, check_integer("n_pairs", n_pairs), assumption)
        samples = training.resample(half_samples, n_pairs, groups, seed)
        training.check_df()
        chosen = np.array(run_parallel(partial(_selected, training.problem, n_iter, q), samples, n_jobs, "Selecting"))
        if (short := int((chosen.sum(axis=1) < q).sum())) > len(samples) / 10:
            warn(
                f"In {plural(n_iter, 'iteration')}, {short} of {len(samples)} half-samples chose under q={q} terms. "
                "The error bound holds, but weak terms may be missed. Raise n_iter or step, or lower q."
            )
        frequencies = pd.Series(chosen.mean(axis=0), pd.Index(labels, name="term"), name="frequency")
        frequencies = frequencies.drop("Intercept", errors="ignore")
        return StabilitySelection(frequencies.sort_values(ascending=False, kind="stable"), cutoff, bound, q, assumption)


def _splits(
    training: BoostTraining, method: Any, n_resamples: int | None, groups: Any, seed: Any
) -> list[tuple[Array, Array]]:
    """The training rows and the test rows of each resample."""
    if hasattr(method, "split") and not isinstance(method, str):
        if n_resamples is not None:
            raise FunregError("A splitter has its own number of folds. Leave out n_resamples.")
        return training.split(method, groups)
    draw, count = _METHODS[check_choice("method", method, _METHODS)]
    count = count if n_resamples is None else check_integer("n_resamples", n_resamples, 1 + (method == "kfold"))
    return [(rows, out_of_bag(training.binding.size, rows)) for rows in training.resample(draw, count, groups, seed)]


def _risk(problem: Problem, n_iter: int, split: tuple[Array, Array]) -> Array:
    return np.array(refit(problem, *split).run(n_iter).risk)


def _selected(problem: Problem, n_iter: int, q: int, rows: Array) -> Array:
    return refit(problem, rows).run(n_iter, q).selected


def _tabulate(t_weights: Any, response: Response) -> tuple[Array, Array]:
    """The weight function at the response's positions. A table can be saved; a function cannot."""
    t = response.positions
    if t is None:
        raise FunregError("t_weights= needs a functional response. For a weight of each row, use weights=.")
    try:
        values = np.broadcast_to(np.array(t_weights(t.copy()) if callable(t_weights) else t_weights, float), len(t))
    except (ValueError, TypeError) as error:
        wanted = f"a number for each of the {len(t):,} positions of {response.name}"
        raise FunregError(f"t_weights must hold {wanted}, or be a function of an array of them: {error}") from error
    if not (np.isfinite(values) & (values >= 0)).all():
        raise FunregError("t_weights must be finite, and zero or more.")
    return t, values.copy()
