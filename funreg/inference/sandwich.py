"""Covariance clustered by curve or by subject, with the CL2 correction (Bell and McCaffrey 2002).

The middle is Σ s_c s_c' + φ S. The scores s_c come from residuals multiplied by (I − H_cc)^(−1/2), and φ S
allows for smoothing bias as the Bayesian covariance does. Random effects whose levels lie inside clusters
are integrated out, so that their variation counts among the clusters' and need not follow the model.
"""

from dataclasses import dataclass, replace

import numpy as np

from funreg._typing import Array
from funreg.designs import ArrayDesign, Arrow, Design, GroupedDesign, InverseRoot, Partitions, sum_by
from funreg.designs.by_level import products_by_level, times_by_level
from funreg.engine import Chunk, Estimate
from funreg.errors import FunregError
from funreg.inference.covariance import Covariance

# MacKinnon and White's (1985) sandwiches for independent rows, with the power of 1 − leverage that divides a residual
BY_ROW = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
TOO_FEW_CLUSTERS = "A clustered covariance needs at least two clusters. Use cov_type='bayesian'."
Scores = tuple[Array, Array]  # K's of each cluster: the shared part, and the part for each (cluster, level)


@dataclass(eq=False)
class Clustered:
    """A chunk with the cluster of each of its units, numbered from zero within the chunk."""

    chunk: Chunk
    clusters: Array
    instruments: Design | None = None  # what takes the design's place in the scores, if curves are completed

    @property
    def scored(self) -> "Clustered":
        """The part whose design gives the scores."""
        design = self.instruments or self.chunk.design
        return Clustered(replace(self.chunk, design=design), self.clusters) if self.instruments else self

    def as_chunk(self) -> Chunk:
        return replace(self.chunk, clusters=self.clusters)


class ClusterScores:
    """Moves between residuals and the whitened scores K'X_c'r_c of each cluster."""

    def __init__(self, part: Clustered, root: InverseRoot, is_nested: bool) -> None:
        design = part.chunk.design
        self.root = root
        self.clusters = part.clusters
        self.count = int(self.clusters.max()) + 1
        self.is_by_unit = np.array_equal(self.clusters, np.arange(self.count))
        self.grouped = design if isinstance(design, GroupedDesign) else None
        self.shared = self.grouped.shared if self.grouped else design
        self.has_levels = self.grouped is not None and not is_nested
        if self.grouped:
            pairs, self.pairs = np.unique(self.clusters * self.grouped.levels + self.grouped.codes, return_inverse=True)
            self.pair_cluster, self.pair_level = np.divmod(pairs, self.grouped.levels)

    def of(self, residuals: Array) -> Scores:
        shared = self.shared.scores(residuals)
        shared = (shared if self.is_by_unit else sum_by(self.clusters, self.count, shared)) @ self.root.head
        if not (self.grouped and self.has_levels):
            return shared, np.empty(0)
        by_level = sum_by(self.pairs, len(self.pair_level), self.grouped.within.scores(residuals))
        through_levels = times_by_level(by_level, self.pair_level, self.root.border)
        shared += sum_by(self.pair_cluster, self.count, through_levels)
        return shared, times_by_level(by_level, self.pair_level, self.root.blocks)

    def fitted(self, scores: Scores) -> tuple[Array, Array]:
        """X_c H⁻¹ s_c, which a cluster's own score adds to its predictor; then that without nested random effects."""
        shared, by_level = scores
        moves = shared @ self.root.head.T
        total = marginal = self.shared.dot_each(moves if self.is_by_unit else moves[self.clusters])
        if self.grouped:
            coefs = times_by_level(shared[self.pair_cluster], self.pair_level, self.root.border.transpose(0, 2, 1))
            if self.has_levels:
                coefs += times_by_level(by_level, self.pair_level, self.root.blocks.transpose(0, 2, 1))
            total = total + self.grouped.within.dot_each(coefs[self.pairs])
        return total, total if self.has_levels else marginal

    def squares(self, scores: Scores) -> Array:
        """|s_c|² for each cluster."""
        shared, by_level = scores
        total = np.einsum("cj,cj->c", shared, shared)
        if self.has_levels:
            return total + np.bincount(self.pair_cluster, (by_level**2).sum(axis=1), self.count)
        return total

    def by_cluster(self, left: Array, right: Array) -> Array:
        """Each cluster's sum of products of two vectors over the observations."""
        if isinstance(self.shared, ArrayDesign):
            units = np.einsum("ig,ig->i", *(values.reshape(len(self.clusters), -1) for values in (left, right)))
            return np.bincount(self.clusters, units, self.count)
        return np.bincount(self.clusters[self.shared.units], left * right, self.count)

    def corrected(self, residuals: Array, weights: Array, tolerance: float = 5e-4, power: float = 0.5) -> Array:
        """(I − H_cc)^(−power) r_c, by the binomial series, which needs no matrix for a cluster.

        Its terms fall by about the cluster's leverage, which tells how much is still to come. Each cluster stops by
        itself, so that the answer does not depend on how the rows are partitioned.
        """
        shared, by_level = self.of(residuals)
        enough = tolerance**2 * self.squares((shared, by_level))
        for order in range(1, 100 if power else 0):
            size = self.squares((shared, by_level))
            fitted, marginal = self.fitted((shared, by_level))
            step = weights * fitted
            leverage = np.minimum(self.by_cluster(step, marginal) / (size + 1e-300), 0.99)
            step *= 1 - (1 - power) / order
            residuals = residuals + step
            if not (goes_on := size * (0.5 * leverage**2 / (1 - leverage)) ** 2 > enough).any():
                break
            shared, by_level = self.of(step)
            shared *= goes_on[:, None]
            if self.has_levels:
                by_level *= goes_on[self.pair_cluster, None]
        return residuals

    def meat(self, scores: Scores) -> Arrow:
        """Σ s_c s_c'."""
        shared, by_level = scores
        levels, width = self.root.blocks.shape[:2]
        border, blocks = np.zeros((levels, width, shared.shape[1])), np.zeros((levels, width, width))
        if self.has_levels:
            border = products_by_level(by_level, shared[self.pair_cluster], self.pair_level, levels)
            blocks = products_by_level(by_level, by_level, self.pair_level, levels)
        return Arrow(shared.T @ shared, border, blocks)


def score_residuals(chunk: Chunk, fit: Estimate) -> tuple[Array, Array]:
    """Each observation's score in η, and its Fisher weight."""
    eta = chunk.predictor(fit.coef)
    if fit.family.is_linear:
        return chunk.weights * (chunk.y - eta), chunk.weights
    score = fit.family.derivatives(chunk.y, eta, 1)[0]
    weight = fit.family.weights(chunk.y, eta, expected=True)[0]
    return chunk.weighted(-score), chunk.weighted(weight)


def has_nested_levels(parts: Partitions[Clustered]) -> bool:
    """Whether there is a grouped random effect, each of whose levels lies in one cluster."""
    return bool(np.max(parts.sum(_clusters_per_level)) == 1)


def with_smoothing_bias(meat: Arrow, fit: Estimate, is_nested: bool) -> Arrow:
    """The middle of a sandwich. Nested random effects keep their model-based variance given the rest."""
    if not is_nested:
        return meat + fit.shrinkage * fit.scale
    shared = np.arange(len(fit.penalty)) < len(fit.root.head)
    conditional = np.arange(len(meat.diagonal())) >= len(meat.head)
    return meat + fit.root.whiten_diagonal(fit.penalty * shared).plus_diagonal(conditional) * fit.scale


def cluster_covariance(
    parts: Partitions[Clustered], fit: Estimate, is_nested: bool, kind: str = "cluster"
) -> Covariance:
    """The clustered covariance, or one of `BY_ROW`. No cluster may span two parts."""
    meat, count = parts.sum(cluster_meat, fit, is_nested, kind)
    if count < 2:
        raise FunregError(TOO_FEW_CLUSTERS)
    if kind == "HC1":
        meat = meat * (count / max(count - fit.edf.sum(), 1))
    return Covariance(kind, fit.root, with_smoothing_bias(meat, fit, is_nested), float(count - 1))


def _clusters_per_level(part: Clustered) -> Array:
    if not isinstance(design := part.chunk.design, GroupedDesign):
        return np.zeros(1)
    return np.bincount(np.unique(part.clusters * design.levels + design.codes) % design.levels, minlength=design.levels)


def cluster_meat(
    part: Clustered, fit: Estimate, is_nested: bool, kind: str = "cluster", root: InverseRoot | None = None
) -> tuple[Arrow, int]:
    """Σ s_c s_c' for the corrected scores, whitened by the fit's root or by another, and the number of clusters."""
    scores = ClusterScores(part, fit.root, is_nested)
    count = np.count_nonzero(scores.by_cluster(part.chunk.weights, part.chunk.weights))
    residuals, weights = score_residuals(part.chunk, fit)
    options = {"tolerance": 1e-9, "power": BY_ROW[kind]} if kind in BY_ROW else {}
    corrected = scores.corrected(residuals, weights, **options)
    scores = ClusterScores(part.scored, root or fit.root, is_nested)
    return scores.meat(scores.of(corrected)), int(count)
