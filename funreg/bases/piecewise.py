"""Piecewise polynomials: the form in which every spline basis is held."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.bases.basis import BLOCK, Basis


@dataclass(eq=False)
class Piecewise(Basis):
    """Polynomial pieces between `breaks`, which repeat if `cyclic` and otherwise go on linearly.

    `coefficients[d, i]` multiplies (x − breaks[i])^(degree − d), as in SciPy's `PPoly`.
    """

    breaks: Array

    @classmethod
    def of(cls, coefficients: Array, breaks: Array, x: Array, cyclic: bool = False) -> Self:
        """The basis before it has a penalty, for the sorted training values x."""
        domain = float(x[0]), float(x[-1])
        return cls(coefficients, domain, np.zeros(coefficients.shape[-1]), 1.0, cyclic, breaks)

    @cached_property
    def _pieces(self) -> Any:
        from scipy.interpolate import PPoly

        return PPoly.construct_fast(np.ascontiguousarray(self.coefficients), self.breaks, True)

    def __call__(self, x: Array, deriv: int = 0) -> Array:
        x = np.asarray(x, dtype=float)
        low, high = self.breaks[0], self.breaks[-1]
        if self.cyclic:
            return self._pieces(low + (x - low) % (high - low), deriv)
        if deriv == 0 and self._has_shortcut(x):
            flat = x.ravel()
            values = np.empty((self.size, x.size))
            for start in range(0, x.size, BLOCK):
                values[:, start : start + BLOCK] = self._mixing.T @ self._powers(flat[start : start + BLOCK])
            return values.T.reshape(*x.shape, self.size)
        inside = np.clip(x, low, high)
        values = self._pieces(inside, deriv)
        if (beyond := inside != x).any():
            if deriv == 0:
                values[beyond] += self._pieces(inside[beyond], 1) * (x - inside)[beyond][:, None]
            elif deriv > 1:
                values[beyond] = 0
        return values

    def contract(self, x: Array, weights: Array) -> tuple[Array, Array]:
        if not self._has_shortcut(x):
            return super().contract(x, weights)
        count = len(self._mixing)
        step = max(1, BLOCK // x.shape[1])
        result = np.empty((count, len(x), weights.shape[1]))
        totals = np.zeros((count, x.shape[1]))
        buffer = np.ones((count, step, x.shape[1]))
        for start in range(0, len(x), step):
            block = x[start : start + step]
            powers = self._powers(block, buffer[:, : len(block)])[1:]
            result[1:, start : start + step] = powers @ weights
            totals[1:] += buffer[0, : len(block), 0] @ powers
        result[0] = weights.sum(axis=0)
        totals[0] = len(x)
        return np.tensordot(self._mixing.T, result, 1).transpose(1, 0, 2), totals.T @ self._mixing

    # A cubic spline with few knots is a combination of 1, u, u², u³ and (u − knot)₊³. Those take a few
    # vectorised operations each and no search for the interval, which is several times faster.

    def _has_shortcut(self, x: Array) -> bool:
        if x.size < 2000 or self.cyclic or len(self.coefficients) != 4 or len(self.breaks) > 30:
            return False
        cancellation = np.abs(self._mixing).max() / np.abs(self.coefficients[-1]).max()
        rounding = 1 + np.abs(self.breaks).max() / np.ptp(self.breaks)  # of the knots, in units of the last digit
        return bool(cancellation * rounding < 2e5 and x.min() >= self.breaks[0] and x.max() <= self.breaks[-1])

    @cached_property
    def _mixing(self) -> Array:
        """The coefficients of the truncated powers in u, which runs from 0 to 1."""
        width = self.breaks[-1] - self.breaks[0]
        scaled = self.coefficients * (width ** np.arange(3, -1, -1))[:, None, None]
        return np.vstack([scaled[::-1, 0], np.diff(scaled[0], axis=0)])

    def _powers(self, x: Array, out: Array | None = None) -> Array:
        powers = np.ones((len(self._mixing), *x.shape)) if out is None else out
        low = self.breaks[0]
        width = self.breaks[-1] - self.breaks[0]
        u = powers[1]
        square = powers[2]
        zero = np.zeros(x.shape)
        np.subtract(x, low, out=u, dtype=float)
        u *= 1 / width
        for power, knot in zip(powers[4:], self.breaks[1:-1], strict=True):
            np.maximum(np.subtract(u, (knot - low) / width, out=power), zero, out=power)
            power *= np.square(power, out=square)
        np.multiply(np.square(u, out=square), u, out=powers[3])
        return powers

    def roughness_root(self) -> Array:
        """R with R'R = ∫ b'' b''ᵀ, by a Gauss rule that is exact for cubics."""
        middle = (self.breaks[1:] + self.breaks[:-1]) / 2
        half = np.diff(self.breaks) / 2
        nodes = np.concatenate([middle - half / 3**0.5, middle + half / 3**0.5])
        return self(nodes, 2) * np.sqrt(np.tile(half, 2))[:, None]


def uniform_bsplines(breaks: Array) -> Array:
    """The pieces of the cubic B-splines on equally spaced breaks."""
    pieces = len(breaks) - 1
    shape = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / factorial(3)
    shape /= ((breaks[-1] - breaks[0]) / pieces) ** np.arange(3, -1, -1)[:, None]
    coefficients = np.zeros((4, pieces, pieces + 3))
    index = np.arange(pieces)[:, None]
    coefficients[:, index, index + np.arange(4)] = shape[:, None, :]
    return coefficients
