"""The least-squares problems that stand for likelihoods which are not a sum over rows with one predictor each.

At a fit they have its information and each unit's score, which is all that sandwiches and score tests ask for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis
from funreg.designs import DenseDesign, Partitions
from funreg.designs.several import combination, layered
from funreg.engine.along_curves import AlongCurves
from funreg.engine.chunk import Chunk
from funreg.engine.correlation import WorkingCovariance
from funreg.engine.estimate import Estimate
from funreg.engine.joint import predictors_of
from funreg.engine.partial import PartialLikelihood
from funreg.families import Cox, Family, Gaussian, JointFamily

_SLIGHT = 1e-8  # the weight of rows that carry a score and no information


def working_problem(family: Family, owners: Array) -> WorkingCovariance | None:
    """That of independent units; None if the rows themselves will do."""
    if isinstance(family, JointFamily):
        return AcrossPredictors(1.0, owners)
    return AcrossRiskSets(1.0) if isinstance(family, Cox) else None


def learner_along_curves(family: Family, owners: Array) -> Callable[..., WorkingCovariance]:
    """What learns the working covariance of response curves."""
    return AcrossPredictors(1.0, owners).learn if isinstance(family, JointFamily) else AlongCurves.learn


@dataclass(frozen=True, eq=False)
class AcrossPredictors(WorkingCovariance):
    """With Fisher's weights W = LDL′, each observation becomes the K rows L′η, which are independent with weights D."""

    owners: Array
    along: tuple[AlongCurves, ...] = ()  # for each predictor, if the response is curves and W is diagonal

    note = AlongCurves.note

    def learn(self, sample: Partitions[Chunk], fit: Estimate, positions: Array, basis: Basis, level: Array) -> Self:
        along = []
        for k in range(self.owners.max() + 1):
            is_own = self.owners == k
            layer = sample.map(self._layers, fit.family, fit.coef).map(_item, k)
            plain = replace(fit, family=Gaussian.of(), coef=fit.coef * is_own)
            along.append(AlongCurves.learn(layer, plain, positions, basis, level[is_own[level]]))
        return replace(self, along=tuple(along))

    def _factors(self, chunk: Chunk, family: Any, coef: Array) -> tuple[Array, Array, Array]:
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

    def _layers(self, chunk: Chunk, family: Family, coef: Array) -> list[Chunk]:
        """Each predictor's response and weights, still with every column."""
        _, weights, responses = self._factors(chunk, family, coef)
        return [replace(chunk, y=y, weights=w, offset=0.0) for y, w in zip(responses, weights, strict=True)]

    def whitened(self, chunk: Chunk, family: Family, coef: Array) -> Chunk:
        layers = self._layers(chunk, family, coef)
        for k, covariance in enumerate(self.along):
            white = covariance.whitened(layers[k], Gaussian.of(), np.zeros(len(coef)))
            layers[k] = replace(white, weights=white.weights / covariance.scale)
        lower = self._factors(chunk, family, coef)[0]
        is_diagonal = np.count_nonzero(lower) == lower.shape[0] * lower.shape[2]
        factors = np.eye(len(lower)) if is_diagonal else lower.transpose(1, 0, 2)
        designs = [combination(layer.design, self.owners, row) for layer, row in zip(layers, factors, strict=True)]
        y = np.concatenate([layer.y for layer in layers])
        return Chunk(layered(designs), y, np.concatenate([layer.weights for layer in layers]))


def _item(layers: list[Chunk], k: int) -> Chunk:
    return layers[k]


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
