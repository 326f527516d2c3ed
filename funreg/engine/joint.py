"""The likelihood of independent observations, each with several linear predictors (Wood, Pya and Säfken 2016)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, Design, InverseRoot, Partitions, Predictors
from funreg.engine.chunk import Chunk, transformed_chunk
from funreg.engine.likelihood import Expansion, Likelihood
from funreg.engine.rows import RowLikelihood
from funreg.families import Gaussian, JointFamily


@dataclass(eq=False, kw_only=True)
class JointLikelihood(Likelihood):
    """The design holds every predictor's columns side by side. An offset belongs to the first predictor."""

    family: JointFamily
    sample: Partitions[Chunk]
    owners: Array  # the predictor of each column
    variance: float  # of the response

    @classmethod
    def of(cls, sample: Partitions[Chunk], family: JointFamily, owners: Array) -> Self:
        plain = RowLikelihood.of(sample, Gaussian.of())
        variance = sample.sum(_squares, plain.average) / plain.nobs
        return cls(family=family, nobs=plain.nobs, sample=sample, owners=owners, variance=variance or 1.0)

    def _sum(self, function: Any, *args: Any) -> Any:
        return self.sample.sum(function, self.family, self.owners, *args)

    def expand(self, coef: Array, expected: bool = False) -> Expansion:
        return Expansion(*self._sum(_expand, coef, expected))

    def hessian_changes(self, coef: Array, moves: Array, expected: bool) -> list[Arrow]:
        return self._sum(_hessian_changes, coef, moves)

    def curvature(self, coef: Array, moves: Array, matrix: Arrow, expected: bool) -> tuple[Array, Array]:
        return self._sum(_curvature, coef, moves, matrix)

    @cached_property
    def _normal_equations(self) -> tuple[Arrow, Array]:
        """They leave out what links the predictors, so that `transformed` never mixes their columns."""
        return self._sum(_normal_equations, self.variance)

    def information(self) -> Arrow:
        return self._normal_equations[0]

    def transformed(self, change: Array) -> Self:
        owners = np.append(self.owners[np.abs(change).argmax(axis=0)], self.owners[len(change) :])
        return replace(self, sample=self.sample.map(transformed_chunk, change), owners=owners)

    @property
    def resolution(self) -> float:
        return RowLikelihood.of(self.sample, Gaussian.of()).resolution

    def start(self, penalty: Array, unpenalized: Array) -> tuple[Likelihood, list[Array]]:
        """Least squares, and again with the variance that it leaves."""
        gram, target = self._normal_equations
        coef = InverseRoot.of(gram.plus_diagonal(penalty)).solve(target)
        variance = self._sum(_residual_squares, coef) / self.nobs
        gram, target = self._sum(_normal_equations, max(variance, 1e-12 * self.variance))
        return self, [InverseRoot.of(gram.plus_diagonal(penalty)).solve(target)]

    def dispersion(self, coef: Array, step: Array, deviance: float, edf: float) -> tuple[float, bool]:
        return 1.0, self._sum(_count_runaway, coef, step) > 0


def predictors_of(design: Design, owners: Array, coef: Array, offset: Array | float) -> Array:
    """K x n."""
    eta = Predictors(design, owners).dot(coef)
    eta[0] += offset
    return eta


def _squares(chunk: Chunk, centre: float) -> float:
    return float(chunk.weights @ (chunk.y - centre) ** 2)


def _residual_squares(chunk: Chunk, family: JointFamily, owners: Array, coef: Array) -> float:
    return float(chunk.weights @ (chunk.y - predictors_of(chunk.design, owners, coef, chunk.offset)[0]) ** 2)


def _expand(chunk: Chunk, family: JointFamily, owners: Array, coef: Array, expected: bool) -> Any:
    design = Predictors(chunk.design, owners)
    eta = predictors_of(chunk.design, owners, coef, chunk.offset)
    with np.errstate(all="ignore"):  # a trial step may overflow; the deviance says so
        deviance = float(chunk.weighted(family.deviance(chunk.y, eta)).sum())
        gradient = design.tdot(chunk.weighted(family.gradient(chunk.y, eta)))
        return deviance, gradient, design.gram(chunk.weighted(family.hessian(chunk.y, eta, expected)))


def _hessian_changes(chunk: Chunk, family: JointFamily, owners: Array, coef: Array, moves: Array) -> list[Arrow]:
    design = Predictors(chunk.design, owners)
    eta = predictors_of(chunk.design, owners, coef, chunk.offset)
    return [design.gram(chunk.weighted(family.hessian_change(chunk.y, eta, design.dot(move)))) for move in moves.T]


def _curvature(chunk: Chunk, family: JointFamily, owners: Array, coef: Array, moves: Array, matrix: Arrow) -> Any:
    design = Predictors(chunk.design, owners)
    eta = predictors_of(chunk.design, owners, coef, chunk.offset)
    first, second = map(chunk.weighted, family.trace_derivatives(chunk.y, eta, design.variance(matrix)))
    eta_moves = np.array([design.dot(move) for move in moves.T])
    bent = np.einsum("abn,jbn->jan", second, eta_moves)
    return design.tdot(first), np.tensordot(bent, eta_moves, ((1, 2), (1, 2)))


def _normal_equations(chunk: Chunk, family: JointFamily, owners: Array, variance: float) -> tuple[Arrow, Array]:
    design = Predictors(chunk.design, owners)
    count = len(design.masks)
    eta = family.starting_predictors(count, chunk.y, variance)
    weights = chunk.weighted(family.hessian(chunk.y, eta, expected=True)) * np.eye(count)[:, :, None]
    eta[0] -= chunk.offset
    return design.gram(weights), design.tdot(weights.sum(axis=0) * eta)


def _count_runaway(chunk: Chunk, family: JointFamily, owners: Array, coef: Array, step: Array) -> int:
    """The observations at the end of their range that one more Newton step would still move."""
    is_moving = np.abs(Predictors(chunk.design, owners).dot(step)).max(axis=0) > 0.01
    eta = predictors_of(chunk.design, owners, coef, chunk.offset)
    return int(np.sum(family.is_at_limit(chunk.y, eta) & is_moving & (chunk.weights > 0)))
