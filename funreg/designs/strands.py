"""The elimination of levels whose functions along a response curve are not linked to each other.

For complete Gaussian curves and a basis that is orthogonal on their grid, a level's block is Z'Z ⊗ a diagonal matrix.
Each function is then a *strand*: a small block of its own, linked to the others only through the shared coefficients.
The work falls from the cube of the number of functions to that number itself, and the answers are the same.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow, InverseRoot
from funreg.designs.elimination import Elimination
from funreg.designs.penalty_parts import PenaltyParts


def eliminated(gram: Arrow, penalty: Array) -> Elimination:
    """The factorisation of gram + diag(penalty). Raises `LinAlgError` unless that is positive definite."""
    return ByStrand.of(gram, penalty) if gram.strands > 1 else Elimination.of(gram, penalty)


@dataclass(eq=False)
class ByStrand(Elimination):
    """An elimination in which each strand of each level is a level. Its methods keep the order of the coefficients."""

    strands: int
    order: Array  # of the coefficients, strand by strand

    @classmethod
    def of(cls, gram: Arrow, penalty: Array) -> Self:
        levels, width, shared = gram.border.shape
        shape = levels, width // gram.strands, gram.strands
        order = np.append(np.arange(shared), shared + np.arange(levels * width).reshape(shape).transpose(0, 2, 1))
        blocks = np.einsum("laibi->liab", gram.blocks.reshape(*shape, *shape[1:])).reshape(-1, shape[1], shape[1])
        border = gram.border.reshape(*shape, shared).transpose(0, 2, 1, 3).reshape(len(blocks), shape[1], shared)
        by_strand = Elimination.of(Arrow(gram.head, border, blocks), penalty[order])
        return cls(**vars(by_strand), strands=gram.strands, order=order)

    @cached_property
    def root(self) -> InverseRoot:
        count, size = self.blocks.shape[:2]
        shape = count // self.strands, self.strands, size
        blocks = np.zeros((shape[0], size, self.strands, size, self.strands))
        np.einsum("laibi->liab", blocks)[:] = self.blocks.reshape(*shape, size)
        border = (-self.blocks @ self.stacked(self.links @ self.head)).reshape(*shape, -1).transpose(0, 2, 1, 3)
        width = size * self.strands
        stacks = border.reshape(shape[0], width, len(self.head)), blocks.reshape(-1, width, width)
        return InverseRoot(self.head, *stacks, self.log_determinant)

    def solve(self, vectors: Array) -> Array:
        solved = np.empty(vectors.shape)
        solved[self.order] = super().solve(vectors[self.order])
        return solved

    def traces(self, parts: PenaltyParts) -> tuple[Array, Array]:
        assert not parts.partners
        return super().traces(PenaltyParts(parts.values[:, self.order], {}))

    def triple_traces(self, diagonals: Array, penalty: Array) -> Array:
        return super().triple_traces(diagonals[:, self.order], penalty[self.order])
