"""The sandwich of a mixed model's fixed terms over every grouping of its rows, nested or crossed.

The random effects are integrated out, which leaves generalized least squares. A cluster's score is then taken from
residuals that include the random effects which lie within it, so their variation is measured and need not follow the
model. For crossed groupings the meats are added, and those of their intersections, which both hold, are taken off
(Cameron, Gelbach and Miller 2011, J. Bus. Econ. Stat. 29). A negative eigenvalue of that sum is set to zero.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot, Partitions
from funreg.designs.marginal import Marginal, integrated_out
from funreg.engine import Chunk, Estimate
from funreg.errors import FunregError
from funreg.families import Gaussian
from funreg.inference.covariance import Covariance
from funreg.inference.fits import LikelihoodFit
from funreg.inference.freedom import Satterthwaite
from funreg.inference.groupings import inclusion_exclusion, lies_within
from funreg.inference.sandwich import TOO_FEW_CLUSTERS, Clustered, cluster_meat, score_residuals
from funreg.layout import Layout


@dataclass(frozen=True, eq=False)
class MarginalModel:
    """A fit as a least-squares problem in the coefficients of its fixed terms alone."""

    fit: LikelihoodFit
    fixed: Array  # their positions among the fit's coefficients
    lift: Array  # the change in all the coefficients that goes with a change in those
    information: Arrow
    estimate: Estimate
    axes: Array  # Q, with orthonormal columns; the fixed rows of the fit's root are this estimate's root times Q'

    @classmethod
    def of(cls, fit: LikelihoodFit) -> Self | None:
        """None if the fit's own clustered sandwich does the same, or if a random effect spans its clusters."""
        if fit.cov_type != "cluster" or fit.clusters is None:
            return None
        has_shared_levels = any(block.term.grouping for block in fit.layout.shared)
        is_random = fit.layout.is_random
        if not (fit.crossed or (has_shared_levels and fit.holds_random_effects)) or is_random.all():
            return None
        whole = fit.working_estimate
        shared = len(whole.root.head)
        fixed = np.flatnonzero(~is_random)
        random = np.flatnonzero((is_random & ~whole.aliased)[:shared])
        lift, information = integrated_out(fit.information.plus_diagonal(whole.penalty * is_random), fixed, random)

        is_used = ~whole.aliased[fixed]
        axes = np.linalg.qr(whole.root.head[fixed[is_used]].T)[0]
        empty = Arrow.dense(np.empty((axes.shape[1],) * 2))
        root = InverseRoot(whole.root.head[fixed] @ axes, empty.border, empty.blocks, np.nan)
        fields = {name: getattr(whole, name)[fixed] for name in ("coef", "aliased", "penalty")}
        estimate = replace(whole, **fields, root=root, family=Gaussian.of(), white_information=None)
        return cls(fit, fixed, lift, Arrow.dense(information), estimate, axes)

    @cached_property
    def layout(self) -> Layout:
        """The fixed terms, numbered as the estimate's coefficients are."""
        layout = self.fit.layout
        return replace(layout, blocks=[copy.copy(block) for block in layout.blocks if not block.term.grouping])

    def parts(self, clusters: Array, is_whole: bool = False) -> Partitions[Clustered]:
        """The problem with these clusters. Its residuals include the random effects within them, or all.

        The others are predicted and taken out, and so is the share of each fixed column that they would take up.
        """
        fit = self.fit
        is_left = np.zeros(len(fit.coef), dtype=bool)
        for block, codes in fit.random_levels.items():
            is_left[block.index] = is_whole or lies_within(codes, clusters)
        predicting = self.lift * ~is_left[:, None]
        coef = predicting @ self.estimate.coef + fit.coef * is_left
        return fit.working_parts(clusters).map(_marginal_part, fit.working_estimate, coef, predicting, self.lift)

    @cached_property
    def _meats(self) -> list[tuple[int, Array, int]]:
        """The sign, the whitened meat and the number of clusters of each grouping, and then of each intersection."""
        found = []
        for sign, clusters in inclusion_exclusion(self.fit.groupings):
            meat, count = self.parts(clusters).sum(cluster_meat, self.estimate, False)
            found.append((sign, meat.head, count))
        return found

    @cached_property
    def meat(self) -> Array:
        """The covariance of the whitened score."""
        values, vectors = np.linalg.eigh(sum(sign * meat for sign, meat, _ in self._meats))
        return vectors * np.maximum(values, 0) @ vectors.T

    def covariance(self, penalty: Array) -> Covariance:
        """That of all the fit's coefficients, with a Bayesian allowance for the bias that `penalty` gives fixed terms.

        Given the fixed coefficients, the random effects keep the model's covariance.
        """
        counts = [count for _, _, count in self._meats[: len(self.fit.groupings)]]
        if min(counts) < 2:
            raise FunregError(TOO_FEW_CLUSTERS)
        whole = self.fit.working_estimate
        scale = whole.scale
        middle = whole.shrinkage.identity() * scale
        bias = self.estimate.root.whiten_diagonal(penalty[self.fixed]).head
        own = self.meat + scale * (bias - np.eye(len(bias)))
        middle = replace(middle, head=middle.head + self.axes @ own @ self.axes.T)
        return Covariance("cluster", whole.root, middle, float(max(counts) - 1))

    def degrees_of_freedom(self, index: Array, rows: Array) -> Array:
        """Those of contrasts of one term's coefficients, by Satterthwaite's rule over the groupings.

        Each grouping has its own, and its share in the variance of the whole term. They are never below the fewest.
        """
        index = self.fixed.searchsorted(index)
        each = np.array([rule(index, rows) for rule in self._rules])
        if len(each) == 1:
            return each[0]
        root = self.estimate.root.head[index] * np.sqrt(self.information.diagonal()[index].clip(min=0))[:, None]
        total = np.sum(root @ self.meat * root) + 1e-300
        shares = np.array([np.sum(root @ meat * root) / total for _, meat, _ in self._meats[: len(each)]])
        combined = 1 / np.maximum(shares**2 @ (1 / np.maximum(each, 1e-300)), 1e-300)
        return np.where(each.all(axis=0), np.clip(combined, each.min(axis=0), each.sum(axis=0)), 0.0)

    @cached_property
    def _rules(self) -> list[Satterthwaite]:
        return [Satterthwaite(self.parts(clusters), self.estimate, False) for clusters in self.fit.groupings]

    def score_covariance(self, directions: InverseRoot) -> Array:
        """That of the scores in some directions, which are the columns of a root."""
        estimate = self.estimate
        white = estimate.root.head.T @ (self.information.plus_diagonal(estimate.penalty) @ directions.head)
        return white.T @ self.meat @ white


def _marginal_part(part: Clustered, fit: Estimate, coef: Array, predicting: Array, scoring: Array) -> Clustered:
    """A least-squares problem whose response is the predictor with these coefficients, plus the working residuals."""
    chunk = part.chunk
    scores, weights = score_residuals(chunk, fit)
    y = chunk.design.dot(coef) + np.divide(scores, weights, out=np.zeros(len(scores)), where=weights > 0)
    instruments = Marginal(part.instruments, predicting, scoring) if part.instruments else None
    return Clustered(Chunk(Marginal(chunk.design, predicting, scoring), y, weights), part.clusters, instruments)
