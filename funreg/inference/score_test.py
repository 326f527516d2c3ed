"""The score test that a variance component is zero (Lin 1997; Zhang and Lin 2003)."""

import numpy as np

from funreg._typing import Array
from funreg.inference.quadratic_form import exceedance
from funreg.inference.term_tests import UNTESTABLE, TermTest, scaled_test


def variance_score_test(score: Array, covariance: Array, total: tuple[float, float] | None = None) -> TermTest:
    """The squared length of `score` against its weighted sum of chi-squared variables.

    Where the scale is unknown, `covariance` is for a scale of one, and `total` holds a residual sum of squares and
    its degrees of freedom. The tested directions are taken out of that sum, which makes it independent of them.
    """
    weights, axes = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    if not len(weights) or not weights[0] > 0:
        return UNTESTABLE
    count = int((weights > 1e-3 * weights[0]).sum())  # the others would cost degrees of freedom and add no power
    count = count if total is None else min(count, int(total[1] / 2))
    weights = weights[:count]
    squares = (score @ axes[:, :count]) ** 2 / weights
    scale, df = 1.0, np.inf
    if total is not None:
        df = total[1] - count
        if not count or not (scale := (total[0] - squares.sum()) / df) > 0:
            return UNTESTABLE
    statistic, unit = weights @ squares / scale, weights @ weights / weights.sum()
    return scaled_test(weights.sum() / unit, statistic / unit, exceedance(statistic, weights, 1.0, df), df)
