"""The fixed columns of a mixed model, once its random effects are integrated out.

With the design [X Z] and B = (Z'WZ + Λ)⁻¹Z'WX, the responses' inverse covariance takes X to W(X − ZB). So the
generalized least squares estimate solves (X − ZB)'W(y − Xβ) = 0, and X − ZB is the instrument for X.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow, InverseRoot
from funreg.designs.base import Design
from funreg.designs.by_level import times_by_level
from funreg.designs.grouped import GroupedDesign


def integrated_out(matrix: Arrow, fixed: Array, random: Array) -> tuple[Array, Array]:
    """T = [I; −B] with a row for every coefficient, and the information T'HT on the fixed ones that is left.

    `fixed` and `random` are positions among the shared coefficients. The levels' own are all random.
    """
    shared = len(matrix.head)
    lift = np.zeros((len(matrix.diagonal()), len(fixed)))
    lift[fixed, np.arange(len(fixed))] = 1
    every = np.append(random, np.arange(shared, len(lift)))
    root = InverseRoot.of(Arrow(matrix.head[np.ix_(random, random)], matrix.border[..., random], matrix.blocks))
    lift[every] = -root.solve((matrix @ lift)[every])
    information = (matrix @ lift)[fixed]
    return lift, (information + information.T) / 2


@dataclass(eq=False)
class Marginal(Design):
    """A design that predicts with some combinations of another's columns, and scores with others.

    Both have a row for each column of `design`, and a column for each fixed coefficient.
    """

    design: Design
    predicting: Array
    scoring: Array

    @property
    def size(self) -> int:
        return self.scoring.shape[1]

    @property
    def units(self) -> Array:
        return self.design.units

    @property
    def _shared(self) -> Design:
        return self.design.shared if isinstance(self.design, GroupedDesign) else self.design

    def _of_levels(self, combinations: Array) -> tuple[GroupedDesign, Array] | None:
        """The grouped design and each level's rows of the combinations, unless those are all zero."""
        own = combinations[self._shared.size :]
        if isinstance(self.design, GroupedDesign) and own.any():
            return self.design, own.reshape(self.design.levels, -1, self.size)
        return None

    def swapped(self) -> Self:
        return type(self)(self.design, self.scoring, self.predicting)

    def dot(self, coef: Array) -> Array:
        design = self.design if self._of_levels(self.predicting) else self._shared
        return design.dot(self.predicting[: design.size] @ coef)

    def dot_each(self, coefs: Array) -> Array:
        total = self._shared.dot_each(coefs @ self.predicting[: self._shared.size].T)
        if levels := self._of_levels(self.predicting):
            design, own = levels
            total = total + design.within.dot_each(times_by_level(coefs, design.codes, own.transpose(0, 2, 1)))
        return total

    def tdot(self, values: Array) -> Array:
        return self.design.tdot(values) @ self.scoring

    def scores(self, values: Array) -> Array:
        scores = self._shared.scores(values) @ self.scoring[: self._shared.size]
        if levels := self._of_levels(self.scoring):
            design, own = levels
            scores += times_by_level(design.within.scores(values), design.codes, own)
        return scores

    def gram(self, weights: Array) -> Arrow:
        return Arrow.dense(self.predicting.T @ (self.design.gram(weights) @ self.scoring))

    def variance(self, covariance: Arrow) -> Array:
        pairs = zip(np.eye(self.size), covariance.head, strict=True)
        return np.sum([self.dot(unit) * self.dot(row) for unit, row in pairs], axis=0)
