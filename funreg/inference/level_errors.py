"""The covariance of a random effect with many levels, stated as each level's regression on the other coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from funreg._typing import Array

_LEAST_EIGENVALUE = 1e-13  # of a correlation matrix, so that a singular one has a single triangular root


@dataclass(frozen=True, eq=False)
class Simulation:
    """Loadings on independent standard normals x, and z for each level.

    A draw of the shared coefficients' error is `shared` x + Σ `cross`' z, and one of a level's remainder is `own` z.
    """

    shared: Array  # shared x normals
    cross: Array | None  # levels x width x shared; None for zeros
    own: Array  # levels x width x width


@dataclass(frozen=True, eq=False)
class LevelErrors:
    """The error of a level's coefficients is `slopes` times that of the shared coefficients, plus a remainder.

    The remainders of different levels are uncorrelated. The methods take the covariance of the shared coefficients.
    """

    slopes: Array  # levels x width x shared
    remainder: Array  # levels x width x width: the covariance of each level's remainder
    with_shared: Array | None  # levels x width x shared: its covariance with the shared coefficients; None for zeros
    given_simulation: Simulation | None = None  # of a fit from an older file, whose bands stay as it printed them

    def moments(self, shared: Array) -> tuple[Array, Array]:
        """The covariance of each level's coefficients with the shared ones, and with one another."""
        cross = (_rows(self.slopes) @ shared).reshape(self.slopes.shape)
        if self.with_shared is None:
            return cross, cross @ _transposed(self.slopes) + self.remainder
        cross += self.with_shared
        return cross, cross @ _transposed(self.slopes) + self.slopes @ _transposed(self.with_shared) + self.remainder

    def covariance(self, shared: Array, index: Array) -> Array:
        """That of some coefficients, which `index` numbers with the shared ones first and then level by level."""
        is_own = index >= len(shared)
        own = index[is_own] - len(shared)
        slopes = (index[:, None] == np.arange(len(shared))).astype(float)
        slopes[is_own] = _rows(self.slopes)[own]
        covariance = slopes @ shared @ slopes.T
        if self.with_shared is not None:
            cross = _rows(self.with_shared)[own] @ slopes.T
            covariance[is_own] += cross
            covariance[:, is_own] += cross.T
        levels, places = np.divmod(own, self.remainder.shape[1])
        first, second = np.nonzero(levels[:, None] == levels)
        where = np.flatnonzero(is_own)
        covariance[where[first], where[second]] += self.remainder[levels[first], places[first], places[second]]
        return covariance

    def simulation(self, shared: Array) -> Simulation:
        """The loadings that triangular roots of the covariances give, which depend on nothing else.

        Clusters that span levels correlate the remainders. Without those correlations, the canonical correlations
        between the remainders and the shared coefficients may exceed one, and are then cut to one.
        """
        if self.given_simulation is not None:
            return self.given_simulation
        common = _Root.of(shared)
        own = _Root.of(self.remainder)
        if self.with_shared is None:
            return Simulation(common.matrix, None, own.matrix)
        correlations = common.solve(_rows(own.solve(self.with_shared)).T)
        squares, axes = np.linalg.eigh(correlations @ correlations.T)
        loadings = common.matrix @ axes
        cross = (loadings / np.sqrt(np.maximum(squares, 1))) @ axes.T @ correlations
        rest = (loadings * np.sqrt(np.maximum(1 - squares, 0))) @ axes.T
        return Simulation(rest, cross.T.reshape(self.slopes.shape), own.matrix)

    def draws(self, simulation: Simulation, normals: Array) -> Array:
        """The errors of all the levels' coefficients, for each column of standard normals."""
        common, own = np.split(normals, [simulation.shared.shape[1]])
        shared = simulation.shared @ common
        if simulation.cross is not None:
            shared += _rows(simulation.cross).T @ own
        return _rows(self.slopes) @ shared + _rows(simulation.own @ own.reshape(*self.remainder.shape[:2], -1))


class _Root(NamedTuple):
    """The upper triangular U with UU' equal to a covariance matrix, or to each of a stack of them."""

    deviations: Array  # a column of the standard deviations
    of_correlation: Array

    @classmethod
    def of(cls, covariance: Array) -> "_Root":
        deviations = np.sqrt(np.maximum(covariance.diagonal(axis1=-2, axis2=-1), 0))[..., None]
        divisors = np.where(deviations > 0, deviations, np.inf)
        values, vectors = np.linalg.eigh(np.clip(covariance / divisors / _transposed(divisors), -1, 1))
        root = vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))[..., None, :]
        triangle = np.asarray(np.linalg.qr(_transposed(root[..., ::-1, :]), mode="r"))
        upper = _transposed(triangle)[..., ::-1, ::-1]
        return cls(deviations, upper * np.sign(upper.diagonal(axis1=-2, axis2=-1))[..., None, :])

    @property
    def matrix(self) -> Array:
        return self.deviations * self.of_correlation

    def solve(self, columns: Array) -> Array:
        """U⁻¹ times the columns, leaving out the rows of variables that do not vary."""
        return np.linalg.solve(self.of_correlation, columns / np.where(self.deviations > 0, self.deviations, np.inf))


def _rows(stack: Array) -> Array:
    """A row for each coefficient of each level."""
    return np.reshape(stack, (stack.shape[0] * stack.shape[1], stack.shape[2]))


def _transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)
