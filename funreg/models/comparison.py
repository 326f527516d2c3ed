"""`anova`: the analysis of deviance of nested fits, and tests of one fit's terms."""

from itertools import pairwise

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import FunregError, FunregTypeError, warn
from funreg.formula import Response
from funreg.inference.quadratic_form import exceedance
from funreg.inference.term_tests import UNTESTABLE, TermTest, scaled_test
from funreg.models.gam import GAMResults
from funreg.terms import Frame, Variable


def anova(*fits: GAMResults) -> pd.DataFrame:
    """Compare nested `gam` fits, each with the one before; or test each term of a single fit.

    The test of the change in deviance is exact for unpenalized Gaussian fits, and approximate with smooths, as it
    treats their smoothing parameters as known. Prefer `smooth_table` for dropping one smooth or random effect, and
    `test_linearity` for `af` against `lf`.

    Parameters
    ----------
    *fits : GAMResults
        Of the same response, rows, weights and family.

    Returns
    -------
    DataFrame
        For several fits, by formula: `df_resid`, `deviance`, `aic`, and against the previous fit `df_diff`,
        `deviance_diff`, `statistic` and `pvalue`. For one, by term: `edf`, `ref_df`, `statistic` and `pvalue`.
        A statistic is an F ratio where the scale is estimated, and otherwise a chi-squared.

    Examples
    --------
    >>> import funreg as fr
    >>> data = fr.datasets.simulate_fgam(100, seed=1)
    >>> table = fr.anova(fr.gam("y ~ 1", data).fit(), fr.gam("y ~ af(X)", data).fit())
    >>> bool(table.loc["y ~ af(X)", "pvalue"] < 0.001)
    True
    """
    if not fits or not all(isinstance(fit, GAMResults) for fit in fits):
        raise FunregTypeError("anova takes results of gam(...).fit(). Compare other models with cross_validate.")
    if len(fits) == 1:
        return _terms(fits[0])
    for fit in fits[1:]:
        _check_comparable(fits[0], fit)
    table = pd.DataFrame(
        [(_df_resid(fit), fit.deviance, fit.aic) for fit in fits],
        [fit.formula for fit in fits],
        ["df_resid", "deviance", "aic"],
    )
    table["df_diff"], table["deviance_diff"] = -table["df_resid"].diff(), -table["deviance"].diff()
    tests = [UNTESTABLE] * len(fits)
    if any(fit._is_robust for fit in fits):
        warn(
            "The deviance and AIC treat all observations as independent, unlike a clustered fit, so anova gives no "
            "p-values. Use anova(fit) on the largest fit, or cross_validate."
        )
    else:
        largest = min(fits, key=_df_resid)
        tests[1:] = [_compare(a, b, largest) for a, b in pairwise(fits)]
    return table.assign(statistic=[test.statistic for test in tests], pvalue=[test.pvalue for test in tests])


def _df_resid(fit: GAMResults) -> float:
    """With the degrees of freedom that allow for smoothing bias and for estimating the smoothing parameters."""
    estimate = fit._estimate
    uncertainty = min(estimate.sp_uncertainty, estimate.ref_df.sum() - estimate.edf.sum())
    return float(fit.nobs - estimate.ref_df.sum() - uncertainty)


def _compare(a: GAMResults, b: GAMResults, largest: GAMResults) -> TermTest:
    columns = [set(fit._layout.reader.scope.columns) for fit in (a, b)]
    if not (columns[0] <= columns[1] or columns[1] <= columns[0]):
        warn(f"{a.formula!r} and {b.formula!r} are not nested, so they get no p-value. Compare their AIC.")
        return UNTESTABLE
    is_first_smaller = _df_resid(a) >= _df_resid(b) if columns[0] == columns[1] else columns[0] < columns[1]
    small, large = (a, b) if is_first_smaller else (b, a)
    # Against a fraction of one degree of freedom, the slightest change in deviance would look significant.
    rank = max(_df_resid(small) - _df_resid(large), 1.0)
    drop = small.deviance - large.deviance
    if large.theta is not None:  # deviances with different θ do not compare
        drop = 2 * (large.llf - small.llf)
    statistic = max(drop, 0) / largest.scale if largest.scale > 0 else np.nan
    df = max(_df_resid(largest), 1.0) if largest._family.has_scale else np.inf
    return scaled_test(rank, statistic, exceedance(statistic, np.ones(1), rank, df), df)


def _check_comparable(a: GAMResults, b: GAMResults) -> None:
    pair = f"{a.formula!r} and {b.formula!r}"
    if (a._family.name, a._family.link) != (b._family.name, b._family.link):
        raise FunregError(f"{pair} differ in family or link, so their deviances do not compare. Use cross_validate.")
    if a._rows != b._rows or not a.model._index.equals(b.model._index):
        raise FunregError(
            f"{pair} were fitted to different rows ({a._rows:,} and {b._rows:,}). Drop the rows with missing values "
            "from data first, and fit both again."
        )
    first, second = (
        np.hstack(fit.model._table.frames.collect(_observations, fit._layout.response, fit.model._weights))
        for fit in (a, b)
    )
    if first.shape != second.shape or not np.allclose(first, second, rtol=1e-10, atol=0):
        raise FunregError(f"{pair} differ in their response or weights, so their deviances do not compare.")


def _observations(frame: Frame, response: Response, weights: Variable | None) -> Array:
    y, prior, _ = response.observe(frame, weights)
    return np.array([y * (prior > 0), prior])


def _terms(fit: GAMResults) -> pd.DataFrame:
    """The smooth table, with a Wald test for each ordinary term."""
    smooths, rows = fit.smooth_table, {}
    for block in fit._layout.blocks:
        if block.label in smooths.index:
            rows[block.label] = list(smooths.loc[block.label, ["edf", *TermTest._fields]])
        elif block.label != "Intercept":
            index, test = block.index[~fit._aliased[block.index]], UNTESTABLE
            covariance, df = fit._covariance.block(index), fit._covariance.df_of(block.label)
            if len(index) and df and (se := np.sqrt(covariance.diagonal())).all():
                z, correlation = fit._coef[index] / se, covariance / np.outer(se, se)
                if np.linalg.matrix_rank(correlation, 1e-10) == len(index):
                    wald = float(z @ np.linalg.solve(correlation, z))
                    test = scaled_test(len(index), wald, exceedance(wald, np.ones(1), len(index), df), df)
            rows[block.label] = [len(index), *test]
    return pd.DataFrame(list(rows.values()), list(rows), ["edf", *TermTest._fields], dtype=float)
