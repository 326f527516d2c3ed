"""The design of a model with random effects, whose columns for each level are never formed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow
from funreg.designs.base import Design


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
        return design.scores_by_level(self.codes, self.levels, values)

    def dot(self, coef: Array) -> Array:
        shared, by_level = np.split(coef, [self.shared.size])
        total = self.within.dot_by_level(self.codes, by_level.reshape(self.levels, -1))
        total += self.shared.dot(shared)
        return total

    def tdot(self, values: Array) -> Array:
        return np.concatenate([self.shared.tdot(values), self._by_level(self.within, values).ravel()])

    def gram(self, weights: Array) -> Arrow:
        border, blocks = (
            design.gram_by_level(self.within, self.codes, self.levels, weights) for design in (self.shared, self.within)
        )
        return Arrow(self.shared.gram(weights).head, border, blocks, self.within.strands(weights))

    def variance(self, covariance: Arrow) -> Array:
        total = self.shared.variance(Arrow.dense(covariance.head))
        for j, column in enumerate(self._within_columns()):
            cross = self.shared.dot_by_level(self.codes, covariance.border[:, j])
            total += column * (2 * cross + self.within.dot_each(covariance.blocks[self.codes, j]))
        return total

    def transformed(self, matrix: Array) -> Design:
        return replace(self, shared=self.shared.transformed(matrix))
