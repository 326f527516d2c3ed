"""A score test that penalized coefficients are zero, after the variance component test of Lin (1997)."""

import numpy as np

from funreg._typing import Array
from funreg.inference.quadratic_form import exceedance
from funreg.inference.term_tests import UNTESTABLE, TermTest, scaled_test


def variance_score_test(score: Array, covariance: Array, total: tuple[float, float] | None = None) -> TermTest:
    """A weighted sum of the score's squared standardised principal components.

    The locally best test weights each by its variance. Those fall so fast that it sees little but the smoothest
    departure, so their cube roots are used: that costs little power there, and gains much elsewhere.

    Where the scale is unknown, `covariance` is for a scale of one, and `total` holds a residual sum of squares and
    its degrees of freedom. The tested directions are taken out of that sum, which makes it independent of them.
    """
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    if not len(variances) or not variances[0] > 0:
        return UNTESTABLE
    count = int((variances > 1e-6 * variances[0]).sum())  # the rest would cost degrees of freedom and add no power
    count = count if total is None else min(count, int(total[1] / 2))
    weights = np.cbrt(variances[:count])
    squares = (score @ axes[:, :count]) ** 2 / variances[:count]
    scale = 1.0
    df = np.inf
    if total is not None:
        df = total[1] - count
        if not count or not (scale := (total[0] - squares.sum()) / df) > 0:
            return UNTESTABLE
    statistic = weights @ squares / scale
    unit = weights @ weights / weights.sum()
    return scaled_test(weights.sum() / unit, statistic / unit, exceedance(statistic, weights, 1.0, df), df)
