"""Degrees of freedom for a clustered variance (Bell and McCaffrey 2002).

Under the working model, the estimated variance of a'β is a quadratic form whose matrix has, on its diagonal, each
cluster's share g_c of the true variance, and off it −t_c't_d, with t_c the corrected score of the cluster's weights
in a'β. Satterthwaite's rule then gives (Σg)² / (Σg² + Σ(t_c't_d)²): two for the mean of three curves.
The mean of a single cluster gets none, which stands for a variance that cannot be estimated.
"""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, Partitions
from funreg.engine import Estimate
from funreg.inference.sandwich import Clustered, ClusterScores, score_residuals

PLENTY = 60  # above this many degrees of freedom, the terms off the diagonal no longer change an interval


class Satterthwaite:
    """Called with coefficients' positions and rows of contrasts of them; gives the degrees of freedom of each."""

    def __init__(self, parts: Partitions[Clustered], fit: Estimate, is_nested: bool) -> None:
        self.parts = parts.map(_prepared, fit, is_nested)
        self.fit = fit
        self.is_nested = is_nested

    def __call__(self, index: Array, rows: Array) -> Array:
        distinct = {row.tobytes(): row for row in rows}
        df = {key: self._of(index, row) for key, row in distinct.items()}
        return np.array([df[row.tobytes()] for row in rows])

    def _of(self, index: Array, row: Array) -> float:
        contrast = np.zeros(len(self.fit.coef))
        shared = len(self.fit.root.head)
        contrast[index] = row
        move = self.fit.root.solve(contrast)
        if not move.any():
            return np.inf
        move /= np.sqrt(contrast @ move)
        total, squares = self.parts.sum(_moments, move, self.is_nested)
        if not total > 1e-12:
            return np.inf
        if total**2 < PLENTY * squares:
            meat, within_clusters, unseen = self.parts.sum(_cross_moments, move, self.is_nested)
            if unseen > 0.3 * total:
                return 0.0
            squares += max(meat.flat() @ meat.flat() - within_clusters, 0)
        if len(move) > shared and not self.is_nested:  # each level of a random effect is one more independent draw
            shares = (move**2 * self.fit.penalty)[shared:].reshape(len(self.fit.root.blocks), -1).sum(axis=1)
            total = total + shares.sum()
            squares = squares + shares @ shares
        return float(max(total**2 / squares, 1))


Prepared = tuple[Clustered, ClusterScores, Array]


def _prepared(part: Clustered, fit: Estimate, is_nested: bool) -> Prepared:
    weights = part.chunk.weights if fit.family.is_linear else score_residuals(part.chunk, fit)[1]
    swapped = Clustered(replace(part.chunk, design=part.chunk.design.swapped()), part.clusters)
    return swapped, ClusterScores(swapped, fit.root, is_nested), weights


def _shares(prepared: Prepared, move: Array, is_nested: bool) -> tuple[Array, Array]:
    """Each cluster's g, and each observation's weight in the estimate."""
    part, scores, weights = prepared
    eta = part.chunk.design.dot(move)
    marginal = scores.shared.dot(move[: scores.shared.size]) if is_nested else eta
    if (plain := part.chunk.design.swapped()) is not part.chunk.design:
        marginal = plain.dot(move)
    influence = weights * eta
    return scores.by_cluster(influence, marginal), influence


def _moments(prepared: Prepared, move: Array, is_nested: bool) -> tuple[float, float]:
    shares = _shares(prepared, move, is_nested)[0]
    return shares.sum(), float(shares @ shares)


def _cross_moments(prepared: Prepared, move: Array, is_nested: bool) -> tuple[Arrow, float, float]:
    """Σ t t', Σ |t|⁴, and Σ g over the clusters that are fitted exactly, whose residuals show nothing of it.

    Each cluster is corrected by its mean leverage in the direction of the contrast.
    """
    scores = prepared[1]
    shares, influence = _shares(prepared, move, is_nested)
    shared, by_level = scores.of(influence)
    lengths = scores.squares((shared, by_level))
    factors = 1 / np.maximum(1 - lengths / np.maximum(shares, 1e-300), 1e-2)
    if scores.has_levels:
        by_level = by_level * np.sqrt(factors)[scores.pair_cluster, None]
    meat = scores.meat((shared * np.sqrt(factors)[:, None], by_level))
    return meat, float(np.sum((lengths * factors) ** 2)), float(shares[factors > 10].sum())
