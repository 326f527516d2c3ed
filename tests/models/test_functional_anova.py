"""Pointwise fits, the permutation test, probes, the bootstrap and the plots of a functional response."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from funreg.curves import quadrature_weights
from tests.cases import T, make_data
from tests.published import needs

DATA = make_data(60, seed=2).assign(pair=np.arange(60) // 2)
FIT = fr.gam("curve(Y, k=6) ~ x + g", DATA).fit()


def at_position(j, *names):
    return DATA.assign(**{name: DATA[name].curves.to_matrix()[:, j] for name in names})


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("Y ~ x + g", "Y ~ x + g"),
        ("Ygaps ~ 0 + g", "Ygaps ~ g"),
        ("Y ~ 0 + x", "Y ~ 0 + x"),
        ("Ygaps ~ x + concurrent(V) + offset(z)", "I(Ygaps - z) ~ x + V"),
    ],
)
def test_pointwise_is_least_squares_at_each_position(formula, plain):
    table = fr.gam(formula, DATA, weights="v").fit().pointwise()
    for j in (0, 7, 17):
        ols = smf.wls(plain, at_position(j, "Y", "Ygaps", "V"), weights=DATA["v"]).fit()
        expected = [T[j], ols.ssr, ols.rsquared, ols.fvalue, np.sqrt(ols.scale), ols.df_model, ols.df_resid]
        assert_allclose(table.iloc[j], expected, rtol=1e-7)


def test_pointwise_keeps_a_smooths_penalty_across_curves():
    model = fr.gam("curve(Y, k=6) ~ s(z, k=6)", DATA)
    assert_allclose(model.fit(sp=1e10).pointwise(), fr.gam("Y ~ z", DATA).fit().pointwise(), rtol=1e-5)
    # With no penalty along t and a basis that is orthogonal on the grid, the fit is itself pointwise.
    data = DATA.assign(Y=fr.Curves(DATA["Y"].curves.to_matrix()[:, :17], np.arange(17)))
    fit = fr.gam("curve(Y, k=17, bs='fourier') ~ s(z, k=6)", data).fit(sp=[0, 30, 0], correlation="independent")
    assert_allclose(fit.pointwise()["sse"], np.sum(fit.resid_response.curves.to_matrix() ** 2, axis=0))


@needs("CanadianWeather.rda")
def test_weather_matches_fda():
    fit = fr.gam("curve(temp, bs='fourier', k=65) ~ C(region, Sum)", fr.datasets.load_canadian_weather()).fit()
    table = fit.pointwise().set_index("t").loc[[14.5, 104.5, 195.5, 287.5]]
    assert_allclose(table["r2"], [0.6753, 0.7220, 0.5275, 0.7259], atol=5e-5)
    assert_allclose(table["f"], [21.49, 26.84, 11.54, 27.36], atol=5e-3)


def test_permutation_test_against_every_split():
    Y = np.random.default_rng(0).normal(size=(8, 6)) + np.outer(np.arange(8) < 4, np.linspace(0, 2, 6))
    largest = [
        np.max(stats.f_oneway(Y[list(some)], np.delete(Y, some, axis=0)).statistic)
        for some in itertools.combinations(range(8), 4)
    ]
    test = fr.gam("Y ~ g", {"Y": Y, "g": list("aaaabbbb")}).fit().permutation_test(n_permutations=1500, seed=0)
    assert test.statistic == pytest.approx(largest[0])
    assert set(test.maxima.round(6)) == set(np.round(largest, 6))
    assert test.pvalue == pytest.approx(np.mean(np.array(largest) >= largest[0] - 1e-9), abs=0.03)
    assert (test.table["pvalue"] <= test.table["adjusted"]).all()


def test_permutation_test_of_one_term_given_the_others():
    fit = fr.gam("curve(Ygaps, k=5) ~ x + v + s(z, k=8)", DATA).fit()
    tests = {label: fit.permutation_test(label, 99, seed=1) for label in ("x", "v", "s(z)")}
    assert tests["x"].pvalue == 0.01
    assert tests["s(z)"].pvalue < 0.05 < tests["v"].pvalue
    assert tests["v"].statistic < tests["v"].critical_value() < np.inf == tests["v"].critical_value(0.001)
    assert_allclose(fit.permutation_test("v", 99, seed=1).maxima, tests["v"].maxima)
    assert len(tests["v"].plot().axes[0].lines) == 2
    assert "p = 0.01" in repr(tests["x"])


def test_permutation_test_keeps_groups_together():
    twice = pd.concat([DATA, DATA]).reset_index(names="id")
    single = fr.gam("curve(Y, k=4) ~ v", DATA).fit().permutation_test(n_permutations=50, seed=0)
    double = fr.gam("curve(Y, k=4) ~ v", twice).fit(groups="id").permutation_test(n_permutations=50, seed=0)
    assert_allclose(double.maxima, single.maxima)


def test_permutation_test_flips_whole_groups_that_each_have_both_conditions():
    rng = np.random.default_rng(0)
    differences = rng.normal(0.5, 1, (8, 6))
    data = {"Y": np.vstack([-differences, differences]), "after": np.repeat([0, 1], 8), "id": np.tile(np.arange(8), 2)}
    signs = np.array(list(itertools.product([1, -1], repeat=8)))
    flipped = signs[:, :, None] * differences
    largest = np.max(stats.f_oneway(flipped, -flipped, axis=1).statistic, axis=1)
    model = fr.gam("curve(Y, k=4) ~ after", data)
    test = model.fit(groups="id").permutation_test(n_permutations=3000, seed=0)
    assert test.pvalue == pytest.approx(np.mean(largest >= largest[0] * (1 - 1e-9)), abs=0.025)
    with pytest.warns(fr.FunregWarning, match="With 4 groups no p-value can be below"):
        model.fit(groups=data["id"] // 2).permutation_test(n_permutations=9, seed=0)


def test_probe_at_a_point_and_between_levels():
    assert_allclose(FIT.probe("x", 0.3)[["estimate", "se"]], FIT.effect("x", t=0.3)[["estimate", "se"]])
    contrast = FIT.probe("g", {"c": 1, "b": -1})
    other = fr.gam("curve(Y, k=6) ~ x + C(g, Treatment('b'))", DATA).fit(sp=0).effect("C(g, Treatment('b'))", g="c")
    plain = fr.gam("curve(Y, k=6) ~ x + g", DATA).fit(sp=0).probe("g", {"c": 1, "b": -1})
    assert_allclose(plain, other.drop(columns="g"), rtol=2e-3, atol=1e-4)
    assert_allclose(FIT.probe("g", T[4], contrast={"c": 1, "b": -1}), contrast.iloc[[4]], rtol=1e-3)
    assert (FIT.probe("g", {"c": 1, "b": -1}, band="simultaneous")["upper"] > contrast["upper"]).all()


def test_probe_with_a_weight_function_is_a_regression_of_integrals():
    fit = fr.gam("curve(Y, k=18) ~ x + g", DATA).fit(sp=0, cov_type="pooled")
    integrals = DATA["Y"].curves.to_matrix() @ (np.sin(3 * T) * quadrature_weights(T))
    ols = smf.ols("integrals ~ x + g", DATA.assign(integrals=integrals)).fit().t_test("g[T.b] = g[T.c]")
    for weight in (np.sin(3 * T), fr.Curve(np.sin(3 * T), T), fr.Curves([np.sin(3 * T)], T)):
        found = fit.probe("g", weight, contrast={"b": 1, "c": -1})
        assert_allclose(found.iloc[0], [ols.effect.item(), ols.sd.item(), *ols.conf_int()[0]], rtol=1e-6)


def test_probe_integrates_a_cyclic_effect_over_its_period():
    data = DATA.assign(Y=fr.Curves(DATA["Y"].curves.to_matrix(), np.arange(18) + 0.5))
    for basis in ("bs='fourier'", "bs='cp', period=18"):
        fit = fr.gam(f"curve(Y, k=5, {basis}) ~ 1", data).fit(correlation="independent")
        assert fit.probe("Intercept", np.full(len(T), 1 / 18))["estimate"][0] == pytest.approx(
            data["Y"].curves.to_matrix().mean()
        )


def test_probe_of_a_surface_a_random_effect_and_a_scalar_model():
    fit = fr.gam("curve(Y, k=4) ~ lf(X, k=5) + re(site)", DATA).fit()
    surface = fit.effect("lf(X)", s=[0.2, 0.6])["estimate"].to_numpy().reshape(2, -1)
    assert_allclose(fit.probe("lf(X)", T, s=[0.2, 0.6])["estimate"], surface @ (T * quadrature_weights(T)))
    levels = fit.effect("re(site)", t=0.5)["estimate"]
    assert fit.probe("re(site)", 0.5, contrast={0: 1, 1: -1})["estimate"][0] == pytest.approx(levels[0] - levels[1])
    scalar = fr.gam("y ~ g", DATA).fit()
    assert scalar.probe("g", {"b": 1, "c": -1})["se"][0] == pytest.approx(scalar.t_test("g[T.b] = g[T.c]").sd.item())


@pytest.mark.parametrize(("resample", "cov_type"), [("curves", "cluster"), ("residuals", "pooled")])
def test_bootstrap_agrees_with_the_covariance_that_it_mirrors(resample, cov_type):
    fit = fr.gam("curve(Y, k=5) ~ x + g", DATA, weights="v").fit(sp=0, cov_type=cov_type)
    boot = fit.bootstrap(300, resample=resample, seed=0)
    found, expected = boot.effect("x"), fit.effect("x")
    assert_allclose(found["estimate"], expected["estimate"])
    assert_allclose(found["se"], expected["se"], rtol=0.15)
    assert_allclose(found["upper"] - found["lower"], expected["upper"] - expected["lower"], rtol=0.25)
    assert (boot.effect("x", band="simultaneous")["upper"] > found["estimate"] + 2 * found["se"]).all()
    assert boot.probe("g", 0.5, contrast={"b": 1})["se"][0] == pytest.approx(boot.effect("g", g="b", t=0.5)["se"][0])
    assert len(pickle.loads(pickle.dumps(boot)).plot().axes) == 3
    assert "300" in boot.summary().as_text()


def test_bootstrap_draws_whole_groups():
    twice = pd.concat([DATA, DATA]).reset_index(names="id")
    single = fr.gam("curve(Ysparse, k=4) ~ x", DATA).fit(sp=0, correlation="independent").bootstrap(10, seed=0)
    double = (
        fr.gam("curve(Ysparse, k=4) ~ x", twice).fit(sp=0, groups="id", correlation="independent").bootstrap(10, seed=0)
    )
    assert_allclose(double.effect("x", t=[0.2, 0.7]), single.effect("x", t=[0.2, 0.7]), rtol=1e-6)


def test_bootstrap_samples_without_a_level_are_reported():
    fit = fr.gam("curve(Y, k=4) ~ g", DATA.assign(g=["a"] * 58 + ["b"] * 2)).fit()
    with pytest.warns(fr.FunregWarning, match="lacked a level.*strata="):
        assert fit.bootstrap(40, seed=0).n_resamples < 40
    assert fit.bootstrap(40, strata="g", seed=0).n_resamples == 40


def test_residual_covariance():
    fit = fr.gam("Ygaps ~ x", DATA).fit()
    residuals = fit.resid_response.curves.to_matrix()
    assert_allclose(fit.residual_covariance(), np.nanmean(residuals[:, None] * residuals[..., None], axis=0))
    assert_allclose(np.diag(fit.residual_covariance(correlation=True)), 1)
    assert fit.plot_residual_covariance(correlation=True).axes[0].get_title() == "residual correlation"
    ragged = fr.gam("curve(Ysparse, k=5) ~ x", make_data(400)).fit()
    binned = ragged.residual_covariance().to_numpy()
    # The curves differ by a constant, and their noise has variance 0.04.
    assert np.mean(np.diag(binned)) - np.mean(binned) == pytest.approx(0.04, abs=0.025)


@pytest.mark.parametrize("response", ["Ygaps", "Ysparse"])
def test_plot_fitted(response):
    data = DATA.set_axis([f"row {i}" for i in range(60)])
    fit = fr.gam(f"curve({response}, k=5) ~ x", data).fit()
    assert len(fit.plot_fitted().axes) == 9
    (ax,) = fit.plot_fitted("row 7").axes
    assert ax.get_title() == "row 7"
    assert_allclose(ax.lines[0].get_ydata(), data[response].iloc[7].values)
    assert_allclose(ax.lines[1].get_ydata(), fit.predict(data).iloc[7].values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fr.gam("y ~ x", DATA).fit().pointwise(), "functional response"),
        (lambda: fr.gam("Ysparse ~ x", DATA).fit().permutation_test(), "common grid"),
        (lambda: fr.gam("curve(N, k=4) ~ x", DATA, "poisson").fit().pointwise(), "gaussian"),
        (
            lambda: fr.gam("curve(Y, k=4) ~ x + re(site)", DATA).fit(cov_type="bayesian").permutation_test(),
            "groups='site'",
        ),
        (lambda: fr.gam("curve(Y, k=4) ~ 0 + g", DATA).fit().permutation_test(), "intercept"),
        (lambda: fr.gam("curve(Ygaps, k=4) ~ x", DATA).fit().bootstrap(resample="residuals"), "without gaps"),
        (lambda: FIT.permutation_test("Intercept"), "a term to test"),
        (lambda: FIT.probe("x"), "needs a position"),
        (lambda: FIT.probe("x", [0.1, 0.2]), "18 positions"),
        (lambda: FIT.probe("x", {"a": 1}), "no levels"),
        (lambda: FIT.probe("g", {"d": 1}), "level 'd'"),
        (lambda: FIT.probe("g", {"a": "one"}), "levels to numbers"),
        (lambda: FIT.probe("x", np.sin, t=0.5), "already sets t"),
        (lambda: FIT.bootstrap(resample="curve"), "Did you mean"),
        (lambda: FIT.plot_fitted([100]), "100 is not one"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fr.FunregError, match=message):
        call()
