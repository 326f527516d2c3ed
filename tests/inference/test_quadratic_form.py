import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from funreg.inference.quadratic_form import exceedance


@given(st.sampled_from([1, 2, 5, 40, 3000]), st.sampled_from([1, 4, 100, 1e6, np.inf]), st.floats(-20, -0.0001))
def test_equal_weights_give_chi_squared_and_f(count, df, log_p):
    p = np.exp(log_p)
    statistic = stats.chi2.isf(p, count) if df == np.inf else count * stats.f.isf(p, count, df)
    assert exceedance(3 * statistic, np.array([3.0]), count, df) == pytest.approx(p, rel=1e-5)


@pytest.mark.parametrize("x", [0.01, 1, 10, 200])
def test_unequal_weights_with_two_degrees_of_freedom_each(x):
    exact = (2 * np.exp(-x / 4) - 0.5 * np.exp(-x)) / 1.5  # a sum of two exponentials
    assert exceedance(x, np.array([2.0, 0.5]), 2.0) == pytest.approx(exact, rel=1e-7)
