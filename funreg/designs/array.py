"""The design of a functional response on a common grid (Currie, Durban and Eilers 2006, JRSS B 68)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np

from funreg._typing import Array
from funreg.bases import row_kron
from funreg.designs.arrow import Arrow
from funreg.designs.base import Design, sum_by
from funreg.designs.by_level import products_by_level, times_by_level

_ORTHOGONAL = 1e-12  # the products of two functions that are rounding errors, as a share of their squares

Factor = tuple[Array, Array, slice]


@dataclass(eq=False)
class ArrayDesign(Design):
    """Blocks of columns x ⊗ basis side by side, for N curves of G points; the (N G) x p matrix is never formed.

    Each basis is G x k. Each x is N x a, or N x G x a where the covariate itself changes along the curve.
    """

    covariates: list[Array]
    bases: list[Array]

    @cached_property
    def _factors(self) -> list[Factor]:
        factors = []
        start = 0
        for x, basis in zip(self.covariates, self.bases, strict=True):
            factors.append((x, basis, slice(start, start := start + x.shape[-1] * basis.shape[1])))
        return factors

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.covariates[0]), len(self.bases[0])

    @property
    def size(self) -> int:
        return self._factors[-1][2].stop

    @property
    def units(self) -> Array:
        return np.repeat(np.arange(self._shape[0]), self._shape[1])

    def _pairs(self) -> Iterator[tuple[Factor, Factor]]:
        return combinations_with_replacement(self._factors, 2)

    def _sum_of_products(self, pairs: list[tuple[Array, Array]]) -> Array:
        """Σ AB as one product, which passes over the N x G result once."""
        if not pairs:
            return np.zeros(self._shape)
        return np.hstack([left for left, _ in pairs]) @ np.vstack([right for _, right in pairs])

    def dot(self, coef: Array) -> Array:
        pairs = [(x, coef[span].reshape(x.shape[-1], basis.shape[1]) @ basis.T) for x, basis, span in self._factors]
        total = self._sum_of_products([(x, curves) for x, curves in pairs if x.ndim == 2])
        for x, curves in pairs:
            if x.ndim == 3:
                total += np.einsum("iga,ag->ig", x, curves)
        return total.ravel()

    def tdot(self, values: Array) -> Array:
        values = values.reshape(self._shape)
        sums = (x.T @ values if x.ndim == 2 else np.einsum("iga,ig->ag", x, values) for x in self.covariates)
        return np.concatenate([(part @ basis).ravel() for part, basis in zip(sums, self.bases, strict=True)])

    def gram(self, weights: Array) -> Arrow:
        weights = weights.reshape(self._shape)
        is_separable = bool((weights == weights[:, :1]).all())
        total = np.empty((self.size, self.size))
        for (x, u, rows), (z, v, columns) in self._pairs():
            if is_separable and x.ndim == z.ndim == 2:
                block = np.kron(x.T * weights[:, 0] @ z, u.T @ v)
            else:
                if x.ndim == z.ndim == 2:
                    at_each_t = row_kron([x, z]).T @ weights
                else:
                    products = (_by_time(x) * weights.T[:, :, None]).transpose(0, 2, 1) @ _by_time(z)
                    at_each_t = products.reshape(len(u), -1).T
                block = weighted_products(u, at_each_t, v).reshape(x.shape[-1], z.shape[-1], u.shape[1], v.shape[1])
                block = block.transpose(0, 2, 1, 3).reshape(total[rows, columns].shape)
            total[rows, columns] = block
            total[columns, rows] = block.T
        return Arrow.dense(total)

    def gram_by_level(self, other: Design, codes: Array, levels: int, weights: Array) -> Array:
        if not isinstance(other, ArrayDesign):
            return super().gram_by_level(other, codes, levels, weights)
        weights = self._by_curve(weights)
        products = np.zeros((levels, other.size, self.size))
        for (x, u, rows), (z, v, columns) in product(other._factors, self._factors):
            for j in range(x.shape[-1]):
                level, column, sums = _sums_by_level(x[..., j], z, codes, weights)
                blocks = sums[:, :, None] * (u.T @ v) if sums.shape[1] == 1 else weighted_products(u, sums, v)
                own = products[:, rows.start + j * u.shape[1] : rows.start + (j + 1) * u.shape[1]]
                places = columns.start + column[:, None] * v.shape[1] + np.arange(v.shape[1])
                own[level[:, None], :, places] = blocks.reshape(-1, u.shape[1], v.shape[1]).transpose(0, 2, 1)
        return products

    def strands(self, weights: Array) -> int:
        basis = self.bases[0]
        if any(x.ndim == 3 or not np.array_equal(u, basis) for x, u, _ in self._factors):
            return 1
        products = basis.T @ basis
        largest = np.abs(np.triu(products, 1)).max(initial=0)
        is_orthogonal = largest < _ORTHOGONAL * products.diagonal().min(initial=np.inf)
        return basis.shape[1] if is_orthogonal and self._by_curve(weights).shape[1] == 1 else 1

    def _by_curve(self, weights: Array) -> Array:
        """The weights as curves x positions, with one position for all if they are constant along every curve."""
        weights = weights.reshape(self._shape)
        return weights[:, :1] if (weights == weights[:, :1]).all() else weights

    def variance(self, covariance: Arrow) -> Array:
        total = np.zeros(self._shape)
        for (x, u, rows), (z, v, columns) in self._pairs():
            block: Array = covariance.head[rows, columns].reshape(x.shape[-1], u.shape[1], z.shape[-1], v.shape[1])
            block = block.transpose(0, 2, 1, 3).reshape(-1, u.shape[1], v.shape[1])
            at_each_t = _diagonals(u, block, v) * (1 if rows == columns else 2)
            if x.ndim == z.ndim == 2:
                total += row_kron([x, z]) @ at_each_t
            else:
                left = _by_time(x) @ at_each_t.T.reshape(len(u), x.shape[-1], z.shape[-1])
                total += (left * _by_time(z)).sum(axis=2).T
        return total.ravel()

    def scores(self, values: Array) -> Array:
        values = values.reshape(self._shape)
        result = np.empty((len(values), self.size))
        for x, basis, columns in self._factors:
            if x.ndim == 2:
                result[:, columns] = np.einsum("ia,ik->iak", x, values @ basis).reshape(len(x), -1)
            else:
                result[:, columns] = ((x * values[:, :, None]).transpose(0, 2, 1) @ basis).reshape(len(x), -1)
        return result

    def scores_by_level(self, codes: Array, levels: int, values: Array) -> Array:
        if any(x.ndim == 3 for x in self.covariates):
            return super().scores_by_level(codes, levels, values)
        values = values.reshape(self._shape)
        sums = [products_by_level(x, values @ basis, codes, levels) for x, basis, _ in self._factors]
        return np.hstack([each.reshape(levels, -1) for each in sums])

    def dot_by_level(self, codes: Array, coefs: Array) -> Array:
        if any(x.ndim == 3 for x in self.covariates):
            return super().dot_by_level(codes, coefs)
        shaped = [coefs[:, span].reshape(len(coefs), x.shape[1], u.shape[1]) for x, u, span in self._factors]
        pairs = [(times_by_level(x, codes, own), u.T) for (x, u, _), own in zip(self._factors, shaped, strict=True)]
        return self._sum_of_products(pairs).ravel()

    def dot_each(self, coefs: Array) -> Array:
        parts = [(x, u, coefs[:, span].reshape(len(x), x.shape[-1], u.shape[1])) for x, u, span in self._factors]
        total = self._sum_of_products([((x[:, None] @ coef)[:, 0], u.T) for x, u, coef in parts if x.ndim == 2])
        for x, basis, coef in parts:
            if x.ndim == 3:
                total += np.einsum("iga,iag->ig", x, coef @ basis.T)
        return total.ravel()


def _sums_by_level(x: Array, z: Array, codes: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Σ x z w over the curves of each level, for one covariate x and each column of z.

    Returns the level and the column of each sum that has any terms, and the sums at each position; or at one that
    stands for all, if nothing changes along the curves.
    """
    from scipy.sparse import csr_array

    curves = np.flatnonzero(x.reshape(len(x), -1).any(axis=1))
    weights = weights[curves] * x[curves].reshape(len(curves), -1) if len(curves) else weights[:0]
    if z.ndim == 3:
        levels, where = np.unique(codes[curves], return_inverse=True)
        sums = sum_by(where, len(levels), (weights[:, :, None] * z[curves]).reshape(-1, z[0].size))
        sums = sums.reshape(len(levels), *z.shape[1:]).transpose(0, 2, 1).reshape(-1, z.shape[1])
        return levels.repeat(z.shape[2]), np.tile(np.arange(z.shape[2]), len(levels)), sums
    rows, columns = np.nonzero(z[curves])
    pairs, where = np.unique(codes[curves[rows]] * z.shape[1] + columns, return_inverse=True)
    members = csr_array((z[curves[rows], columns], (where, rows)), shape=(len(pairs), len(curves)))
    return *np.divmod(pairs, z.shape[1]), members @ weights


def _by_time(x: Array) -> Array:
    """A covariate as G x N x a, or 1 x N x a if it is the same at every t."""
    return x[None] if x.ndim == 2 else x.transpose(1, 0, 2)


def weighted_products(u: Array, weights: Array, v: Array) -> Array:
    """U' diag(w) V for each row w of the weights, in whichever order takes less memory."""
    if len(weights) < v.shape[1]:
        return (u.T * weights[:, None, :]) @ v
    return weights @ row_kron([u, v])


def _diagonals(u: Array, matrices: Array, v: Array) -> Array:
    """The diagonal of U M V' for each of the matrices, in whichever order takes less memory."""
    if len(matrices) < u.shape[1]:
        return np.einsum("mgk,gk->mg", u @ matrices, v)
    return matrices.reshape(len(matrices), -1) @ row_kron([u, v]).T
