"""The results of `gam`: coefficients, fit statistics, tests and intervals."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from funreg._resources import check_memory, single_thread
from funreg._typing import Array
from funreg.designs import Arrow
from funreg.engine import Estimate
from funreg.errors import check_choice
from funreg.formula import Block
from funreg.inference import Covariance, EffectGrid
from funreg.inference.effects import critical_values, simultaneous_critical_value
from funreg.inference.term_tests import UNTESTABLE, TermTest, random_effect_test, smooth_test
from funreg.models.additive import AdditiveResults
from funreg.models.gam import robust, statistics
from funreg.models.gam.contrasts import Contrasts
from funreg.models.gam.hypotheses import linear_hypothesis
from funreg.models.gam.prediction import Prediction, predict_with_errors
from funreg.models.gam.summary import summarise

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from funreg.models.gam.model import GAM

COVARIANCES = ("bayesian", "frequentist", "cluster", "pooled")


class LikelihoodResults(AdditiveResults):
    """What every penalized likelihood fit reports."""

    model: "GAM"

    def __init__(
        self,
        model: "GAM",
        estimate: Estimate,
        sp_labels: list[str],
        cov_type: str,
        clusters: Array | None,
        notes: list[str],
        options: dict[str, Any],
    ) -> None:
        super().__init__(model, model._layout, estimate.coef, estimate.family)
        self._estimate, self._sp_labels, self._clusters = estimate, sp_labels, clusters
        self._notes, self._options, self._rows = notes, options, model._size
        self.cov_type, self.converged, self.nobs = cov_type, estimate.converged, estimate.nobs
        self.deviance, self.scale = estimate.deviance, estimate.scale
        self.theta = estimate.family.theta if estimate.family.name == "negative_binomial" else None
        if cov_type == "pooled":
            robust.check_pooled(self)

    @property
    def _is_robust(self) -> bool:
        return self.cov_type in ("cluster", "pooled")

    @cached_property
    def _covariance(self) -> Covariance:
        with single_thread():
            if self._is_robust:
                return robust.robust_covariance(self)
            return getattr(Covariance, self.cov_type)(self._estimate)

    # Coefficients

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self._layout.names())

    @cached_property
    def _aliased(self) -> Array:
        """The engine's mask, widened to the whole of an ordinary column's curve."""
        aliased = self._estimate.aliased.copy()
        for block in self._layout.blocks:
            if block.term.is_parametric:
                columns = block.index.reshape(block.term.size, -1)
                aliased[columns] = aliased[columns].any(axis=1, keepdims=True)
        return aliased

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(np.where(self._aliased, np.nan, values), index=self._names)

    @property
    def params(self) -> pd.Series:
        """All coefficients; NaN where aliased. A smooth's refer to a rotated basis, so read it with `effect`."""
        return self._series(self._coef)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        variances = np.maximum(self._covariance.arrow.diagonal(), 0)
        return self._series(np.where(self._df > 0, np.sqrt(variances), np.nan))

    @property
    def tvalues(self) -> pd.Series:
        """`params / bse`."""
        return self.params / self.bse

    @cached_property
    def _df(self) -> Array:
        df = np.empty(len(self._coef))
        for block in self._layout.blocks:
            each = [self._covariance.df_of(name) for name in block.term.column_names or [block.label]]
            df[block.index] = np.repeat(each, block.size // len(each))
        return df

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the t distribution where the variance is estimated and otherwise from the normal."""
        from scipy.special import ndtr, stdtr

        below = -np.abs(self.tvalues.to_numpy())
        return self._series(2 * np.where(np.isfinite(self._df), stdtr(np.minimum(self._df, 1e9), below), ndtr(below)))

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
        margin = self.bse * critical_values(alpha, self._df)
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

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
        check_memory("cov_params()", len(self._coef), 4.0 * len(self._coef) ** 2)
        lacking = self._aliased | (self._df == 0)
        unknown = lacking[:, None] | lacking
        covariance = np.where(unknown, np.nan, self._covariance.block(np.arange(len(self._coef))))
        return pd.DataFrame(covariance, index=self._names.copy(), columns=self._names.copy())

    def t_test(self, r_matrix: Any) -> Any:
        """Test each of some linear hypotheses about `params`, written as for statsmodels: `"g[T.b] = g[T.c]"`.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(60, seed=1).assign(g=["a", "b", "c"] * 20)
        >>> fit = fr.gam("y ~ lf(X) + g", data).fit()
        >>> bool(fit.t_test("g[T.b] = g[T.c]").pvalue > 0.05)
        True
        """
        return linear_hypothesis(self, "t_test", r_matrix)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test some linear hypotheses about `params` jointly, written as for statsmodels.

        With a clustered covariance it needs far more clusters than hypotheses; test a whole term by `smooth_table`.

        Examples
        --------
        >>> import funreg as fr
        >>> data = fr.datasets.simulate_fgam(60, seed=1).assign(g=["a", "b", "c"] * 20)
        >>> fit = fr.gam("y ~ lf(X) + g", data).fit()
        >>> bool(fit.wald_test("g[T.b] = 0, g[T.c] = 0").pvalue > 0.05)
        True
        """
        return linear_hypothesis(self, "wald_test", r_matrix, scalar=True)

    # Smoothing

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series({block.label: values[block.index].sum() for block in self._layout.blocks})

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of every term, ordinary ones too."""
        return self._by_term(self._estimate.edf)

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameters by term; a term with several has a row for each margin, t's last."""
        return pd.Series(self._estimate.sp, index=pd.Index(self._sp_labels, dtype=object), copy=True)

    @property
    def smooth_table(self) -> pd.DataFrame:
        """`edf`, `ref_df`, `statistic` and `pvalue` for the hypothesis that each smooth term is zero.

        With a clustered or pooled covariance these are score tests, whose statistic has mean one if the term is
        zero. A random effect whose levels lie inside clusters has no test.
        """
        rows = {
            label: (self._estimate.edf[self._layout.block(label).index].sum(), *test)
            for label, test in self._tests.items()
        }
        return pd.DataFrame(list(rows.values()), list(rows), ["edf", *TermTest._fields], dtype=float)

    @cached_property
    def _tests(self) -> dict[str, tuple[float, float, float]]:
        with single_thread():
            blocks = [block for block in self._layout.blocks if block.is_smooth]
            test = robust.score_tests(self) if self._is_robust and blocks else self._test
            return {
                block.label: test(block)[:]
                if self.scale > 0 and not (self._aliased | (self._df == 0))[block.index].all()
                else UNTESTABLE[:]
                for block in blocks
            }

    @cached_property
    def _information(self) -> Arrow:
        return self.model._sample.sum(statistics.information, self._estimate)

    def _test(self, block: Block) -> TermTest:
        fit, index = self._estimate, block.index[~self._aliased[block.index]]
        if (fit.penalty[block.index] > 0).all():
            is_random = np.zeros(len(fit.coef), dtype=bool)
            for other in self._layout.blocks:
                is_random[other.index] = bool(other.term.grouping)
            return random_effect_test(fit, index, is_random)
        covariance = Covariance.bayesian(fit)
        gram = self._information.head[np.ix_(index, index)]
        return smooth_test(fit.coef[index], covariance.block(index), gram, fit.ref_df[index].sum(), covariance.df)

    def _bands(self, grid: EffectGrid, rows: Any, estimate: Array, alpha: float, band: str) -> tuple[Array, ...]:
        index = grid.block.index
        df = robust.contrast_df(self, grid.block, rows) if isinstance(grid, Contrasts) else grid.df(self._covariance)
        se = np.where(df > 0, np.sqrt(self._covariance.variance(index, rows)), np.nan)
        if grid.block.term.is_parametric or self._aliased[index].all():
            unknown = np.where(np.abs(rows) @ self._aliased[index] > 0, np.nan, 0.0)
            estimate, se = estimate + unknown, se + unknown
        if band == "pointwise":
            multiple = critical_values(alpha, df)
        else:
            multiple = simultaneous_critical_value(self._covariance, index, grid.widened().rows(), alpha, df)
        return estimate, se, estimate - multiple * se, estimate + multiple * se

    def get_prediction(self, new: Any = None, which: str = "mean", *, exclude: Any = None, t: Any = None) -> Prediction:
        """Predictions with their standard errors.

        Parameters
        ----------
        new, exclude, t
            As for `predict`.
        which : {"mean", "linear"}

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
        check_choice("which", which, ("mean", "linear"))
        return predict_with_errors(self, new, which, self._excluded(exclude), self._grid(t))

    # The fit as a whole

    @property
    def df_resid(self) -> float:
        """`nobs` less the model's effective degrees of freedom."""
        return float(self.nobs - self._estimate.edf.sum())

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of the model with one constant and the offset."""
        return statistics.null_deviance(self.model._sample, self._estimate)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood, with the scale at `deviance / nobs`; NaN for a quasi family."""
        return statistics.loglike(self.model._sample, self._estimate)

    @property
    def _parameters(self) -> float:
        """Degrees of freedom corrected for estimating the smoothing parameters, with one for a scale or θ."""
        fit = self._estimate
        corrected = min(fit.edf.sum() + fit.sp_uncertainty, fit.ref_df.sum())
        return float(corrected + fit.family.has_scale + fit.family.estimates_theta)

    @property
    def aic(self) -> float:
        """−2 `llf` + 2 df, where df allows for estimating the smoothing parameters and the scale."""
        return -2 * self.llf + 2 * self._parameters

    @property
    def bic(self) -> float:
        """−2 `llf` + log(`nobs`) df, with df as in `aic`."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._parameters

    def _residuals(self, kind: str) -> pd.Series:
        arguments = self._layout, self._estimate, self.model._weights, kind
        table = self._by_row(None, ["residuals"], frozenset(), statistics.named_residuals, *arguments)
        return table["residuals"].rename(None)

    @cached_property
    def resid_response(self) -> pd.Series:
        """Observed less fitted."""
        return self._residuals("response")

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """Response residuals divided by the square root of the variance function over the weight."""
        return self._residuals("pearson")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """The signed square root of each observation's deviance."""
        return self._residuals("deviance")

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The model, its ordinary coefficients, its smooth terms, and notes on rows dropped or filled.

        Examples
        --------
        >>> import funreg as fr
        >>> fit = fr.gam("y ~ lf(X)", fr.datasets.simulate_fgam(100, seed=1)).fit()
        >>> "lf(X)" in fit.summary().as_text()
        True
        """
        return summarise(self, alpha)
