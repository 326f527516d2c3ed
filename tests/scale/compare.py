"""Data that are awkward to cut, and the comparison of two fits that should be one."""

import numpy as np
from numpy.testing import assert_allclose

from tests.cases import make_data


def awkward_data(n=120):
    """Sorted by a factor, so that blocks lack levels; with missing values, and an index that repeats."""
    data = make_data(n).sort_values("g", kind="stable").reset_index(drop=True)
    data.loc[[0, 50], "x"] = np.nan
    data.loc[[3, 51, n - 1], "z"] = np.nan
    data.loc[[4, 70], "X"] = np.nan
    data.loc[9, "Y"] = np.nan
    return data.set_axis(np.arange(n) // 2 + 100)


def assert_same_fit(fit, expected, tolerance=1e-6):
    assert (fit.nobs, fit._fit.notes) == (expected.nobs, expected._fit.notes)
    assert fit.params.index.tolist() == expected.params.index.tolist()
    # The sign of a thin plate basis function is an eigenvector's, which rounding may flip.
    assert_allclose(abs(fit.params), abs(expected.params), rtol=tolerance, atol=tolerance)
    for name in ("bse", "edf", "deviance", "null_deviance", "llf"):
        assert_allclose(getattr(fit, name), getattr(expected, name), rtol=tolerance, atol=tolerance, err_msg=name)
    assert_allclose(fit.smooth_table["statistic"], expected.smooth_table["statistic"], rtol=1e-4, atol=tolerance)
