"""The design with the sparse columns of random effects beside dense ones."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow
from funreg.designs.base import Design
from funreg.designs.dense import DenseDesign


def spread_by_level(codes: Array, columns: Array, levels: int) -> Any:
    """The sparse matrix with a copy of the columns for each level, zero outside its rows. A code of −1 has none."""
    from scipy.sparse import csr_array

    count, width = columns.shape
    places = np.maximum(codes, 0)[:, None] * width + np.arange(width)
    values = columns * (codes >= 0)[:, None]
    return csr_array((values.ravel(), places.ravel(), np.arange(count + 1) * width), shape=(count, levels * width))


@dataclass(eq=False)
class CodedDesign(Design):
    """The columns marked `is_coded` are those of a sparse matrix, and the others are dense. Each row is a unit."""

    dense: DenseDesign
    coded: Any
    is_coded: Array

    resolution = DenseDesign.resolution

    @classmethod
    def of(cls, parts: list[Any]) -> Self:
        """Arrays and sparse matrices side by side."""
        from scipy import sparse

        is_coded = np.repeat(list(map(sparse.issparse, parts)), [part.shape[1] for part in parts])
        dense = np.hstack([np.empty((parts[0].shape[0], 0)), *(part for part in parts if not sparse.issparse(part))])
        coded = sparse.csr_array(sparse.hstack(list(filter(sparse.issparse, parts)), format="csr"))
        return cls(DenseDesign(dense), coded, is_coded)

    @property
    def size(self) -> int:
        return len(self.is_coded)

    @property
    def units(self) -> Array:
        return self.dense.units

    @property
    def matrix(self) -> Array:
        """X itself, for work that is dense in any case."""
        return self._joined(self.dense.matrix, self.coded.toarray())

    @property
    def sparse(self) -> Any:
        """X as a sparse matrix."""
        from scipy import sparse

        whole = sparse.csr_array(sparse.hstack([sparse.csr_array(self.dense.matrix), self.coded], format="csr"))
        return whole[:, np.argsort(np.argsort(self.is_coded, kind="stable"))]

    def _joined(self, of_dense: Array, of_coded: Array) -> Array:
        """Values for the two kinds of column, along a last axis, in the order of the columns."""
        joined = np.empty((*of_dense.shape[:-1], self.size))
        joined[..., ~self.is_coded] = of_dense
        joined[..., self.is_coded] = of_coded
        return joined

    def dot(self, coef: Array) -> Array:
        return self.dense.dot(coef[~self.is_coded]) + self.coded @ coef[self.is_coded]

    def tdot(self, values: Array) -> Array:
        return self._joined(self.dense.tdot(values), self.coded.T @ values)

    def gram(self, weights: Array) -> Arrow:
        weighted = self.coded.T.multiply(weights).tocsr()
        cross = weighted @ self.dense.matrix
        of_dense = self._joined(self.dense.gram(weights).head, cross.T)
        return Arrow.dense(self._joined(of_dense.T, self._joined(cross, (weighted @ self.coded).toarray()).T))

    def variance(self, covariance: Arrow) -> Array:
        matrix = covariance.head
        is_dense = ~self.is_coded
        total = self.dense.variance(Arrow.dense(matrix[np.ix_(is_dense, is_dense)]))
        total += 2 * self.dense.dot_each(self.coded @ matrix[np.ix_(self.is_coded, is_dense)])
        places, values = self._entries()
        for place, value in zip(places.T, values.T, strict=True):
            total += value * np.sum(matrix[place[:, None], places] * values, axis=1)
        return total

    def _entries(self) -> tuple[Array, Array]:
        """The columns and the values of each row's sparse entries, padded with zeros to one length."""
        counts = np.diff(self.coded.indptr)
        is_entry = np.arange(counts.max(initial=0)) < counts[:, None]
        places, values = np.zeros(is_entry.shape, dtype=int), np.zeros(is_entry.shape)
        places[is_entry], values[is_entry] = np.flatnonzero(self.is_coded)[self.coded.indices], self.coded.data
        return places, values

    def scores(self, values: Array) -> Array:
        return self.matrix * values[:, None]

    def dot_each(self, coefs: Array) -> Array:
        return self.dot_by_level(self.units, coefs)

    def scores_by_level(self, codes: Array, levels: int, values: Array) -> Array:
        members = spread_by_level(codes, values[:, None], levels).T.tocsr()
        return self._joined(members @ self.dense.matrix, (members @ self.coded).toarray())

    def dot_by_level(self, codes: Array, coefs: Array) -> Array:
        places, values = self._entries()
        of_dense = self.dense.dot_by_level(codes, coefs[:, ~self.is_coded])
        return of_dense + np.sum(coefs[codes[:, None], places] * values, axis=1)

    def transformed(self, matrix: Array) -> Design:
        """It stays sparse if T keeps each sparse column as it is."""
        is_coded = np.count_nonzero(matrix[self.is_coded], axis=0) > 0
        if not np.array_equal(matrix[:, is_coded], np.eye(self.size)[:, self.is_coded]):
            return DenseDesign(self.matrix).transformed(matrix)
        dense = DenseDesign(self.dense.matrix @ matrix[np.ix_(~self.is_coded, ~is_coded)])
        return CodedDesign(dense, self.coded, is_coded)
