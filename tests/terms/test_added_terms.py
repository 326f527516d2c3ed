"""Constant effects, variable domains, nested levels, `by=` and differences, against closed forms and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import funreg as fr
from funreg.layout import learning
from funreg.terms.variable_domain import nodes_of
from tests.cases import GRID, T, make_data, random_curves, values_of

DATA = make_data()


def test_a_constant_effect_is_the_regression_of_each_curves_mean():
    fit = fr.gam("curve(Y, k=6) ~ c(x * g)", DATA).fit(correlation="independent")
    means = DATA.assign(mean=values_of(DATA["Y"]).mean(axis=1))
    want = smf.ols("mean ~ x * g", means).fit(cov_type="HC2")
    names = [f"c({name})" for name in want.params.index[1:]]
    assert_allclose(fit.params[names], want.params[1:], atol=1e-8)
    assert_allclose(fit.bse[names], want.bse[1:], rtol=0.02)
    assert all(name in fit.summary().as_text() for name in names)
    assert list(fit.effect("c(g)")) == ["g", "estimate", "se", "lower", "upper"]


def test_a_constant_effect_moves_every_position_alike():
    fit = fr.gam("curve(Y, k=6) ~ x + c(s(z)) + c(lf(X, k=5))", DATA).fit()
    parts = fit.predict(DATA, which="terms")
    assert_allclose(np.ptp(values_of(parts["c(s(z))"] + parts["c(lf(X))"]), axis=1), 0, atol=1e-12)
    assert_allclose(values_of(parts["c(s(z))"])[:, 0], fit.effect("c(s(z))", z=DATA["z"])["estimate"])
    assert "s" in fit.effect("c(lf(X))") and "c(s(z))" in fit.diagnose().k_check.index


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("y ~ c(x)", "needs a functional response"),
        ("Y ~ x + c(x)", "already holds"),
        ("Y ~ c(1)", "takes terms"),
        ("Y ~ c(offset(x))", "without c"),
        ("Y ~ c(lf(X, window=(0, 1)))", "may change along"),
        ("y ~ lf(X, domain='variable')", "same length"),
        ("y ~ lf(x, domain='variable')", "single values"),
        ("y ~ af(Xstay, domain='variable', transform='ecdf')", "does not go with transform"),
        ("y ~ s(z, I(2 * z))", "one line"),
        ("y ~ s(z, v, bs='cr')", "te"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, reason):
    with pytest.raises(fr.FunregError, match=reason):
        fr.gam(formula, DATA).fit()


@settings(max_examples=20)
@given(st.lists(st.lists(st.integers(0, 300), min_size=1, max_size=80, unique=True), min_size=1, max_size=4))
def test_the_nodes_integrate_the_line_through_any_points(times):
    rows = np.repeat(range(len(times)), list(map(len, times)))
    t = np.concatenate(list(map(np.sort, times))).astype(float)
    nodes = nodes_of(fr.Curves.from_long(pd.DataFrame({"id": rows, "t": t, "value": np.sin(t)})).array)
    for row, integral in enumerate(np.bincount(nodes.rows, nodes.weights * nodes.x)):
        own = t[rows == row]
        area = np.diff(own) @ (np.sin(own[1:]) + np.sin(own[:-1])) / 2
        assert integral == pytest.approx(area / np.ptp(own) if len(own) > 1 else np.sin(own[0]), abs=1e-12)


def test_a_variable_domain_recovers_its_surface_and_is_suggested():
    rng = np.random.default_rng(0)
    days = np.arange(41.0)
    length = rng.integers(8, 41, 400)
    shares = days / length[:, None]
    X = np.where(shares <= 1, random_curves(rng, 400, days / 20), np.nan)
    integrand = X * (2 * shares - length[:, None] / 40)
    y = np.nansum(integrand[:, 1:] + integrand[:, :-1], axis=1) / 2 / length + 0.05 * rng.normal(size=400)
    data = pd.DataFrame({"y": y, "X": fr.Curves(X, days)})
    fit = fr.gam("y ~ lf(X, domain='variable')", data).fit()
    table = fit.effect("lf(X)", t=[0.1, 0.5, 0.9], length=[10, 25, 38])
    assert_allclose(table["estimate"], 2 * table["t"] - table["length"] / 40, atol=0.1)
    shifted = data.assign(X=fr.Curves(X, days + 1000))
    assert_allclose(fit.predict(shifted), fit.fittedvalues)
    with pytest.warns(fr.FunregWarning, match="range of the lengths"):
        fit.predict(data.assign(X=fr.Curves(X, 2 * days)))
    for term in "lf", "af":
        with pytest.warns(fr.FunregWarning, match="domain='variable'"):
            fr.gam(f"y ~ {term}(X, k=4)", data).fit()
    fr.gam("y ~ lf(X, domain='common')", data).fit()


def test_the_effect_of_a_variable_domain_af_integrates_to_its_part_of_the_prediction():
    fit = fr.gam("y ~ af(Xstay, k=4, domain='variable')", DATA).fit()
    curve = DATA["Xstay"].iloc[0]
    t, x = (values[~np.isnan(curve.values)] for values in (curve.grid, curve.values))
    shares = (np.arange(40) + 0.5) / 40
    heights = [fit.effect("af(Xstay)", x=np.interp(u * t[-1], t, x), t=u, length=t[-1])["estimate"] for u in shares]
    assert np.mean(heights) == pytest.approx(fit.predict(which="terms")["af(Xstay)"].iloc[0], abs=2e-3)


def test_crossed_levels_do_not_depend_on_how_they_are_stored():
    fit = fr.gam("y ~ re(site:g)", DATA).fit()
    joined = fr.gam("y ~ re(pair)", DATA.assign(pair=DATA["site"].astype(str) + ":" + DATA["g"])).fit()
    assert_allclose(
        fit.effect("re(site:g)", **{"site:g": "3:a"}).iloc[:, 1:], joined.effect("re(pair)", pair="3:a").iloc[:, 1:]
    )
    new = DATA.assign(site=DATA["site"].astype(float).mask(DATA.index == 0))
    assert_allclose(fit.predict(new), joined.fittedvalues.mask(DATA.index == 0))


@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_nested_curves_are_the_same_model_when_laid_out_by_the_outer_factor(monkeypatch, tmp_path):
    data = DATA.assign(visit=DATA.index % 2, site=DATA.index % 30 // 2)
    data["Y"] += np.sin(7.0 * (DATA.index % 30)).to_numpy()
    formula = "curve(Y, k=4) ~ x + re(site) + re(site:visit)"
    nested = fr.gam(formula, data).fit()
    monkeypatch.setattr(learning, "with_nesting", lambda blocks, table: blocks)
    dense = fr.gam(formula, data).fit()
    assert [len(fit._fit.layout.grouped) for fit in (nested, dense)] == [2, 1]
    new = data.head(4).assign(visit=[0, 1, 7, 0], site=[0, 0, 1, 99])
    nested.save(tmp_path / "fit")
    assert_allclose(values_of(fr.load(tmp_path / "fit").predict(new)), values_of(dense.predict(new)), atol=1e-3)
    assert_allclose(nested.edf, dense.edf, rtol=1e-2)
    for label in "x", "re(site:visit)":
        first, second = (fit.effect(label) for fit in (nested, dense))
        assert_allclose(first["estimate"], second["estimate"], atol=1e-3)
    assert_allclose(nested.effect("x")["se"], dense.effect("x")["se"], rtol=0.05)
    assert_allclose(*(fit.smooth_table["pvalue"].iloc[2:] for fit in (nested, dense)), rtol=1e-3)


def test_nested_effects_are_not_taken_for_each_other():
    """The sites differ, and the levels of g within them do not."""
    fit = fr.gam("curve(Y, k=8) ~ x + s(z) + concurrent(V) + re(site) + re(site:g)", make_data(200)).fit()
    pvalues = fit.smooth_table["pvalue"]
    assert pvalues["re(site)"] < 0.001 and pvalues["re(site:g)"] > 0.01


def test_terms_by_a_factor_are_the_fits_to_each_level():
    terms = "concurrent(V, by=g)"
    fit = fr.gam(f"curve(Y, k=4) ~ g + {terms}", DATA).fit(sp=0, cov_type="bayesian")
    alone = fr.gam("curve(Y, k=4) ~ concurrent(V)", DATA.query("g == 'b'")).fit(sp=0, cov_type="bayesian")
    assert_allclose(fit.effect("concurrent(V):g[b]")["estimate"], alone.effect("concurrent(V)")["estimate"])


def test_two_af_terms_of_one_curve_keep_their_own_columns():
    model = fr.gam("y ~ af(X, k=4)", DATA, sigma="~ af(X, k=4, transform='ecdf')")
    fit = model.fit()
    assert fit.deviance == pytest.approx(
        np.sum(fit.resid_pearson**2 + np.log(2 * np.pi * fit.predict(which="sigma") ** 2))
    )


def test_a_smooth_concurrent_effect_finds_a_square():
    V = values_of(DATA["V"])
    noise = 0.1 * np.random.default_rng(0).normal(size=V.shape)
    fit = fr.gam("curve(Y, k=5) ~ concurrent(V, effect='smooth')", DATA.assign(Y=fr.Curves(V**2 * T + noise, T))).fit()
    contrast = fit.contrast("concurrent(V)", [1, -2, 1], x=[-1, 0, 1], t=0.75)
    assert contrast["estimate"].iloc[0] == pytest.approx(1.5, abs=0.05)
    assert fit.test_linearity("concurrent(V)").pvalue < 0.01


@pytest.mark.parametrize("response", ["y", "curve(Y, k=4)"])
def test_the_difference_of_two_levels_is_that_of_their_predictions(response):
    fit = fr.gam(f"{response} ~ g + s(z, k=4, by=g)", DATA).fit()
    z = np.linspace(0.1, 0.9, 5)
    first, second = (values_of(fit.predict({"z": z, "g": [level] * 5})).ravel() for level in "ca")
    table = fit.difference("s(z):g", "c", "a", z=z)
    assert_allclose(table["estimate"], first - second, atol=1e-10)
    wide = fit.difference("s(z)", "c", "a", band="simultaneous", z=z)
    assert (wide["upper"] > table["upper"]).all()
    shapes = [fit.effect(f"s(z):g[{level}]", z=z)["estimate"] for level in "ca"]
    assert_allclose(fit.difference("s(z):g", "c", "a", main_effect=False, z=z)["estimate"], shapes[0] - shapes[1])


def test_the_error_of_a_difference_is_that_of_two_separate_regressions():
    fit = fr.gam("y ~ g + s(z, k=3, bs='cr', by=g)", DATA).fit(sp=1e12)
    lines = smf.ols("y ~ g * I(z - 0.3)", DATA).fit()
    assert fit.difference("s(z):g", "b", "a", z=0.3)["se"].iloc[0] == pytest.approx(lines.bse["g[T.b]"], rel=1e-4)
    curves = fr.gam("y ~ g + lf(X, k=5, by=g)", DATA).fit()
    each = [curves.effect(f"lf(X):g[{level}]", t=GRID)["estimate"] for level in "ba"]
    assert_allclose(curves.difference("lf(X):g", "b", "a")["estimate"], each[0] - each[1])


def test_a_thin_plate_of_variables_in_other_units_warns():
    with pytest.warns(fr.FunregWarning, match=r"te\(\) for variables in different units"):
        fr.gam("y ~ s(z, I(100 * v))", DATA).fit()
