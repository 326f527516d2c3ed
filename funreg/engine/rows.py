"""The likelihood of independent observations, each with one linear predictor.

Each quantity is a sum over chunks of rows, so the chunks may live anywhere.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot, Partitions
from funreg.designs.strands import eliminated
from funreg.engine.chunk import Chunk, halves, transformed_chunk
from funreg.engine.likelihood import Expansion, Likelihood, ParameterTerms, Scale
from funreg.errors import FunregError
from funreg.families import LINKS, Family


@dataclass(eq=False, kw_only=True)
class RowLikelihood(Likelihood):
    """Any family, by passes over the data."""

    sample: Partitions[Chunk]
    average: float  # of the response

    @classmethod
    def of(cls, sample: Partitions[Chunk], family: Family) -> Self:
        if not family.is_linear and len(sample) == 1 and not sample.is_remote:
            sample = Partitions(sample.collect(halves)[0])
        nobs, total, weight, squares = sample.sum(_totals)
        if not nobs:
            raise FunregError("No observations are left to fit: all are missing or have weight zero.")
        if family.estimated and not family.is_exponential and not family.starts:
            family = family.adapted(np.concatenate(sample.collect(_typical_responses)))
        floor = 1e-26 * squares + 1e-200 if family.is_linear else 1e-20
        return cls(family=family, nobs=nobs, floor=floor, sample=sample, average=total / weight)

    def expand(self, coef: Array, expected: bool = False) -> Expansion:
        return Expansion(*self.sample.sum(_expand, self.family, coef, expected))

    def hessian_changes(self, coef: Array, moves: Array, expected: bool) -> list[Arrow]:
        return self.sample.sum(_hessian_changes, self.family, coef, moves, expected)

    def curvature(self, coef: Array, moves: Array, matrix: Arrow, expected: bool) -> tuple[Array, Array]:
        return self.sample.sum(_curvature, self.family, coef, moves, matrix, expected)

    def parameter_terms(self, coef: Array) -> ParameterTerms:
        return ParameterTerms(*self.sample.sum(_parameter_terms, self.family, coef))

    def best_scale(self, deviance: float, flat_priors: float) -> Scale:
        family = self.family
        if not family.has_scale:
            return Scale(saturated=self.sample.sum(saturated_loglike, family, 1.0) if family.estimated else 0.0)
        if type(family).scale_derivatives is Family.scale_derivatives:
            return Scale.of_squares(deviance, self.nobs, flat_priors)
        scale = deviance / (self.nobs - flat_priors)
        for _ in range(50):  # Newton's method in log φ
            first, second = self.sample.sum(_scale_derivatives, family, scale)
            curvature = deviance / (2 * scale) - second
            step = np.clip((deviance / (2 * scale) + first + flat_priors / 2) / curvature, -1, 1)
            scale *= np.exp(step)
            if abs(step) < 1e-7:
                break
        return Scale(scale, self.sample.sum(saturated_loglike, family, scale), curvature)

    @cached_property
    def _normal_equations(self) -> tuple[Arrow, Array]:
        """X'WX and X'Wz of the first IRLS step."""
        return self.sample.sum(_normal_equations, self.family, self.average)

    def information(self) -> Arrow:
        return self._normal_equations[0]

    def transformed(self, change: Array) -> Self:
        return replace(self, sample=self.sample.map(transformed_chunk, change))

    @property
    def resolution(self) -> float:
        return max(self.sample.collect(_resolution))

    def start(self, penalty: Array, unpenalized: Array) -> tuple[Likelihood, list[Array]]:
        gram, target = self._normal_equations
        coef = eliminated(gram, penalty).solve(target)
        if self.family.is_linear:
            at_centre = Expansion(*self.sample.sum(_residual_sums, coef), gram)
            fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
            return Quadratic(**fields, centre=coef, at_centre=at_centre), [coef]
        if LINKS[self.family.link].is_probability:  # every η gives a valid mean
            return self, [coef]
        # In case that step leaves the link's range: the unpenalized coefficients that come closest to a constant mean.
        constant = np.zeros(len(coef))
        root = InverseRoot.of(Arrow.dense(gram.head[np.ix_(unpenalized, unpenalized)]))
        constant[unpenalized] = root.solve(self.sample.sum(_constant_target, self.family, self.average)[unpenalized])
        return self, [coef, constant]

    def loglike(self, deviance: float) -> float:
        scale = max(deviance / self.nobs, 1e-300) if self.family.has_scale else 1.0
        return self.sample.sum(saturated_loglike, self.family, scale) - deviance / (2 * scale)

    def dispersion(self, coef: Array, step: Array, deviance: float, edf: float) -> tuple[float, bool]:
        df_resid = max(self.nobs - edf, 1e-8)
        if self.family.is_linear:
            return deviance / df_resid, False
        pearson, skewness, n_runaway = self.sample.sum(_final_sums, self.family, coef, step)
        is_perfect = (self.family.is_binary and deviance < 1e-3) or (self.family.shifts_coefficients and deviance < 1)
        is_separated = n_runaway > 0 or (is_perfect and edf > 1)
        # Fletcher (2012, Biometrika 99) corrects Pearson's estimate for skewness.
        scale = pearson / df_resid / (1 + max(-0.9, skewness / self.nobs))
        return scale if self.family.has_scale else 1.0, is_separated


@dataclass(eq=False, kw_only=True)
class Quadratic(RowLikelihood):
    """A deviance that equals its second-order expansion, so that the data are not needed again.

    Expanding about a `centre` near the solution avoids the cancellation in y'y − 2b'X'y + b'X'Xb.
    """

    centre: Array
    at_centre: Expansion

    is_quadratic = True

    def expand(self, coef: Array, expected: bool = False) -> Expansion:
        return self.at_centre.moved(coef - self.centre)


def saturated_loglike(chunk: Chunk, family: Family, scale: float) -> float:
    seen = chunk.weights > 0
    return float(family.saturated_loglike(chunk.y[seen], chunk.weights[seen], scale).sum())


def _totals(chunk: Chunk) -> tuple[int, float, float, float]:
    weighted = chunk.weights * chunk.y
    return int(np.count_nonzero(chunk.weights)), weighted.sum(), chunk.weights.sum(), weighted @ chunk.y


def _typical_responses(chunk: Chunk) -> Array:
    y = np.sort(chunk.y[chunk.weights > 0])
    return y[:: len(y) // 1000 + 1]


def _expand(chunk: Chunk, family: Family, coef: Array, expected: bool) -> tuple[float, Array, Arrow]:
    eta = chunk.predictor(coef)
    with np.errstate(all="ignore"):  # a trial step may leave the family's range; the NaN deviance says so
        first, second = family.derivatives(chunk.y, eta, 2)
        if expected and not family.is_canonical:
            second = family.weights(chunk.y, eta, expected=True)[0]
        deviance = float(chunk.weighted(family.deviance(chunk.y, family.mean(eta))).sum())
        return deviance, chunk.design.tdot(chunk.weighted(first)), chunk.design.gram(chunk.weighted(second))


def _hessian_changes(chunk: Chunk, family: Family, coef: Array, moves: Array, expected: bool) -> list[Arrow]:
    slope = chunk.weighted(family.weights(chunk.y, chunk.predictor(coef), 1, expected)[1])
    return [chunk.design.gram(slope * chunk.design.dot(move)) for move in moves.T]


def _curvature(chunk: Chunk, family: Family, coef: Array, moves: Array, matrix: Arrow, expected: bool) -> Any:
    eta = chunk.predictor(coef)
    leverage = chunk.design.variance(matrix)
    third, fourth = (chunk.weighted(leverage * part) for part in family.weights(chunk.y, eta, 2, expected)[1:])
    eta_moves = np.array([chunk.design.dot(move) for move in moves.T])
    second = eta_moves * fourth @ eta_moves.T
    places = list(enumerate(family.estimated, len(second) - len(family.estimated)))
    for j, name in places:
        mixed = eta_moves @ chunk.weighted(leverage * family.derivatives(chunk.y, eta, 3, (name,))[2])
        second[j] += mixed
        second[:, j] += mixed
        for k, other in places:
            second[j, k] += chunk.weighted(leverage * family.derivatives(chunk.y, eta, 2, (name, other))[1]).sum()
    return chunk.design.tdot(third), second


def _parameter_terms(chunk: Chunk, family: Family, coef: Array) -> tuple[Any, ...]:
    eta = chunk.predictor(coef)
    names = family.estimated
    seen = chunk.weights > 0

    def gradient(*by: str) -> Array:
        return chunk.design.tdot(chunk.weighted(family.derivatives(chunk.y, eta, 1, by)[0]))

    return (
        *family.loglike_terms(chunk.y[seen], family.mean(eta[seen]), chunk.weights[seen]),
        np.array([gradient(a) for a in names]),
        np.array([[gradient(a, b) for b in names] for a in names]),
        [chunk.design.gram(chunk.weighted(family.derivatives(chunk.y, eta, 2, (a,))[1])) for a in names],
    )


def _scale_derivatives(chunk: Chunk, family: Family, scale: float) -> Array:
    return family.scale_derivatives(chunk.weights, scale)


def _normal_equations(chunk: Chunk, family: Family, average: float) -> tuple[Arrow, Array]:
    chunk = chunk.working(family, average)
    return chunk.design.gram(chunk.weights), chunk.design.tdot(chunk.weights * (chunk.y - chunk.offset))


def _resolution(chunk: Chunk) -> float:
    return chunk.design.resolution


def _constant_target(chunk: Chunk, family: Family, average: float) -> Array:
    level = family.predictor(family.starting_mean(np.array([average]), np.array([1e6]), average))
    return chunk.design.tdot(chunk.working(family, average).weights * (level - chunk.offset))


def _residual_sums(chunk: Chunk, coef: Array) -> tuple[float, Array]:
    error = chunk.predictor(coef) - chunk.y
    weighted = chunk.weights * error
    return weighted @ error, chunk.design.tdot(weighted)


def _final_sums(chunk: Chunk, family: Family, coef: Array, step: Array) -> tuple[float, float, int]:
    """Pearson's statistic, Fletcher's sum, and the observations that one more Newton step would still move."""
    seen = chunk.weights > 0
    mu = family.mean(chunk.predictor(coef)[seen])
    variance, slope = family.variance_series([mu, np.ones_like(mu)])
    error = chunk.y[seen] - mu
    is_runaway = family.is_at_limit(chunk.y[seen], mu) & (np.abs(chunk.design.dot(step)[seen]) > 0.01)
    return chunk.weights[seen] @ (error**2 / variance), (slope * error / variance).sum(), int(is_runaway.sum())
