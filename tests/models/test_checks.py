"""Diagnostics, anova, contrasts, the linearity test, and plots of surfaces."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from funreg.curves import quadrature_weights
from funreg.inference.score_test import variance_score_test
from tests.cases import GRID, make_data, random_curves


@pytest.fixture(scope="module")
def data():
    data = make_data()
    return data.assign(w=data["z"] + 0.2 * np.sin(40 * data["v"]), wiggly=data["y"] + np.sin(14 * data["z"]))


@pytest.fixture(scope="module")
def hill():
    return fr.gam("y ~ af(X)", fr.datasets.simulate_fgam(150, n_points=30, seed=0)).fit()


# diagnose


def test_concurvity_and_k_index_match_mgcv(data):
    checks = fr.gam("y ~ s(z, bs='cr') + s(w, bs='cr') + te(x, v)", data).fit().diagnose()
    assert_allclose(checks.concurvity["worst"], [0.9072853, 0.9114069, 0.5131733], atol=1e-6)
    assert_allclose(checks.concurvity["observed"], [0.8473323, 0.8349483, 0.1817491], atol=1e-3)
    assert_allclose(checks.k_check["k_index"][:2], [0.9423894, 0.9901464], atol=1e-3)
    assert not checks.k_check["too_small"].any()


def test_concurvity_of_a_column_is_its_r_squared(data):
    table = fr.gam("y ~ z + w + g + re(site)", data).fit().diagnose().concurvity
    assert_allclose(table.loc["z"], smf.ols("z ~ w + g", data[["z", "w", "g"]]).fit().rsquared)
    assert list(table.index) == ["z", "w", "g"]


def test_a_small_basis_is_flagged(data):
    small, large = (fr.gam(f"wiggly ~ x + g + s(z, k={k})", data).fit().diagnose() for k in (4, 20))
    assert small.k_check.loc["s(z)", "too_small"] and small.k_check.loc["s(z)", "pvalue"] < 0.01
    assert "Raise k in s(z)" in repr(small) and "Raise k" not in repr(large)
    tensor = fr.gam("wiggly ~ x + g + te(z, v, k=3)", data).fit().diagnose().k_check.iloc[0]
    assert tensor["k_index"] < 0.8 and tensor["pvalue"] < 0.01


def test_a_small_basis_along_the_response_is_flagged():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 40)
    data = {"Y": np.sin(14 * t) + rng.normal(size=(40, 40))}
    with pytest.warns(fr.FunregWarning, match="too small for Intercept"):
        fits = [fr.gam("curve(Y, k=5) ~ 1", data).fit()]
    fits += [fr.gam(f"{left} ~ 1", data).fit() for left in ("curve(Y, k=18)", "Y")]
    assert [fit.diagnose().k_check["too_small"].item() for fit in fits] == [True, False, False]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("hit ~ g + s(z, by=g, k=4) + lf(X, k=6)", "binomial"),
        ("over ~ s(z, k=5) + offset(x / 3)", "negative_binomial"),
        ("y ~ lf(X, k=4, smooth_by=z) + fpc(W, n_components=2, effect='smooth', k=4)", "gaussian"),
        ("curve(Ygaps, k=6) ~ x + s(z, k=4)", "gaussian"),
        ("curve(Ysparse, k=5) ~ s(z, k=4)", "gaussian"),
    ],
)
def test_every_kind_of_fit_is_diagnosed(data, formula, family):
    checks = fr.gam(formula, data, family).fit().diagnose()
    assert len(checks.k_check) and (checks.k_check["larger_size"] > checks.k_check["size"]).all()
    assert checks.k_check["shift"].notna().all() and checks.concurvity.notna().all(axis=None)
    assert checks.plot().axes[0].get_title() == "Normal Q-Q plot"


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_quantile_residuals_are_normal(family):
    rng = np.random.default_rng(1)
    x = rng.normal(size=2000)
    y = rng.poisson(np.exp(x - 1)) if family == "poisson" else rng.binomial(1, 1 / (1 + np.exp(-x)))
    figure = fr.gam("y ~ x", {"y": y, "x": x}, family).fit().diagnose().plot()
    assert stats.kstest(figure.axes[0].lines[0].get_ydata(), "norm").pvalue > 0.01


# anova


def test_anova_of_linear_fits_matches_statsmodels(data):
    formulas, plain = ["y ~ z", "y ~ z + g", "y ~ z + g + v"], data[["y", "z", "g", "v"]]
    ours = fr.anova(*(fr.gam(formula, data).fit() for formula in formulas))
    theirs = sm.stats.anova_lm(*(smf.ols(formula, plain).fit() for formula in formulas))
    assert_allclose(ours[["df_diff", "statistic"]][1:], theirs[["df_diff", "F"]][1:], rtol=1e-6)
    # As in R, the denominator has the degrees of freedom of the fit that gave the scale.
    assert_allclose(ours["pvalue"], stats.f.sf(theirs["F"], theirs["df_diff"], theirs["df_resid"].min()), rtol=1e-6)
    single = fr.anova(fr.gam(formulas[-1], data).fit())
    expected = sm.stats.anova_lm(smf.ols(formulas[-1], plain).fit(), typ=2)
    assert_allclose(single["pvalue"], expected.loc[single.index, "PR(>F)"], rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "family", "df", "pvalues"),
    [
        ("y", "gaussian", [118, 115.205, 110.493], [0.00014026, 1.0654e-10]),
        ("hit", "binomial", [118, 115.519, 112.024], [0.090913, 0.129086]),
    ],
)
def test_anova_of_smooths_matches_mgcv(data, y, family, df, pvalues):
    fits = [fr.gam(f"{y} ~ {terms}", data, family).fit() for terms in ("z", "s(z)", "s(z) + s(x) + g")]
    table = fr.anova(*fits)
    assert_allclose(table["df_resid"], df, atol=0.1)
    assert_allclose(np.log(table["pvalue"][1:]), np.log(pvalues), rtol=0.02)
    assert_allclose(fr.anova(*fits[::-1])["pvalue"][:0:-1], table["pvalue"][1:])


@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_anova_refuses_what_does_not_compare(data):
    fit = fr.gam("y ~ x", data).fit()
    for other, reason in [
        (fr.gam("y ~ x + z", data.iloc[1:]), "different rows"),
        (fr.gam("cost ~ x + z", data), "response or weights"),
        (fr.gam("y ~ x + z", data, weights="v"), "response or weights"),
        (fr.gam("count ~ x", data, "poisson"), "family"),
    ]:
        with pytest.raises(fr.FunregError, match=reason):
            fr.anova(fit, other.fit())
    with pytest.raises(TypeError, match="results of gam"):
        fr.anova(fit, fit.model)
    with pytest.warns(fr.FunregWarning, match="not nested"):
        assert fr.anova(fit, fr.gam("y ~ g", data).fit())["pvalue"].isna().all()
    with pytest.warns(fr.FunregWarning, match="independent"):
        assert fr.anova(fr.gam("Y ~ 1", data).fit(), fr.gam("Y ~ x", data).fit())["pvalue"].isna().all()


# test_linearity


def test_score_test_with_equal_weights_is_the_f_test():
    score = np.array([1.0, -2.0, 0.5])
    test = variance_score_test(2 * score, 4 * np.eye(3), (40.0, 30.0))
    ratio = score @ score / 3 / ((40 - score @ score) / 27)
    assert_allclose(test, [3, ratio, stats.f.sf(ratio, 3, 27)], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_one_curved_column_gives_the_classical_tests(data):
    """With k=3 a smooth is a line and one more column."""
    for y, family in [("y", "gaussian"), ("count", "poisson")]:
        fit = fr.gam(f"{y} ~ x + s(v, k=3, bs='cr')", data, family).fit(sp=0)
        curved = fit.predict(which="terms")["s(v)"].to_numpy()[:, None]
        line = sm.add_constant(data[["x", "v"]].to_numpy())
        if family == "gaussian":
            expected = sm.OLS(data[y].to_numpy(), np.hstack([line, curved])).fit().pvalues[-1]
        else:
            expected = sm.GLM(data[y].to_numpy(), line, sm.families.Poisson()).fit().score_test(curved)[1]
        assert_allclose(fit.test_linearity("s(v)").pvalue, expected, rtol=1e-4)


def test_linearity_pvalues_are_uniform_under_a_linear_effect():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(60):
        X = random_curves(rng, 80)
        fit = fr.gam("y ~ af(X, k=5)", {"X": X, "y": X @ np.sin(4 * GRID) / 5 + rng.normal(size=80)}).fit(sp=1)
        pvalues.append(fit.test_linearity("af(X)").pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_linearity_finds_the_hill_whatever_the_fit(hill):
    test = hill.test_linearity("af(X)")
    assert test.pvalue < 1e-10
    assert_allclose(hill.model.fit(method="GCV").test_linearity("af(X)"), test, rtol=1e-4)
    assert hill.model.fit(cov_type="cluster").test_linearity("af(X)").pvalue < 1e-3


@pytest.mark.parametrize("cov_type", ["cluster", "pooled"])
def test_linearity_for_a_functional_response(data, cov_type):
    fit = fr.gam("curve(Y, k=6) ~ s(z, k=5) + s(x, k=5)", data).fit(cov_type=cov_type)
    assert fit.test_linearity("s(z)").pvalue < 0.01 < fit.test_linearity("s(x)").pvalue


@pytest.mark.parametrize("term", ["lf(X)", "te(z, v)", "s(z, bs='cc')", "s(z, m=3)", "af(X, m=1)"])
def test_linearity_refuses_terms_without_a_linear_part(data, term):
    fit = fr.gam(f"y ~ {term}", data).fit(sp=1)
    with pytest.raises(fr.FunregError, match="test_linearity"):
        fit.test_linearity(fit.edf.index[-1])


# contrasts


@pytest.mark.parametrize("term", ["af(X, k=5)", "af(X, k=5, transform='ecdf')", "lf(X, k=8)"])
def test_difference_is_that_of_predictions_and_integrates(data, term):
    fit, label = fr.gam(f"y ~ {term}", data).fit(), term[:2] + "(X)"
    overall = fit.difference(label, data["X"][3], data.iloc[[8]])
    assert overall["estimate"].item() == pytest.approx(fit.fittedvalues[3] - fit.fittedvalues[8])
    assert_allclose(fit.difference(label, data["X"].curves.to_matrix()[3], data.iloc[8]), overall)
    each = fit.difference(label, data["X"][3], data["X"][8], integrate=False)
    assert each["estimate"] @ quadrature_weights(GRID) == pytest.approx(overall["estimate"].item())
    wide = fit.difference(label, data["X"][3], data["X"][8], band="simultaneous", integrate=False)
    assert (wide["upper"] >= each["upper"]).all() and (wide["upper"] > each["upper"]).any()


def test_contrasts_match_least_squares(data):
    fit = fr.gam("y ~ x + g", data).fit()
    expected = smf.ols("y ~ x + g", data[["y", "x", "g"]]).fit().t_test("g[T.b] = g[T.c]")
    row = [expected.effect.item(), expected.sd.item(), *expected.conf_int()[0]]
    assert_allclose(fit.contrast("g", {"b - c": [0, 1, -1]}).loc["b - c"], row)
    assert_allclose(fit.difference("g", {"x": 0, "g": "b"}, {"x": 0, "g": "c"}).iloc[0], row)


def test_contrast_gives_the_standard_error_of_a_difference(data):
    fit, X = fr.gam("y ~ lf(X, k=8)", data).fit(), data["X"].curves.to_matrix()
    weights = (X[0] - X[1]) * quadrature_weights(GRID)
    assert_allclose(fit.contrast("lf(X)", weights), fit.difference("lf(X)", X[0], X[1]))
    assert_allclose(fit.contrast("lf(X)", np.eye(2), t=[0.2, 0.6]), fit.effect("lf(X)", t=[0.2, 0.6]).iloc[:, 1:])
    with pytest.raises(fr.FunregError, match="each of the 25 rows"):
        fit.contrast("lf(X)", [1, -1])
    with pytest.raises(fr.FunregError, match="one curve"):
        fit.difference("lf(X)", X[:2], X[2:4])


def test_difference_for_random_effects_and_functional_responses(data):
    fit = fr.gam("y ~ re(site)", data).fit()
    assert_allclose(fit.difference("re(site)", 2, 5), fit.contrast("re(site)", [1, -1], site=[2, 5]))
    fit = fr.gam("curve(Y, k=5) ~ lf(X, k=5)", data).fit()
    gap, fitted = fit.difference("lf(X)", data["X"][0], data["X"][1]), fit.fittedvalues.curves.to_matrix()
    assert_allclose(gap["estimate"], fitted[0] - fitted[1], atol=1e-10)
    each = fit.difference("lf(X)", data["X"][0], data["X"][1], integrate=False)
    assert_allclose(quadrature_weights(GRID) @ each.pivot(index="s", columns="t", values="estimate"), gap["estimate"])


def test_pseudo_t_uses_the_frequentist_covariance(hill):
    table = hill.pseudo_t("af(X)", x=[-3, 0], t=0.5, deriv=(2, 0))
    expected = hill.model.fit(cov_type="frequentist").effect("af(X)", x=[-3, 0], t=0.5, deriv=(2, 0))
    assert_allclose(table["pseudo_t"], expected["estimate"] / expected["se"])


# plots


@pytest.mark.parametrize("transform", ["ecdf", "smooth_ecdf"])
def test_curves_are_drawn_on_the_scale_of_the_surface(data, transform):
    fit, X = fr.gam(f"y ~ af(X, transform='{transform}')", data).fit(), data["X"].curves.to_matrix()
    raw = fit.plot("af(X)", curves=data.iloc[:2], scale="raw").axes[0]
    assert_allclose([line.get_ydata() for line in raw.lines], X[:2])
    assert_allclose(raw.get_ylim(), (X.min(), X.max()), atol=0.05)
    ranked = fit.plot("af(X)", curves=data["X"][0]).axes[0]
    assert_allclose(ranked.lines[0].get_ydata(), pd.DataFrame(X).rank(pct=True).iloc[0], atol=0.08)
    assert (raw.get_ylabel(), ranked.get_ylabel()) == ("X", "quantile of X")


def test_pseudo_t_and_slices_are_drawn(hill):
    assert hill.plot("af(X)", pseudo_t=True).axes[1].get_ylabel() == "pseudo-t"
    assert len(hill.plot("af(X)", t=[0.2, 0.5]).axes[0].collections) == 2
    with pytest.raises(fr.FunregError, match="whole surface"):
        hill.plot("af(X)", t=0.5, curves=hill.model.data.head(1))


def test_anova_beside_a_random_effect_is_the_test_of_the_added_term():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(30), 4)
    y = (subject >= 15) + rng.normal(size=30)[subject] + 0.5 * rng.normal(size=120)
    data = {"y": y, "subject": subject, "arm": subject >= 15, "x": rng.normal(size=120)}
    small, large, larger = (fr.gam(f"y ~ {more} re(subject)", data).fit() for more in ("", "arm +", "arm + x +"))
    exact = stats.ttest_ind(*y.reshape(2, 15, 4).mean(axis=2))
    assert fr.anova(small, large)["statistic"].iloc[1] == pytest.approx(exact.statistic**2, rel=1e-3)
    with pytest.warns(fr.FunregWarning, match="one added term"):
        assert fr.anova(small, larger)["pvalue"].isna().all()


@pytest.mark.parametrize(
    ("small", "large", "is_nested"),
    [
        ("x", "I(x**2) + I(x**3)", False),
        ("np.log(x)", "x + w", False),
        ("x + offset(w**2)", "x + w", False),
        ("x:w", "x + w", False),
        ("x + offset(w)", "x + w", True),
        ("I(x + w)", "x + w", True),
        ("x", "poly(x, 3)", True),
        ("np.log(x)", "s(x)", True),
    ],
)
def test_anova_gives_a_p_value_only_to_nested_fits(small, large, is_nested):
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=100), "x": rng.uniform(1, 3, 100), "w": rng.normal(size=100)}
    fits = [fr.gam(f"y ~ {terms}", data).fit() for terms in (small, large)]
    with nullcontext() if is_nested else pytest.warns(fr.FunregWarning, match="not nested"):
        assert fr.anova(*fits)["pvalue"].notna().any() == is_nested
