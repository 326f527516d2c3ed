"""Whether responses vary more than the standard errors assume."""

import numpy as np

from funreg._typing import Array
from funreg.engine import Chunk, Estimate
from funreg.engine.joint import predictors_of
from funreg.inference.fits import LikelihoodFit

_LEAST_RATIO = 1.2  # of variances; below it standard errors are within a tenth
_LEAST_Z = 3.3


def overdispersion(fit: LikelihoodFit) -> list[str]:
    """A sentence if Poisson or binomial counts clearly and materially do, by Dean's (1992, JASA 87) score test."""
    family = fit.family
    if not family.quasi or family.parameters or fit.is_robust or not fit.estimate.converged or fit.df_resid < 1:
        return []
    has_rates = len(fit.layout.response.variables) > 1 or fit.sample.sum(_count_fractions) > 0
    excess, variance, squares = fit.sample.sum(_sums, fit.estimate, has_rates, fit.estimate.nobs / fit.df_resid)
    if not squares or excess < (_LEAST_RATIO - 1) * variance or excess < _LEAST_Z * np.sqrt(2 * squares):
        return []
    other = "" if family.is_binary else " or 'negative_binomial'"
    return [
        f"{fit.layout.response.name} is overdispersed: its variance is about {1 + excess / variance:.1f} times what "
        f"family={family.name!r} allows, so standard errors and p-values are too small and smooths too rough. "
        f"Use family={family.quasi!r}{other}."
    ]


def heavy_tails(fit: LikelihoodFit) -> list[str]:
    """A sentence if the terms of log σ meet squared residuals that vary more than the normal's do."""
    if "sigma" not in fit.family.predictions or fit.is_robust or not fit.estimate.converged:
        return []
    count, squares, fourths = fit.sample.sum(_even_moments, fit.estimate, fit.layout.owners)
    excess = count * fourths / squares**2 - 3
    if excess / 2 < _LEAST_RATIO - 1 or excess < _LEAST_Z * np.sqrt(24 / count):
        return []
    return [
        f"The residuals have heavy tails (an excess kurtosis of {excess:.1f}), so the standard errors and p-values of "
        "the terms in sigma= are too small. Use fit(cov_type='cluster')."
    ]


def _even_moments(chunk: Chunk, fit: Estimate, owners: Array) -> Array:
    eta = predictors_of(chunk.design, owners, fit.coef, chunk.offset)
    squares = fit.family.residuals(chunk.y, eta, chunk.weights, "pearson")[chunk.weights > 0] ** 2
    return np.array([len(squares), squares.sum(), squares @ squares])


def _count_fractions(chunk: Chunk) -> int:
    return int(np.count_nonzero(chunk.y % 1))


def _sums(chunk: Chunk, fit: Estimate, has_rates: bool, inflation: float) -> Array:
    """Weights are trials or exposures if the response is a rate, and otherwise count repeated rows."""
    family = fit.family
    seen = chunk.weights > 0
    sizes = chunk.weights[seen] if has_rates else np.ones(seen.sum())
    repeats = chunk.weights[seen] / sizes
    mean = family.mean(chunk.predictor(fit.coef)[seen])
    variance, slope = family.variance_series([mean, np.ones_like(mean)])
    error = sizes * (chunk.y[seen] - mean)
    room = np.maximum(1 - family.is_binary / sizes, 0)  # a single trial cannot vary more
    excess = (inflation * error**2 - sizes * variance - slope * error) * (room > 0)
    return np.array(
        [repeats @ excess, repeats @ (sizes * variance * (room > 0)), repeats**2 @ ((sizes * variance) ** 2 * room)]
    )
