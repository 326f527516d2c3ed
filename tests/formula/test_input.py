"""The input that users really bring."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import GRID, T, make_data, random_curves

DATA = make_data()
X = DATA["X"].curves.to_matrix()
FORMULA = "y ~ af(X, k=4) + s(z, k=5) + site + g"
FIT = fr.gam(FORMULA, DATA).fit()


def holed():
    curves = X.copy()
    curves[2] = np.nan
    return DATA.assign(X=fr.Curves(curves), z=DATA["z"].mask(DATA.index == 5), g=DATA["g"].mask(DATA.index == 9))


def test_missing_rows_are_dropped_by_one_mask():
    fit = fr.gam(FORMULA, holed()).fit()
    assert_allclose(fit.params, fr.gam(FORMULA, DATA.drop(index=[2, 5, 9])).fit().params)
    assert fit.nobs == len(DATA) - 3
    assert "Dropped 3 rows" in fit.summary().as_text()
    assert np.flatnonzero(fit.predict(holed()).isna()).tolist() == [2, 5, 9]
    assert np.flatnonzero(fit.get_prediction(holed()).summary_frame()["lower"].isna()).tolist() == [2, 5, 9]
    with pytest.raises(fr.FunregError, match="3 rows with missing values"):
        fr.gam(FORMULA, holed(), missing="raise")


def test_gaps_in_predictor_curves_are_filled():
    complete, gappy = (fr.gam(f"y ~ lf({name}) + s(z) + x", DATA).fit() for name in ("X", "Xgaps"))
    assert gappy.nobs == len(DATA)
    assert "were filled" in gappy.summary().as_text()
    assert_allclose(gappy.fittedvalues, complete.fittedvalues, atol=0.03)
    assert_allclose(complete.predict(DATA.assign(X=DATA["Xgaps"])), complete.fittedvalues, atol=0.03)
    assert "sparse or irregular" in fr.gam("y ~ lf(Xsparse)", DATA).fit().summary().as_text()


def test_gaps_in_response_curves_get_weight_zero():
    fit = fr.gam("curve(Ygaps, k=8) ~ x", DATA).fit(cov_type="bayesian")
    long = DATA["Ygaps"].curves.to_long().join(DATA["x"], on="id")
    by_points = fr.gam("value ~ s(t, bs='ps', k=8) + s(t, by=x, bs='ps', k=8)", long).fit()
    assert fit.nobs == len(long)
    assert (fit.deviance, fit.edf.sum()) == pytest.approx((by_points.deviance, by_points.edf.sum()), rel=1e-4)
    assert_allclose(fit.resid_response.curves.to_long()["value"], by_points.resid_response, atol=1e-4)


def test_new_curves_on_another_grid_are_interpolated():
    fine = np.union1d(GRID, np.linspace(0, 1, 61))
    new = DATA.assign(X=fr.Curves([np.interp(fine, GRID, row) for row in X], fine))
    assert_allclose(FIT.predict(new), FIT.fittedvalues)
    with pytest.raises(fr.FunregError, match="same scale"):
        FIT.predict(DATA.assign(X=fr.Curves(X, 900 + GRID)))


def test_new_values_beyond_the_range_extrapolate_linearly_with_one_warning():
    new = DATA.iloc[[0, 0, 0]].assign(z=[2, 3, 4], X=fr.Curves(X[:1] + np.array([[30], [40], [50]])))
    with pytest.warns(fr.FunregWarning, match=r"X \(.*z \(") as caught:
        predicted = FIT.predict(new)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert np.diff(predicted, 2) == pytest.approx(0, abs=1e-9)


def test_new_levels():
    for terms in ("g", "C(g, Sum)", "g + s(z, by=g, k=4)", "s(z, by=g, k=4)"):
        with pytest.raises(fr.FunregError, match=r"g.* has the level 'q'"):
            fr.gam(f"y ~ {terms}", DATA).fit().predict(DATA.assign(g="q"))
    fit = fr.gam("y ~ x + re(site) + re(g)", DATA).fit()
    population = fit.predict(DATA, exclude=["re(site)", "re(g)"])
    assert_allclose(fit.predict(DATA.assign(site=99, g="q")), population)
    assert_allclose(fit.predict(DATA.assign(site=DATA["site"] * 1.0)), fit.fittedvalues)


def polars_frame(data):
    polars = pytest.importorskip("polars")
    return polars.DataFrame(
        {"X": X, "g": data["g"].tolist(), **{name: data[name].to_numpy() for name in "yz"}}
    ).with_columns(site=polars.Series(data["site"].tolist()))


SAME_DATA = {
    "nullable": lambda data: data.astype({"z": "Float64", "site": "Int64", "g": "string"}),
    "arrow": lambda data: data.astype({"y": "double[pyarrow]", "site": "int8[pyarrow]", "g": "string[pyarrow]"}),
    "objects": lambda data: data.astype({"z": object, "site": object, "g": object}),
    "categorical": lambda data: data.astype({"g": "category", "site": "uint8"}),
    "duplicated index": lambda data: data.set_axis(["a"] * len(data)),
    "multi-index": lambda data: data.set_index(["hit", "count"]),
    "dict": lambda data: {"X": X, **{name: data[name].tolist() for name in ("y", "z", "site", "g")}},
    "array cells": lambda data: data.assign(X=list(X)),
    "polars": polars_frame,
    "dates": lambda data: data.assign(site=pd.Timestamp("2024-01-01") + pd.to_timedelta(data["site"], unit="D")),
    "time spans": lambda data: data.assign(X=fr.Curves(X, pd.to_timedelta(np.arange(len(GRID)), unit="h"))),
    "long": lambda data: data.assign(X=fr.Curves.from_long(data["X"].curves.to_long().sample(frac=1, random_state=0))),
    "huge offsets": lambda data: data.assign(site=data["site"] + 1e7, z=data["z"] * 1e9),
}


@pytest.mark.parametrize("form", SAME_DATA)
def test_the_same_data_in_another_form_give_the_same_fit(form):
    data = SAME_DATA[form](DATA)
    fit = fr.gam(FORMULA, data).fit()
    assert_allclose(fit.fittedvalues, FIT.fittedvalues, atol=1e-6)
    assert_allclose(fit.predict(data), FIT.fittedvalues, atol=1e-6)
    if isinstance(data, pd.DataFrame):
        assert fit.predict(data).index.equals(data.index)


@pytest.mark.parametrize("dtype", [bool, "boolean", "text", "category"])
def test_a_binary_response_or_predictor_in_another_form(dtype):
    labels = DATA["hit"].map({0: "no", 1: "yes"})
    data = DATA.assign(
        hit=labels if dtype == "text" else labels.astype(dtype) if dtype == "category" else DATA["hit"].astype(dtype)
    )
    for formula, family in [("hit ~ s(z)", "binomial"), ("y ~ hit + x", "gaussian")]:
        assert_allclose(fr.gam(formula, data, family).fit().params, fr.gam(formula, DATA, family).fit().params)
    if dtype == "text":
        assert "hit is 'yes'" in fr.gam("hit ~ z", data, "binomial").fit().summary().as_text()


def test_weights_as_an_array_follow_the_rows():
    expected = fr.gam(FORMULA, holed(), weights="v").fit().params
    for weights in (DATA["v"].to_numpy(), DATA["v"].tolist(), DATA["v"][::-1]):
        assert_allclose(fr.gam(FORMULA, holed(), weights=weights).fit().params, expected)


def test_the_users_table_is_neither_changed_nor_read_later():
    data = DATA.copy()
    model = fr.gam(FORMULA, data, weights=np.ones(len(data)))
    assert data.columns.equals(DATA.columns)
    data.loc[0, "y"] = 1e6
    assert_allclose(model.fit().params, FIT.params)


AS_TEXT = DATA["z"].map(lambda value: f"{value:.3f}".replace(".", ","))


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        ("y ~ z", {"z": AS_TEXT}, {}, "z holds numbers as text, such as '0,"),
        ("y ~ s(z)", {"z": AS_TEXT}, {}, r"s\(z\): z holds numbers as text"),
        ("z ~ x", {"z": AS_TEXT}, {}, "z holds numbers as text"),
        ("y ~ z", {"z": [*DATA["z"][1:], "n/a"]}, {}, "numbers as text, such as 'n/a'"),
        ("y ~ z", {"z": DATA["z"].mask(DATA.index == 3, np.inf)}, {}, "z is infinite"),
        ("y ~ z", {"y": DATA["y"].mask(DATA.index == 3, -np.inf)}, {}, "y is infinite"),
        ("y ~ lf(X)", {"X": fr.Curves(np.where(X[0, 3] == X, np.inf, X))}, {}, r"lf\(X\).*infinite"),
        ("y ~ z", {"z": np.nan}, {}, "Nothing is left"),
        ("count ~ z", {}, {"family": "binomial"}, "count holds .* must be 0 or 1"),
        ("y ~ z", {}, {"family": "poisson"}, "must be a count"),
        ("count ~ z", {}, {"family": "gamma"}, "must be positive"),
        ("g ~ z", {}, {"family": "binomial"}, "3 labels"),
        ("h ~ z", {"h": ["a", "b"] * 60}, {}, "family='binomial'"),
        ("y ~ z", {}, {"family": "gausian"}, "Did you mean 'gaussian'"),
        ("hit ~ z", {}, {"family": "binomial", "link": "logitt"}, "Did you mean 'logit'"),
        ("y ~ z", {}, {"weights": "x"}, "weights are negative"),
        ("y ~ z", {}, {"weights": "vv"}, "Did you mean 'v'"),
        ("y ~ z", {}, {"weights": [1, 2]}, "one value for each"),
        ("y ~ z", {}, {"missing": "none"}, "'drop', 'raise'"),
    ],
)
def test_bad_data_name_their_fault(formula, changes, options, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.gam(formula, DATA.assign(**changes), **options).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.model.fit(method="reml"), "Did you mean 'REML'"),
        (lambda: FIT.model.fit(cov_type="clustered"), "Did you mean 'cluster'"),
        (lambda: FIT.model.fit(sp={"s(x)": 1}), r"Did you mean 's\(z\)'"),
        (lambda: FIT.model.fit(sp=[1, 2]), "needs 3 numbers"),
        (lambda: FIT.model.fit(gamma=0), "gamma must be"),
        (lambda: FIT.effect("af(x)"), r"Did you mean 'af\(X\)'"),
        (lambda: FIT.effect("s(z)", x=1), "no coordinate or option 'x'"),
        (lambda: FIT.effect("af(X)", deriv=2), r"\(x, t\)"),
        (lambda: FIT.effect("s(z)", alpha=95), "between 0 and 1"),
        (lambda: FIT.predict(DATA, which="link"), "Did you mean 'linear'"),
        (lambda: FIT.predict(DATA.assign(site="a")), "numeric in the training data"),
        (lambda: FIT.predict(DATA.iloc[0]), "For one row"),
    ],
)
def test_a_bad_option_names_the_nearest_valid_one(call, message):
    with pytest.raises(fr.FunregError, match=message):
        call()


@pytest.mark.parametrize("response", ["y", "curve(Y, k=6)"])
@pytest.mark.parametrize("column", [0.0, 3.3, 2 * DATA["x"] - 1])
def test_a_constant_or_collinear_column_is_aliased(response, column):
    with pytest.warns(fr.FunregWarning, match="Aliased.*: twin"):
        fit = fr.gam(f"{response} ~ x + twin + s(z, k=5)", DATA.assign(twin=column)).fit()
    assert fit.pvalues.filter(like="twin").isna().all()
    assert fit.effect("twin")["estimate"].isna().all()
    assert "liased" in fit.summary().as_text()
    without = fr.gam(f"{response} ~ x + s(z, k=5)", DATA).fit()
    assert_allclose(fit.bse.dropna(), without.bse, rtol=1e-5)


def test_badly_scaled_polynomials_are_not_taken_for_aliased():
    data = DATA.assign(year=2000 + 20 * DATA["z"])
    fit = fr.gam("y ~ year + I(year ** 2)", data).fit()
    assert_allclose(fit.fittedvalues, fr.gam("y ~ poly(z, 2)", data).fit().fittedvalues, atol=1e-8)


@pytest.mark.parametrize("method", ["REML", "ML", "GCV"])
def test_more_coefficients_than_rows(method):
    fit = fr.gam("y ~ af(X, k=(8, 8)) + lf(W) + s(z)", DATA.head(30)).fit(method, gamma=1.4)
    assert len(fit.params) > 80
    assert fit.converged
    assert fit.edf.sum() < 30
    assert np.isfinite(fit.bse).all()


@pytest.mark.parametrize("term", ["lf(X)", "af(X)"])
def test_curves_of_low_rank(term):
    rng = np.random.default_rng(0)
    assert fr.gam(f"y ~ {term}", DATA.assign(X=fr.Curves(random_curves(rng, 120, terms=3)))).fit().converged
    for curves in (np.outer(DATA["x"], np.cos(np.pi * GRID)), np.tile(GRID, (120, 1))):
        with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
            fit = fr.gam(f"y ~ {term}", DATA.assign(X=fr.Curves(curves))).fit()
        assert re.search("cannot tell from zero|The rest is unknown", " ".join(fit.summary().as_text().split()))
        assert not (fit.effect(term)["estimate"].abs() > 100).any()


def test_curves_of_rank_two_give_the_straight_line_through_their_scores():
    scores = DATA[["x", "z"]].to_numpy()
    fit = fr.gam("y ~ lf(X)", DATA.assign(X=fr.Curves(scores @ [np.exp(GRID), np.sin(5 * GRID)]))).fit()
    assert "too few ways" in fit.summary().as_text()
    plain = fr.gam("y ~ x + z", DATA).fit()
    assert_allclose(fit.get_prediction().summary_frame(), plain.get_prediction().summary_frame())
    assert fit.smooth_table.loc["lf(X)", "pvalue"] == pytest.approx(plain.wald_test("x = 0, z = 0").pvalue)


def test_a_default_k_is_lowered():
    data = DATA.assign(few=DATA["site"] % 5, short=fr.Curves(X[:, ::4]))
    assert len(fr.gam("y ~ s(few) + lf(short)", data).fit().params) == 1 + 4 + 7
    assert len(fr.gam("Y ~ 1", DATA).fit().params) == len(T)


@pytest.mark.parametrize(
    ("formula", "family", "response"),
    [
        ("y ~ x", "binomial", DATA["x"] > 0),
        ("y ~ s(x)", "binomial", DATA["x"] > 0),
        ("y ~ s(x)", "binomial", DATA["x"].abs() > 0.7),
        ("y ~ g + s(z)", "binomial", DATA["hit"] * (DATA["g"] != "c")),
        ("y ~ g + s(z)", "poisson", DATA["count"] * (DATA["g"] != "c")),
        ("y ~ s(z)", "binomial", 0),
    ],
)
def test_separation_is_reported(formula, family, response):
    with pytest.warns(fr.FunregWarning, match="separation"):
        fit = fr.gam(formula, DATA.assign(y=response), family).fit()
    assert not fit.converged
    assert np.isfinite(fit.fittedvalues).all()
    assert "separation" in fit.summary().as_text()


@pytest.mark.parametrize("response", [5.0, 0.0, 1 + 2 * DATA["z"]])
def test_a_response_without_noise(response):
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        fit = fr.gam("y ~ s(z) + lf(X)", DATA.assign(y=response)).fit()
    assert_allclose(fit.fittedvalues, response, atol=1e-8)
    assert "s(z)" in fit.summary().as_text()


def test_too_few_rows():
    with pytest.raises(fr.FunregError, match="nothing is left to estimate the noise"):
        fr.gam("y ~ x + z + v", DATA.head(3)).fit()


@pytest.mark.parametrize(
    ("terms", "message"), [("te(a, b, c, k=100)", r"te\(a, b, c\) has 1,000,000"), ("C(a)", r"C\(a\) has 200,000")]
)
def test_a_model_too_large_for_memory_is_refused(terms, message):
    data = dict(zip("yabc", np.random.default_rng(0).uniform(size=(4, 200_000)), strict=True))
    with pytest.raises(fr.FunregError, match=message + " coefficients.*GB"):
        fr.gam(f"y ~ {terms}", data).fit()


def test_new_curves_that_cover_little_of_the_range_warn():
    fit = fr.gam("y ~ lf(X) + lf(Xsparse)", DATA).fit()
    long = DATA["Xsparse"].curves.to_long()
    in_weeks, cut_short = fr.Curves.from_long(long.assign(t=long["t"] / 7)), np.where(GRID < 0.4, X, np.nan)
    for changes in ({"Xsparse": in_weeks}, {"X": fr.Curves(cut_short)}, {"X": fr.Curves(X[:, :9], GRID[:9])}):
        with pytest.warns(fr.FunregWarning, match="cover only"):
            fit.predict(DATA.assign(**changes))


def test_levels_that_differ_by_a_space_warn():
    with pytest.warns(fr.FunregWarning, match="both the levels 'a ' and 'a'"):
        fr.gam("y ~ g", DATA.assign(g=DATA["g"].mask(DATA.index < 9, "a "))).fit()


@pytest.mark.parametrize("response", ["y", "Y"])
def test_what_rests_on_one_cluster_has_no_standard_error(response):
    fit = fr.gam(f"{response} ~ g", DATA).fit(groups="g")
    with pytest.warns(fr.FunregWarning, match="rests on a single cluster"):
        assert fr.anova(fit)["pvalue"].isna().all()
    assert fit.bse.isna().all()
    assert fit.effect("g", band="simultaneous").query("g != 'a'")[["se", "lower"]].isna().all(axis=None)
    assert np.isnan(fit.get_prediction(DATA).se).all()
    assert "single cluster" in fit.summary().as_text()


def test_a_slope_within_clusters_keeps_its_standard_error_beside_their_fixed_effects():
    fit = fr.gam("y ~ C(site) + x", DATA).fit(groups="site")
    with pytest.warns(fr.FunregWarning, match="rests on a single cluster"):
        assert fit.bse.dropna().index.tolist() == ["x"]


def test_a_probe_integrates_a_window_between_grid_points():
    fit, t = fr.gam("curve(Y, k=6) ~ x", DATA).fit(), np.linspace(0.33, 0.62, 500)
    probe = fit.probe("x", lambda position: 1 if 0.33 <= position <= 0.62 else 0)
    assert probe["estimate"].item() == pytest.approx(fit.effect("x", t=t)["estimate"].mean() * 0.29, rel=0.005)
    assert_allclose(fit.probe("x", t=0.5), fit.probe("x", 0.5))
    with pytest.raises(fr.FunregError, match="use probe"):
        fit.t_test("x = 0")
