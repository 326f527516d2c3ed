"""`gam` and its model."""

from typing import Any

import pandas as pd

from funreg.families import Family, as_family
from funreg.layout import Binding, Training
from funreg.models.base import Model
from funreg.models.gam.fitting import fit_gam
from funreg.models.gam.results import GAMResults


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


class GAM(Model):
    """The model that `gam` returns."""

    _training: Training

    def __init__(self, formula: str, data: Any, family: Family, weights: Any, missing: str) -> None:
        super().__init__(Training(Binding.of(formula, data, weights, missing, scales=True), family))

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
            The cluster of each row; by default each row is its own. For a functional response with `re(g)`, the
            default is `g`.
        correlation : {"auto", "independent"}
            "auto" estimates a working covariance, and uses it for the estimate and the smoothing parameters: along t
            for a functional response, and within `groups` for smooths of a scalar one. "independent" is mgcv's model,
            and is what "auto" means under the "bayesian" and "frequentist" covariances.
        average : bool
            Average the estimates and their covariance over the smoothing parameters, instead of taking the best ones
            as known. Bands are wider, and cover a weak effect that REML would flatten to a straight line.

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
        binding = self._training.binding
        clusters = None if groups is None else pd.factorize(binding.column("groups", groups), sort=True)[0]
        fit = fit_gam(self._training, method, gamma, select, sp, cov_type, clusters, correlation, average)
        return GAMResults(self, fit)
