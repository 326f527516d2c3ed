"""P-splines (Eilers and Marx 1996) and cubic regression splines (Wood 2017, section 5.3).

Each function takes the sorted distinct training values x.
"""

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
