"""The summary's tests under a clustered or pooled covariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from funreg.inference.cluster_tests import _diagonal_sums, _flip_test
from tests.cases import T, make_data, random_curves

DATA = make_data(60, seed=1).assign(id=np.arange(60))


def pvalues(formula, data=DATA, **options):
    return fr.gam(formula, data).fit(**options).smooth_table["pvalue"]


@pytest.mark.parametrize("directions", [1, 3, 25])
def test_p_value_is_close_to_that_of_flipping_signs(directions):
    rng = np.random.default_rng(directions)
    u = rng.normal(size=(40, 1)) * rng.normal(size=(40, directions)) / np.sqrt(1 + np.arange(directions))
    flipped = np.sum((rng.choice([-1, 1], (100_000, 40)) @ u) ** 2, axis=1)
    sums = _diagonal_sums((None, u), np.ones(directions), u.T @ u)
    for level in (0.05, 0.01):
        assert _flip_test(np.quantile(flipped, 1 - level), u.T @ u, *sums).pvalue == pytest.approx(level, rel=0.25)


@pytest.mark.parametrize("cov_type", ["cluster", "pooled"])
def test_null_p_values_are_uniform_under_correlated_residuals(cov_type):
    found = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=30)
        Y = np.outer(x, T) + random_curves(rng, 30, T) + 0.1 * rng.normal(size=(30, len(T)))
        data = {"Y": Y, "x": x, "w": x + rng.normal(size=30), "X": random_curves(rng, 30)}
        found.append(pvalues("curve(Y, k=5) ~ x + w + lf(X, k=4)", data, sp=0.1, cov_type=cov_type))
    found = pd.DataFrame(found)
    assert found[["w", "lf(X)"]].mean().between(0.39, 0.61).all()
    assert (found[["w", "lf(X)"]] < 0.05).to_numpy().mean() < 0.1
    assert (found["x"] < 0.05).mean() > 0.3


def test_the_pooled_test_holds_its_size_when_the_basis_is_much_smaller_than_the_grid():
    found = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        data = {"Y": rng.normal(size=(14, 60)), **{name: rng.normal(size=14) for name in "abcd"}}
        found.append(pvalues("curve(Y, k=5) ~ a + b + c + d", data, sp=0, cov_type="pooled"))
    assert 0.025 < (np.array(found) < 0.05).mean() < 0.075


def test_real_effects_are_found():
    found = pvalues("curve(Y, k=6) ~ x + s(z, k=5) + concurrent(V) + re(site)", groups="id")
    assert (found < 0.002).all()


def test_test_ignores_the_terms_own_smoothing():
    found = [pvalues("curve(Y, k=6) ~ x + lf(X, k=5)", sp={"lf(X)": sp})["lf(X)"] for sp in (1e-4, 1e6)]
    assert found[0] == pytest.approx(found[1], rel=1e-5)


def test_test_ignores_coding_origin_and_the_mean_curve():
    expected = pvalues("curve(Y, k=6) ~ v + g").to_numpy()[1:]
    assert_allclose(pvalues("curve(Y, k=6) ~ I(v + 2000) + C(g, Sum)")[1:], expected, rtol=2e-3)
    assert_allclose(pvalues("curve(Y + 1e4, k=6) ~ v + g")[1:], expected, rtol=1e-4)


def test_random_effect_inside_clusters_has_no_p_value():
    fit = fr.gam("curve(Y, k=4) ~ x + re(id)", DATA).fit()
    assert np.isnan(fit.smooth_table.loc["re(id)", "pvalue"])
    assert "nothing to test re(id)" in " ".join(fit.summary().as_text().split())
    found = pvalues("curve(Y, k=4) ~ x + re(site) + re(id)", groups="site")
    assert found[["re(site)", "re(id)"]].isna().all()


def test_random_effect_is_tested_across_curves():
    data = DATA.assign(batch=np.arange(60) % 6)
    found = pvalues("curve(Y, k=4) ~ x + s(z, k=4) + re(site) + re(batch)", data)
    assert found["re(site)"] < 0.001 < 0.05 < found["re(batch)"]
    assert pvalues("curve(Y, k=4) ~ x + s(z, k=4) + re(site) + re(id)")["re(site)"] < 0.001


@pytest.mark.filterwarnings("ignore:Aliased")
def test_aliased_column_has_no_test_and_disturbs_none():
    found = pvalues("curve(Y, k=5) ~ v + I(2 * v) + g")
    assert np.isnan(found.iloc[2])
    assert_allclose(found[["v", "g"]], pvalues("curve(Y, k=5) ~ v + g")[["v", "g"]], rtol=1e-5)


def test_scalar_response_with_groups():
    found = pvalues("y ~ x + s(z) + s(v)", make_data(200).assign(pair=np.arange(200) // 2), groups="pair")
    assert found["s(z)"] < 1e-4 < 0.05 < found["s(v)"]
