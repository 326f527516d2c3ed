"""What every one-dimensional basis can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from funreg._typing import Array

BLOCK = 16_384  # points evaluated at a time, so that the work stays in the processor's cache


@dataclass(eq=False)
class Basis(ABC):
    """Functions b₁, ..., b_k of one variable, in whose coefficients the roughness penalty is diagonal.

    Each is an orthogonal rotation of the textbook basis, so fits are the textbook's. The unpenalized
    functions come first, starting with the constant. Tensor products of diagonal penalties are diagonal,
    which keeps log|S|₊ exact however far apart the smoothing parameters drift.
    """

    coefficients: Array  # the last axis runs over the k functions
    domain: tuple[float, float]  # the range of the training values
    penalty: Array  # the diagonal, scaled to be free of units
    unit: float  # `penalty * unit` is the textbook penalty, such as ∫f''²
    cyclic: bool

    @property
    def size(self) -> int:
        return self.coefficients.shape[-1]

    @abstractmethod
    def __call__(self, x: Array, deriv: int = 0) -> Array:
        """The functions or their derivatives at x, along a new last axis."""

    def combined(self, weights: Array, penalty: Array) -> Self:
        """The basis whose functions are the combinations in the columns of `weights`."""
        flat = self.coefficients.reshape(-1, self.size) @ weights
        return replace(self, coefficients=flat.reshape(*self.coefficients.shape[:-1], -1), penalty=penalty)

    def diagonalised(self, root: Array, null: Array, x: Array) -> Self:
        """Rotate a textbook basis whose penalty is root'root, with null space `null` (constant first).

        The penalty is scaled as mgcv scales it, by max(‖b(x)‖₁)² / ‖S‖₁, so smoothing parameters compare.
        """
        free = null.shape[1]
        rotation = np.linalg.qr(null, mode="complete")[0]
        _, singular, right = np.linalg.svd(root @ rotation[:, free:], full_matrices=False)
        rotation[:, free:] = rotation[:, free:] @ right[::-1].T
        # Fixing the signs makes the coefficients the same with every LAPACK.
        u = np.linspace(0, 1, 2 * self.size + 1)
        moments = np.exp(5 * u) @ self(self.domain[0] + 0.93 * u * (self.domain[1] - self.domain[0]))
        rotation *= np.where(moments @ rotation < 0, -1, 1)
        unit = np.abs(root.T @ root).sum(axis=0).max() / np.abs(self(x)).sum(axis=1).max() ** 2
        penalty = np.concatenate([np.zeros(free), singular[::-1] ** 2 / unit])
        return replace(self.combined(rotation, penalty), unit=float(unit))

    def contract(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """Σ_t b_j(x[i, t]) weights[t, l] as (n, k, l), and Σ_i b_j(x[i, t]) as (t, k), by blocks of rows."""
        result = np.empty((len(x), self.size, weights.shape[1]))
        totals = np.zeros((x.shape[1], self.size))
        step = max(1, BLOCK // x.shape[1])
        for start in range(0, len(x), step):
            values = self(x[start : start + step])
            result[start : start + step] = values.transpose(0, 2, 1) @ weights
            totals += values.sum(axis=0)
        return result, totals
