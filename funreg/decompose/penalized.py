"""Penalized least squares at many smoothing parameters, from one decomposition (Demmler and Reinsch 1975)."""

from typing import NamedTuple, Self

import numpy as np

from funreg._typing import Array


class Pencil(NamedTuple):
    """Axes on which X'WX and S are both diagonal, for each of a stack of problems.

    On them X'WX + λS is diag(1 − shares + λ shares), so the coefficients are axes @ (gains(λ) * axes'X'Wy).
    """

    axes: Array
    shares: Array  # of each axis's precision at λ = 1, which the penalty supplies

    @classmethod
    def of(cls, grams: Array, penalty: Array, ridge: Array | float) -> Self:
        """From each X'WX, the diagonal of S, and a small diagonal that keeps their sum positive definite."""
        identity = np.eye(grams.shape[-1])
        white = np.linalg.inv(np.linalg.cholesky(grams + (penalty + ridge)[..., None] * identity))
        shares, vectors = np.linalg.eigh(white * penalty[..., None, :] @ white.swapaxes(1, 2))
        shares = np.where(shares < 1e-13, 0, np.where(shares > 1 - 1e-11, 1, shares))
        return cls(white.swapaxes(1, 2) @ vectors, shares)

    def gains(self, sp: Array | float) -> Array:
        return 1 / (1 - self.shares + self.shares * sp)
