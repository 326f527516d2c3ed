import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.multivariate.cancorr import CanCorr

import funreg as fr
from funreg.curves import quadrature_weights
from tests.published import needs

T = np.linspace(0, 1, 40)


def linked(n=200, seed=0):
    """Two sets of curves whose only link is a pair of scores with correlation 0.8."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(4, n, 1))
    a = z[0] * np.sin(2 * np.pi * T) + 2 * z[1] + rng.normal(0, 0.2, (n, 40))
    b = (0.8 * z[0] + 0.6 * z[2]) * np.cos(np.pi * T) + 2 * z[3] + rng.normal(0, 0.2, (n, 40))
    return a, b


def test_without_a_penalty_it_is_classical():
    a, b = (values[:, ::8] for values in linked())
    assert_allclose(fr.cca(a, b, 5, bs="cr", k=5, sp=1e-16).correlations, CanCorr(a, b).cancorr, rtol=1e-6)


def test_the_link_is_found_and_scores_are_integrals():
    a, b = linked()
    result = fr.cca(a, b)
    assert result.correlations[0] == pytest.approx(0.8, abs=0.07) and result.correlations[1] < 0.35
    for values, weights, scores in zip((a, b), result.weights, result.scores, strict=True):
        assert_allclose(weights.to_matrix() ** 2 @ quadrature_weights(T), 1)
        assert_allclose(scores, (values - values.mean(axis=0)) * quadrature_weights(T) @ weights.to_matrix().T)
    assert np.corrcoef(result.scores[0][:, 0], result.scores[1][:, 0])[0, 1] >= result.correlations[0]
    assert len(result.plot().axes) == 4 and f"{result.correlations[0]:.4f}" in repr(result)


def test_order_and_units_do_not_matter():
    a, b = linked(60)
    assert_allclose(fr.cca(fr.Curves(1e6 * a[::-1], 365 * T), b[::-1]).correlations, fr.cca(a, b).correlations, 1e-6)


def test_gaps_are_filled_and_empty_curves_left_out():
    a, b = linked()
    holed = np.where(np.random.default_rng(1).random(a.shape) < 0.2, np.nan, a)
    holed[0] = np.nan
    with pytest.warns(fr.FunregWarning, match="1 row"):
        result = fr.cca(holed, b)
    assert result.correlations[0] == pytest.approx(fr.cca(a, b).correlations[0], abs=0.02)
    assert np.isnan(result.scores[1][0]).all() and np.isfinite(result.scores[1][1:]).all()


def test_errors():
    a, b = linked(20)
    for arguments, options, message in [
        ((a, b[1:]), {}, "pairs"),
        ((pd.Series(fr.Curves(a)), pd.Series(fr.Curves(b))[::-1]), {}, "indexes"),
        ((a, np.ones_like(b)), {}, "all the same"),
        ((a, b), {"sp": (1, 2, 3)}, "sp must"),
        ((a, b), {"n_components": 30}, "Lower n_components"),
    ]:
        with pytest.raises(fr.FunregError, match=message):
            fr.cca(*arguments, **options)


@needs("CanadianWeather.rda")
def test_weather_agrees_with_fda():
    weather, residuals = fr.datasets.load_canadian_weather(), []
    for name in "temp", "logprecip":
        table = pd.DataFrame(weather[name].curves.to_matrix())
        table -= table.groupby(weather["region"].to_numpy()).transform("mean")
        residuals.append(fr.Curves(table.to_numpy(), weather[name].curves.grid))
    result = fr.cca(*residuals, sp=(1e7, 1e9), bs="fourier", k=65, penalty="harmonic")
    assert_allclose(result.correlations, [0.9120, 0.7858, 0.5459, 0.3943], atol=2e-4)
