"""The questions that a design answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow


def sum_by(codes: Array, count: int, rows: Array) -> Array:
    """The sum of the rows that carry each code from 0 to count − 1."""
    from scipy.sparse import csc_array

    members = csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(count, len(codes)))
    return members @ rows


class Design(ABC):
    """A matrix X with one row for each observation, which need never be formed.

    Observations come in *units*, the rows of the user's table: one observation for a scalar response, and
    a curve's points for a functional one. Vectors over observations are flat, unit after unit.
    """

    #: A column whose squared length falls below this share once others are projected out counts as collinear.
    resolution = 1e-11

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of columns."""

    @property
    @abstractmethod
    def units(self) -> Array:
        """The unit of each observation."""

    @abstractmethod
    def dot(self, coef: Array) -> Array:
        """X b."""

    @abstractmethod
    def tdot(self, values: Array) -> Array:
        """X'v."""

    @abstractmethod
    def gram(self, weights: Array) -> Arrow:
        """X'WX, for weights of either sign."""

    @abstractmethod
    def variance(self, covariance: Arrow) -> Array:
        """diag(X V X')."""

    def scores(self, values: Array) -> Array:
        """Xᵢ'vᵢ for each unit i, as units x columns."""
        raise NotImplementedError

    def dot_each(self, coefs: Array) -> Array:
        """Xᵢ bᵢ, where each unit has its own row of coefficients."""
        raise NotImplementedError

    def scores_by_level(self, codes: Array, levels: int, values: Array) -> Array:
        """The sum of `scores` over the units of each level."""
        return sum_by(codes, levels, self.scores(values))

    def dot_by_level(self, codes: Array, coefs: Array) -> Array:
        """`dot_each`, where each level has its own row of coefficients."""
        return self.dot_each(coefs[codes])

    def gram_by_level(self, other: "Design", codes: Array, levels: int, weights: Array) -> Array:
        """Z'WX over the units of each level, as levels x the columns Z of `other` x these."""
        products = np.empty((levels, other.size, self.size))
        for j, unit in enumerate(np.eye(other.size)):
            products[:, j] = self.scores_by_level(codes, levels, weights * other.dot(unit))
        return products

    def strands(self, weights: Array) -> int:
        """The number of functions along a response curve, if X'WX links no two different ones; otherwise one."""
        return 1

    def swapped(self) -> "Design":
        """The design that predicts with the columns that give this one's scores, and the reverse."""
        return self

    def transformed(self, matrix: Array) -> "Design":
        """X T, where T acts on the shared (not the grouped) columns."""
        return Transformed(self, matrix)


@dataclass(eq=False)
class Transformed(Design):
    """X T, for a design whose structure T would destroy."""

    design: Design
    matrix: Array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def units(self) -> Array:
        return self.design.units

    def dot(self, coef: Array) -> Array:
        return self.design.dot(self.matrix @ coef)

    def tdot(self, values: Array) -> Array:
        return self.design.tdot(values) @ self.matrix

    def gram(self, weights: Array) -> Arrow:
        return Arrow.dense(self.matrix.T @ self.design.gram(weights).head @ self.matrix)

    def variance(self, covariance: Arrow) -> Array:
        return self.design.variance(Arrow.dense(self.matrix @ covariance.head @ self.matrix.T))

    def scores(self, values: Array) -> Array:
        return self.design.scores(values) @ self.matrix

    def gram_by_level(self, other: Design, codes: Array, levels: int, weights: Array) -> Array:
        return self.design.gram_by_level(other, codes, levels, weights) @ self.matrix

    def dot_each(self, coefs: Array) -> Array:
        return self.design.dot_each(coefs @ self.matrix.T)
