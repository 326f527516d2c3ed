"""The test that a term is linear in its variable.

Penalties are diagonal, so a term's columns split exactly into a linear part and those that its roughness penalty
in x reaches. The null model is fitted with that penalty so large that the latter vanish, and their score is tested.
Other penalized coefficients count as random, which allows for their smoothing bias.
"""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis
from funreg.designs import Arrow
from funreg.engine import Estimate, fit_likelihood
from funreg.errors import FunregError, warn
from funreg.inference.covariance import Covariance
from funreg.inference.fits import LikelihoodFit
from funreg.inference.robust import clustered_sandwich
from funreg.inference.sandwich import Clustered, score_residuals
from funreg.inference.score_test import variance_score_test
from funreg.inference.term_tests import UNTESTABLE, TermTest
from funreg.layout import Block


def linearity_test(fit: LikelihoodFit, block: Block) -> TermTest:
    layout = fit.layout
    penalties, labels = layout.penalties(fit.options["select"])
    of_term = np.flatnonzero(np.array(labels) == block.label)
    held = of_term[: len(_curved_margins(block))]
    index = np.flatnonzero(penalties[held].any(axis=0))
    sizes = fit.information.diagonal()[index]
    if not sizes.any():
        return UNTESTABLE
    sp = np.full(len(penalties), np.nan)
    sp[held] = 1e9 * (sizes / penalties[held].sum(axis=0)[index]).max()
    if fit.correlation:
        null = fit.correlation.fit(fit.working_sample, penalties, sp=sp, terms=layout.precedence())
    else:
        null = fit_likelihood(fit.training.likelihood(), penalties, sp=sp, terms=layout.precedence())
        fit = replace(fit, estimate=null, coef=null.coef, family=null.family)
        null = fit.working_estimate
    if not null.converged:
        warn(f"The model with a linear {block.label} did not converge, so the test cannot be trusted.")

    # At the null fit the score is the penalty times the coefficients, whose covariance the usual formulas give.
    others = null.penalty.copy()
    others[index] = 0
    score, information, pearson = fit.working_parts(fit.clusters).sum(_sums, null)
    roughness = penalties[of_term].sum(axis=0)[index]  # the alternative's prior precision, which the data do not choose
    factor = null.penalty[index] / np.sqrt(roughness)
    score = null.root.solve(score - others * null.coef)[index] * factor
    total = None
    if not fit.is_robust:
        middle = null.root.whiten(information.plus_diagonal(others))
        covariance = Covariance("bayesian", null.root, middle, np.inf)
        if fit.family.has_scale:
            total = pearson + others @ null.coef**2, float(null.nobs - np.sum((null.penalty == 0) & ~null.aliased))
    else:
        unshrunk = replace(null, penalty=others)
        if fit.cov_type == "pooled":
            covariance = fit.pooled_covariance(unshrunk)
        else:
            covariance = clustered_sandwich(fit, unshrunk)[0]
    variance = covariance.block(index) * np.outer(factor, factor)
    if np.trace(variance) < 1e-12 * (sizes / roughness).sum() * (null.scale if fit.is_robust else 1.0):
        return UNTESTABLE  # the other terms span every curved function
    return variance_score_test(score, variance, total)


def _curved_margins(block: Block) -> list[Basis]:
    """The bases, one for each of the term's first penalties, in which the term is linear under the null."""
    bases = block.term.curved_bases()
    if not bases:
        raise FunregError(f"test_linearity applies to af(), s() and fpc(effect='smooth'), not to {block.label}.")
    for basis in bases:
        slopes = basis(np.linspace(*basis.domain, 9), 1)[:, basis.penalty == 0] * np.ptp(basis.domain)
        if not np.abs(slopes).max(initial=0) > 1e-6 + 1e4 * np.ptp(slopes, axis=0).max(initial=0):
            raise FunregError(
                f"{block.label}: test_linearity needs a penalty that leaves exactly the straight lines free. "
                "Refit with m=2 and a basis that is not cyclic."
            )
    return bases


def _sums(part: Clustered, fit: Estimate) -> tuple[Array, Arrow, float]:
    """The score, the information and Pearson's statistic."""
    score, weights = score_residuals(part.chunk, fit)
    seen = weights > 0
    pearson = float(np.sum(score[seen] ** 2 / weights[seen]))
    return part.scored.chunk.design.tdot(score), part.chunk.design.gram(weights), pearson
