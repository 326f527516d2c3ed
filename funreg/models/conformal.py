"""Limits for new observations from out-of-sample errors, which assume no distribution.

A new error is as likely to take any rank among n held-out ones, so it is below the ⌈(1 − α)(n + 1)⌉-th with a chance of
1 − α. Errors are measured in the family's standard deviation, and along a curve in their own size at each position.
"""

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import as_curves
from funreg.errors import FunregError, plural
from funreg.families import Family

_LEAST_IN_TAIL = 5  # rows beyond each limit, for the two to be set separately
_LEAST_POINTS = 30  # for one size of the errors along a curve


def conformal_limits(
    observed: pd.Series, held_out: pd.Series, new: Array, family: Family | None, alpha: float, band: str
) -> Array:
    """About the predictions `new`, which for curves are on the grid of those that were `held_out`."""
    rows, t, y, predicted = _pairs(observed, held_out)
    n_rows = len(np.unique(rows))
    if (n_rows + 1) * alpha < 1 - 1e-9:
        raise FunregError(
            f"Limits with alpha={alpha:g} need {np.ceil(1 / alpha - 1):.0f} held-out rows, and there are "
            f"{plural(n_rows, 'row')}. Raise alpha."
        )
    centres = np.quantile(predicted, 0.02), np.quantile(predicted, 0.98)
    errors = (y - predicted) / _sd(predicted, family, centres)
    scale = _sd(new, family, centres)
    if new.ndim > 1:
        positions, sizes, without_own = _sizes_along(rows, t, errors)
        errors = errors / without_own
        scale = scale * np.interp(as_curves(held_out).grid, positions, sizes)
    if new.ndim > 1 and band == "simultaneous":
        worst = pd.Series(np.abs(errors)).groupby(rows).max().to_numpy()
        reach = np.array([-1, 1]) * _upper_quantile(worst, alpha, n_rows)
    elif n_rows * alpha / 2 >= _LEAST_IN_TAIL:
        reach = np.array([-_upper_quantile(-errors, alpha / 2, n_rows), _upper_quantile(errors, alpha / 2, n_rows)])
    else:
        reach = np.array([-1, 1]) * _upper_quantile(np.abs(errors), alpha, n_rows)
    return np.clip(new[..., None] + scale[..., None] * reach, *_support(family))


def _pairs(observed: pd.Series, held_out: pd.Series) -> tuple[Array, Array, Array, Array]:
    """The row, position, value and prediction of every observation that has one."""
    if observed.dtype == "curves":
        rows, t, y = as_curves(observed).storage.points()
        grid = as_curves(held_out).grid
        matrix = as_curves(held_out).storage.interpolate(grid)
        place = np.interp(t, grid, np.arange(len(grid)))
        left, right = (matrix[rows, rounded(place).astype(int)] for rounded in (np.floor, np.ceil))
        predicted = left + place % 1 * (right - left)
    else:
        rows = np.arange(len(observed))
        t = np.zeros(len(observed))
        y, predicted = observed.to_numpy(float), held_out.to_numpy(float)
    is_known = ~np.isnan(y + predicted)
    return rows[is_known], t[is_known], y[is_known], predicted[is_known]


def _sd(mean: Array, family: Family | None, centres: tuple[float, float]) -> Array:
    """Up to a factor. The smallest is that at a usual mean, or a mean near zero would make any error huge."""
    if family is None or family.is_signed:
        return np.ones(mean.shape)
    least = np.min(family.variance(np.array(centres)))
    return np.sqrt(np.maximum(family.variance(mean), max(least, 1e-300)))


def _sizes_along(rows: Array, t: Array, errors: Array) -> tuple[Array, Array, Array]:
    """Positions with the root mean square of the errors there; and for each error, that of the other curves'."""
    _, places, counts = np.unique(t, return_inverse=True, return_counts=True)
    least = min(_LEAST_POINTS, 0.8 * len(np.unique(rows)))
    runs = np.minimum((counts.cumsum() - counts / 2) // least, max(len(t) // least - 1, 0))
    table = pd.DataFrame({"run": runs[places], "row": rows, "t": t, "square": errors**2, "count": 1})
    means = table.groupby("run").mean()
    total, own = (table.groupby(keys)[["square", "count"]].transform("sum") for keys in ("run", ["run", "row"]))
    others = total - own
    floor = 1e-12 * table["square"].mean() + 1e-300
    without_own = np.maximum((others["square"] / others["count"].clip(lower=1)).to_numpy(), floor)
    return means["t"].to_numpy(), np.sqrt(means["square"].to_numpy()), np.sqrt(without_own)


def _upper_quantile(scores: Array, alpha: float, n_rows: int) -> float:
    """For one score to a row it is the conformal rank. The points of curves are many, and need no correction."""
    level = min((1 - alpha) * (n_rows + 1) / n_rows, 1) if len(scores) == n_rows else 1 - alpha
    return float(np.quantile(scores, level - 1e-12, method="inverted_cdf"))


def _support(family: Family | None) -> tuple[float, float]:
    if family is None or family.is_signed:
        return -np.inf, np.inf
    return 0.0, np.inf if family.is_possible(np.array([2.0]))[0] else 1.0
