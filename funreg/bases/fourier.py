"""Fourier series, penalized by curvature or by harmonic acceleration (Ramsay and Silverman 2005)."""

from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.bases.basis import Basis


@dataclass(eq=False)
class Fourier(Basis):
    """Combinations of 1, √2 sin(ωx), √2 cos(ωx), √2 sin(2ωx), ... with ω = 2π / period."""

    period: float

    def __call__(self, x: Array, deriv: int = 0) -> Array:
        index = np.arange(len(self.coefficients))
        frequency = (index + 1) // 2 * 2 * np.pi / self.period
        phase = (deriv + 1 - index % 2) * np.pi / 2
        angle = (np.asarray(x, dtype=float)[..., None] - self.domain[0]) * frequency + phase
        return (np.sin(angle) * frequency**deriv * np.where(index, 2**0.5, 1)) @ self.coefficients


def fourier(x: Array, k: int, m: int, period: float | None, harmonic: bool) -> Basis:
    """The first k Fourier functions, with penalty ∫(Dᵐf)², or ∫(ω²Df + D³f)² if `harmonic`."""
    period = _default_period(x) if period is None else period
    omega = 2 * np.pi / period
    multiple = (np.arange(k) + 1) // 2 * 1.0
    gain = omega**3 * multiple * (multiple**2 - 1) if harmonic else (omega * multiple) ** m
    penalty = period * gain**2
    unit = float(penalty.max()) or 1.0
    return Fourier(np.eye(k), (float(x[0]), float(x[-1])), penalty / unit, unit, True, float(period))


def _default_period(x: Array) -> float:
    """The range, and one step more on an equally spaced grid such as days or hours, unless it is [0, 1]."""
    steps = np.diff(x)
    is_even = np.allclose(steps, steps.mean(), rtol=1e-6, atol=0)
    return float(x[-1] - x[0] + steps.mean() * (is_even and (x[0], x[-1]) != (0, 1)))
