"""The derivatives of a penalty in its parameters."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow, InverseRoot


@dataclass(eq=False)
class PenaltyParts:
    """Symmetric matrices Sⱼ with at most one entry in each row.

    Sⱼ is diagonal, with `values[j]` there, unless it is in `partners`. Then row i has its value in the column
    `partners[j][i]`, which is another coefficient of the same level of a random effect, and the diagonal is zero.
    """

    values: Array
    partners: dict[int, Array]

    @classmethod
    def of_pairs(cls, penalty: Array, pairs: list[Array]) -> Self:
        """For each levels x 2 array of positions (a, b), the matrix with √(λₐλ_b) there. `penalty` holds the λ."""
        values = np.zeros((len(pairs), len(penalty)))
        partners = {}
        for j, pair in enumerate(pairs):
            values[j, pair] = np.sqrt(penalty[pair]).prod(axis=1, keepdims=True)
            if pair[0, 0] != pair[0, 1]:
                partners[j] = np.arange(len(penalty))
                partners[j][pair] = pair[:, ::-1]
        return cls(values, partners)

    def dot(self, vector: Array) -> Array:
        """Sⱼv, as rows."""
        products = self.values * vector
        for j, partners in self.partners.items():
            products[j] = self.values[j] * vector[partners]
        return products

    def within_levels(self, levels: int, width: int) -> Array:
        """The blocks of each Sⱼ for the last `levels` x `width` coefficients."""
        start = self.values.shape[1] - levels * width
        blocks = np.zeros((len(self.values), levels * width, width))
        rows = np.arange(levels * width)
        for j, values in enumerate(self.values):
            columns = self.partners[j][start:] - start if j in self.partners else rows
            blocks[j, rows, columns % max(width, 1)] = values[start:]
        return blocks.reshape(len(blocks), levels, width, width)

    def after(self, matrix: Array, j: int) -> Array:
        """The square matrix times the leading block of Sⱼ that has its size."""
        size = len(matrix)
        return (matrix[:, self.partners[j][:size]] if j in self.partners else matrix) * self.values[j, :size]

    def whitened(self, root: InverseRoot) -> list[Arrow]:
        """K'SⱼK."""
        blocks = self.within_levels(*root.blocks.shape[:2]) if self.partners else np.empty(0)
        border = np.zeros((*root.blocks.shape[:2], len(root.head))) if self.partners else np.empty(0)
        return [
            root.whiten(Arrow(self.after(np.eye(len(root.head)), j), border, blocks[j]))
            if j in self.partners
            else root.whiten_diagonal(values)
            for j, values in enumerate(self.values)
        ]
