"""Parsing, names, and the ordinary columns."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import make_data

DATA = make_data().assign(h=np.tile(["u", "w"], 60), **{"a b": lambda data: data["v"] ** 2})


@pytest.mark.parametrize(
    "terms",
    [
        "x * g",
        "0 + g + x",
        "g:h",
        "g / x",
        "(x + z + h) ** 2",
        "C(g, Sum) * C(h, Helmert)",
        "C(g, Treatment(reference='b'))",
        "C(site) + C(g, Poly)",
        "C(g, levels=['c', 'a', 'b'])",
        "Q('a b') + I(x ** 2) + np.log(v)",
        "center(x) + standardize(z)",
        "bs(x, df=5)",
    ],
)
def test_ordinary_columns_are_patsys(terms):
    theirs = patsy.dmatrix(terms, DATA.select_dtypes(exclude="curves"), return_type="dataframe")
    fit = fr.gam(f"y ~ {terms}", DATA).fit()
    coef = pd.Series(np.linalg.lstsq(theirs, DATA["y"], rcond=None)[0], theirs.columns)
    assert len(fit.params) == len(coef)
    assert_allclose(fit.predict(DATA.iloc[5:8]), (theirs @ coef).iloc[5:8])
    if terms != "g:h":  # which the two libraries code differently
        assert_allclose(np.sort(fit.params), np.sort(coef))
    if "C(" not in terms and terms not in ("g:h", "bs(x, df=5)"):
        assert set(fit.params.index) == set(coef.index)


def test_levels_are_sorted_unless_categorical():
    assert fr.gam("y ~ g", DATA[::-1]).fit().params.index.tolist() == ["Intercept", "g[T.b]", "g[T.c]"]
    data = DATA.assign(g=pd.Categorical(DATA["g"], ["c", "unused", "a", "b"]))
    assert fr.gam("y ~ g", data).fit().params.index.tolist() == ["Intercept", "g[T.a]", "g[T.b]"]


def test_labels_have_no_options():
    formula = "y ~ s(`a b`, k=5) + te(z,x) + lf(X, k=5) + af(exp(W / 9), k=4) + s(v, by=x) + re(site) + s(z, by=h, k=4)"
    with pytest.warns(fr.FunregWarning, match="aliased"):
        labels = fr.gam(formula, DATA).fit().smooth_table.index.tolist()
    assert labels == ["s(a b)", "te(z, x)", "lf(X)", "af(exp(W / 9))", "s(v):x", "re(site)", "s(z):h[u]", "s(z):h[w]"]


def test_names_resolve_in_data_then_in_the_callers_scope_when_the_model_is_built():
    def shrink(values):
        return values / 10

    z, k, shift, extra = np.zeros(len(DATA)), 5, 2.0, DATA["x"].to_numpy()  # noqa: F841
    fit = fr.gam("y ~ s(z, k=k) + shrink(v + shift) + extra", DATA).fit()
    shift = 100.0  # noqa: F841
    expected = fr.gam("y ~ s(z, k=5) + v + x", DATA).fit().fittedvalues
    assert_allclose(fit.predict(DATA.assign(extra=DATA["x"])), expected)
    with pytest.raises(fr.FunregError, match="lack the column 'extra'"):
        fit.predict(DATA)


def test_a_module_in_a_formula_pickles():
    from scipy import special  # noqa: F401

    fit = fr.gam("y ~ special.expit(x) + np.sqrt(v)", DATA).fit()
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA), fit.fittedvalues)


def test_columns_may_share_a_name_with_a_term_or_a_coordinate():
    data = DATA.rename(columns={"z": "s", "x": "t", "v": "log"})
    fit = fr.gam("curve(Y, k=6) ~ s(s, k=4) + s(t, k=4) + log", data).fit()
    assert fit.effect("s(t)").columns[:2].tolist() == ["t_", "t"]


def test_an_expression_that_looks_at_other_rows_warns():
    with pytest.warns(fr.FunregWarning, match="depends on the other rows"):
        fr.gam("y ~ x.rank()", DATA).fit()


def test_excluded_terms_need_no_columns():
    fit = fr.gam("y ~ s(z) + re(site)", DATA).fit()
    parts = fit.predict(DATA, which="terms")
    assert_allclose(fit.predict(DATA[["z"]], exclude="re(site)"), parts["Intercept"] + parts["s(z)"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(zz)", r"s\(zz\): 'zz' is not a column of data. Did you mean 'z'"),
        ("y ~ lff(X)", "Did you mean 'lf'"),
        ("y ~ scale", "'scale' is not a column"),
        ("y ~ lf(X, kk=5)", r"lf\(X\): 'kk' is not an option.*Did you mean 'k'"),
        ("y ~ s(z, bs='crr')", r"s\(z\).*Did you mean 'cr'"),
        ("y ~ af(X, transform='ecfd')", "Did you mean 'ecdf'"),
        ("y ~ af(X, k=c(6, 7))", r"k=\(6, 7\)"),
        ("y ~ af(X, k=(4, 5, 6))", "one for each margin"),
        ("y ~ s(z, k=2.5)", "whole number"),
        ("y ~ s(z, 5)", "options by name"),
        ("y ~ s(z, x, k=(4, 5))", r"Use te\(\)"),
        ("y ~ s(site, k=20)", r"s\(site\): k=20 is more than the 12 distinct values"),
        ("y ~ s(hit)", "2 distinct values"),
        ("y ~ s(g)", "labels such as"),
        ("y ~ s(X)", r"holds curves.*lf\(X\)"),
        ("y ~ X", r"holds curves.*lf\(X\)"),
        ("y ~ lf(z)", r"lf\(z\): z holds single values"),
        ("y ~ s(z):g", "by="),
        ("y ~ concurrent(X)", "functional response"),
        ("y ~ lf(X, window=(0, 1))", "functional response"),
        ("y ~ s(z, k_response=5)", "functional response"),
        ("Y ~ lf(X, window=(3, 4))", "is empty"),
        ("curve(y) ~ x", "not curves"),
        ("y ~ log(x)", r"log\(x\) is undefined"),
        ("y ~ lf(log(X))", "log"),
        ("y ~ C(g, levels=['a', 'b'])", "outside of the nominated levels"),
        ("y ~ C(g, Treatment('q'))", "could not be coded"),
        ("y + x ~ z", "family='binomial'"),
        ("y ~ 0", "no terms"),
        ("x + z", "response ~ terms"),
        ("y ~ x | g", "response ~ terms"),
        ("y ~ s(z", "cannot be read"),
    ],
)
def test_a_bad_formula_names_its_fault(formula, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.gam(formula, DATA).fit()
