"""The design of a model with random effects, whose columns for each level are never formed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow
from funreg.designs.base import Design


def sum_by(codes: Array, count: int, rows: Array) -> Array:
    """The sum of the rows that carry each code from 0 to count − 1."""
    from scipy.sparse import csc_array

    members = csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(count, len(codes)))
    return members @ rows


@dataclass(eq=False)
class GroupedDesign(Design):
    """The columns of `shared`, then a copy of `within` for each level, zero outside that level's units."""

    shared: Design
    within: Design
    codes: Array  # the level of each unit
    levels: int

    def __post_init__(self) -> None:
        self.resolution = self.shared.resolution

    @property
    def size(self) -> int:
        return self.shared.size + self.levels * self.within.size

    @property
    def units(self) -> Array:
        return self.shared.units

    def _within_columns(self) -> Iterator[Array]:
        return map(self.within.dot, np.eye(self.within.size))

    def _by_level(self, design: Design, values: Array) -> Array:
        return sum_by(self.codes, self.levels, design.scores(values))

    def dot(self, coef: Array) -> Array:
        shared, by_level = np.split(coef, [self.shared.size])
        return self.shared.dot(shared) + self.within.dot_each(by_level.reshape(self.levels, -1)[self.codes])

    def tdot(self, values: Array) -> Array:
        return np.concatenate([self.shared.tdot(values), self._by_level(self.within, values).ravel()])

    def gram(self, weights: Array) -> Arrow:
        border = np.empty((self.levels, self.within.size, self.shared.size))
        blocks = np.empty((self.levels, self.within.size, self.within.size))
        for j, column in enumerate(self._within_columns()):
            border[:, j] = self._by_level(self.shared, weights * column)
            blocks[:, j] = self._by_level(self.within, weights * column)
        return Arrow(self.shared.gram(weights).head, border, blocks)

    def variance(self, covariance: Arrow) -> Array:
        total = self.shared.variance(Arrow.dense(covariance.head))
        for j, column in enumerate(self._within_columns()):
            cross = self.shared.dot_each(covariance.border[self.codes, j])
            total += column * (2 * cross + self.within.dot_each(covariance.blocks[self.codes, j]))
        return total

    def transformed(self, matrix: Array) -> Design:
        return replace(self, shared=self.shared.transformed(matrix))
