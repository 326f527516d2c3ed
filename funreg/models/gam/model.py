"""`gam` and its model."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from funreg._progress import progress
from funreg._quiet import quiet
from funreg.curves import is_dask
from funreg.errors import FunregError, check_between, gather_warnings
from funreg.families import Family, any_family
from funreg.layout import Binding, Layout, Training
from funreg.models.base import Model
from funreg.models.gam.classes import ClassResults
from funreg.models.gam.clustering import given_groupings
from funreg.models.gam.cox import CoxResults
from funreg.models.gam.fitting import fit_gam
from funreg.models.gam.results import GAMResults
from funreg.terms import Frame

_RESULTS = {"values": GAMResults, "classes": ClassResults, "survival": CoxResults}


def gam(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    link: Any = None,
    weights: Any = None,
    missing: str = "drop",
    *,
    sigma: str | None = None,
    ties: str | None = None,
    sampling_weights: Any = None,
    **parameters: float,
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
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial", "quasibinomial",
        "quasipoisson", "beta", "tweedie", "student_t", "multinomial", "ordinal" or "cox". For binomial counts write
        `cbind(successes, failures)` on the left; for "cox", `Surv(time, event)` or `Surv(entry, exit, event)`.
    link : str or statsmodels link, optional
        By default the canonical one; "log" for the negative binomial and the Tweedie, and "logit" for the beta.
    weights : str or array, optional
        Prior weights: a row's variance is divided by its weight. For classes, survival, "beta" and "student_t", a
        weight counts repeated rows.
    missing : {"drop", "raise"}
        What to do with rows that lack a value or a whole curve.
    sigma : str, optional
        For a Gaussian model, terms for the logarithm of the standard deviation, such as `"~ s(v) + lf(X)"`.
    ties : {"efron", "breslow"}, optional
        The rule for tied times in a Cox model; by default Efron's.
    sampling_weights : str or array, optional
        Survey or inverse probability weights. Their scale changes nothing, and standard errors are sandwiches, with
        the `groups` of `fit` as the sampling units.
    **parameters : float
        Values for those of the family's own parameters that are not to be estimated: the negative binomial's `theta`,
        the beta's `phi`, the Tweedie's `power` and `phi`, and the `df` and `scale` of "student_t".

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
    chosen = any_family(family, link, ties, sigma is not None, **parameters)
    if weights is not None and sampling_weights is not None:
        raise FunregError(
            "Give weights= or sampling_weights=, not both. Write trials as cbind(successes, failures), and an exposure "
            "as offset(log(exposure))."
        )
    if weights is not None and sigma is not None:
        raise FunregError("sigma= models the variance that weights= would fix. Enter log(weights) among its terms.")
    if sampling_weights is not None:
        return GAM(formula, data, replace(chosen, is_surveyed=True), sampling_weights, missing, sigma)
    return GAM(formula, data, chosen, weights, missing, sigma)


class GAM(Model):
    """The model that `gam` returns."""

    _training: Training
    _layout: Layout | None = None  # of the fit whose model this is, if that could choose its own bases

    def __init__(
        self, formula: str, data: Any, family: Family, weights: Any, missing: str, sigma: str | None = None
    ) -> None:
        if family.response_kind == "survival" and is_dask(data):
            raise FunregError(
                "A Cox model compares every subject with all others, so it cannot work on Dask partitions. "
                "Call .compute() on the columns that it needs."
            )
        binding = Binding.of(formula, data, weights, missing, True, sigma=sigma, is_surveyed=family.is_surveyed)
        super().__init__(Training(binding, family))

    @property
    @quiet
    def exog_names(self) -> list[str]:
        """The names of a fit's `params`. Where a fit chooses the bases along t, they are those of the default fit."""
        if self._layout is None and any(block.is_open for block in self._training.layout.blocks):
            with gather_warnings():
                return self.fit().model.exog_names
        return (self._layout or self._training.layout).names()

    def fit(
        self,
        method: str = "REML",
        gamma: float = 1,
        select: bool = False,
        sp: Any = None,
        cov_type: str | None = None,
        groups: Any = None,
        correlation: str = "auto",
        average: bool = False,
        cov_kwds: dict[str, Any] | None = None,
    ) -> GAMResults:
        """Estimate the coefficients and the smoothing parameters.

        Parameters
        ----------
        method : {"REML", "ML", "GCV"}
            The criterion for the smoothing parameters. "GCV" is UBRE where the scale is known. Where whole response
            curves choose the smoothing, it serves only for random effects and the family's own parameters.
        gamma : float
            Above one gives smoother fits, as if there were `n / gamma` observations.
        select : bool
            Also penalize what each smooth leaves free, so that a whole term can shrink to zero.
        sp : float, sequence, dict or Series, optional
            Fixed smoothing parameters: one for all, one for each in the order of a fit's `sp`, or by term label.
            Those left out, NaN or negative are estimated.
        cov_type : {"bayesian", "frequentist", "cluster", "pooled", "HC0", "HC1", "HC2", "HC3"}, optional
            By default "cluster" for a functional response, `groups` or sampling weights, and otherwise "bayesian".
            "pooled" assumes that all response curves share one residual covariance, which helps when a group has few.
            "HC0" to "HC3" are the sandwiches for independent rows of a scalar response. With random effects and a
            scalar response, the default has Satterthwaite's degrees of freedom; naming "bayesian" gives mgcv's.
        groups : str, array or a list of those, optional
            The cluster of each row; by default each row is its own. Several columns may be nested or crossed, and two
            rows are then independent only if they share no level. For a functional response, the default is the
            factors of the random effects.
        correlation : {"auto", "independent"}
            With "auto", the bases and the smoothing of a functional response are chosen by whole curves, whatever the
            correlation along t, and the observed points of a curve speak for its missing ones. Smooths of a scalar
            response get a working correlation within `groups`. "independent" is mgcv's model, and is what "auto"
            means under the "bayesian" and "frequentist" covariances.
        average : bool
            Average the estimates and their covariance over the smoothing parameters, instead of taking the best ones
            as known. Bands are wider, and cover a weak effect that REML would flatten to a straight line.
        cov_kwds : dict, optional
            statsmodels' way to give the clusters: `{"groups": ...}`.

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
        if cov_kwds:
            if set(cov_kwds) != {"groups"} or groups is not None:
                raise FunregError("cov_kwds can hold only 'groups', which stands for groups=. Give one of the two.")
            groups = cov_kwds["groups"]
        binding = self._training.binding
        groupings = given_groupings(self._training, groups)
        if self._training.family.is_surveyed:  # smooth as if for the effective number of rows (Kish 1965)
            weights = np.concatenate(self._training.frames.collect(Frame.__getitem__, binding.weights))
            gamma = check_between("gamma", gamma) * max(float(weights @ weights / np.count_nonzero(weights)), 1.0)
        with progress("Fitting"):
            fit = fit_gam(self._training, method, gamma, select, sp, cov_type, groupings, correlation, average)
        model = self
        if any(block.is_open for block in fit.layout.blocks):
            model = copy.copy(self)
            model._layout = fit.layout
        return _RESULTS[fit.family.response_kind](model, fit)
