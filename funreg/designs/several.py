"""Designs for several linear predictors."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from operator import add
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow
from funreg.designs.base import Design
from funreg.designs.coded import CodedDesign
from funreg.designs.dense import DenseDesign
from funreg.designs.grouped import GroupedDesign


@dataclass(eq=False)
class Predictors:
    """A design whose columns are shared out among K predictors. Its vectors are K x n, and its weights K x K x n."""

    design: Design
    owners: Array  # the predictor of each column

    @cached_property
    def masks(self) -> Array:
        return self.owners == np.arange(self.owners.max() + 1)[:, None]

    @cached_property
    def _matrices(self) -> list[Array] | None:
        """Each predictor's own columns, where they can be had; other designs work on all the columns at once."""
        if not isinstance(self.design, DenseDesign) or (np.diff(self.owners) < 0).any():
            return None
        return np.split(self.design.matrix, self.masks.sum(axis=1).cumsum()[:-1], axis=1)

    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(len(self.masks)), 2))

    def _between(self, matrix: Arrow, j: int, k: int) -> Arrow:
        """The entries that link two predictors, and zeros."""
        shared, grouped = np.split(self.owners, [len(matrix.head)])
        grouped = grouped[: matrix.blocks.shape[1]]

        def links(rows: Array, columns: Array) -> Array:
            return np.outer(rows == j, columns == k) | np.outer(rows == k, columns == j)

        border = matrix.border * links(grouped, shared)
        return Arrow(matrix.head * links(shared, shared), border, matrix.blocks * links(grouped, grouped))

    def dot(self, coef: Array) -> Array:
        if matrices := self._matrices:
            return np.array([matrix @ coef[mask] for matrix, mask in zip(matrices, self.masks, strict=True)])
        return np.array([self.design.dot(coef * mask) for mask in self.masks])

    def tdot(self, values: Array) -> Array:
        return np.sum([self.design.tdot(row) for row in values] * self.masks, axis=0)

    def gram(self, weights: Array) -> Arrow:
        if (matrices := self._matrices) is None:
            return reduce(add, (self._between(self.design.gram(weights[j, k]), j, k) for j, k in self._pairs()))
        total = np.empty((self.design.size,) * 2)
        for j, k in self._pairs():
            block = matrices[j].T * weights[j, k] @ matrices[k]
            total[np.ix_(self.masks[j], self.masks[k])] = block
            total[np.ix_(self.masks[k], self.masks[j])] = block.T
        return Arrow.dense(total)

    def variance(self, covariance: Arrow) -> Array:
        entries = {}
        for j, k in self._pairs():
            if matrices := self._matrices:
                block = covariance.head[np.ix_(self.masks[j], self.masks[k])]
                entries[j, k] = np.einsum("ji,ji->i", block.T @ matrices[j].T, matrices[k].T)
            else:
                entries[j, k] = self.design.variance(self._between(covariance, j, k)) / (1 if j == k else 2)
        order = range(len(self.masks))
        return np.array([[entries[min(j, k), max(j, k)] for k in order] for j in order])


@dataclass(eq=False)
class Layers(Design):
    """Designs of the same units and columns, one below another. Each has the same number of observations."""

    layers: list[Design]

    @property
    def size(self) -> int:
        return self.layers[0].size

    @cached_property
    def units(self) -> Array:  # type: ignore[override]
        return np.tile(self.layers[0].units, len(self.layers))

    def _added(self, method: str, values: Array) -> Any:
        parts = zip(self.layers, np.split(values, len(self.layers)), strict=True)
        return reduce(add, (getattr(layer, method)(part) for layer, part in parts))

    def dot(self, coef: Array) -> Array:
        return np.concatenate([layer.dot(coef) for layer in self.layers])

    def dot_each(self, coefs: Array) -> Array:
        return np.concatenate([layer.dot_each(coefs) for layer in self.layers])

    def variance(self, covariance: Arrow) -> Array:
        return np.concatenate([layer.variance(covariance) for layer in self.layers])

    def tdot(self, values: Array) -> Array:
        return self._added("tdot", values)

    def scores(self, values: Array) -> Array:
        return self._added("scores", values)

    def gram(self, weights: Array) -> Arrow:
        return self._added("gram", weights)


def layered(designs: list[Any]) -> Design:
    """`Layers`, with the levels of any grouped random effect kept apart."""
    if not isinstance(first := designs[0], GroupedDesign):
        return Layers(designs)
    return replace(
        first, shared=Layers([one.shared for one in designs]), within=Layers([one.within for one in designs])
    )


def combination(design: Design, owners: Array, factors: Array) -> Design:
    """The design of Σₖ factors[k] ηₖ. Only a dense design can have a factor for each observation, as K x n."""
    if isinstance(design, GroupedDesign):
        shared, grouped = np.split(owners, [design.shared.size])
        within = combination(design.within, grouped[: design.within.size], factors)
        return replace(design, shared=combination(design.shared, shared, factors), within=within)
    if isinstance(design, CodedDesign):
        design = DenseDesign(design.matrix)
    if isinstance(design, DenseDesign):
        return replace(design, matrix=design.matrix * factors[owners].T)
    return design.transformed(np.diag(factors[owners]))
