"""An orthogonal change of coefficients that turns those of every level of a random effect alike."""

from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.designs.arrow import Arrow


@dataclass(eq=False)
class Rotation:
    """R is the identity, except that it applies `matrices[k]` to each row of the positions `indexes[k]`."""

    indexes: list[Array]
    matrices: list[Array]

    @property
    def inverse(self) -> "Rotation":
        return Rotation(self.indexes, [matrix.T for matrix in self.matrices])

    def along(self, values: Array, axis: int = 0, start: int = 0) -> Array:
        """R applied along one axis, whose entries are the coefficients from `start` on, or the first few of those."""
        values = np.moveaxis(values, axis, -1).copy()
        for index, matrix in zip(self.indexes, self.matrices, strict=True):
            places = index[(index[:, 0] >= start) & (index[:, 0] < start + values.shape[-1])] - start
            values[..., places] = np.tensordot(values[..., places], matrix.T, 1)
        return np.moveaxis(values, -1, axis)

    def around(self, matrix: Arrow) -> Arrow:
        """RAR'."""
        shared = len(matrix.head)
        return Arrow(
            self.along(self.along(matrix.head), 1),
            self.along(self.along(matrix.border, 2), 1, shared),
            self.along(self.along(matrix.blocks, 2, shared), 1, shared),
        )
