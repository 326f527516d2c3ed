"""What the results of `gam` and `fame` share: coefficients, fit statistics, tests and intervals."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Summary
from funreg.errors import check_choice
from funreg.inference import Analysis
from funreg.inference.coefficients import coefficient_table
from funreg.inference.hypotheses import linear_hypothesis
from funreg.models.additive import AdditiveResults
from funreg.models.gam.prediction import Prediction, predict_with_errors
from funreg.models.gam.summary import summarise


class LikelihoodResults(AdditiveResults):
    """What every penalized likelihood fit reports."""

    _fit: Analysis

    def __init__(self, model: Any, fit: Analysis) -> None:
        super().__init__(model, fit)
        self.cov_type = fit.cov_type
        self.converged = fit.estimate.converged
        self.nobs = fit.estimate.nobs
        self.deviance = fit.estimate.deviance * fit.family.deviance_unit
        self.scale = fit.estimate.scale * fit.family.deviance_unit
        self.theta = fit.family.values.get("theta")

    @property
    def family_params(self) -> dict[str, float]:
        """The family's own parameters, estimated or fixed, such as the Tweedie's `power` and `phi`."""
        return {} if self._fit.family.shifts_coefficients else dict(self._fit.family.values)

    # Coefficients

    @property
    def params(self) -> pd.Series:
        """All coefficients; NaN where aliased. A smooth's refer to a rotated basis, so read it with `effect`."""
        return pd.Series(
            np.where(self._fit.aliased, np.nan, self._fit.coef)[self._fit.layout.reported], self._fit.names
        )

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._fit.coefficients()["se"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """`params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the t distribution where the variance is estimated and otherwise from the normal."""
        return self._fit.coefficients()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower (column 0) and upper (column 1) confidence limits of `params`.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(60, seed=1).assign(g=["a", "b", "c"] * 20)
        >>> fit = fr.gam("y ~ lf(X) + g", data).fit()
        >>> fit.conf_int().loc["g[T.b]"].shape
        (2,)
        """
        return self._fit.coefficients(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def coef_table(self, exp: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The ordinary coefficients, as a table for a paper. Functions are read with `effect`.

        Parameters
        ----------
        exp : bool
            Give odds, rate or hazard ratios. Their `se` is the delta method's, and their limits are the exponentials of
            the coefficients' limits. An intercept becomes the odds or the rate itself.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower`, `upper` and `pvalue`, by the names in `params`.

        Examples
        --------
        >>> import funreg as fr
        >>> pbc = fr.datasets.load_pbc(max_day=800).query("futime > 800")
        >>> fit = fr.gam("Surv(futime, status == 'dead') ~ lf(log(bili)) + age", pbc, "cox").fit()
        >>> round(float(fit.coef_table(exp=True).loc["age", "estimate"]), 2)  # the hazard ratio for a year
        1.06
        """
        return coefficient_table(self._fit, check_choice("value of exp", exp, (False, True)), alpha)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, of the kind `cov_type`.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(60, seed=1).assign(g=["a", "b", "c"] * 20)
        >>> fit = fr.gam("y ~ lf(X) + g", data).fit()
        >>> fit.cov_params().shape
        (23, 23)
        """
        return self._fit.cov_params()

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each of some linear hypotheses about `params`, written as for statsmodels: `"g[T.b] = g[T.c]"`.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(60, seed=1).assign(g=["a", "b", "c"] * 20)
        >>> fit = fr.gam("y ~ lf(X) + g", data).fit()
        >>> bool(fit.t_test("g[T.b] = g[T.c]").pvalue > 0.05)
        True
        """
        return linear_hypothesis(self._fit, "t_test", r_matrix, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test some linear hypotheses about `params` jointly, written as for statsmodels.

        With a clustered covariance it needs far more clusters than hypotheses; test a whole term by `smooth_table`.
        The options are those of statsmodels, here as in `t_test` and `f_test`.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(60, seed=1).assign(g=["a", "b", "c"] * 20)
        >>> fit = fr.gam("y ~ lf(X) + g", data).fit()
        >>> bool(fit.wald_test("g[T.b] = 0, g[T.c] = 0").pvalue > 0.05)
        True
        """
        options = {"cov_p": cov_p, "invcov": invcov, "use_f": use_f, "df_constraints": df_constraints}
        return linear_hypothesis(self._fit, "wald_test", r_matrix, **options, scalar=scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """`wald_test` as an F test, whatever the family.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(60, seed=1).assign(g=["a", "b", "c"] * 20)
        >>> fit = fr.gam("y ~ lf(X) + g", data).fit()
        >>> int(fit.f_test("g[T.b] = 0, g[T.c] = 0").df_num)
        2
        """
        return linear_hypothesis(self._fit, "f_test", r_matrix, cov_p=cov_p, invcov=invcov)

    # Smoothing

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of every term, ordinary ones too."""
        return self._fit.edf

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters by term; a term with several has a row for each margin, t's last."""
        return pd.Series(self._fit.estimate.sp, index=pd.Index(self._fit.sp_labels, dtype=object), copy=True)

    @property
    def smooth_table(self) -> pd.DataFrame:
        """`edf`, `ref_df`, `statistic` and `pvalue` for the hypothesis that each smooth term is zero.

        With a clustered or pooled covariance these are score tests, whose statistic has mean one if the term is
        zero. A random effect whose levels lie inside clusters has no test.
        """
        return self._fit.smooth_table

    def get_prediction(
        self, new: Any = None, which: str = "mean", *, exclude: Any = None, t: Any = None, weights: Any = None
    ) -> Prediction:
        """Predictions with their standard errors, and limits for their means or for new observations.

        Parameters
        ----------
        new, exclude, t
            As for `predict`.
        which : {"mean", "linear", "sigma"}
        weights : str, number or array, optional
            Each row's prior weight or number of trials. Limits for new observations need them if the fit had them.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(100, seed=1)
        >>> fit = fr.gam("y ~ lf(X)", data).fit()
        >>> fit.get_prediction(data.head(3)).summary_frame().columns.tolist()
        ['predicted', 'se', 'lower', 'upper']
        """
        check_choice("which", which, self._fit.family.predictions)
        skip = self._fit.layout.labels_of(exclude)
        return predict_with_errors(self._fit, new, which, skip, self._fit.positions(t), weights)

    # The fit as a whole

    @property
    def df_resid(self) -> float:
        """`nobs` less the model's effective degrees of freedom."""
        return self._fit.df_resid

    @property
    def df_model(self) -> float:
        """The model's effective degrees of freedom, less one for the intercept, as statsmodels counts them."""
        return float(self._fit.estimate.edf.sum() - self._fit.layout.n_constants)

    @property
    def rsquared(self) -> float:
        """The share of `null_deviance` that the model explains, which for least squares is the usual R².

        It is measured about the mean even without an intercept, and is NaN for a Cox model and with `sigma=`.
        """
        return self._fit.explained

    @property
    def rsquared_adj(self) -> float:
        """1 − (1 − `rsquared`) (`nobs` − 1) / `df_resid`."""
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / self.df_resid if self.df_resid > 0 else np.nan

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with one constant and the offset."""
        return self._fit.null_deviance

    @property
    def llf(self) -> float:
        """The log-likelihood, with the scale at `deviance / nobs`; NaN for a quasi family or sampling weights."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """−2 `llf` + 2 df, where df allows for estimating the smoothing parameters and the scale."""
        return self._fit.information_criterion(2)

    @property
    def bic(self) -> float:
        """−2 `llf` + log(`nobs`) df, with df as in `aic`."""
        return self._fit.information_criterion(float(np.log(self.nobs)))

    @property
    def resid(self) -> pd.Series:
        """The same as `resid_response`."""
        return self.resid_response

    @cached_property
    def resid_response(self) -> pd.Series:
        """Observed less fitted."""
        return self._fit.residuals("response")

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """Response residuals divided by the square root of the variance function over the weight."""
        return self._fit.residuals("pearson")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """The signed square root of each observation's deviance."""
        return self._fit.residuals("deviance")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, its ordinary coefficients, its smooth terms, and notes on rows dropped or filled.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ lf(X)", fr.datasets.simulate_fgam(100, seed=1)).fit()
        >>> "lf(X)" in fit.summary().as_text()
        True
        """
        return summarise(self._fit, alpha)
