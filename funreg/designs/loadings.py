"""Curves whose residuals are a few random functions plus white noise, and the scores of such curves with gaps."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.bases import row_kron
from funreg.designs.array import ArrayDesign
from funreg.designs.arrow import Arrow
from funreg.designs.base import Design
from funreg.designs.dense import DenseDesign


@dataclass(eq=False)
class Loadings:
    """Some functions F of t at the observed points of each curve, with F'F.

    Complete curves on a grid share one F'F, so work and memory grow only with the number of the others.
    """

    design: Design
    shared: Array
    others: Array  # the curves that have their own F'F
    grams: Array

    @classmethod
    def on_grid(cls, functions: Array, seen: Array) -> Self:
        by_curve = seen.reshape(-1, len(functions))
        others = np.flatnonzero(~by_curve.all(axis=1))
        size = functions.shape[1]
        grams = by_curve[others] @ row_kron([functions, functions]) if len(others) else np.empty(0)
        design = ArrayDesign([np.ones((len(by_curve), 1))], [functions])
        return cls(design, functions.T @ functions, others, grams.reshape(-1, size, size))

    @classmethod
    def at_own_times(cls, functions: Array, seen: Array, counts: Array) -> Self:
        design = DenseDesign(functions, counts)
        grams = np.stack([design.scores(column * seen) for column in functions.T], axis=1)
        return cls(design, np.eye(functions.shape[1]), np.arange(len(counts)), grams)

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(np.concatenate([self.shared[None], self.grams]) + np.eye(len(self.shared)))

    def solve(self, rows: Array) -> Array:
        """(I + F'F)⁻¹ times each curve's row. Of F'r, that is the expected z given residuals r = Fz + white noise."""
        solved = rows @ self._inverses[0]
        solved[self.others] = (rows[self.others, None] @ self._inverses[1:])[:, 0]
        return solved


@dataclass(eq=False)
class Completed(Design):
    """A design whose `scores` and `tdot` are those of completed curves. Its other products are the design's own.

    From a curve's weighted residuals Wr it predicts the smooth part Fz of the Pearson residuals. The score of that
    part is taken over the `whole` curve, and only that of the rest over the observed points.
    """

    design: Design
    roots: Array  # of the weights; zero in the gaps
    loadings: Loadings
    whole: Design  # the same curves at common positions
    whole_roots: Array  # curves x positions
    functions: Array  # F at those

    @property
    def size(self) -> int:
        return self.design.size

    @property
    def units(self) -> Array:
        return self.design.units

    def dot(self, coef: Array) -> Array:
        return self.design.dot(coef)

    def gram(self, weights: Array) -> Arrow:
        return self.design.gram(weights)

    def variance(self, covariance: Arrow) -> Array:
        return self.design.variance(covariance)

    def tdot(self, values: Array) -> Array:
        return self.scores(values).sum(axis=0)

    def scores(self, values: Array) -> Array:
        pearson = np.divide(values, self.roots, out=np.zeros(len(values)), where=self.roots > 0)
        return self._moved(self.loadings.solve(self.loadings.design.scores(pearson)), values)

    def _moved(self, z: Array, values: Array | float = 0.0) -> Array:
        """The scores of the values, once the part Fz is moved from the observed points to the whole curves."""
        observed = values - self.roots * self.loadings.design.dot_each(z)
        whole = (self.whole_roots * (z @ self.functions.T)).ravel()
        if self.whole is self.design:
            return self.design.scores(observed + whole)
        return self.design.scores(observed) + self.whole.scores(whole)

    def excess(self) -> Iterator[tuple[Array, Array]]:
        """Pairs (L, R), with a row for each curve. Σ L'R is what completion adds to the information X'WX."""
        for unit in np.eye(self.functions.shape[1]):
            z = np.tile(unit, (len(self.whole_roots), 1))
            yield self._moved(self.loadings.solve(z)), self.design.scores(self.roots * self.loadings.design.dot_each(z))
