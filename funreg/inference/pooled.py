"""Covariance from one residual covariance Σ that all curves share (Ramsay and Silverman 2005, chapter 13).

With Σ = Σ_m e_m e_m', the meat Σ_i X_i'ΣX_i is the clustered meat summed over the e_m, each put in the place of
every curve's residual. Σ is that of Pearson residuals, so prior weights and variance functions carry over.
"""

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot, Partitions
from funreg.engine import Estimate
from funreg.errors import FunregError
from funreg.inference.covariance import Covariance
from funreg.inference.sandwich import Clustered, ClusterScores, score_residuals, with_smoothing_bias

NO_CURVES_LEFT = "cov_type='pooled' has no curves left to estimate the residual covariance from. Use fewer terms."


def pooled_covariance(parts: Partitions[Clustered], fit: Estimate, along: Array) -> Covariance:
    """The pooled covariance, for curves on one grid that are each their own cluster.

    `along` is the basis at the grid. The fit takes variation only from its span, so it is there that df are counted.
    """
    roots, curves = residual_roots(parts, fit)
    meat = parts.sum(pooled_meat, fit, fit.root, roots)
    df = curves - meat.diagonal().sum() / max(np.sum((roots @ np.linalg.qr(along)[0]) ** 2), 1e-300)
    if df < 1 - 1e-6:
        raise FunregError(NO_CURVES_LEFT)
    return Covariance("pooled", fit.root, with_smoothing_bias(meat * (curves / df), fit, False), float(df))


def residual_roots(parts: Partitions[Clustered], fit: Estimate) -> tuple[Array, int]:
    """The e_m as rows, and the number of curves. Each entry of Σ is a mean over the curves that have both points."""
    products, pairs, curves = parts.sum(_residual_products, fit)
    values, vectors = np.linalg.eigh(products / np.maximum(pairs, 1))
    kept = values >= 1e-10 * values[-1]  # gaps can make some negative
    return (vectors[:, kept] * np.sqrt(values[kept])).T, curves


def pooled_meat(part: Clustered, fit: Estimate, root: InverseRoot, roots: Array) -> Arrow:
    """The covariance of the scores, whitened by `root`."""
    scores = ClusterScores(part.scored, root, is_nested=False)
    sizes = np.sqrt(score_residuals(part.chunk, fit)[1]).reshape(len(part.clusters), -1)
    total = scores.meat(scores.of((sizes * roots[0]).ravel()))
    for curve in roots[1:]:
        total = total + scores.meat(scores.of((sizes * curve).ravel()))
    return total


def _residual_products(part: Clustered, fit: Estimate) -> tuple[Array, Array, int]:
    score, weights = (values.reshape(len(part.clusters), -1) for values in score_residuals(part.chunk, fit))
    seen = (weights > 0).astype(float)
    pearson = score / np.sqrt(np.where(seen, weights, 1))
    return pearson.T @ pearson, seen.T @ seen, int(seen.any(axis=1).sum())
