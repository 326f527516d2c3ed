"""P-splines (Eilers and Marx 1996) and cubic regression splines (Wood 2017, section 5.3).

Each function takes the sorted distinct training values x.
"""

from math import factorial

import numpy as np

from funreg._typing import Array
from funreg.bases.basis import Basis
from funreg.bases.piecewise import Piecewise, uniform_bsplines


def thin(x: Array, most: int = 2000) -> Array:
    """At most `most` of the sorted values, equally spaced in rank."""
    return x if len(x) <= most else x[np.linspace(0, len(x) - 1, most).round().astype(int)]


def _quantiles(x: Array, k: int) -> Array:
    return np.interp(np.linspace(0, len(x) - 1, k), np.arange(len(x)), x)


def suits_equal_knots(x: Array, k: int) -> bool:
    """Whether k P-splines are held in place by these positions, and can resolve the stretch where they are dense."""
    intervals = k - 3
    if intervals < 2 or len(x) < 4:
        return True
    has_hole = np.diff(x).max() > 2 * np.ptp(x) / intervals
    is_crowded = np.histogram(x, intervals)[0].max() > 1 + len(x) * np.clip(2.5 / intervals, 0.5, 0.8)
    return not (has_hole or is_crowded)


def evenly_spread(x: Array, k: int) -> Array:
    """The positions, or their ranks if those do not suit k P-splines."""
    return x if suits_equal_knots(x, k) else np.arange(float(len(x)))


def p_spline(x: Array, k: int, m: int) -> Basis:
    """k cubic B-splines over the range widened by 0.1%, with an m-th order difference penalty."""
    margin = 0.001 * (x[-1] - x[0])
    breaks = np.linspace(x[0] - margin, x[-1] + margin, k - 2)
    null = np.vander(np.linspace(-1, 1, k), m, increasing=True)
    basis = Piecewise.of(uniform_bsplines(breaks), breaks, x)
    return basis.diagonalised(np.diff(np.eye(k), m, axis=0), null, x[:1])


def uneven_p_spline(x: Array, k: int, m: int) -> Basis:
    """k cubic B-splines with knots among the positions, whose penalty is close to ∫(f⁽ᵐ⁾)² however those are spaced.

    It takes divided differences of the coefficients, which are those of the derivative's own B-splines. With
    k = len(x) + 2 every position is a knot, as in a smoothing spline.
    """
    from scipy.interpolate import BSpline

    breaks = thin(x, k - 2)
    size = len(breaks) + 2
    knots = np.concatenate([[x[0]] * 3, breaks, [x[-1]] * 3])
    splines = BSpline(knots, np.eye(size), 3)
    pieces = np.stack([splines(breaks[:-1], order) / factorial(order) for order in (3, 2, 1, 0)])
    root = np.eye(size)
    for order in range(1, m + 1):
        degree = 4 - order  # of the function that is differentiated; a step function's derivative is its jumps
        spans = (knots[4 : size + 4 - order] - knots[order:size]) / degree if degree else (breaks[2:] - breaks[:-2]) / 2
        root = np.diff(root, axis=0) / spans[:, None]
    scaled = np.interp(knots, x[[0, -1]], [-1, 1])
    a, b, c = scaled[1:-3], scaled[2:-2], scaled[3:-1]
    powers = np.column_stack([np.ones(size), (a + b + c) / 3, (a * b + b * c + a * c) / 3, a * b * c])  # Marsden's
    return Piecewise.of(pieces, breaks, x).diagonalised(root * np.sqrt(spans)[:, None], powers[:, :m], x[:1])


def cyclic_p_spline(x: Array, k: int, m: int, period: float | None) -> Basis:
    """k cubic B-splines wrapped round a circle, with a circular difference penalty."""
    breaks = np.linspace(x[0], x[-1] if period is None else x[0] + period, k + 1)
    wrap = np.eye(k)[np.arange(k + 3) % k]
    root = np.linalg.matrix_power(np.eye(k) - np.roll(np.eye(k), 1, axis=1), m)
    basis = Piecewise.of(uniform_bsplines(breaks) @ wrap, breaks, x, cyclic=True)
    return basis.diagonalised(root, np.ones((k, 1)), x[:1])


def cubic_spline(x: Array, k: int) -> Basis:
    """The natural cubic spline, parameterised by its values at k quantiles, with penalty ∫f''²."""
    from scipy.interpolate import CubicSpline

    knots = _quantiles(x, k)
    basis = Piecewise.of(CubicSpline(knots, np.eye(k), bc_type="natural").c, knots, x)
    null = np.column_stack([np.ones(k), knots - knots.mean()])
    return basis.diagonalised(basis.roughness_root(), null, thin(x))


def cyclic_cubic_spline(x: Array, k: int, period: float | None) -> Basis:
    """The periodic cubic spline on k knots. The last knot is the first, so it has k − 1 functions."""
    from scipy.interpolate import CubicSpline

    knots = _quantiles(x if period is None else np.append(x[x < x[0] + period], x[0] + period), k)
    values = np.eye(k - 1)[np.arange(k) % (k - 1)]
    basis = Piecewise.of(CubicSpline(knots, values, bc_type="periodic").c, knots, x, cyclic=True)
    return basis.diagonalised(basis.roughness_root(), np.ones((k - 1, 1)), thin(x))
