"""Weights that turn an integral over a grid into a sum."""

from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.curves.coerce import as_positions
from funreg.errors import FunregError, check_choice

RULES = ("trapezoid", "simpson", "riemann")


def quadrature_weights(grid: Any, rule: str = "trapezoid") -> Array:
    """Weights w such that `w @ f(grid)` approximates the integral of f. They sum to the domain's length.

    Parameters
    ----------
    grid : array
        Increasing positions, with any spacing.
    rule : {"trapezoid", "simpson", "riemann"}
        Simpson's rule integrates a parabola through each three points, and is exact for quadratics on any
        grid; very uneven steps can make a weight negative. The Riemann rule weights each point by the width
        of its cell, so that an even grid has equal weights.

    Examples
    --------
    >>> quadrature_weights([0, 1, 3])
    array([0.5, 1.5, 1. ])
    """
    check_choice("integration rule", rule, RULES)
    grid = as_positions(grid)
    if grid.ndim != 1 or len(grid) < 2 or not (np.diff(grid) > 0).all():
        raise FunregError("Integration needs a grid of at least two increasing positions.")
    steps = np.diff(grid)
    if rule == "simpson" and len(grid) > 2:
        return _simpson(steps)
    if rule == "riemann":
        cells = np.gradient(grid)
        return cells * (steps.sum() / cells.sum())
    return (np.append(steps, 0) + np.append(0, steps)) / 2


def _simpson(steps: Array) -> Array:
    weights = np.zeros(len(steps) + 1)
    paired = len(steps) // 2 * 2
    a, b = steps[0:paired:2], steps[1:paired:2]
    weights[0:paired:2] += (a + b) / 6 * (2 - b / a)
    weights[1:paired:2] += (a + b) ** 3 / (6 * a * b)
    weights[2 : paired + 1 : 2] += (a + b) / 6 * (2 - a / b)
    if paired < len(steps):  # the odd step lies under the parabola through the last three points
        a, b = steps[-2:]
        weights[-3:] += np.array([-(b**2) / (a * (a + b)), (b + 3 * a) / a, (2 * b + 3 * a) / (a + b)]) * b / 6
    return weights
