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
    x = statistic / weights.max()
    weights = weights / weights.max()
    if not 1e-30 < x < 1e100:
        return float(x < 1)
    if df < 1e9:
        counts = np.append(counts, df)
        weights = np.append(weights, -x / df)
        x = 0.0

    # The integrand exp(K(s) − sx)/s gives the upper tail right of its pole at zero, and the lower tail left of it.
    is_upper = x >= weights @ counts
    shares = 1 / (1 + np.exp(np.linspace(-16, 16, 321)))
    lower_tail = 0.5 * shares / weights[-1] if x == 0 else -np.geomspace(1e-7, 1e3 * (1 + counts.sum() / x), 321)
    candidates = 0.5 * shares if is_upper else lower_tail
    heights = -np.log1p(-2 * np.outer(candidates, weights)) @ counts / 2 - candidates * x - np.log(np.abs(candidates))
    saddle = candidates[heights.argmin()]
    width = (2 * counts @ (weights / (1 - 2 * saddle * weights)) ** 2 + saddle**-2) ** -0.5

    # The contour bends to the side on which the integrand dies away, which is the one with the least cancellation.
    step = 0.08
    integrands = []
    u = np.arange(0.5, 500) * step
    for bend in (0.4,) if x else (0.4, -0.4):
        s = saddle + width * (bend * (np.cosh(u) - 1) + 1j * np.sinh(u))
        exponent = -np.log(1 - 2 * np.outer(s, weights)) @ counts / 2 - s * x
        exponent.real = np.minimum(exponent.real, 300)
        integrands.append(np.exp(exponent) / s * width * (bend * np.sinh(u) + 1j * np.cosh(u)))
    tail = min(integrands, key=lambda values: np.abs(values).sum()).imag.sum() * step / np.pi
    return float(np.clip(tail if is_upper else 1 + tail, 0, 1))
