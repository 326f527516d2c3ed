"""The block Cholesky factorisation of an arrow matrix, and the traces that the search for smoothing needs of it.

Write H = [[A, B'], [B, D]], with D block-diagonal over the levels of a random effect. With LL' = D⁻¹, the links
W = L'B, and Σ = (A − W'W)⁻¹,

    V = H⁻¹ = E + TΣT',  where E = diag(0, LL') and T = [I; −LW].

Where a second random effect is crossed with the first, each level meets few of its levels, so W is sparse. Nothing here
then costs more than the entries of W times the size of Σ, or the cube of that size.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow, InverseRoot, as_array, block_diagonal, triangular_square
from funreg.designs.penalty_parts import PenaltyParts


@dataclass(eq=False)
class Elimination:
    """H = X'WX + S, for a diagonal S, with the levels eliminated."""

    blocks: Array  # L, for each level
    links: Any  # W, as an array or a sparse one
    information: Array  # A − W'W without the shared part of S
    head: Array  # the upper triangular root of Σ
    log_determinant: float  # of H

    @classmethod
    def of(cls, gram: Arrow, penalty: Array) -> Self:
        """Raises `LinAlgError` unless H is positive definite."""
        shared = len(gram.head)
        information, blocks, links, log_determinant = gram.head, gram.blocks, np.empty((0, shared)), 0.0
        if blocks.size:
            of_levels = InverseRoot.of(
                Arrow(np.empty((0, 0)), gram.border[..., :0], blocks).plus_diagonal(penalty[shared:])
            )
            blocks, log_determinant = of_levels.blocks, of_levels.log_determinant
            links = _by_level(_t(blocks), gram.compact_border)
            information = information - as_array(links.T @ links)
        root = InverseRoot.of(Arrow.dense(information).plus_diagonal(penalty[:shared]))
        return cls(blocks, links, information, root.head, log_determinant + root.log_determinant)

    @cached_property
    def root(self) -> InverseRoot:
        """K, with KK' = H⁻¹."""
        if not self.blocks.size:
            return InverseRoot(self.head, np.empty((0, 0, len(self.head))), self.blocks, self.log_determinant)
        border = -self.blocks @ self.stacked(self.links @ self.head)
        return InverseRoot(self.head, border, self.blocks, self.log_determinant)

    def solve(self, vectors: Array) -> Array:
        """H⁻¹v."""
        if not self.blocks.size:
            return self.head @ (self.head.T @ vectors)
        top, rest = np.split(vectors.reshape(len(vectors), -1), [len(self.head)])
        rest = _by_level(_t(self.blocks), rest)
        top = self.head @ (self.head.T @ (top - self.links.T @ rest))
        return np.vstack([top, _by_level(self.blocks, rest - self.links @ top)]).reshape(vectors.shape)

    def traces(self, parts: PenaltyParts) -> tuple[Array, Array]:
        """tr(VSⱼ) and tr(VSⱼVSₖ)."""
        if not (self.blocks.size or parts.partners):
            return parts.values @ self._shared.diagonal(), parts.values @ self._shared**2 @ parts.values.T
        own, through = self._products(parts)
        first = through.trace(axis1=1, axis2=2) + own.trace(axis1=2, axis2=3).sum(axis=1)
        return first, _pair_traces(own + 2 * self._leverages @ own, own) + _pair_traces(through, through)

    def triple_traces(self, diagonals: Array, penalty: Array) -> Array:
        """tr(V Sⱼ V Sₖ V X'WX) for diagonal Sⱼ, where X'WX = H − S and S has the diagonal `penalty`."""
        shared = self._shared
        if not self.blocks.size:
            shrunk = shared * np.sqrt(penalty)
            return diagonals @ (shared * (shared - shrunk @ shrunk.T)) @ diagonals.T
        own, through = self._products(PenaltyParts(np.vstack([diagonals, penalty]), {}))
        spread = np.array([self._within_levels(matrix @ shared) for matrix in through])
        own, own_total, through, through_total = own[:-1], own[-1], through[:-1], through[-1]
        leverages = self._leverages

        # Each V of tr(VSⱼVSₖVS) is E or TΣT'. These are the products with at most one Σ, with two, and with three.
        mixed = (own_total + own_total @ leverages + leverages @ own_total + spread[-1]) @ own
        mixed += own_total @ own @ leverages
        cross = _pair_traces(own_total @ spread[:-1], own)
        of_levels = _pair_traces(own + 2 * leverages @ own - mixed, own) - cross - cross.T
        return of_levels + _pair_traces(through - through_total @ through, through)

    @cached_property
    def _shared(self) -> Array:
        """Σ."""
        return triangular_square(self.head)

    @cached_property
    def _leverages(self) -> Array:
        return self._within_levels(self._shared)

    def _within_levels(self, matrix: Array) -> Array:
        """The diagonal blocks of WMW'."""
        return self.stacked(self.links @ matrix) @ _t(self.stacked(as_array(self.links)))

    def _products(self, parts: PenaltyParts) -> tuple[Array, Array]:
        """For each Sⱼ, the blocks of L'SⱼL, and ΣT'SⱼT."""
        on_levels = parts.values[:, len(self.head) :]
        is_on_levels = on_levels.any(axis=1)
        if parts.partners:
            own = _t(self.blocks) @ parts.within_levels(*self.blocks.shape[:2]) @ self.blocks
        else:
            own = np.zeros((len(on_levels), *self.blocks.shape))
            for j in np.flatnonzero(is_on_levels):
                own[j] = _t(self.blocks) @ (on_levels[j].reshape(len(self.blocks), -1, 1) * self.blocks)
        through = np.array([parts.after(self._shared, j) for j in range(len(own))])
        for j in np.flatnonzero(is_on_levels):
            through[j] += self._shared @ as_array(self.links.T @ _by_level(own[j], self.links))
        return own, through

    def stacked(self, rows: Array) -> Array:
        return rows.reshape(*self.blocks.shape[:2], rows.shape[1])


def _t(stack: Array) -> Array:
    return np.swapaxes(stack, -1, -2)


def _by_level(blocks: Array, rows: Any) -> Any:
    """The block-diagonal matrix times an array or a sparse one."""
    if isinstance(rows, np.ndarray):
        return (blocks @ rows.reshape(*blocks.shape[:2], rows.shape[1])).reshape(rows.shape)
    return block_diagonal(blocks) @ rows


def _pair_traces(left: Array, right: Array) -> Array:
    """tr(LⱼRₖ), for square matrices or for block-diagonal ones that are stacks of their blocks."""
    size = left[:1].size
    return left.reshape(len(left), size) @ _t(right).reshape(len(right), size).T
