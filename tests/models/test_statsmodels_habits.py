"""What users of statsmodels reach for gives statsmodels' numbers. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable

import funreg as fr


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0.2, 2, 120), "z": rng.normal(size=120), "g": list("abc") * 40})
    table["y"] = table["x"] * (1 + rng.normal(size=120))
    table["hit"] = rng.binomial(1, 1 / (1 + np.exp(-table["z"])))
    return table.assign(w=rng.uniform(1, 3, 120), unit=np.arange(120) // 4)


@pytest.mark.parametrize("formula", ["y ~ x * z + g", "y ~ 0 + g + x"])
def test_the_fit_as_a_whole(data, formula):
    ours = fr.gam(formula, data, weights="w").fit()
    theirs = smf.wls(formula, data, weights=data["w"]).fit()
    for name in ("rsquared", "rsquared_adj", "df_model", "df_resid", "resid"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), err_msg=name)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "hc3", "nonrobust"])
def test_sandwiches_of_independent_rows(data, kind, tmp_path):
    ours = fr.gam("y ~ x + z + g", data, weights="w").fit(cov_type=kind)
    theirs = smf.wls("y ~ x + z + g", data, weights=data["w"]).fit(cov_type=kind)
    np.testing.assert_allclose(ours.bse, theirs.bse[ours.bse.index], rtol=1e-6)
    ours.save(tmp_path / "fit.funreg")
    assert fr.load(tmp_path / "fit.funreg").summary().as_text() == ours.summary().as_text()


def test_sandwich_of_a_logistic_model_and_of_smooths(data):
    ours = fr.gam("hit ~ x + z", data, "binomial").fit(cov_type="HC0")
    np.testing.assert_allclose(ours.bse, smf.logit("hit ~ x + z", data).fit(cov_type="HC0", disp=0).bse, rtol=1e-6)
    by_row, clustered = (fr.gam("y ~ s(x) + z", data).fit(cov_type=kind) for kind in ("HC2", "cluster"))
    pd.testing.assert_frame_equal(by_row.effect("s(x)"), clustered.effect("s(x)"), rtol=1e-3, atol=1e-3)
    pd.testing.assert_frame_equal(by_row.smooth_table, clustered.smooth_table)


def test_covariance_options_that_would_mislead_are_refused(data):
    model = fr.gam("y ~ x", data)
    by_keywords = model.fit(cov_type="cluster", cov_kwds={"groups": data["unit"]})
    pd.testing.assert_series_equal(by_keywords.bse, model.fit(groups="unit").bse)
    with pytest.raises(fr.FunregError, match="only 'groups'"):
        model.fit(cov_kwds={"maxlags": 2})
    with pytest.raises(fr.FunregError, match="defines clusters"):
        model.fit(cov_type="HC1", groups="unit")
    with pytest.raises(fr.FunregError, match="points of a response curve"):
        fr.gam("Y ~ 1", fr.datasets.simulate_flam(20, seed=0)).fit(cov_type="HC1")


@pytest.mark.parametrize("hypothesis", ["x:z = 0", "x = 2 * z, g[T.b] = g[T.c]", ["`x:z` = 1", "x + x:z = 0.5"]])
def test_hypotheses(data, hypothesis):
    plain = ", ".join(np.atleast_1d(hypothesis)).replace("`", "")
    for response, family in (("y", sm.families.Gaussian()), ("hit", sm.families.Binomial())):
        ours = fr.gam(f"{response} ~ x * z + g", data, family).fit().f_test(hypothesis)
        theirs = smf.glm(f"{response} ~ x * z + g", data, family=family).fit().f_test(plain)
        np.testing.assert_allclose([ours.fvalue, ours.pvalue], [theirs.fvalue, theirs.pvalue], rtol=1e-5)


def test_hypotheses_hold_no_name_that_a_parser_could_split(data):
    from funreg.inference.hypotheses import _with_aliases

    aliases = {"x": "A", "x:z": "B", "g[T.b, c]": "C", "x2": "D"}
    assert _with_aliases("x:z - 2*x = g[T.b, c], x2 = x3", aliases) == "B - 2*A = C, D = x3"


def test_table_of_odds_ratios(data):
    table = fr.gam("hit ~ x + z", data, "binomial").fit().coef_table(exp=True, alpha=0.1)
    theirs = smf.logit("hit ~ x + z", data).fit(disp=0)
    ratios = np.exp(theirs.params)
    expected = np.column_stack([ratios, ratios * theirs.bse, np.exp(theirs.conf_int(0.1)), theirs.pvalues])
    assert table.columns.tolist() == ["estimate", "se", "lower", "upper", "pvalue"]
    np.testing.assert_allclose(table, expected, rtol=1e-5)


def test_table_leaves_out_functions_and_warns_of_what_is_no_ratio(data):
    fit = fr.gam("y ~ s(x) + z", data).fit()
    assert fit.coef_table().index.tolist() == ["Intercept", "z"]
    with pytest.warns(fr.FunregWarning, match="not odds"):
        fit.coef_table(exp=True)
    assert fr.gam("log(w) ~ z", data).fit().coef_table(exp=True)["lower"].gt(0).all()
    curves = fr.datasets.simulate_flam(20, seed=0).assign(v=np.arange(20.0))
    assert fr.gam("Y ~ c(v)", curves).fit().coef_table().index.tolist() == ["c(v)"]
    with pytest.warns(fr.FunregWarning, match="table is empty"):
        fr.gam("Y ~ v", curves).fit().coef_table()


def test_fits_side_by_side(data, tmp_path):
    formulas = ["y ~ x", "y ~ x + z"]
    fr.gam(formulas[1], data).fit().save(tmp_path / "fit.funreg")
    ours = summary_col([fr.gam(formulas[0], data).fit(), fr.load(tmp_path / "fit.funreg")], stars=True)
    assert ours.as_text() == summary_col([smf.ols(one, data).fit() for one in formulas], stars=True).as_text()


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_edits_of_a_summary_reach_every_format(data, form):
    summary = fr.gam("y ~ s(x) + z", data).fit().summary()
    summary.add_extra_txt(["HELLO"])
    summary.tables[0].title = "RETITLED"
    summary.tables[2] = SimpleTable([["ADDED"]], ["head"])
    text = getattr(summary, form)()
    assert all(word in text for word in ("HELLO", "ADDED", "Formula", "Intercept"))
    assert "RETITLED" in text or form == "as_csv"  # which has no titles
    assert "ref df" not in text
