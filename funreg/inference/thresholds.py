"""What errors in a family's own parameters add to the covariance, where they carry over to the coefficients.

In the coordinates that whiten H, the error of the coefficients is their score plus G times the error of the parameters.
"""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.designs import sum_by
from funreg.engine import Estimate
from funreg.inference.covariance import Covariance
from funreg.inference.fits import LikelihoodFit
from funreg.inference.sandwich import Clustered, ClusterScores, has_nested_levels, score_residuals


def with_parameter_errors(covariance: Covariance, fit: LikelihoodFit) -> Covariance:
    root = fit.estimate.root
    rank = root.head.shape[1]
    terms = fit.likelihood.parameter_terms(fit.coef)
    moves = -root.tdot(terms.gradient_first.T)
    variance = np.linalg.pinv(-terms.loglike_second - moves.T @ moves, hermitian=True)
    with_scores = np.zeros((rank, len(variance)))
    if fit.is_robust:
        meat, products = _clustered(fit, root.dot(moves))
        with_scores = products @ variance
        variance = variance @ meat @ variance

    moves[rank:] = 0  # the levels of a random effect move only as the shared coefficients do
    with_coef = moves @ variance
    with_coef[:rank] += with_scores
    added = with_coef[:rank] @ moves[:rank].T + moves[:rank] @ with_scores.T
    middle = replace(covariance.middle, head=covariance.middle.head + added)
    return replace(covariance, middle=middle, with_parameters=np.vstack([root.dot(with_coef), variance]))


def _clustered(fit: LikelihoodFit, moves: Array) -> tuple[Array, Array]:
    """The variance of the parameters' profile score, and its covariance with the coefficients' whitened one."""
    estimate = fit.estimate
    parts = fit.working_parts(fit.clusters)
    is_nested = has_nested_levels(parts)
    if is_nested:
        moves[len(estimate.root.head) :] = 0
    meat, products = parts.sum(_products, estimate, moves, is_nested)
    bias = estimate.penalty[:, None] * moves
    return meat + moves.T @ bias, products + estimate.root.tdot(bias)[: len(products)]


def _products(part: Clustered, fit: Estimate, moves: Array, is_nested: bool) -> tuple[Array, Array]:
    chunk = part.chunk
    scores = ClusterScores(part, fit.root, is_nested)
    residuals = scores.corrected(*score_residuals(chunk, fit))
    mean = fit.family.mean(chunk.predictor(fit.coef))
    each = [
        chunk.weighted(fit.family.loglike_derivative(chunk.y, mean, (name,))) + residuals * chunk.design.dot(move)
        for name, move in zip(fit.family.estimated, moves.T, strict=True)
    ]
    profile = sum_by(part.clusters, scores.count, np.transpose(each))
    return profile.T @ profile, scores.of(residuals)[0].T @ profile
