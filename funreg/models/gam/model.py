"""`gam`: building and fitting."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funreg._resources import single_thread
from funreg._typing import Array
from funreg.designs import Partitions
from funreg.engine import Chunk, Estimate, Family, as_family, fit_penalized
from funreg.engine.fit import METHODS
from funreg.errors import FunregError, FunregTypeError, check_choice, plural, suggest, warn
from funreg.formula import Block, Layout, Response
from funreg.inference.sandwich import Clustered
from funreg.models.base import Model
from funreg.models.gam.checks import CheckedResults
from funreg.models.gam.chunks import chunks_of, clustered
from funreg.models.gam.functional import FunctionalResults
from funreg.models.gam.results import COVARIANCES
from funreg.terms import Frame, Variable


def gam(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    link: Any = None,
    weights: Any = None,
    missing: str = "drop",
) -> "GAM":
    """A generalized additive model whose predictors or response may be curves.

    Parameters
    ----------
    formula : str
        Such as `"y ~ af(X) + lf(W) + s(z) + g"`. It is code: its expressions are evaluated, with names taken
        from `data` first and then from the caller's scope.
    data : DataFrame, dict or Dask DataFrame
        In a dict, a 2-D array is a column of curves on the default grid. Dask data stay on the workers.
    family : str or statsmodels family
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial", "quasibinomial" or
        "quasipoisson". For binomial counts write `cbind(successes, failures)` on the left.
    link : str or statsmodels link, optional
        By default the canonical one, or "log" for the negative binomial.
    weights : str or array, optional
        Prior weights: a row's variance is divided by its weight.
    missing : {"drop", "raise"}
        What to do with rows that lack a value or a whole curve.

    Returns
    -------
    GAM
        Call its `fit()`.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(200, seed=1)
    >>> fit = fr.gam("y ~ af(X)", data).fit()
    >>> bool(fit.smooth_table.loc["af(X)", "pvalue"] < 0.001)
    True
    """
    return GAM(formula, data, as_family(family, link), weights, missing)


class GAMResults(CheckedResults, FunctionalResults):
    """A fitted `gam`.

    Attributes
    ----------
    deviance, scale : float
        The scale is Pearson's estimate with Fletcher's correction, or one where the family fixes it.
    nobs : int
        The observations with positive weight; for a functional response, the observed points.
    converged : bool
    cov_type : str
    theta : float or None
        The negative binomial's θ, in the variance μ + μ²/θ.

    Examples
    --------
    >>> import funreg as fr
    >>> fit = fr.gam("y ~ lf(X)", fr.datasets.simulate_fgam(100, seed=1)).fit()
    >>> fit.edf.index.tolist(), fit.nobs, fit.converged
    (['Intercept', 'lf(X)'], 100, True)
    """


class GAM(Model):
    """The model that `gam` returns."""

    _scales = True

    def __init__(self, formula: str, data: Any, family: Family, weights: Any, missing: str) -> None:
        super().__init__(formula, data, weights, missing)
        self._family = family

    @cached_property
    def _sample(self) -> Partitions[Chunk]:
        check_response(self._response, self._family, self._table.frames, self._weights)
        with single_thread():
            return chunks_of(self._table.frames, self._layout, self._weights)

    def fit(
        self,
        method: str = "REML",
        gamma: float = 1,
        select: bool = False,
        sp: Any = None,
        cov_type: str | None = None,
        groups: Any = None,
    ) -> GAMResults:
        """Estimate the coefficients and the smoothing parameters.

        Parameters
        ----------
        method : {"REML", "ML", "GCV"}
            The criterion for the smoothing parameters. "GCV" is UBRE where the scale is known.
        gamma : float
            Above one gives smoother fits, as if there were `n / gamma` observations.
        select : bool
            Also penalize what each smooth leaves free, so that a whole term can shrink to zero.
        sp : float, sequence, dict or Series, optional
            Fixed smoothing parameters: one for all, one for each in the order of a fit's `sp`, or by term label.
            Those left out, NaN or negative are estimated.
        cov_type : {"bayesian", "frequentist", "cluster", "pooled"}, optional
            By default "cluster" for a functional response or with `groups`, and otherwise "bayesian". "pooled"
            assumes that all response curves share one residual covariance, which helps when a group has few.
        groups : str or array, optional
            The cluster of each row; by default each row is its own.

        Returns
        -------
        GAMResults

        Examples
        --------
        >>> import funreg as fr
        >>> model = fr.gam("y ~ lf(X)", fr.datasets.simulate_fgam(100, seed=1))
        >>> round(float(model.fit(sp={"lf(X)": 1e12}).edf["lf(X)"]), 3)  # a straight line
        2.0
        """
        check_choice("method", method, METHODS)
        check_choice("value of select", select, (False, True, np.False_, np.True_))
        sample, layout = self._sample, self._layout
        if cov_type is None:
            cov_type = "bayesian" if layout.response.grid is None and groups is None else "cluster"
        if check_choice("cov_type", cov_type, COVARIANCES) != "cluster" and groups is not None:
            raise FunregError(f"groups= defines clusters, which cov_type={cov_type!r} does not use. Leave one out.")
        clusters = None if groups is None else pd.factorize(self._column("groups", groups), sort=True)[0]
        penalties, labels = layout.penalties(select)
        estimate = fit_penalized(
            sample,
            penalties,
            self._family,
            method=method,
            gamma=gamma,
            sp=_fixed(sp, labels),
            terms=layout.precedence(),
        )
        troubles = describe_troubles(estimate, layout)
        for trouble in troubles:
            warn(trouble)
        notes = [*self._notes(), *_flattened(estimate, layout.blocks), *troubles]
        options = {"method": method, "gamma": gamma, "select": bool(select), "sp": _fixed(sp, labels)}
        results = GAMResults(self, estimate, labels, cov_type, clusters, notes, options)
        if self._is_remote:  # gather all that a summary needs from the data, while the cluster is there
            for statistic in ("null_deviance", "llf", "_information", "_covariance", "_tests"):
                getattr(results, statistic)
        return results

    def _clustered(self, clusters: Array | None) -> Partitions[Clustered]:
        """The sample with the cluster of each unit; `clusters` has a code for each row that is fitted."""
        return clustered(self._sample, clusters)


def check_response(response: Response, family: Family, frames: Partitions[Frame], weights: Variable | None) -> None:
    """Refuse a response that the family cannot model."""
    if family.kind != "binomial" and response.levels is not None:
        raise FunregTypeError(
            f"The response {response.name} holds the labels {response.levels}. Use family='binomial', or give numbers."
        )
    if family.kind != "binomial" and len(response.variables) > 1:
        raise FunregError(f"{response.name} needs family='binomial'. Put arithmetic on the left inside I().")
    if family.is_linear:
        return
    if sum(frames.collect(_fractional_counts, response, family, weights)):
        quasi = "quasibinomial" if family.name == "binomial" else "quasipoisson"
        remedy = "Give the numbers of trials as weights, or use" if family.name == "binomial" else "Use"
        warn(f"The response {response.name} does not hold whole counts. {remedy} family={quasi!r}.")


def _fractional_counts(frame: Frame, response: Response, family: Family, weights: Variable | None) -> bool:
    y, prior, _ = response.observe(frame, weights)
    family.check_response(y, response.name)
    counts = (y * prior)[y % 1 != 0] if family.name == "binomial" else y
    if len(response.variables) > 1:  # the counts are given, and the weights are not numbers of trials
        counts = np.concatenate([frame[variable] for variable in response.variables])
    return not family.has_scale and bool((np.abs(counts - counts.round()) > 1e-3).any())


def _fixed(sp: Any, labels: list[str]) -> Array:
    """One value for each penalty, NaN where it is to be estimated."""
    values = np.full(len(labels), np.nan)
    if isinstance(sp, pd.Series) and not isinstance(sp.index, pd.RangeIndex):
        sp = {label: sp.loc[[label]].to_numpy() for label in sp.index}
    for label, given in sp.items() if isinstance(sp, Mapping) else [(None, sp)]:
        chosen = np.array([label in (None, own) for own in labels], dtype=bool)
        if label is not None and not chosen.any():
            raise FunregError(f"sp: {label!r} is not a penalized term. {suggest(label, labels)}")
        try:
            values[chosen] = np.asarray(given, dtype=float)
        except (ValueError, TypeError):
            wanted = plural(int(chosen.sum()), "number")
            raise FunregError(f"sp needs {wanted} for {label or ', '.join(labels)}, not {given!r}.") from None
    return np.where(values < 0, np.nan, values)


def _flattened(estimate: Estimate, blocks: list[Block]) -> list[str]:
    """A note on each smooth that has just what its penalty leaves free, because the data show no more of it."""
    return [
        f"The data vary in too few ways to show curvature in {block.label}, so its fit has none."
        for block in blocks
        if (lost := estimate.aliased[block.index]).any() and not lost.all() and block.along is None
        if np.array_equal(lost, block.penalties().any(axis=0))
    ]


def describe_troubles(estimate: Estimate, layout: Layout) -> list[str]:
    """A sentence for each thing that is wrong with a fit."""
    troubles = []
    for block in layout.blocks:
        lost = estimate.aliased[block.index]
        if block.term.is_parametric and lost.any():
            names = [
                name
                for name in block.term.column_names
                if (part := block.column(name)) and estimate.aliased[part.index].any()
            ]
            troubles.append(f"Aliased, being constant or collinear with earlier columns: {', '.join(names)}.")
        elif lost.any() and not _flattened(estimate, [block]):
            troubles.append(
                f"{block.label} has {plural(int(lost.sum()), 'direction')} that the data cannot tell from "
                "zero or from other terms (aliased), and gave them up. Predictions hold; read its effect with care."
            )
    if estimate.separated:
        troubles.append(
            "The fit did not converge because of separation: some responses are predicted perfectly, so coefficients "
            "grow without limit and their p-values are meaningless. Merge rare levels, drop terms, or use select=True."
        )
    elif not estimate.converged:
        troubles.append(
            f"The fit did not converge. Likely causes are too many coefficients for the data, a response that is "
            f"fitted exactly, or means at the edge of link={estimate.family.link!r}. Lower k, or try another link."
        )
    return troubles
