"""`anova`: the analysis of deviance of nested fits, and tests of one fit's terms."""

from itertools import pairwise

import numpy as np
import pandas as pd

from funreg._quiet import quiet
from funreg._typing import Array
from funreg.designs import DenseDesign, InverseRoot, whole
from funreg.engine.chunk import joined_chunks
from funreg.errors import FunregError, FunregTypeError, warn
from funreg.inference import UNTESTABLE, Analysis, TermTest
from funreg.inference.quadratic_form import exceedance
from funreg.inference.term_tests import scaled_test
from funreg.models.base import fit_of
from funreg.models.gam import GAMResults
from funreg.terms import Frame, Response, Variable


@quiet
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
    return _terms(fit_of(fits[0])) if len(fits) == 1 else _deviances([fit_of(fit).at_optimum() for fit in fits])


def _deviances(fits: list[Analysis]) -> pd.DataFrame:
    for fit in fits[1:]:
        _check_comparable(fits[0], fit)
    table = pd.DataFrame(
        [
            (_df_resid(fit), fit.estimate.deviance * fit.family.deviance_unit, fit.information_criterion(2))
            for fit in fits
        ],
        [fit.formula for fit in fits],
        ["df_resid", "deviance", "aic"],
    )
    table["df_diff"], table["deviance_diff"] = -table["df_resid"].diff(), -table["deviance"].diff()
    tests = [UNTESTABLE] * len(fits)
    if any(fit.is_robust for fit in fits):
        warn(
            "The deviance and AIC treat all observations as independent, unlike a clustered fit, so anova gives no "
            "p-values. Use anova(fit) on the largest fit, or cross_validate."
        )
    else:
        largest = min(fits, key=_df_resid)
        tests[1:] = [_compare(a, b, largest) for a, b in pairwise(fits)]
    return table.assign(statistic=[test.statistic for test in tests], pvalue=[test.pvalue for test in tests])


def _df_resid(fit: Analysis) -> float:
    """With the degrees of freedom that allow for smoothing bias and for estimating the smoothing parameters."""
    estimate = fit.estimate
    uncertainty = min(estimate.sp_uncertainty, estimate.ref_df.sum() - estimate.edf.sum())
    return float(fit.estimate.nobs - estimate.ref_df.sum() - uncertainty)


def _compare(a: Analysis, b: Analysis, largest: Analysis) -> TermTest:
    small, large = sorted((a, b), key=lambda fit: (len(fit.layout.reader.scope.columns), -_df_resid(fit)))
    if not _is_nested(small, large):
        small, large = large, small
        if not _is_nested(small, large):
            warn(f"{a.formula!r} and {b.formula!r} are not nested, so they get no p-value. Compare their AIC.")
            return UNTESTABLE
    if any(block.term.grouping for block in large.layout.blocks):
        return _added_term_test(small, large)
    # Against a fraction of one degree of freedom, the slightest change in deviance would look significant.
    rank = max(_df_resid(small) - _df_resid(large), 1.0)
    drop = small.estimate.deviance - large.estimate.deviance
    if large.family.parameters:  # deviances at different values of them do not compare
        drop = 2 * (large.llf - small.llf)
    statistic = max(drop, 0) / largest.estimate.scale if largest.estimate.scale > 0 else np.nan
    df = max(_df_resid(largest), 1.0) if largest.family.has_scale else np.inf
    return scaled_test(rank, statistic, exceedance(statistic, np.ones(1), rank, df), df)


def _added_term_test(small: Analysis, large: Analysis) -> TermTest:
    """A random effect takes up whatever is left out between its levels, so the change in deviance says nothing."""
    labels = [{block.label for block in fit.layout.blocks} for fit in (small, large)]
    if labels[0] < labels[1] and len(added := labels[1] - labels[0]) == 1 and added != {"Intercept"}:
        return TermTest(*_terms(large).loc[added.pop()].iloc[1:])
    warn(
        "With random effects the change in deviance is no test, so anova gives a p-value only for one added term. "
        "Add the terms one at a time, or use wald_test on the larger fit."
    )
    return UNTESTABLE


def _is_nested(small: Analysis, large: Analysis) -> bool:
    """Whether the larger design reproduces each term that the smaller alone has, and any change of offset.

    A spline need only come close, as it does to log(x), or as `af` does to `lf`.
    """
    chunks = [joined_chunks(fit.sample.collect(whole)) for fit in (small, large)]
    weights = chunks[0].weights
    targets = [(np.broadcast_to(chunks[0].offset - chunks[1].offset, len(weights)), 0)]
    shared = {(block.label, block.size) for block in large.layout.blocks}
    for block in small.layout.blocks:
        if (block.label, block.size) not in shared:
            effect = chunks[0].design.dot(small.coef * np.isin(np.arange(len(small.coef)), block.index))
            targets.append((effect, small.layout.owners[block.index[0]]))
    design = chunks[1].design
    if not large.layout.response.is_by_row:  # the baseline hazard stands for an intercept
        design = DenseDesign(np.column_stack([design.dot(np.eye(design.size)), np.ones(len(weights))]))
    owners = np.pad(large.layout.owners, (0, design.size - large.layout.size))
    gram = design.gram(weights)
    tolerance = 1e-2 if any(block.is_smooth and not block.term.grouping for block in large.layout.blocks) else 1e-6
    for target, owner in targets:
        ridge = np.where(owners == owner, 1e-10, 1e20)  # which shuts out the columns of other linear predictors
        root = InverseRoot.of(gram.plus_diagonal(ridge * gram.diagonal() + 1e-300))
        unexplained = target
        for _ in range(3):  # each sweep takes out more of what the ridge held back
            unexplained = unexplained - design.dot(root.solve(design.tdot(weights * unexplained)))
        variation = weights @ (target - np.average(target, weights=weights)) ** 2 + 1e-12 * weights @ target**2
        if weights @ unexplained**2 > tolerance * variation:
            return False
    return True


def _check_comparable(a: Analysis, b: Analysis) -> None:
    pair = f"{a.formula!r} and {b.formula!r}"
    if (a.family.title, a.family.link) != (b.family.title, b.family.link):
        raise FunregError(f"{pair} differ in family or link, so their deviances do not compare. Use cross_validate.")
    if a.n_rows != b.n_rows or not a.training.binding.index.equals(b.training.binding.index):
        raise FunregError(
            f"{pair} were fitted to different rows ({a.n_rows:,} and {b.n_rows:,}). Drop the rows with missing values "
            "from data first, and fit both again."
        )
    first, second = (
        np.hstack(fit.training.frames.collect(_observations, fit.layout.response, fit.training.binding.weights))
        for fit in (a, b)
    )
    if first.shape != second.shape or not np.allclose(first, second, rtol=1e-10, atol=0):
        raise FunregError(f"{pair} differ in their response or weights, so their deviances do not compare.")


def _observations(frame: Frame, response: Response, weights: Variable | None) -> Array:
    y, prior, _ = response.observe(frame, weights)
    spans = response.spans(frame)
    return np.array([y * (prior > 0), prior, *([] if spans is None else spans.T)])


def _terms(fit: Analysis) -> pd.DataFrame:
    """The smooth table, with a Wald test for each ordinary term."""
    smooths = fit.smooth_table
    rows = {}
    for block in fit.layout.blocks:
        if block.label in smooths.index:
            rows[block.label] = list(smooths.loc[block.label])
        elif not block.is_intercept:
            index = block.index[~fit.aliased[block.index]]
            test = UNTESTABLE
            covariance = fit.covariance.block(index)
            df = fit.covariance.df_of(block.label)
            if len(index) and df and (se := np.sqrt(covariance.diagonal())).all():
                z = fit.coef[index] / se
                correlation = covariance / np.outer(se, se)
                if np.linalg.matrix_rank(correlation, 1e-10) == len(index):
                    wald = float(z @ np.linalg.solve(correlation, z))
                    below = fit.joint_degrees_of_freedom(np.eye(len(index)), index) if fit.mixed_df else df
                    test = scaled_test(len(index), wald, exceedance(wald, np.ones(1), len(index), below), df)
            rows[block.label] = [len(index), *test]
    return pd.DataFrame(list(rows.values()), list(rows), smooths.columns, dtype=float)
