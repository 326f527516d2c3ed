"""What the observed points of response curves say of their missing ones.

A fit to the observed points alone is biased if curves drop out after high or low values. So each curve's score is
completed: its residuals at all positions are predicted from the observed ones, under `AlongCurves`. The fit solves

    Σᵢ [Xᵢ'(rᵢ − Fẑᵢ) at the observed points + π Xᵢ'Fẑᵢ at all positions] = Sβ,

in Pearson's units, where π is the share of the points that were observed. For complete curves that is the ordinary
score. With gaps it has mean zero if they depend only on covariates, and also if they depend on observed responses, as
far as the covariance is right (Paik 1997, JASA 92). Its Jacobian is not symmetric, so the scores are multiplied by
the matrix that turns it into the fit's own H, and sandwiches and score tests then need no change.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis
from funreg.designs import Design, GroupedDesign, Partitions
from funreg.designs.loadings import Completed
from funreg.designs.rows import unit_lengths
from funreg.designs.several import combination, layered
from funreg.engine.along_curves import AlongCurves
from funreg.engine.choice import likelihood_of
from funreg.engine.chunk import Chunk
from funreg.engine.estimate import Estimate
from funreg.engine.tangent import tangent
from funreg.engine.working import predictor_layers
from funreg.families import Family, Gaussian

_MOST_STEPS = 50
_TOLERANCE = 1e-5  # of a step, in standard errors under independence


@dataclass(frozen=True, eq=False)
class GapModel:
    """What predicts the missing residuals of the first linear predictor, which is the mean's."""

    covariance: AlongCurves
    share: float  # π
    owners: Array

    @classmethod
    def learn(
        cls, sample: Partitions[Chunk], fit: Estimate, owners: Array, positions: Array, basis: Basis, level: Array
    ) -> Self:
        """From a fit's residuals. `level` holds its coefficients of the functions that are constant along t."""
        is_own = owners == 0
        residuals = sample.map(_mean_layer, fit.family, owners, fit.coef)
        plain = replace(fit, family=Gaussian.of(), coef=fit.coef * is_own)
        covariance = AlongCurves.learn(residuals, plain, positions, basis, level[is_own[level]])
        return cls(covariance, fit.nobs / (sample.sum(_count_curves) * len(positions)), owners)

    def design(self, chunk: Chunk, family: Family, coef: Array) -> Any:
        """The completed design of the first predictor, still with every column."""
        whole = self._whole(chunk)
        completed = partial(
            Completed,
            roots=np.sqrt(_mean_layer(chunk, family, self.owners, coef).weights),
            loadings=self.covariance.loadings(chunk),
            whole_roots=self.share * np.sqrt(self._weights(whole, family, coef)),
            functions=self.covariance.functions(self.covariance.positions) / np.sqrt(self.covariance.noise),
        )
        if isinstance(design := chunk.design, GroupedDesign):
            assert isinstance(whole.design, GroupedDesign)
            shared = completed(design.shared, whole=whole.design.shared)
            return replace(design, shared=shared, within=completed(design.within, whole=whole.design.within))
        return completed(design, whole=whole.design)

    def completed(self, chunk: Chunk, family: Family, coef: Array, residuals: Array) -> tuple[Array, Array]:
        """Working residuals and weights at every point of a grid, whose ordinary score is the completed one.

        The residuals are Fẑ, plus (r − Fẑ) / π at the observed points, and the weights are π times the curve's own.
        """
        weights = self._weights(self._whole(chunk), family, coef).ravel()
        roots = np.sqrt(weights)
        is_seen = (chunk.weights > 0) & (weights > 0)
        pearson = np.where(is_seen, roots * residuals, 0.0)
        loadings = self.covariance.loadings(chunk)
        smooth = loadings.design.dot_each(loadings.solve(loadings.design.scores(pearson)))
        pearson = smooth + is_seen * (pearson - smooth) / self.share
        return np.divide(pearson, roots, out=np.zeros(len(roots)), where=roots > 0), self.share * weights

    def _weights(self, whole: Chunk, family: Family, coef: Array) -> Array:
        """Fisher's weights of curves without gaps, as curves x positions."""
        return _mean_layer(whole, family, self.owners, coef).weights.reshape(-1, len(self.covariance.positions))

    def _whole(self, chunk: Chunk) -> Chunk:
        """The curves without gaps, each with its own prior weight. Only their Fisher weights are of use."""
        lengths = unit_lengths(chunk.design)
        size = len(self.covariance.positions)
        weights = np.maximum.reduceat(chunk.weights, lengths.cumsum() - lengths).repeat(size)
        if chunk.whole is None:
            return replace(chunk, weights=weights)
        offset = (np.bincount(chunk.design.units, chunk.offset + np.zeros(len(chunk.y))) / lengths).repeat(size)
        return Chunk(chunk.whole, np.full(len(weights), chunk.y[0]), weights, offset)


@dataclass(frozen=True, eq=False)
class Completion:
    """The completed estimating equations. Their matrices have the levels of a grouped random effect integrated out."""

    gaps: GapModel
    inverse: Array  # of the Jacobian J, in the coordinates in which the fit's H is the identity
    adjustment: Array  # H J⁻¹

    @classmethod
    def of(cls, gaps: GapModel, sample: Partitions[Chunk], fit: Estimate) -> Self:
        """With the Jacobian at this fit."""
        root = fit.root.head
        completion = cls(gaps, np.eye(root.shape[1]), np.eye(len(root)))
        inverse = np.linalg.inv(completion.inverse + sample.sum(completion._excess, fit))
        used = ~fit.aliased[: len(root)]
        adjustment = completion.adjustment
        adjustment[used] = np.linalg.solve(root[used].T, inverse @ root.T)
        return replace(completion, inverse=inverse, adjustment=adjustment)

    def solve(self, sample: Partitions[Chunk], fit: Estimate) -> Estimate | None:
        """The root of the completed equations, from a fit with the same penalty; None if it is not found.

        Newton's steps are exact for least squares without random effects. Anderson's extrapolation helps the others.
        """
        shared = len(self.inverse)
        position = np.zeros(fit.root.tdot(fit.coef).shape)  # in the coordinates in which H is the identity
        steps, targets = [], []
        for _ in range(_MOST_STEPS):
            coef = fit.coef + fit.root.dot(position)
            steps.append(fit.root.tdot(sample.sum(self._score, fit.family, coef) - fit.penalty * coef))
            steps[-1][:shared] = self.inverse @ steps[-1][:shared]
            if not np.isfinite(steps[-1]).all():
                break
            if np.linalg.norm(steps[-1]) <= _TOLERANCE * np.sqrt(fit.scale):
                likelihood = likelihood_of(sample, fit.family, self.gaps.owners)
                deviance = likelihood.expand(coef).deviance
                scale = likelihood.dispersion(coef, np.zeros(len(coef)), deviance, fit.edf.sum())[0]
                return replace(fit, coef=coef, deviance=deviance, scale=scale) if np.isfinite(deviance) else None
            targets.append(position + steps[-1])
            mixture = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-10)[0]
            position = targets[-1] - mixture @ np.diff(targets, axis=0)
        return None

    def instruments(self, chunk: Chunk, family: Family, coef: Array) -> Design:
        """The design that gives the adjusted scores of the working problem's weighted residuals."""
        return self._layered(chunk, family, coef).transformed(self.adjustment.T)

    def _score(self, chunk: Chunk, family: Family, coef: Array) -> Array:
        with np.errstate(all="ignore"):  # a step may leave the family's range; the score says so
            return self._layered(chunk, family, coef).tdot(
                tangent(chunk, family, self.gaps.owners, coef).scores.ravel()
            )

    def _layered(self, chunk: Chunk, family: Family, coef: Array) -> Design:
        designs = [self.gaps.design(chunk, family, coef), *[chunk.design] * self.gaps.owners.max()]
        if len(designs) == 1:
            return designs[0]
        picks = zip(designs, np.eye(len(designs)), strict=True)
        return layered([combination(design, self.gaps.owners, pick) for design, pick in picks])

    def _excess(self, chunk: Chunk, fit: Estimate) -> Array:
        """K'(J − H)K, for the shared columns of the root K."""
        design = self.gaps.design(chunk, fit.family, fit.coef)
        is_own = self.gaps.owners == 0
        head = fit.root.head * is_own[: len(fit.root.head), None]
        if not isinstance(design, GroupedDesign):
            return head.T @ sum(left.T @ right for left, right in design.excess()) @ head
        parts: Any = design.shared, design.within
        total = np.zeros((head.shape[1],) * 2)
        for of_shared, of_within in zip(*(part.excess() for part in parts), strict=True):
            left, right = (scores @ head for scores in of_shared)
            for j in np.flatnonzero(is_own[len(head) :][: design.within.size]):
                border = fit.root.border[design.codes, j]
                left += of_within[0][:, [j]] * border
                right += of_within[1][:, [j]] * border
            total += left.T @ right
        return total


def count_gappy(chunk: Chunk) -> int:
    """The curves that have their own times, or that have some points of the grid but not all."""
    seen = _points_seen(chunk)
    return int(np.sum((seen > 0) & ((chunk.times is not None) | (seen < unit_lengths(chunk.design)))))


def _count_curves(chunk: Chunk) -> int:
    return int(np.count_nonzero(_points_seen(chunk)))


def _points_seen(chunk: Chunk) -> Array:
    lengths = unit_lengths(chunk.design)
    return lengths if chunk.weights.all() else np.add.reduceat(chunk.weights > 0, lengths.cumsum() - lengths)


def _mean_layer(chunk: Chunk, family: Family, owners: Array, coef: Array) -> Chunk:
    return predictor_layers(chunk, family, owners, coef)[0]
