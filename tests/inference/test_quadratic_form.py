import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from funreg.inference.quadratic_form import exceedance


@pytest.mark.parametrize("df", [0.5, 1, 4, 100, 1e6, np.inf])
@pytest.mark.parametrize("count", [1, 2, 5, 40, 3000])
def test_equal_weights_give_chi_squared_and_f(count, df):
    for ratio in [*np.geomspace(1e-8, 1e4, 25), *np.linspace(0.5, 1.5, 21)]:
        p = stats.chi2.sf(ratio * count, count) if df == np.inf else stats.f.sf(ratio, count, df)
        assert exceedance(3 * ratio * count, np.array([3.0]), count, df) == pytest.approx(p, rel=1e-5, abs=1e-200)


@given(st.integers(0, 999), st.sampled_from([2, 30, 500]), st.floats(0, 6), st.sampled_from([2, 50, np.inf]))
def test_any_weights_against_simulation(seed, count, spread, df):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, spread, count)
    draws = rng.normal(size=(2000, count)) ** 2 @ weights / (1 if df == np.inf else rng.chisquare(df, 2000) / df)
    for level in (0.01, 0.3, 0.6, 0.95):
        assert exceedance(np.quantile(draws, level), weights, 1.0, df) == pytest.approx(1 - level, abs=0.05)
    assert exceedance(draws.min() / 100, weights, 1.0, df) > 0.99


@pytest.mark.parametrize("x", [0.01, 1, 10, 200])
def test_unequal_weights_with_two_degrees_of_freedom_each(x):
    exact = (2 * np.exp(-x / 4) - 0.5 * np.exp(-x)) / 1.5  # a sum of two exponentials
    assert exceedance(x, np.array([2.0, 0.5]), 2.0) == pytest.approx(exact, rel=1e-7)
