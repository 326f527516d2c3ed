"""Boosting on a basis that is fine enough to follow single positions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import values_of

T = np.linspace(0, 1, 80)
X = np.arange(40) % 2
RISE = 3 + 15 / (1 + np.exp(-60 * (T - 0.7)))


def curves(effect=0.0):
    """They lie close together, except where they rise."""
    rng = np.random.default_rng(0)
    spread = 0.02 + np.exp(-(((T - 0.7) / 0.1) ** 2))
    return RISE + np.outer(X, effect) + spread * (rng.normal(size=(40, 1)) + 0.3 * rng.normal(size=(40, 80)))


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_the_start_is_the_quantile_at_each_position(tau):
    Y = curves()
    start = values_of(fr.boost("Y ~ 1", {"Y": fr.Curves(Y, T)}, "quantile", tau=tau).fit(0).fittedvalues)[0]
    risks = [np.mean((Y - fit) * (tau - (fit > Y))) for fit in (start, np.quantile(Y, tau, axis=0))]
    assert risks[0] < 1.1 * risks[1]


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_an_effect_is_interpolated_where_one_group_was_not_observed(loss):
    effect = 4 + 3 * (T > 0.9)
    Y = curves(effect)
    Y[np.ix_(X == 1, [20, 21, 22, 24, 25])] = np.nan
    fit = fr.boost("Y ~ x", {"Y": fr.Curves(Y, T), "x": X}, loss).fit(300)
    assert_allclose(values_of(fit.predict({"x": [0, 1]}))[:, 15:30], [RISE[15:30], RISE[15:30] + 4], atol=0.2)


def test_a_given_df_keeps_the_usual_basis_and_says_if_that_is_too_small():
    data = {"Y": fr.Curves(curves(3.0 * (T > 0.3)), T), "x": X}
    with pytest.warns(fr.FunregWarning, match="too small"):
        assert len(fr.boost("Y ~ x", data, df=6).fit(5).params) == 40
