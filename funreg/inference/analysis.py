"""A likelihood fit with its covariance, and the tests and intervals that follow from it."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._resources import check_memory
from funreg._typing import Array
from funreg.designs import Partitions
from funreg.engine import Chunk
from funreg.errors import FunregError
from funreg.inference.averaging import sensitive_terms, with_spread
from funreg.inference.components import VarianceComponents
from funreg.inference.contrasts import Contrasts
from funreg.inference.covariance import Covariance, white_steps
from funreg.inference.curve_components import CurveComponents
from funreg.inference.effects import EffectGrid, critical_values, simultaneous_critical_value
from funreg.inference.filling import coefficient_errors, noisy_terms
from funreg.inference.fits import LikelihoodFit
from funreg.inference.mixed_df import MixedDf, joint_df
from funreg.inference.new_levels import level_covariances
from funreg.inference.robust import contrast_df, robust_covariance, score_tests
from funreg.inference.sandwich import BY_ROW
from funreg.inference.scatter import Scatter
from funreg.inference.term_tests import UNTESTABLE, TermTest, random_effect_test, smooth_test
from funreg.inference.thresholds import with_parameter_errors
from funreg.layout import Block

COVARIANCES = ("bayesian", "frequentist", "cluster", "pooled", *BY_ROW)
LARGEST_DF = 1e9  # stands for infinity where a t distribution needs a number


class Analysis(LikelihoodFit):
    """Everything here is a function of the fit, and is kept once it has been computed."""

    @cached_property
    def covariance(self) -> Covariance:
        with single_thread():
            covariance = (
                robust_covariance(self) if self.is_robust else getattr(Covariance, self.cov_type)(self.estimate)
            )
            if self.family.shifts_coefficients and self.family.estimated:
                covariance = with_parameter_errors(covariance, self)
            variances = (
                self.estimate.random_variances if self.allows_for_variances and self.estimate.scale > 0 else None
            )
            if variances and variances.information[:-1].any():
                covariance = replace(covariance, of_variances=variances.relative_covariance)
            return with_spread(covariance, self.filling_spread() + (0 if self.spread is None else self.spread))

    @cached_property
    def components(self) -> VarianceComponents | None:
        """Those of the random effects of a scalar response."""
        with single_thread():
            return (
                VarianceComponents.of(self, self.estimate.random_variances) if self.estimate.random_variances else None
            )

    @cached_property
    def curve_components(self) -> CurveComponents | None:
        """Those of the random effects of a response curve, at each position."""
        if self.layout.response.grid is None or not self.layout.random:
            return None
        with single_thread():
            return CurveComponents.of(self, self.level_covariances)

    @cached_property
    def mixed_df(self) -> MixedDf | None:
        """The rule for degrees of freedom, if they allow for the estimation of the random effects' variances."""
        with single_thread():
            return MixedDf.of(self, self.covariance)

    def degrees_of_freedom(self, rows: Array) -> Array:
        """Those of the t distribution of each estimate rows @ coef, for rows over all the coefficients.

        In a scalar mixed model they are Satterthwaite's. Otherwise they are the fewest of any coefficient in the row.
        """
        if self.mixed_df:
            has_levels = np.count_nonzero(rows[:, self.layout.is_random], axis=1) > 0
            return self.mixed_df(lambda covariance: covariance.variance_of_rows(rows), has_levels)
        return np.where(rows.any(axis=1), np.where(rows != 0, self.df, np.inf).min(axis=1), self.covariance.df)

    def joint_degrees_of_freedom(self, rows: Array, index: Array | None = None) -> float:
        """Those of the denominator, in the F test that rows @ coef is zero, or rows @ coef[index]."""
        if index is not None:
            given, rows = rows, np.zeros((len(rows), len(self.coef)))
            rows[:, index] = given
        if not self.mixed_df:
            return float(self.degrees_of_freedom(rows).min())
        covariance = self.covariance.of_rows(rows)
        variances, axes = np.linalg.eigh(covariance)
        return joint_df(self.degrees_of_freedom(axes[:, variances >= 1e-14 * variances[-1]].T @ rows))

    @cached_property
    def scatter(self) -> Scatter:
        """That of the responses, if they are values."""
        if self.family.response_kind != "values":
            raise FunregError("Classes and survival times have no scatter about a mean.")
        with single_thread():
            return Scatter.of(self, self.observed_sample, self.covariance.arrow)

    @property
    def observed_sample(self) -> Partitions[Chunk]:
        """The sample with the weights that the user gave."""
        return self.sample

    @cached_property
    def level_covariances(self) -> dict[str, Array]:
        return level_covariances(self.layout, self.coef, self.covariance.arrow)

    @cached_property
    def _errors_by_filler(self) -> dict[str, Array]:
        return coefficient_errors(self)

    def filling_errors(self, null: Block | None = None) -> Array:
        """Independent errors of the coefficients, as columns. Were a term zero, its own curves would cause none."""
        own = {variable.expression for variable in null.term.variables} if null else set()
        columns = [errors for expression, errors in self._errors_by_filler.items() if expression not in own]
        return np.hstack([np.empty((len(self.coef), 0)), *columns])

    def filling_spread(self, null: Block | None = None) -> Array | float:
        """What they add to the middle of a covariance."""
        if not (errors := self.filling_errors(null)).size:
            return 0.0
        index = np.flatnonzero(~self.estimate.aliased[: len(self.estimate.root.head)])
        steps = white_steps(self.estimate.root, index, errors[index])
        return steps @ steps.T

    @cached_property
    def advice(self) -> list[str]:
        """Options that would change the answer, which the summary and the diagnostics point to."""
        advice = []
        if self.layout.response.grid is None and (labels := sensitive_terms(self)):
            advice.append(
                f"The data leave the smoothness of {', '.join(labels)} in doubt, and bands that take it as known may "
                "be too narrow. fit(average=True) allows for that."
            )
        is_ratio = self.is_robust or np.isfinite(self.covariance.df)
        chi_squares = {label: statistic * (df if is_ratio else 1) for label, (df, statistic, _) in self.tests.items()}
        with single_thread():
            labels = noisy_terms(self, chi_squares)
        if labels:
            advice.append(
                f"The curves of {', '.join(labels)} look noisy enough to weaken their effect, and to lend it to "
                "covariates that are correlated with them. If that is measurement error, give the term noise=True."
            )
        return advice

    @cached_property
    def df(self) -> Array:
        """The degrees of freedom of each coefficient's t distribution."""
        if self.mixed_df:
            return self.mixed_df(lambda covariance: covariance.arrow.diagonal(), self.layout.is_random)
        df = np.empty(len(self.coef))
        for block in self.layout.blocks:
            each = [self.covariance.df_of(name) for name in block.term.column_names or [block.label]]
            df[block.index] = np.repeat(each, block.size // len(each))
        return df

    @property
    def lacks_variance(self) -> Array:
        return self.aliased | (self.df == 0)

    def coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each coefficient that is reported, with its Wald test and interval; NaN where it is aliased."""
        from scipy.special import ndtr, stdtr

        estimate = np.where(self.aliased, np.nan, self.coef)
        se = np.where(self.lacks_variance, np.nan, np.sqrt(np.maximum(self.covariance.arrow.diagonal(), 0)))
        with np.errstate(divide="ignore", invalid="ignore"):
            t = estimate / se
        pvalue = 2 * np.where(
            np.isfinite(self.df), stdtr(np.minimum(self.df, LARGEST_DF), -np.abs(t)), ndtr(-np.abs(t))
        )
        margin = se * critical_values(alpha, self.df)
        columns = {"estimate": estimate, "se": se, "t": t, "pvalue": pvalue}
        columns |= {"lower": estimate - margin, "upper": estimate + margin, "df": self.df}
        return pd.DataFrame(columns).iloc[self.layout.reported].set_axis(self.names)

    def ordinary_coefficients(self, alpha: float) -> pd.DataFrame:
        """Those rows of `coefficients` that are no part of a function."""
        rows = [position for block in self.layout.blocks if not block.is_smooth for position in block.index]
        return self.coefficients(alpha).iloc[pd.Index(self.layout.reported).get_indexer(rows)]

    def cov_params(self) -> pd.DataFrame:
        index = self.layout.reported
        check_memory("cov_params()", len(index), 4.0 * len(index) * len(self.coef))
        is_unknown = self.lacks_variance[index]
        covariance = np.where(is_unknown[:, None] | is_unknown, np.nan, self.covariance.block(index))
        return pd.DataFrame(covariance, self.names.copy(), self.names.copy())

    @property
    def smooth_table(self) -> pd.DataFrame:
        edf = self.edf
        rows = [(edf[label], *test) for label, test in self.tests.items()]
        return pd.DataFrame(rows, list(self.tests), ["edf", "ref_df", "statistic", "pvalue"], dtype=float)

    @cached_property
    def tests(self) -> dict[str, tuple[float, float, float]]:
        """For each smooth term, the test that it is zero."""
        with single_thread():
            blocks = [block for block in self.layout.blocks if block.is_smooth]
            fit = self.at_optimum()
            test = score_tests(fit, self.filling_errors) if self.is_robust and blocks else fit.test
            is_testable = ~self.lacks_variance & (self.estimate.scale > 0) if blocks else np.empty(0)
            return {block.label: (test(block) if is_testable[block.index].any() else UNTESTABLE)[:] for block in blocks}

    def test(self, block: Block) -> TermTest:
        estimate = self.estimate
        index = block.index[~self.aliased[block.index]]
        if (estimate.penalty[block.index] > 0).all():
            return random_effect_test(estimate, index, self.layout.is_random, len(block.reported))
        covariance = Covariance.bayesian(estimate)
        covariance = replace(covariance, middle=covariance.middle * self._allowance_for_sigma(block))
        return self.wald_test_of_smooth(index, with_spread(covariance, self.filling_spread(block)))

    def _allowance_for_sigma(self, block: Block) -> float:
        """The factor by which the model's covariance of a term of the mean is too small, if σ has terms of its own.

        The estimate of σ² divides by n rather than n − p. And with q more parameters it makes the weights noisy, which
        adds about 2q/n to the true variance and takes as much from the model's (Rothenberg 1984, Econometrica 52).
        """
        if "sigma" not in self.family.predictions or block.prefix:
            return 1.0
        n = self.estimate.nobs
        of_mean, of_sigma = np.bincount(self.layout.owners, self.estimate.edf)
        return float(n / max(n - of_mean, 1) * (1 + 4 * max(of_sigma - 1, 0) / n))

    def wald_test_of_smooth(self, index: Array, covariance: Covariance) -> TermTest:
        gram = self.information.head[np.ix_(index, index)]
        rank = self.estimate.ref_df[index].sum()
        df_of = partial(self.joint_degrees_of_freedom, index=index) if self.mixed_df else None
        return smooth_test(self.coef[index], covariance.block(index), gram, rank, covariance.df, df_of)

    def bands(self, grid: EffectGrid, rows: Any, estimate: Array, alpha: float, band: str) -> tuple[Array, ...]:
        covariance = self.covariance
        index = grid.block.index
        if self.mixed_df:
            df = self.mixed_df(lambda each: each.quadratic_forms(index, rows), bool(grid.block.term.grouping))
        else:
            df = contrast_df(self, covariance, grid.block, rows) if isinstance(grid, Contrasts) else grid.df(covariance)
        variance = covariance.variance(index, rows)
        if (left_out := grid.block.unknown_covariance(self.coef[index])) is not None:
            variance += np.einsum("ij,ij->i", rows @ left_out, rows)
        se = np.where(df > 0, np.sqrt(variance), np.nan)
        if grid.block.term.is_parametric or self.aliased[index].all():
            unknown = np.where(np.abs(rows) @ self.aliased[index] > 0, np.nan, 0.0)
            estimate = estimate + unknown
            se = se + unknown
        if band == "pointwise":
            multiple = critical_values(alpha, df)
        else:
            everywhere = grid.widened().rows()
            multiple = simultaneous_critical_value(covariance, index, everywhere, alpha, df)
            if self._is_protected(grid, alpha):
                multiple = np.maximum(multiple, self._largest_t(index, np.vstack([rows, everywhere])))
        return estimate, se, estimate - multiple * se, estimate + multiple * se

    def _is_protected(self, grid: EffectGrid, alpha: float) -> bool:
        """Whether a simultaneous band must hold zero, because the test of its term does not reject that.

        This is Fisher's protection. It only widens a band, and a term then has no region unless it is significant.
        """
        is_effect = isinstance(grid, EffectGrid) and not grid.block.term.grouping and self.is_smoothed_by_curves
        return is_effect and self.tests.get(grid.block.label, UNTESTABLE)[2] >= alpha

    def _largest_t(self, index: Array, rows: Array) -> float:
        se = np.sqrt(self.covariance.variance(index, rows))
        return float(np.max(np.abs(rows @ self.coef[index]) / (se + 1e-10 * se.max() + 1e-300))) * (1 + 1e-9)

    def pseudo_t(self, grid: EffectGrid) -> pd.DataFrame:
        table = self.effect(grid, 0.05, "pointwise").drop(columns=["lower", "upper"])
        if not self.is_robust:
            with single_thread():
                variance = self._frequentist_variance(grid.block.index, grid.rows())
            table["se"] = np.where(table["se"].isna(), np.nan, np.sqrt(variance))
        return table.assign(pseudo_t=table["estimate"] / table["se"].where(table["se"] > 0))

    @cached_property
    def frequentist(self) -> list[Array]:
        """The frequentist covariance of each term's coefficients, with a matrix for each level of a random effect."""
        with single_thread():
            arrow = Covariance.frequentist(self.estimate).arrow
        return [arrow.within(block.index.reshape(block.levels, -1)) for block in self.layout.blocks]

    def _frequentist_variance(self, index: Array, rows: Any) -> Array:
        """That of rows @ coef[index], for coefficients of one term. Each row touches one level of a random effect."""
        from scipy import sparse

        number, block = next((j, block) for j, block in enumerate(self.layout.blocks) if index[0] in block.index)
        by_level = self.frequentist[number]
        whole = by_level[0]
        if block.levels > 1:
            whole = sparse.csr_array(sparse.block_diag([sparse.coo_array(one) for one in by_level]))
        places = block.index.searchsorted(index)
        return np.maximum(np.ravel((rows * (rows @ whole[places][:, places])).sum(axis=1)), 0)
