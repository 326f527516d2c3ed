import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.interpolate import CubicSpline
from scipy.stats import norm, skew

from funreg import datasets
from funreg.errors import FunregError


@pytest.mark.parametrize("simulate", [datasets.simulate_fgam, datasets.simulate_fam, datasets.simulate_flam])
def test_seeds(simulate):
    assert simulate(5, seed=1).equals(simulate(5, seed=1))
    assert not simulate(5, seed=1).equals(simulate(5, seed=2))
    with pytest.raises(FunregError, match="n must"):
        simulate(0)


@pytest.mark.parametrize("surface", ["linear", "hill"])
def test_fgam(surface):
    data = datasets.simulate_fgam(5000, n_points=30, n_terms=3, surface=surface, snr=2, seed=0)
    X, t = data["X"].curves.to_matrix(), np.linspace(0, 1, 30)
    F = X * t if surface == "linear" else -0.5 + np.exp(-((X / 5) ** 2) - ((t - 0.5) / 0.3) ** 2)
    assert_allclose(data["signal"], trapezoid(F, t), atol=1e-12)
    assert_allclose(X.var(axis=0), 8 * (1 + 1 / 4 + 1 / 9), rtol=0.07)
    assert_allclose(data["signal"].var() / (data["y"] - data["signal"]).var(), 2, rtol=0.07)


def test_fam_with_a_scalar_response():
    data = datasets.simulate_fam(5000, design="sparse", scores="gamma", seed=0)
    rows, s, x = data["X"].array.storage.points()
    xi1, xi2 = data["xi1"].to_numpy(), data["xi2"].to_numpy()
    truth = s + np.sin(s) + (-xi1[rows] * np.cos(np.pi * s / 10) + xi2[rows] * np.sin(np.pi * s / 10)) / 5**0.5
    assert set(np.bincount(rows)) == {3, 4, 5, 6}
    assert_allclose([np.std(x - truth), xi1.var(), xi2.var(), skew(xi1)], [0.5, 4, 1, 1], rtol=0.1)
    assert_allclose(data["signal"], xi1**2 - 4 + xi2**2 - 1, atol=1e-12)
    assert_allclose((data["y"] - data["signal"]).var(), 0.1, rtol=0.07)


def test_fam_with_a_functional_response():
    data = datasets.simulate_fam(300, effect="linear", response="functional", seed=0)
    rows, t, y = data["y"].array.storage.points()
    zeta = (2 * data["xi1"] + data["xi2"] / 2).to_numpy()
    assert set(np.bincount(rows)) == set(range(30, 41))
    assert_allclose(np.var(y - t - np.sin(t) + zeta[rows] * np.cos(np.pi * t / 10) / 5**0.5), 0.1, rtol=0.05)
    assert_allclose(data["signal"].curves.to_matrix()[:, 0], -zeta / 5**0.5)


def test_flam():
    data = datasets.simulate_flam(200, n_points=41, snr=2, seed=0)
    Y, X1, X2, signal = (data[name].curves.to_matrix() for name in data)
    t = np.linspace(0, 1, 41)
    s = t[:, None]
    beta1 = norm.pdf(s, 0.2, 0.3) * norm.pdf(t, 0.2, 0.3) + norm.pdf(s, 0.6, 0.3) * norm.pdf(t, 0.8, 0.25)
    beta2 = 1.5 * np.sin(np.pi * t + 0.3) * np.sin(np.pi * s)
    effects = trapezoid(X1[:, :, None] * beta1 + X2[:, :, None] * beta2, t, axis=1)
    assert_allclose(signal, np.cos(3 * np.pi * t**2) + 2 + effects, atol=1e-12)
    assert_allclose(signal.std() / (Y - signal).std(), 2, rtol=0.03)
    assert np.linalg.matrix_rank(X1) == 5
    assert_allclose(CubicSpline(t[::10], X1[:, ::10], axis=1, bc_type="natural")(t), X1, atol=1e-12)
