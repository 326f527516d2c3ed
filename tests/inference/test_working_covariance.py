"""The working correlation of clustered scalar responses, against generalized least squares with dense matrices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import funreg as fr
from tests.inference.test_sandwich import dense, power


def clustered_values(seed):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(25), 8)
    z = rng.uniform(size=25)[g] + 0.02 * rng.normal(size=200)
    return pd.DataFrame({"g": g, "z": z, "y": z + rng.normal(size=25)[g] + 0.5 * rng.normal(size=200)})


def test_a_smooth_of_clustered_values_is_close_to_that_beside_a_random_effect():
    data = clustered_values(0)
    fit = fr.gam("y ~ s(z)", data).fit(groups="g")
    mixed = fr.gam("y ~ s(z) + re(g)", data).fit().effect("s(z)")
    assert_allclose(fit.effect("s(z)")["estimate"], mixed["estimate"], atol=0.2 * mixed["se"].mean())
    assert fit.edf["s(z)"] < 3 < 6 < fit.model.fit(groups="g", correlation="independent").edf["s(z)"]
    assert not fit.diagnose().k_check["too_small"].any()
    assert fit.bootstrap(20, seed=0).effect("s(z)")["se"].mean() == pytest.approx(mixed["se"].mean(), rel=0.5)


def test_the_exchangeable_estimate_is_generalized_least_squares():
    data = clustered_values(1).sample(frac=0.8, random_state=0)
    fit = fr.gam("y ~ s(z)", data).fit(groups="g")
    X, _, S, _ = dense(fit)
    g = data["g"].to_numpy()
    white = power(np.eye(len(g)) + fit._fit.correlation.ratio * (g[:, None] == g), -0.5)
    expected = sm.OLS(np.append(white @ data["y"], np.zeros(len(S))), np.vstack([white @ X, np.sqrt(S)])).fit()
    assert_allclose(fit.params, expected.params, atol=1e-7)


def test_without_smooths_groups_change_only_the_covariance():
    data = clustered_values(2)
    assert_allclose(fr.gam("y ~ z", data).fit(groups="g").params, np.polyfit(data["z"], data["y"], 1)[::-1])
