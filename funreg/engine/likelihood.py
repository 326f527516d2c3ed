"""The deviance and its derivatives in the coefficients: the only code in the engine that touches data.

Each quantity is a sum over chunks of rows, so the chunks may live anywhere.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, Design, Partitions
from funreg.engine.families import Family

Pair = tuple[Array, Array]


@dataclass(eq=False)
class Chunk:
    """Observations with their design. A gap has weight zero and any valid `y`."""

    design: Design
    y: Array
    weights: Array
    offset: Array | float = 0.0

    def predictor(self, coef: Array) -> Array:
        return self.design.dot(coef) + self.offset

    def weighted(self, values: Array) -> Array:
        """values x weights, and zero in the gaps whatever the values."""
        return np.where(self.weights > 0, self.weights * values, 0.0)


class Expansion(NamedTuple):
    """The deviance at some coefficients, with the gradient and Hessian of half of it."""

    deviance: float
    gradient: Array
    hessian: Arrow


class ThetaTerms(NamedTuple):
    """Partial derivatives in log θ."""

    loglike: Array  # first and second
    gradient: Array  # of the expansion's gradient: first and second, as rows
    hessian: Arrow  # of the expansion's Hessian


@dataclass(eq=False)
class Likelihood:
    """Any family, by passes over the data."""

    sample: Partitions[Chunk]
    nobs: int

    is_quadratic = False

    def expand(self, family: Family, coef: Array, expected: bool = False) -> Expansion:
        """With `expected` the Hessian is Fisher's, which is never indefinite."""
        return Expansion(*self.sample.sum(_expand, family, coef, expected))

    def hessian_changes(self, family: Family, coef: Array, moves: Array, expected: bool) -> list[Arrow]:
        """The derivative of the Hessian along each column of `moves`."""
        return self.sample.sum(_hessian_changes, family, coef, moves, expected)

    def curvature(self, family: Family, coef: Array, moves: Array, matrix: Arrow, expected: bool) -> Pair:
        """The gradient of tr(matrix · Hessian) in the coefficients, and its second derivatives along `moves`.

        Where θ is estimated, the last of them moves log θ too.
        """
        return self.sample.sum(_curvature, family, coef, moves, matrix, expected)

    def theta_terms(self, family: Family, coef: Array) -> ThetaTerms:
        return ThetaTerms(*self.sample.sum(_theta_terms, family, coef))

    def saturated(self, family: Family, scale: float) -> float:
        return self.sample.sum(_saturated, family, scale)

    def gamma_scale_terms(self, scale: float) -> Array:
        """The first two derivatives in log φ of the gamma family's saturated log-likelihood."""
        return self.sample.sum(_gamma_scale_terms, scale)


@dataclass(eq=False)
class Quadratic(Likelihood):
    """A deviance that equals its second-order expansion, so that the data are not needed again.

    Expanding about a `centre` near the solution avoids the cancellation in y'y − 2b'X'y + b'X'Xb.
    """

    centre: Array
    at_centre: Expansion

    is_quadratic = True

    def expand(self, family: Family, coef: Array, expected: bool = False) -> Expansion:
        deviance, gradient, hessian = self.at_centre
        step = coef - self.centre
        moved = gradient + hessian @ step
        return Expansion(max(deviance + step @ (gradient + moved), 0.0), moved, hessian)


def _expand(chunk: Chunk, family: Family, coef: Array, expected: bool) -> tuple[float, Array, Arrow]:
    eta = chunk.predictor(coef)
    with np.errstate(all="ignore"):  # a trial step may leave the family's range; the NaN deviance says so
        first, second = family.derivatives(chunk.y, eta, 2)
        weights = chunk.weighted(family.weights(chunk.y, eta, expected=True)[0] if expected else second)
        deviance = float(chunk.weighted(family.deviance(chunk.y, family.mean(eta))).sum())
        return deviance, chunk.design.tdot(chunk.weighted(first)), chunk.design.gram(weights)


def _hessian_changes(chunk: Chunk, family: Family, coef: Array, moves: Array, expected: bool) -> list[Arrow]:
    slope = chunk.weighted(family.weights(chunk.y, chunk.predictor(coef), 1, expected)[1])
    return [chunk.design.gram(slope * chunk.design.dot(move)) for move in moves.T]


def _curvature(chunk: Chunk, family: Family, coef: Array, moves: Array, matrix: Arrow, expected: bool) -> Pair:
    eta, leverage = chunk.predictor(coef), chunk.design.variance(matrix)
    third, fourth = (chunk.weighted(leverage * part) for part in family.weights(chunk.y, eta, 2, expected)[1:])
    moves = np.array([chunk.design.dot(move) for move in moves.T])
    second = moves * fourth @ moves.T
    if family.estimates_theta:
        mixed = moves @ chunk.weighted(leverage * family.derivatives(chunk.y, eta, 3, in_theta=1)[2])
        second[-1] += mixed
        second[:, -1] += mixed
        second[-1, -1] += chunk.weighted(leverage * family.derivatives(chunk.y, eta, 2, in_theta=2)[1]).sum()
    return chunk.design.tdot(third), second


def _theta_terms(chunk: Chunk, family: Family, coef: Array) -> tuple[Array, Array, Arrow]:
    eta = chunk.predictor(coef)
    loglike = np.array([chunk.weighted(part).sum() for part in family.theta_derivatives(chunk.y, family.mean(eta))])
    once, weights = family.derivatives(chunk.y, eta, 2, in_theta=1)
    (twice,) = family.derivatives(chunk.y, eta, 1, in_theta=2)
    gradient = np.array([chunk.design.tdot(chunk.weighted(part)) for part in (once, twice)])
    return loglike, gradient, chunk.design.gram(chunk.weighted(weights))


def _saturated(chunk: Chunk, family: Family, scale: float) -> float:
    seen = chunk.weights > 0
    return float(family.saturated_loglike(chunk.y[seen], chunk.weights[seen], scale).sum())


def _gamma_scale_terms(chunk: Chunk, scale: float) -> Array:
    from scipy.special import digamma, zeta

    shape, counts = np.unique(chunk.weights[chunk.weights > 0] / scale, return_counts=True)
    is_large = shape > 1e5  # where the differences cancel, and their series is exact
    first = np.where(is_large, -0.5 - 1 / (12 * shape), shape * (digamma(shape) - np.log(shape)))
    second = np.where(is_large, -1 / (12 * shape), shape * (1 - shape * zeta(2, shape)) - first)
    return np.array([first, second]) @ counts
