"""What a fit knows about the variances of its random effects.

A random effect with d coefficients to a level has the covariance φ diag(1/λ) on its principal axes. Its parameters ψ
are the entries of that matrix, in the order of `entries`. A relative change s makes it φ Λ (I + Σ sⱼBⱼ) Λ, where
Λ = diag(λ)^(−1/2) and Bⱼ is the symmetric matrix with ones at entry j. So s is minus the change in the search's
parameters log λ and t.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.designs import PenaltyParts
from funreg.designs.strands import eliminated
from funreg.engine.criteria import Point

_LEAST_RELIABILITY = 1e-3  # the information's terms cancel to the square of this, which leaves it ten digits
_LEAST_PENALTY = 1e-6  # as a share of a level's information; where that does not make it reliable, nothing does
_SINGULAR = 1e-7  # an eigenvalue of the information, once it has a unit diagonal, that is only rounding error


def entries(size: int) -> Array:
    """The rows and columns (a, b) of a covariance matrix's parameters: the diagonal, and then the pairs."""
    return np.array([*((a, a) for a in range(size)), *combinations(range(size), 2)])


def indicators(size: int) -> Array:
    """The matrices Bⱼ."""
    matrices = np.zeros((len(places := entries(size)), size, size))
    for matrix, (a, b) in zip(matrices, places, strict=True):
        matrix[a, b] = matrix[b, a] = 1
    return matrices


@dataclass(frozen=True, eq=False)
class Variances:
    """Arrays run over the entries of each random effect in turn, and then log φ. They are zero for what is given."""

    scale: float  # the φ of the criterion
    axes: list[Array]  # each effect's principal axes, as columns
    relative_covariance: Array  # of s and log φ, from the curvature of the criterion
    covariance: Array  # of ψ and log φ, from the expected information; NaN for those that it does not identify
    information: Array  # ½ tr(PVⱼPVₖ), where Vⱼ is the derivative of the responses' covariance and P REML's projection
    loads: Array  # tr(PVⱼ)

    @classmethod
    def of(
        cls, point: Point, effects: list[Array], axes: list[Array], places: Array, observed: Array | None, scale: float
    ) -> Self:
        """`effects` has the coefficients of each as levels x d, and `places` each entry's place in ρ, or −1 if none.

        `observed` is the covariance of ρ and log φ, if the criterion is a likelihood.
        """
        pairs = [index[:, entry] for index in effects for entry in entries(index.shape[1])]
        used = np.flatnonzero(places >= 0)
        penalty = _within_reach(point, [pairs[j][:, 0] for j in used if pairs[j][0, 0] == pairs[j][0, 1]])
        information, loads = _information(point, penalty, effects, [pairs[j] for j in used], used)
        covariance = _inverse(information, np.append(places >= 0, point.likelihood.family.has_scale))

        # dψⱼ = unitⱼ (sⱼ + d log φ) for a variance, and unitⱼ sⱼ for a covariance.
        units, shrinkage = np.ones((2, len(pairs) + 1))
        for j in used:
            units[j] = scale / np.sqrt(penalty[pairs[j][0]]).prod()
            shrinkage[j] = np.sqrt(point.penalty[pairs[j][0]] / penalty[pairs[j][0]]).prod()
        change = np.diag(units)
        change[used, -1] = [units[j] * (pairs[j][0, 0] == pairs[j][0, 1]) for j in used]
        is_unknown = np.isnan(covariance.diagonal())
        covariance = np.nan_to_num(covariance)
        if observed is None:
            relative = covariance * np.outer(shrinkage, shrinkage)
        else:
            signs = np.append(-1.0 * (places >= 0), 1.0)
            relative = observed[np.ix_(*[np.append(places, -1)] * 2)] * np.outer(signs, signs)
        covariance = np.where(is_unknown[:, None] | is_unknown, np.nan, change @ covariance @ change.T)
        return cls(scale, axes, relative, covariance, information / np.outer(units, units), loads / units)


def _within_reach(point: Point, axes: list[Array]) -> Array:
    """The penalty, lowered on those axes whose variance is so near zero that its information is lost in rounding.

    The reliability of a level is the share of its estimate's variance that is not noise, or its effective degrees of
    freedom. The information on the variance itself hardly changes while that is small.
    """
    penalty = point.penalty.copy()
    reliabilities = 1 - penalty * point.fisher_factor.root.variances()
    least = _LEAST_PENALTY * point.information.diagonal()
    for index in axes:
        lowered = penalty[index[0]] * reliabilities[index].mean() / _LEAST_RELIABILITY
        penalty[index] = min(penalty[index[0]], max(lowered, least[index].mean()) or np.inf)
    return penalty


def _information(
    point: Point, penalty: Array, effects: list[Array], pairs: list[Array], used: Array
) -> tuple[Array, Array]:
    """The expected information on s and log φ under REML (Harville 1977, JASA 72), and the loads tr(PVⱼ).

    With A = I − S^½ H⁻¹ S^½ over the random effects, the information is ½ tr(ABⱼABₖ) and a load is tr(ABⱼ).
    """
    size = sum(len(entries(index.shape[1])) for index in effects) + 1
    first, information, loads = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    if len(used):
        is_same = np.array_equal(penalty, point.penalty)
        factor = point.fisher_factor if is_same else eliminated(point.information, penalty)
        first[used], information[np.ix_(used, used)] = factor.traces(PenaltyParts.of_pairs(penalty, pairs))
    start = 0
    for index in effects:
        matrices = indicators(index.shape[1])
        own = slice(start, start := start + len(matrices))
        shrunk = np.tensordot(first[own] / matrices.sum(axis=(1, 2)), matrices, 1)  # I − A, summed over the levels
        whole = len(index) * np.eye(len(shrunk))
        information[own, own] += np.einsum("ab,jbc,kca->jk", whole - 2 * shrunk, matrices, matrices)
        loads[own] = np.tensordot(matrices, whole - shrunk, 2)
        is_lost = information.diagonal()[own] < len(index) * _SINGULAR * _LEAST_RELIABILITY**2
        information[own][is_lost] = 0
    is_used = np.isin(np.arange(size), used) & (information.diagonal() > 0)
    loads *= is_used
    information *= np.outer(is_used, is_used)
    information[-1] = information[:, -1] = loads
    information[-1, -1] = point.likelihood.nobs - len(point.problem.unpenalized)
    return information / 2, loads


def _inverse(information: Array, is_estimated: Array) -> Array:
    """A generalized inverse for the estimated parameters, with NaN on the diagonal for those that are confounded."""
    is_informed = is_estimated & (information.diagonal() > 0)
    sizes = np.where(is_informed, np.sqrt(information.diagonal()), np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    is_null = values < _SINGULAR
    inverse = (vectors / np.where(is_null, np.inf, values)) @ vectors.T / np.outer(sizes, sizes)
    is_confounded = is_estimated & (np.sum(vectors[:, is_null] ** 2, axis=1) > np.sqrt(_SINGULAR))
    inverse[is_confounded, is_confounded] = np.nan
    return inverse
