"""The distribution of a weighted sum of chi-squared variables."""

import numpy as np

from funreg._typing import Array


def exceedance(statistic: float, weights: Array, counts: Array | float = 1.0, df: float = np.inf) -> float:
    """P(Σ weightⱼ χ²(countⱼ) > statistic · χ²(df)/df), for weights that are not negative.

    The moment generating function is inverted along a hyperbola through its saddlepoint, where the trapezoid
    rule converges geometrically and small probabilities keep their relative accuracy.
    """
    counts = np.broadcast_to(counts, np.shape(weights))[weights > 0]
    weights = weights[weights > 0]
    if not len(weights) or np.isnan(statistic):
        return np.nan
    x, weights = statistic / weights.max(), weights / weights.max()
    if not 1e-30 < x < 1e100:
        return float(x < 1)
    if df < 1e9:
        x, weights, counts = 0.0, np.append(weights, -x / df), np.append(counts, df)

    # The integrand is exp(K(s) − sx)/s. Its least value on the real axis lies between the poles at 0 and 1/2.
    candidates = 0.5 / (1 + np.exp(np.linspace(-14, 14, 113)))
    heights = -np.log1p(-2 * np.outer(candidates, weights)) @ counts / 2 - candidates * x - np.log(candidates)
    saddle = candidates[heights.argmin()]
    width = (2 * counts @ (weights / (1 - 2 * saddle * weights)) ** 2 + saddle**-2) ** -0.5

    step = 0.08
    u = np.arange(0.5, 700) * step
    s = saddle + width * (0.4 * (np.cosh(u) - 1) + 1j * np.sinh(u))
    exponent = -np.log(1 - 2 * np.outer(s, weights)) @ counts / 2 - s * x
    integrand = np.exp(exponent) / s * width * (0.4 * np.sinh(u) + 1j * np.cosh(u))
    return float(np.clip(integrand.imag.sum() * step / np.pi, 0, 1))
