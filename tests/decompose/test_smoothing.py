import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import funreg as fr
from funreg.decompose import smooth_curves

T = np.linspace(0, 6, 80)


def noisy(n=20, missing=0.0):
    rng = np.random.default_rng(0)
    size = rng.normal(1, 0.3, (n, 1))
    values = size * np.sin(T) + rng.normal(0, 0.1, (n, len(T)))
    values[:, 1:-1][rng.random((n, len(T) - 2)) < missing] = np.nan
    return fr.Curves(values, T), size


def test_a_given_penalty_gives_scipys_smoothing_spline():
    curves, _ = noisy(3)
    smoothed = smooth_curves(curves, bs="cr", k=80, sp=0.3).to_matrix()
    for row, own in zip(curves.to_matrix(), smoothed, strict=True):
        assert_allclose(own, make_smoothing_spline(T, row, lam=0.3)(T), atol=1e-7)


def test_gcv_gives_scipys_choice_for_one_curve():
    curves, _ = noisy(1)
    expected = make_smoothing_spline(T, curves.to_matrix()[0])(T)
    assert_allclose(smooth_curves(curves, bs="cr", k=80).to_matrix()[0], expected, atol=0.005)


@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize(("deriv", "error"), [(0, 0.045), (1, 0.09), (2, 0.2)])
def test_curves_and_derivatives_are_recovered(missing, deriv, error):
    curves, size = noisy(missing=missing)
    assert np.std(smooth_curves(curves, deriv).to_matrix() - size * np.sin(T + deriv * np.pi / 2)) < error / np.sqrt(
        1 - missing
    )


@given(st.integers(0, 1000), st.integers(2, 30))
def test_lines_are_left_alone(seed, size):
    rng = np.random.default_rng(seed)
    t, (level, slope) = rng.uniform(0.1, 1, size).cumsum(), rng.normal(size=(2, 3, 1))
    curves = fr.Curves(level + slope * t, t)
    assert_allclose(smooth_curves(curves).to_matrix(), curves.to_matrix(), atol=1e-6)
    assert_allclose(smooth_curves(curves, 1).to_matrix(), slope + 0 * t, atol=1e-5)


def test_irregular_curves_keep_their_times_and_ranges():
    curves = fr.datasets.simulate_fam(10, seed=0)["X"].array
    assert_allclose(smooth_curves(curves).to_long()[["id", "t"]], curves.to_long()[["id", "t"]])
    wide = smooth_curves(fr.Curves(curves.to_matrix(), curves.grid)).to_matrix()
    assert_allclose(wide[~np.isnan(curves.to_matrix())], smooth_curves(curves).to_long()["value"])
    assert np.isnan(smooth_curves(curves, grid=[0, 5, 10]).to_matrix()).tolist() == [[True, False, True]] * 10


def test_short_and_empty_curves():
    values = noisy(4)[0].to_matrix().copy()
    values[0], values[1, 1:], values[2, 1:-1] = np.nan, np.nan, np.nan
    smoothed = smooth_curves(fr.Curves(values, T))
    assert smoothed.storage.counts().tolist() == [0, 1, 80, 80]
    assert smoothed.to_matrix()[1, 0] == pytest.approx(values[1, 0])
    assert_allclose(smoothed.to_matrix()[2], np.linspace(values[2, 0], values[2, -1], 80), atol=1e-6)
    with pytest.warns(fr.FunregWarning, match="1 curve is missing"):
        assert smooth_curves(fr.Curves(values, T), 1).isna().tolist() == [True, True, False, False]


def test_a_fourier_basis_is_periodic():
    options = {"bs": "fourier", "k": 9, "period": 2 * np.pi, "penalty": "harmonic"}
    result = smooth_curves(fr.Curves([2 + np.sin(T)], T), 1, grid=[1, 7], **options)
    assert_allclose(result.to_matrix()[0], np.cos([1, 7]), atol=1e-8)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [([[1.0]], {}, "two observed"), ([[1, 2, np.inf]], {}, "infinite"), ([[1, 2, 3]], {"deriv": 4}, "three")],
)
def test_errors(values, options, message):
    with pytest.raises(fr.FunregError, match=message):
        smooth_curves(fr.Curves(values), **options)
