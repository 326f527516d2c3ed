"""The design that answers from an array."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow
from funreg.designs.base import Design, sum_by


@dataclass(eq=False)
class DenseDesign(Design):
    """A matrix held whole. With `counts`, unit i owns the next counts[i] rows; otherwise each row is a unit."""

    matrix: Array
    counts: Array | None = None

    resolution = 1e-14

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def units(self) -> Array:
        if self.counts is None:
            return np.arange(len(self.matrix))
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def _blocks(self) -> Iterator[slice]:
        """Runs of rows whose temporaries stay in the cache, and are long enough for BLAS."""
        step = max(512, 200_000 // max(1, self.size))
        return (slice(start, start + step) for start in range(0, len(self.matrix), step))

    def dot(self, coef: Array) -> Array:
        return self.matrix @ coef

    def tdot(self, values: Array) -> Array:
        return values @ self.matrix

    def gram(self, weights: Array) -> Arrow:
        if len(weights) and (weights == weights[0]).all():
            return Arrow.dense(self.matrix.T @ self.matrix * weights[0])
        total = np.zeros((self.size, self.size))
        roots = np.sqrt(weights) if (weights >= 0).all() else None
        for rows in self._blocks():
            if roots is None:
                total += self.matrix[rows].T @ (self.matrix[rows] * weights[rows, None])
            else:  # NumPy spots A'A and does half the work
                scaled = self.matrix[rows] * roots[rows, None]
                total += scaled.T @ scaled
        return Arrow.dense(total)

    def variance(self, covariance: Arrow) -> Array:
        result = np.empty(len(self.matrix))
        for rows in self._blocks():
            block = self.matrix[rows].T
            result[rows] = np.einsum("ji,ji->i", covariance.head @ block, block)
        return result

    def scores(self, values: Array) -> Array:
        products = self.matrix * values[:, None]
        return products if self.counts is None else sum_by(self.units, len(self.counts), products)

    def dot_each(self, coefs: Array) -> Array:
        return np.einsum("ij,ij->i", self.matrix, coefs if self.counts is None else coefs[self.units])

    def transformed(self, matrix: Array) -> Design:
        return DenseDesign((matrix.T @ self.matrix.T).T, self.counts)
