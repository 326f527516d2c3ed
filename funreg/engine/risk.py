"""Smoothing parameters for observations that come in independent clusters, whatever the correlation within those.

They minimise an estimate of the deviance on new clusters,

    D(β) / 2 + γ tr(H⁻¹ M),    H = A + Σ λⱼSⱼ,

where A is the information and M the covariance of the score, taken from the clusters' own scores. To first order that
is cross-validation that leaves out whole clusters (Stone 1977, JRSS B 39); for independent observations it is UBRE.
The deviance is taken as quadratic about a fit, so the search needs no pass over the data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot
from funreg.designs.arrow import triangular_square
from funreg.engine.newton import minimise

_TOLERANCE = 0.02  # of the gradient, in degrees of freedom for each unit of log λ
_RELATIVE_TOLERANCE = 0.002  # the same, as a share of the fit's degrees of freedom


class Choice(NamedTuple):
    """The result of a search."""

    sp: Array
    value: float  # of the criterion, up to a constant
    fall: float  # in the deviance
    cost: float  # tr(H⁻¹M) for each degree of freedom at the start; for independent observations, the scale
    largest_cost: float  # the same at the minimum, among the coefficients of the penalty for which it is largest


@dataclass(frozen=True, eq=False)
class Risk:
    """The criterion about the fit `coef`, whose score balances the penalty `current`. All penalties are diagonals."""

    information: Array
    score_root: Array  # R, with R'R = M
    coef: Array
    current: Array
    penalties: Array

    def minimum(self, sp: Array, is_moving: Array, lower: Array, upper: Array, gamma: float) -> Choice:
        """Search from `sp` over those of them that are moving, within their bounds."""
        bounds = np.log(lower[is_moving]), np.log(upper[is_moving])
        search = _Search(self, self.penalties[is_moving], (sp * ~is_moving) @ self.penalties, gamma)
        point = _Point(search, np.clip(np.log(sp[is_moving]), *bounds))
        edf = len(self.coef) - point.penalty @ point.inverse.diagonal()
        if point.trace > 0:  # or else the curves lie on the fit
            search.unit = point.trace / edf
            point = minimise(point, *bounds, max(_TOLERANCE, _RELATIVE_TOLERANCE * edf))[0]
        sp = sp.copy()
        sp[is_moving] = np.exp(point.rho)
        return Choice(sp, point.value * search.unit, -2 * point.misfit, search.unit, point.largest_cost)


@dataclass(eq=False)
class _Search:
    """What the points of one search share."""

    risk: Risk
    penalties: Array  # whose λ move
    fixed: Array  # the sum of the others, times their λ
    gamma: float
    unit: float = 1.0  # of the criterion: the cost of a typical degree of freedom


class _Point:
    """The criterion at ρ = log λ, with its derivatives."""

    def __init__(self, search: _Search, rho: Array) -> None:
        risk = search.risk
        self.search = search
        self.rho = rho
        self.parts = np.exp(rho)[:, None] * search.penalties
        self.penalty = search.fixed + self.parts.sum(axis=0)
        self.root = InverseRoot.of(Arrow.dense(risk.information).plus_diagonal(self.penalty))
        step = self.root.solve((risk.current - self.penalty) * risk.coef)
        self.coef = risk.coef + step
        self.misfit = float(step @ (risk.information @ step) / 2 - step @ (risk.current * risk.coef))
        self.white_scores = risk.score_root @ self.root.head
        self.trace = float(np.sum(self.white_scores**2))

    @property
    def value(self) -> float:
        return (self.misfit + self.search.gamma * self.trace) / self.search.unit

    def moved(self, step: Array) -> "_Point":
        return _Point(self.search, self.rho + step)

    @cached_property
    def inverse(self) -> Array:
        return triangular_square(self.root.head)

    @property
    def largest_cost(self) -> float:
        risk = self.search.risk
        costs = np.einsum("cj,cj->j", self.white_scores @ self.root.head.T, risk.score_root)  # the diagonal of H⁻¹M
        edf = 1 - self.penalty * self.inverse.diagonal()
        is_reached = risk.penalties > 0
        return float(np.max(is_reached @ costs / np.maximum(is_reached @ edf, 1e-300), initial=0))

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        parts, inverse = self.parts, self.inverse
        moves = -inverse @ (parts * self.coef).T  # dβ/dρ
        bias = inverse @ (self.penalty * self.coef)
        first = parts @ (bias * self.coef)
        mixed = (parts * bias) @ moves
        second = moves.T @ (self.search.risk.information @ moves) + mixed + mixed.T

        errors = self.white_scores @ self.root.head.T
        sandwich = self.search.gamma * (errors.T @ errors)
        first -= parts @ sandwich.diagonal()
        second += 2 * parts @ (inverse * sandwich) @ parts.T + np.diag(first)
        return first / self.search.unit, second / self.search.unit


def semidefinite_root(matrix: Array) -> Array:
    """R with R'R equal to the matrix, and with as many rows as its rank."""
    from scipy.linalg import lapack

    sizes = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    upper, pivots, rank, _ = lapack.dpstrf(matrix / sizes / sizes[:, None], tol=1e-12)
    return np.triu(upper[:rank])[:, np.argsort(pivots)] * sizes
