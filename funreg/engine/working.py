"""The least-squares problems that stand for likelihoods which are not a sum over rows with one predictor each.

At a fit they have its information and each unit's score, which is all that sandwiches and score tests ask for.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.designs import DenseDesign, Partitions
from funreg.designs.several import combination, layered
from funreg.engine.chunk import Chunk
from funreg.engine.correlation import WorkingCovariance, linearised
from funreg.engine.joint import predictors_of
from funreg.engine.partial import PartialLikelihood
from funreg.families import Cox, Family, JointFamily

_SLIGHT = 1e-8  # the weight of rows that carry a score and no information


def working_problem(family: Family, owners: Array) -> WorkingCovariance | None:
    """That of independent units; None if the rows themselves will do."""
    if isinstance(family, JointFamily):
        return AcrossPredictors(1.0, owners)
    return AcrossRiskSets(1.0) if isinstance(family, Cox) else None


def predictor_layers(chunk: Chunk, family: Family, owners: Array, coef: Array) -> list[Chunk]:
    """Each linear predictor's working response and weights, still with every column."""
    if not isinstance(family, JointFamily):
        return [linearised(chunk, family, coef)]
    _, weights, responses = AcrossPredictors(1.0, owners).factors(chunk, family, coef)
    return [replace(chunk, y=y, weights=w, offset=0.0) for y, w in zip(responses, weights, strict=True)]


@dataclass(frozen=True, eq=False)
class AcrossPredictors(WorkingCovariance):
    """With Fisher's weights W = LDL′, each observation becomes the K rows L′η, which are independent with weights D."""

    owners: Array

    def factors(self, chunk: Chunk, family: Any, coef: Array) -> tuple[Array, Array, Array]:
        """L, D, and the working response."""
        eta = predictors_of(chunk.design, self.owners, coef, chunk.offset)
        rest = family.hessian(chunk.y, eta, expected=True)
        gradient = family.gradient(chunk.y, eta)
        floors = 1e-10 * np.einsum("aan->an", rest) + 1e-200
        lower = np.zeros(rest.shape)
        weights = np.zeros(eta.shape)
        for k in range(len(eta)):
            weights[k] = np.maximum(rest[k, k], floors[k])
            lower[k, k] = 1
            lower[k + 1 :, k] = rest[k + 1 :, k] / weights[k]
            rest = rest - lower[:, k, None] * lower[:, k] * weights[k]
            gradient[k + 1 :] -= lower[k + 1 :, k] * gradient[k]
        eta[0] -= chunk.offset
        return lower, chunk.weighted(weights), np.einsum("abn,an->bn", lower, eta) - gradient / weights

    def whitened(self, chunk: Chunk, family: Family, coef: Array) -> Chunk:
        lower, weights, responses = self.factors(chunk, family, coef)
        is_diagonal = np.count_nonzero(lower) == lower.shape[0] * lower.shape[2]
        factors = np.eye(len(lower)) if is_diagonal else lower.transpose(1, 0, 2)
        design = layered([combination(chunk.design, self.owners, row) for row in factors])
        return Chunk(design, responses.ravel(), weights.ravel())


@dataclass(frozen=True, eq=False)
class AcrossRiskSets(WorkingCovariance):
    """Each subject becomes two rows. One is its score residual; the other, with no residual, is its information.

    That is its distance from the mean of the risk sets that it was in, weighted by its expected number of events, and
    stretched so that the subjects add up to the whole information.
    """

    def whitened(self, chunk: Chunk, family: Family, coef: Array) -> Chunk:
        likelihood = PartialLikelihood.of(Partitions([chunk]), family)
        hazards = likelihood.hazards(coef)
        ones = np.ones(len(hazards.totals))
        means = hazards.mean(likelihood.x)
        expected = np.maximum(hazards.expected, 0)
        distances = likelihood.x - hazards.accumulated(means) / np.where(expected > 0, expected, np.inf)[:, None]
        stretch = _stretch(DenseDesign(distances).gram(expected).head, likelihood.covariance(hazards, means, ones))
        design = layered([DenseDesign(likelihood.score_residuals(hazards, ones)), DenseDesign(distances @ stretch)])
        is_seen = chunk.weights > 0
        residuals = np.append(is_seen / _SLIGHT, np.zeros(len(expected)))
        return Chunk(design, design.dot(coef) + residuals, np.append(is_seen * _SLIGHT, expected))


def _stretch(part: Array, total: Array) -> Array:
    """T with T′ part T = total, as close to the identity as can be."""
    sizes = np.sqrt(np.maximum(total.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(total / np.outer(sizes, sizes))
    kept = values > 1e-12
    whitener = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None] * (sizes > 1e-150)[:, None]
    shares, axes = np.linalg.eigh(whitener.T @ part @ whitener)
    axes = whitener @ axes
    return np.eye(len(total)) + axes * (np.maximum(shares, 1e-6) ** -0.5 - 1) @ axes.T @ total
