"""Symmetric matrices with a dense corner and a block-diagonal remainder.

Coefficients are ordered [p shared ones, then b for each of the q levels of a random effect]. Each row of
data touches one level, so X'WX has this arrow shape, and all work on it is linear in q. A model without
random effects has q = 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack

from funreg._typing import Array

_SPARSE_COST = 100  # the time of a product of two sparse entries over that of two dense ones, measured with OpenBLAS
_FEWEST_SPARSE = 10**7  # dense products, which take about as long as SciPy needs to set up its sparse ones


def as_array(matrix: Any) -> Array:
    """An array as it is, or a sparse one made dense."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def block_diagonal(blocks: Array) -> Any:
    """The sparse matrix with this stack of blocks on its diagonal."""
    from scipy.sparse import bsr_array

    count, width = blocks.shape[:2]
    return bsr_array((blocks, np.arange(count), np.arange(count + 1)), shape=(count * width,) * 2).tocsr()


def _flat(stack: Array) -> Array:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _t(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def _times(stack: Array, matrix: Array) -> Array:
    return (_flat(stack) @ matrix).reshape(*stack.shape[:2], matrix.shape[1])


@dataclass(eq=False)
class Arrow:
    """[[head, border'], [border, diag(blocks)]]."""

    head: Array  # p x p
    border: Array  # q x b x p
    blocks: Array  # q x b x b
    strands: int = 1  # if more, a block links two coefficients only if their places differ by a multiple of this

    @classmethod
    def dense(cls, head: Array) -> Self:
        return cls(head, np.empty((0, 0, len(head))), np.empty((0, 0, 0)))

    def __add__(self, other: "Arrow") -> "Arrow":
        strands = self.strands if self.strands == other.strands else 1
        return Arrow(self.head + other.head, self.border + other.border, self.blocks + other.blocks, strands)

    def __mul__(self, factor: float) -> "Arrow":
        return Arrow(self.head * factor, self.border * factor, self.blocks * factor)

    def __matmul__(self, vectors: Array) -> Array:
        if not self.blocks.size:
            return self.head @ vectors
        columns = vectors.reshape(len(vectors), -1)
        border = _flat(self.border)
        top, rest = columns[: len(self.head)], columns[len(self.head) :]
        within = _flat(self.blocks @ rest.reshape(*self.blocks.shape[:2], -1))
        return np.vstack([self.head @ top + border.T @ rest, border @ top + within]).reshape(vectors.shape)

    @cached_property
    def compact_border(self) -> Any:
        """The border with a row for each coefficient: sparse if its cross-product is cheaper so, and else an array."""
        border = _flat(self.border)
        dense_cost = border.size * border.shape[1]
        if dense_cost < _FEWEST_SPARSE:
            return border
        is_used = border != 0
        counts = np.count_nonzero(is_used, axis=1)
        if _SPARSE_COST * (counts @ counts) > dense_cost:
            return border
        from scipy.sparse import csr_array

        places = np.flatnonzero(is_used)
        return csr_array(
            (border.ravel()[places], places % border.shape[1], np.append(0, counts.cumsum())), border.shape
        )

    def diagonal(self) -> Array:
        return np.concatenate([self.head.diagonal(), self.blocks.diagonal(axis1=1, axis2=2).ravel()])

    def within(self, index: Array) -> Array:
        """A submatrix for each row of positions. The positions are all shared, or each row's are of one level."""
        if index.max() < len(self.head):
            return self.head[index[:, :, None], index[:, None]]
        levels, places = np.divmod(index - len(self.head), self.blocks.shape[1])
        return self.blocks[levels[:, :1, None], places[:, :, None], places[:, None]]

    def plus_diagonal(self, values: Array | float) -> "Arrow":
        head, blocks = self.head.copy(), self.blocks.copy()
        levels, width = blocks.shape[:2]
        values = np.zeros(len(head) + levels * width) + values
        head.flat[:: len(head) + 1] += values[: len(head)]
        if levels:
            blocks[:, range(width), range(width)] += values[len(head) :].reshape(levels, width)
        return Arrow(head, self.border, blocks)

    def identity(self) -> "Arrow":
        return (self * 0).plus_diagonal(1.0)

    def flat(self, out: Array | None = None) -> Array:
        """The entries as a vector, such that tr(AB) = A.flat() @ B.flat()."""
        if not self.blocks.size and out is None:
            return self.head.ravel()
        flat = np.concatenate([self.head.ravel(), self.border.ravel(), self.blocks.ravel()], out=out)
        flat[self.head.size : self.head.size + self.border.size] *= 2**0.5
        return flat

    def product(self, other: "Arrow") -> "Arrow":
        """The entries of (AB + BA) / 2 inside the arrow, which are all that tr(ABC) needs."""
        head = self.head @ other.head
        border = self.border
        blocks = self.blocks
        if blocks.size:
            head += _flat(self.border).T @ _flat(other.border)
            border = _times(self.border, other.head) + self.blocks @ other.border
            border = (border + _times(other.border, self.head) + other.blocks @ self.border) / 2
            blocks = self.blocks @ other.blocks + self.border @ _t(other.border)
        return Arrow((head + head.T) / 2, border, (blocks + _t(blocks)) / 2)


def flattened(arrows: list[Arrow]) -> Array:
    """A row for each arrow's `flat`."""
    first = arrows[0]
    rows = np.empty((len(arrows), first.head.size + first.border.size + first.blocks.size))
    for arrow, row in zip(arrows, rows, strict=True):
        arrow.flat(out=row)
    return rows


@dataclass(eq=False)
class InverseRoot:
    """K = [[head, 0], [border, diag(blocks)]] with K K' = H⁻¹, for a positive definite arrow H.

    K'AK is an arrow whenever A is, so traces such as tr(H⁻¹ A H⁻¹ B) never need the dense H⁻¹.
    """

    head: Array
    border: Array
    blocks: Array
    log_determinant: float  # of H

    @classmethod
    def of(cls, matrix: Arrow) -> Self:
        """Raises `LinAlgError` unless the matrix is positive definite."""
        head = matrix.head
        border = matrix.border
        blocks = matrix.blocks
        log_determinant = 0.0
        if blocks.size:
            lower = np.linalg.cholesky(blocks)
            log_determinant = 2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum()
            blocks = _t(np.linalg.inv(lower))
            border = _t(blocks) @ border
            head = head - _flat(border).T @ _flat(border)
        if head.size:
            upper, failed = lapack.dpotrf(head)
            if failed or not np.isfinite(diagonal := upper.diagonal()).all():
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            log_determinant += 2 * np.log(diagonal).sum()
            head = lapack.dtrtri(upper)[0]
        if blocks.size:
            border = -_times(blocks @ border, head)
        return cls(head, border, blocks, float(log_determinant))

    @classmethod
    def eliminating(cls, matrix: Arrow) -> tuple[Self, Array]:
        """The K that only eliminates the levels, with the identity for a head, and the head of K'HK.

        That Schur complement is the information on the shared coefficients once the levels are integrated out.
        """
        of_levels = cls.of(Arrow(np.empty((0, 0)), matrix.border[..., :0], matrix.blocks))
        border = _t(of_levels.blocks) @ matrix.border
        root = replace(of_levels, head=np.eye(len(matrix.head)), border=-of_levels.blocks @ border)
        return root, matrix.head - _flat(border).T @ _flat(border)

    def dot(self, vectors: Array) -> Array:
        """K v."""
        if not self.blocks.size:
            return self.head @ vectors
        top, rest = np.split(vectors.reshape(len(vectors), -1), [self.head.shape[1]])
        below = _flat(self.border) @ top + _flat(self.blocks @ rest.reshape(*self.blocks.shape[:2], -1))
        return np.vstack([self.head @ top, below]).reshape(-1, *vectors.shape[1:])

    def tdot(self, vectors: Array) -> Array:
        """K'v."""
        if not self.blocks.size:
            return self.head.T @ vectors
        top, rest = np.split(vectors.reshape(len(vectors), -1), [len(self.head)])
        below = _flat(_t(self.blocks) @ rest.reshape(*self.blocks.shape[:2], -1))
        return np.vstack([self.head.T @ top + _flat(self.border).T @ rest, below]).reshape(-1, *vectors.shape[1:])

    def solve(self, vectors: Array) -> Array:
        """H⁻¹v."""
        return self.dot(self.tdot(vectors))

    def variances(self) -> Array:
        """The diagonal of H⁻¹."""
        grouped = np.sum(self.border**2, axis=2) + np.sum(self.blocks**2, axis=2)
        return np.append(np.einsum("ij,ij->i", self.head, self.head), grouped)

    def whiten(self, matrix: Arrow) -> Arrow:
        """K'AK."""
        top = matrix.head @ self.head
        if not self.blocks.size:
            return Arrow.dense(self.head.T @ top)
        below = _times(matrix.border, self.head) + matrix.blocks @ self.border
        top += _flat(matrix.border).T @ _flat(self.border)
        head = self.head.T @ top + _flat(self.border).T @ _flat(below)
        return Arrow(head, _t(self.blocks) @ below, _t(self.blocks) @ matrix.blocks @ self.blocks)

    def whiten_diagonal(self, values: Array) -> Arrow:
        """K' diag(values) K, for values that are not negative."""
        roots = np.sqrt(values)
        shared = len(self.head)
        used = np.flatnonzero(roots[:shared])
        top = self.head[used] * roots[used, None]
        if not self.blocks.size:
            return Arrow.dense(top.T @ top)
        rest = roots[shared:].reshape(*self.blocks.shape[:2], 1)
        used = np.flatnonzero(rest.any(axis=(0, 2)))
        if not len(used):
            return Arrow(top.T @ top, np.zeros(self.border.shape), np.zeros(self.blocks.shape))
        border = self.border[:, used] * rest[:, used]
        blocks = self.blocks[:, used] * rest[:, used]
        return Arrow(top.T @ top + _flat(border).T @ _flat(border), _t(blocks) @ border, _t(blocks) @ blocks)

    def unwhiten(self, matrix: Arrow) -> Arrow:
        """The entries of K A K' inside the arrow, which are all that diag(X K A K' X') needs."""
        head = self.head @ matrix.head @ self.head.T
        if not self.blocks.size:
            return Arrow.dense(head)
        left = _times(self.border, matrix.head) + self.blocks @ matrix.border
        right = self.border @ _t(matrix.border) + self.blocks @ matrix.blocks
        return Arrow(head, _times(left, self.head.T), left @ _t(self.border) + right @ _t(self.blocks))


def triangular_square(upper: Array) -> Array:
    """KK' for an upper triangular K, such as the head of a fresh `InverseRoot`, at half the cost of the product."""
    if not upper.size:
        return upper
    half = lapack.dlauum(upper)[0]
    square = half + half.T
    np.fill_diagonal(square, half.diagonal())
    return square
