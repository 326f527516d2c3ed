"""Default bases on a simulated dosing schedule, and on other uneven positions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.bases import BasisSpec
from funreg.curves import quadrature_weights

RATES = np.array([2, 0.15, 10]) * np.exp(0.3 * np.random.default_rng(0).normal(size=(100, 3)))
SCHEDULES = {
    "dosing": np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24, 48]),
    "geometric": np.append(0, np.geomspace(0.1, 48, 29)),
    "hole": np.append(np.linspace(0, 12, 40), [40, 44, 48]),
}


def truth(t):
    absorption, elimination, size = RATES.T[:, :, None]
    return size * (np.exp(-elimination * t) - np.exp(-absorption * t))


@pytest.fixture(params=SCHEDULES.values(), ids=SCHEDULES)
def curves(request):
    t = request.param
    return pd.Series(fr.Curves(truth(t) + 0.15 * np.random.default_rng(1).normal(size=(100, len(t))), t))


def test_responses_stay_in_bounds_between_their_positions(curves):
    data = pd.DataFrame({"a": np.log(RATES[:, 2]), "Y": curves})
    at = np.array([0, 1, 18, 36])
    for fit in fr.gam("Y ~ a", data).fit(), fr.boost("Y ~ a", data).fit(500):
        assert_allclose(fit.predict(data, t=at).curves.to_matrix().mean(axis=0), truth(at).mean(axis=0), atol=0.75)


def test_smoothing_gives_the_area_and_the_last_slope(curves):
    fine = np.linspace(0, 48, 193)
    area = curves.curves.smooth(grid=fine).curves.integrate().mean()
    assert area == pytest.approx((truth(fine) @ quadrature_weights(fine)).mean(), rel=0.1)
    assert abs(curves.curves.derivative().curves.to_matrix()[:, -1].mean()) < 0.5


def test_components_have_their_variances(curves):
    t = curves.curves.grid
    expected = np.linalg.eigvalsh(np.cov((truth(t) * np.sqrt(quadrature_weights(t))).T))[::-1]
    pc = fr.fpca(curves)
    assert_allclose(pc.eigenvalues[:2], expected[:2], rtol=0.25)
    assert pc.noise_variance == pytest.approx(0.15**2, rel=0.6)


@pytest.mark.filterwarnings("ignore:Only . of the curves reach")
@pytest.mark.parametrize("jitter", [0.05, 0.15])
def test_a_schedule_that_each_subject_keeps_only_roughly(jitter):
    rng = np.random.default_rng(2)
    t = SCHEDULES["dosing"] * np.exp(jitter * rng.normal(size=(100, 13)))
    values = truth(t) + 0.15 * rng.normal(size=t.shape)
    curves = fr.Curves.from_long(
        pd.DataFrame({"id": np.repeat(range(100), 13), "t": t.ravel(), "value": values.ravel()})
    )
    pc = fr.fpca(curves)
    expected = np.linalg.eigvalsh(np.cov((truth(pc.grid) * np.sqrt(quadrature_weights(pc.grid))).T))[::-1]
    assert_allclose(pc.eigenvalues[:2], expected[:2], rtol=0.25)
    assert pc.noise_variance == pytest.approx(0.15**2, rel=0.6)
    at = np.array([1, 18, 36])
    smooth = curves.curves.smooth(grid=at).curves.to_matrix()
    assert_allclose(np.nanmean(smooth - truth(at), axis=0), 0, atol=0.3)


@pytest.mark.filterwarnings("ignore:The basis along t is too small")
def test_equal_knots_that_were_asked_for_warn(curves):
    with pytest.warns(fr.FunregWarning, match="very uneven.*bs='cr'"):
        fr.gam("curve(Y, bs='ps') ~ 1", {"Y": curves}).fit()
    with pytest.warns(fr.FunregWarning, match="very uneven"):
        curves.curves.smooth(bs="ps")


@pytest.mark.parametrize("size", [4, 5, 7, 13, 20, 21, 100, 1000])
@pytest.mark.parametrize("k", [4, 5, 6, 20, 35])
def test_even_positions_keep_equal_knots(size, k):
    assert BasisSpec("auto", default_k=k).over_positions(np.linspace(0, 1, size), "t").bs == "ps"
