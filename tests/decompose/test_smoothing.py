import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, make_smoothing_spline

import funreg as fr
from funreg.bases.splines import uneven_p_spline
from funreg.decompose import smooth_curves
from tests.published import needs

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


@pytest.mark.parametrize("m", [2, 3, 4])
def test_the_penalty_on_uneven_knots_is_the_integral_of_the_squared_derivative(m):
    x = np.sort(np.append(np.linspace(0, 2, 90), np.linspace(2.1, 6, 40)))
    basis = uneven_p_spline(x, len(x) + 2, m)
    fine = np.linspace(0, 6, 2001)
    spline = CubicSpline(x, np.sin(x))(fine)
    wave, polynomial = np.linalg.lstsq(basis(fine), np.column_stack([spline, fine ** (m - 1)]), rcond=None)[0].T
    expected = 6 * np.mean(np.sin(fine + m * np.pi / 2) ** 2)
    assert basis.unit * basis.penalty @ wave**2 == pytest.approx(expected, rel=0.03)
    assert_allclose(polynomial[m:], 0, atol=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_at_uneven_ages_stay_near_the_truth_between_the_ages(order):
    rng = np.random.default_rng(0)
    age, between = np.r_[1:2:0.25, 2:8:1.0, 8:18.1:0.5], np.linspace(3, 8, 21)
    heights = 200 - 110 * np.exp(-0.07 * age) + np.where(age < 2, 0.6, 0.03) * rng.normal(size=(90, len(age)))
    heights += 20 / (1 + np.exp(-1.5 * (age - rng.normal(13.5, 0.7, (90, 1)))))
    found = smooth_curves(fr.Curves(heights, age), order, grid=between).to_matrix()
    assert np.abs(found + 110 * (-0.07) ** order * np.exp(-0.07 * between)).max() < 2


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("shape", ["peak", "tone"])
def test_the_default_basis_holds_detail_as_fine_as_the_grid(shape, missing, monkeypatch):
    monkeypatch.setattr("funreg.decompose.smoothing._MOST_WORK", 1e7)  # so that a sample of the gappy curves chooses λ
    rng = np.random.default_rng(0)
    t = np.arange(300.0)
    truth = np.exp(-0.5 * ((t - 170) / 1.5) ** 2) if shape == "peak" else np.sin(t)
    values = truth + 0.01 * rng.normal(size=(12, 300))
    values[rng.random(values.shape) < missing] = np.nan
    smoothed = smooth_curves(fr.Curves(values, t)).to_matrix()
    assert np.mean((smoothed - truth)[~np.isnan(values)] ** 2) < 1.1 * np.nanmean((values - truth) ** 2)
    assert_allclose(smooth_curves(fr.Curves(values[::-1], t)).to_matrix()[::-1], smoothed, atol=1e-8)


@needs("growth.rda")
def test_real_children_grow_at_plausible_rates():
    heights = fr.datasets.load_growth()["height"]
    velocity = heights.curves.derivative(grid=np.linspace(2, 18, 65)).curves.to_matrix()
    assert velocity.min() > -2 and velocity.max() < 20
