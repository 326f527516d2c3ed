"""The errors of the levels' own curves, given the fixed terms, from the scatter of each level's curves about it.

The model's covariance φH⁻¹ takes the points of a curve for independent and alike, so a level's band would be too
narrow, and as wide before a cue as at the peak. Here the curves are the independent units, and the middle of the
sandwich is Σ sᵢsᵢ' + φΛ. The scores sᵢ are raised by √(m / (m − 1)), where m is the number of curves in curve i's level
of the finest grouping. A curve that is alone in its level shows no scatter, and keeps the model's share.
"""

from dataclasses import replace

import numpy as np

from funreg.designs import Arrow
from funreg.engine import Estimate
from funreg.inference.covariance import Covariance
from funreg.inference.fits import LikelihoodFit
from funreg.inference.sandwich import Clustered, ClusterScores, score_residuals


def with_own_scatter(covariance: Covariance, fit: LikelihoodFit) -> Covariance:
    """The clustered covariance of a fit to response curves, with that middle for the random effects.

    It is left as it is unless every random effect has several curves to a level, and lies within a grouping.
    """
    levels = fit.random_levels
    is_repeated = all(codes.max() + 1 < len(codes) for codes in levels.values())
    if fit.layout.response.grid is None or not (levels and fit.holds_random_effects and is_repeated):
        return covariance
    estimate = fit.working_estimate
    root = estimate.root
    finest = max(levels.values(), key=np.max)
    scatter = fit.working_parts(finest, keeps_rows=True).sum(_scatter, estimate)
    own = scatter + root.whiten_diagonal(estimate.penalty * fit.layout.is_random) * estimate.scale

    # In the fit's white coordinates, the fixed coefficients move along these axes and no others.
    is_fixed = (~fit.layout.is_random & ~estimate.aliased)[: len(root.head)]
    axes = np.linalg.qr(root.head[is_fixed].T)[0]
    rest = np.eye(len(axes)) - axes @ axes.T
    head = axes @ (axes.T @ covariance.middle.head @ axes) @ axes.T + rest @ own.head @ rest
    covariance = replace(covariance, middle=Arrow(head, own.border @ rest, own.blocks))

    # Satterthwaite's rule for a level's own scatter and the rest of its variance, which has the fixed terms' df.
    of_scatter = root.unwhiten(Arrow(rest @ scatter.head @ rest, scatter.border @ rest, scatter.blocks)).diagonal()
    level_df = dict(covariance.level_df)
    for block, codes in levels.items():
        index = block.by_level[block.term.level_rows]
        share = np.clip(of_scatter[index].sum(axis=1) / (covariance.arrow.diagonal()[index].sum(axis=1) + 1e-300), 0, 1)
        of_rest = (1 - share) ** 2 / max(covariance.df, 1)
        level_df[block.label] = 1 / (share**2 / np.maximum(np.bincount(codes, minlength=len(index)) - 1, 1) + of_rest)
    covariance.level_df = level_df
    return covariance


def _scatter(part: Clustered, fit: Estimate) -> Arrow:
    """Σ sᵢsᵢ' in the fit's white coordinates, for a part whose clusters are the finest levels."""
    chunk = part.chunk
    residuals, weights = score_residuals(chunk, fit)
    counts = np.bincount(part.clusters)[part.clusters]
    scores = ClusterScores(Clustered(part.scored.chunk, np.arange(len(counts))), fit.root, is_nested=False)
    factors = np.sqrt(counts / np.maximum(counts - 1, 1) * (counts > 1))[:, None]
    shared, by_level = scores.of(residuals)
    meat = scores.meat((shared * factors, by_level * factors[scores.pair_cluster] if scores.has_levels else by_level))
    if (counts == 1).any():
        meat += fit.root.whiten(chunk.design.gram(weights * (counts == 1)[chunk.design.units])) * fit.scale
    return meat
