"""Working covariances against generalized least squares with dense matrices, and on simulations with a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import funreg as fr
from funreg.curves import quadrature_weights
from tests.inference.test_sandwich import DATA, assert_same_covariance, cl2, dense, few_clusters, power

GRID = np.linspace(0, 1, 30)


def markov(rng, n):
    return rng.normal(size=(n, len(GRID))) @ np.linalg.cholesky(np.exp(-np.abs(GRID - GRID[:, None]) / 0.3)).T


@few_clusters
@pytest.mark.parametrize(
    ("formula", "options", "groups"),
    [
        ("curve(Y, k=6) ~ x + g", {"weights": "v"}, "id"),
        ("curve(Ygaps, k=6) ~ x + s(z, k=4)", {"weights": "v"}, "id"),
        ("curve(Y, k=5) ~ concurrent(V) + lf(X, k=4, window=(0, 0.5)) + offset(v)", {}, "pair"),
        ("curve(Ysparse, k=5) ~ x", {}, "site"),
        ("curve(N, k=5) ~ x", {"family": "poisson"}, "id"),
        ("curve(Ygaps, k=4) ~ x + re(site)", {}, "id"),
    ],
)
def test_it_solves_the_estimating_equations_and_has_their_sandwich(formula, options, groups):
    fit = fr.gam(formula, DATA, **options).fit(groups=groups)
    covariance = fit._fit.correlation
    (chunk,) = fit._fit.sample.collect(lambda chunk: chunk)
    X, residuals, S, units = dense(fit)
    times = np.tile(covariance.positions, len(DATA)) if chunk.times is None else chunk.times
    F = covariance.functions(times) * (chunk.weights > 0)[:, None]
    curves = [F[units == unit] for unit in range(len(DATA))]
    white = block_diag(*(power(f @ f.T + covariance.noise * np.eye(len(f)), -0.5) for f in curves))
    X, residuals = white @ X, white @ residuals
    score = X.T @ residuals - S @ fit._fit.coef
    assert score @ np.linalg.solve(X.T @ X + S, score) < (1e-3 if "family" in options else 1e-12)
    expected = cl2(X, residuals, S, DATA[groups].to_numpy()[units], covariance.scale)
    assert_same_covariance(fit.cov_params().to_numpy(), expected, 3e-2 if "family" in options else 3e-3)
    assert "working covariance" in fit.summary().as_text()


def test_a_basis_that_is_too_small_still_gives_the_least_squares_curve():
    rng = np.random.default_rng(0)
    model = fr.gam("curve(Y, k=5) ~ 1", {"Y": 3 * np.sin(14 * GRID) + rng.normal(size=(100, 1)) * (1 + GRID)})
    assert_allclose(model.fit(sp=0).params, model.fit(sp=0, correlation="independent").params, atol=1e-8)


def surface_errors(family, seed):
    rng = np.random.default_rng(seed)
    weights = quadrature_weights(GRID)
    beta = np.outer(np.cos(np.pi * GRID), np.sin(2 * np.pi * GRID))
    X = rng.normal(size=(60, 20)) / np.arange(1, 21) @ np.cos(np.pi * np.outer(np.arange(20), GRID)) * 2**0.5
    eta, noise = X * weights @ beta, markov(rng, 60)
    Y = {
        "gaussian": eta + noise,
        "poisson": stats.poisson.ppf(stats.norm.cdf(noise), np.exp(1 + eta)),
        "binomial": 1.0 * (stats.norm.cdf(noise) < stats.logistic.cdf(eta)),
    }[family]
    model = fr.gam("Y ~ lf(X)", {"Y": Y, "X": X}, family)
    fits = model.fit(), model.fit(correlation="independent")
    errors = [fit.effect("lf(X)", s=GRID, t=GRID)["estimate"].to_numpy().reshape(30, 30) - beta for fit in fits]
    return [weights @ error**2 @ weights for error in errors]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_surface_does_not_fit_correlated_noise(family):
    working, independent = np.mean([surface_errors(family, seed) for seed in range(5)], axis=0)
    assert working < min(1, independent / 5)


def test_dropout_after_high_values_leaves_no_bias():
    rng = np.random.default_rng(0)
    Y = markov(rng, 1500)
    Y[:, 1:][np.cumsum((Y > 1) & (rng.random(Y.shape) < 0.15), axis=1)[:, :-1] > 0] = np.nan
    model = fr.gam("Y ~ 1", {"Y": Y})
    assert model.fit(correlation="independent").effect("Intercept", t=0.8)["upper"].item() < -0.1
    assert abs(model.fit().effect("Intercept", t=0.8)["estimate"].item()) < 0.07


@pytest.mark.parametrize("cov_type", ["bayesian", "frequentist"])
def test_a_model_based_covariance_keeps_the_independent_fit(cov_type):
    model = fr.gam("curve(Y, k=5) ~ x", DATA)
    fit = model.fit(cov_type=cov_type)
    assert_allclose(fit.params, model.fit(correlation="independent").params)
    assert "for independent" in fit.summary().as_text()


def test_the_smoothing_parameters_of_a_fit_reproduce_it():
    model = fr.gam("curve(Ygaps, k=6) ~ x + s(z, k=5)", DATA)
    fit = model.fit()
    assert_allclose(model.fit(sp=fit.sp).predict().curves.to_matrix(), fit.predict().curves.to_matrix(), atol=0.02)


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


def test_a_smooth_of_what_a_cluster_shares_asks_for_a_random_effect():
    rng = np.random.default_rng(0)
    subject = np.repeat(range(24), 4)
    Y = markov(rng, 24)[subject] + 0.5 * markov(rng, 96)
    data = {"Y": Y, "subject": subject, "shared": rng.uniform(size=24)[subject], "own": rng.uniform(size=96)}
    fr.gam("curve(Y, k=6) ~ shared + s(own, k=5)", data).fit(groups="subject")
    with pytest.warns(fr.FunregWarning, match=r"s\(shared\) varies little within the clusters.*re\(\)"):
        rough = fr.gam("curve(Y, k=6) ~ s(shared)", data).fit(groups="subject")
    mended = fr.gam("curve(Y, k=6) ~ s(shared) + re(subject)", data).fit()
    assert mended.effect("s(shared)")["estimate"].std() < rough.effect("s(shared)")["estimate"].std()


def test_a_null_effect_on_curves_with_gaps_has_uniform_p_values():
    pvalues = []
    for rng in map(np.random.default_rng, range(60)):
        Y = np.where(rng.random((30, 30)) < 0.2, np.nan, markov(rng, 30))
        fit = fr.gam("curve(Y, k=6) ~ x", {"Y": Y, "x": rng.normal(size=30)}).fit()
        pvalues.append(fit.smooth_table.loc["x", "pvalue"])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05
