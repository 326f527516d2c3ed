"""The design of curves whose points are correlated, turned into that of independent ones."""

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
    seen: Array  # of each observation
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
        return cls(design, seen, functions.T @ functions, others, grams.reshape(-1, size, size))

    @classmethod
    def at_own_times(cls, functions: Array, seen: Array, counts: Array) -> Self:
        design = DenseDesign(functions, counts)
        grams = np.stack([design.scores(column * seen) for column in functions.T], axis=1)
        return cls(design, seen, np.eye(functions.shape[1]), np.arange(len(counts)), grams)

    def times(self, shared: Array, matrices: Array, rows: Array) -> Array:
        """Each curve's row times its matrix, which is `shared` or one of `matrices`, as F'F is."""
        products = rows @ shared
        products[self.others] = (rows[self.others, None] @ matrices)[:, 0]
        return products


@dataclass(eq=False)
class Whitener:
    """(I + FF')^(−1/2) diag(factors) for each curve, which is I − F C F' for a small matrix C."""

    loadings: Loadings
    factors: Array  # of each observation; zero in the gaps

    @cached_property
    def _middles(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(np.concatenate([self.loadings.shared[None], self.loadings.grams]))
        roots = np.sqrt(1 + np.maximum(values, 0))
        middles = vectors / (roots * (1 + roots))[:, None] @ vectors.transpose(0, 2, 1)
        return middles[0], middles[1:]

    def _root(self, values: Array) -> Array:
        loadings = self.loadings
        coefs = loadings.times(*self._middles, loadings.design.scores(values))
        return (values - loadings.design.dot_each(coefs)) * loadings.seen

    def __call__(self, values: Array) -> Array:
        return self._root(values * self.factors)

    def transposed(self, values: Array) -> Array:
        return self._root(values * self.loadings.seen) * self.factors

    @cached_property
    def _inverse_roots(self) -> tuple[Array, Array]:
        grams = np.concatenate([self.loadings.shared[None], self.loadings.grams])
        roots = np.linalg.inv(np.linalg.cholesky(grams + np.eye(grams.shape[1])))
        return roots[0], roots[1:]

    def correction(self, j: int, n_curves: int) -> Array:
        """Vector j of those whose products come off the precision: (I + FF')⁻¹ = I − Σⱼ cⱼcⱼ'."""
        shared, others = self._inverse_roots
        coefs = np.tile(shared[j], (n_curves, 1))
        coefs[self.loadings.others] = others[:, j]
        return self.loadings.design.dot_each(coefs)

    @property
    def shared_corrections(self) -> Array | None:
        """All the cⱼ as rows, if the curves are complete."""
        design = self.loadings.design
        if len(self.loadings.others) or not isinstance(design, ArrayDesign):
            return None
        return self._inverse_roots[0] @ design.bases[0].T


@dataclass(eq=False)
class Whitened(Design):
    """A design with the whitener applied to each curve's rows. Its weights must be constant along each curve."""

    design: Design
    whitener: Whitener

    @property
    def size(self) -> int:
        return self.design.size

    @cached_property
    def units(self) -> Array:  # type: ignore[override]
        return self.design.units

    def dot(self, coef: Array) -> Array:
        return self.whitener(self.design.dot(coef))

    def dot_each(self, coefs: Array) -> Array:
        return self.whitener(self.design.dot_each(coefs))

    def tdot(self, values: Array) -> Array:
        return self.design.tdot(self.whitener.transposed(values))

    def scores(self, values: Array) -> Array:
        return self.design.scores(self.whitener.transposed(values))

    def gram(self, weights: Array) -> Arrow:
        total = self.design.gram(weights * self.whitener.factors**2).head
        for scores in self._corrections(np.sqrt(weights) * self.whitener.factors):
            total -= scores.T @ scores
        return Arrow.dense(total)

    def _corrections(self, factors: Array) -> Iterator[Array]:
        """Each curve's X'(factors · cⱼ). Long curves that share the cⱼ are passed over once for all of them."""
        design = self.design
        functions = self.whitener.shared_corrections
        if functions is not None and isinstance(design, ArrayDesign) and design.can_share(functions):
            yield from design.scores_of_products(factors, functions)
            return
        for j in range(self.whitener.loadings.design.size):
            yield design.scores(factors * self.whitener.correction(j, self.units[-1] + 1))

    def variance(self, covariance: Arrow) -> Array:
        raise NotImplementedError("a whitened problem is least squares, which never asks for this")
