"""What each operator and built-in function means, on both sides and inside calls."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import make_data

pytestmark = pytest.mark.filterwarnings("ignore:Aliased", "ignore:.*constant or aliased")

CURVES = make_data()
DATA = CURVES[["y", "x", "z", "v", "g", "hit", "count", "site"]].assign(
    h=np.tile(["u", "w"], 60),
    flag=np.arange(120) % 3 == 0,
    other=np.arange(120) % 5 < 2,
    age=np.arange(120) % 61 + 20,
    income=40_000 + 997 * np.arange(120),
)
x, z, v, age, g = (DATA[name] for name in ("x", "z", "v", "age", "g"))


def assert_spans(fit, columns):
    """The fit is the least squares one on these columns."""
    columns = np.asarray(columns, dtype=float)
    assert_allclose(fit.fittedvalues, columns @ np.linalg.lstsq(columns, DATA["y"], rcond=None)[0], atol=1e-7)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(age^2)", age**2),
        ("I(-x^2 + 2*z^3)", -(x**2) + 2 * z**3),
        ("I(v^-1)", 1 / v),
        ("I(age**-1)", 1 / age),
        ("I(income**5)", DATA["income"].astype(float) ** 5),
        ("np.power(income, 5)", DATA["income"].astype(float) ** 5),
        ("I(income*income*income*income)", DATA["income"].astype(float) ** 4),
        ("I(age %% 7)", age % 7),
        ("I(age %/% 7)", age // 7),
        ("I(10 * age %/% 10)", 10 * (age // 10)),
        ("I(2 * -age %% 7 %/% 2 + 1)", 2 * (-age % 7 // 2) + 1),
        ("I(x * g %in% ['a'] + z)", x * (g == "a") + z),
        ("I(age & 4 > 0)", age & 4 > 0),
        ("I(flag + other)", DATA["flag"] * 1 + DATA["other"] * 1),
        ("I(flag - other)", DATA["flag"] * 1 - DATA["other"] * 1),
        ("I(-flag)", DATA["flag"] * -1),
        ("exp(flag)", np.exp(DATA["flag"] * 1.0)),
        ("I(x > 0 & z > 0.5)", (x > 0) & (z > 0.5)),
        ("I(age > 40 | flag)", (age > 40) | DATA["flag"]),
        ("I(x > 0 and not flag)", (x > 0) & ~DATA["flag"]),
        ("I(!flag)", ~DATA["flag"]),
        ("I(~hit)", 1 - DATA["hit"]),
        ("I((x > 0) ^ (z > 0.5))", (x > 0) ^ (z > 0.5)),
        ("I(age & 4)", age & 4),
        ("I(30 < age <= 50)", (age > 30) & (age <= 50)),
        ("I(g %in% ['a', 'c'])", g != "b"),
        ("I(g not in ['a', 'c'])", g == "b"),
        ("I(x if flag else z)", x.where(DATA["flag"], z)),
        ("{x * z}", x * z),
        ("exp10(z)", 10**z),
        ("log(v, 2)", np.log2(v)),
        ("log(v, base=10)", np.log10(v)),
        ("round(x, 1)", x.round(1)),
        ("I(x / max(x))", x / x.max()),
        ("scale(x)", (x - x.mean()) / x.std()),
        ("scale(v, center=False)", v / np.sqrt((v**2).sum() / 119)),
        ("standardize(v, center=False)", v / v.std(ddof=0)),
        ("scale(x, 1, 2)", (x - 1) / 2),
        ("poly(income, 5, raw=True)[:, 4]", DATA["income"].astype(float) ** 5),
    ],
)
def test_an_expression_has_the_value_that_it_has_in_r(term, values):
    slope, intercept = np.polyfit(values.astype(float), DATA["y"], 1)
    assert_allclose(fr.gam(f"y ~ {term}", DATA).fit().params, [intercept, slope], rtol=1e-7)


@pytest.mark.parametrize(
    ("left", "values"),
    [("y - x", DATA["y"] - x), ("y / v", DATA["y"] / v), ("y * v", DATA["y"] * v), ("v^2", v**2), ("-y", -DATA["y"]),
     ("y - 1", DATA["y"] - 1), ("y + 1", DATA["y"] + 1), ("100 * y", 100 * DATA["y"]), ("y > 0", DATA["y"] > 0),
     ("{y + x}", DATA["y"] + x), ("(y - x) / v", (DATA["y"] - x) / v)],
)  # fmt: skip
def test_the_left_side_is_arithmetic(left, values):
    assert_allclose(fr.gam(f"{left} ~ z", DATA).fit().params[::-1], np.polyfit(z, values.astype(float), 1))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x^2", r"I\(x \^ 2\)"),
        ("y ~ x + x**2", r"I\(x \*\* 2\)"),
        ("y ~ v^0.5", r"I\(v \^ 0.5\)"),
        ("y ~ x:x", r"I\(x\*\*2\)"),
        ("y ~ x * x", r"I\(x\*\*2\)"),
        ("y ~ 2 * x", r"I\(2 \* x\)"),
        ("y ~ 1 / v", r"I\(1 / v\)"),
        ("y ~ x / 10", r"I\(x / 10\)"),
        ("y ~ x + 2", "not a term"),
        ("y ~ x - z", r"I\(x - z\)"),
        ("y ~ -x", r"I\(- x\)"),
        ("y ~ x - offset(v)", "not there"),
        ("y ~ g * (x - 1)", "not arithmetic"),
        ("y ~ x > 0", r"I\(x > 0\)"),
        ("y ~ x z", "backticks"),
        ("y ~ x # + z", "no meaning"),
        ("y ~ x +", "ends where"),
        ("y ~ x ~ z", "response ~ terms"),
        ("y ~ 'x'", "backticks"),
        ("y ~ x + 1 | g", r"\(x \| g\)"),
        ("y + x + z ~ v", r"I\(y \+ x \+ z\)"),
        ("y ~ I(flag ^ other)", "a != b"),
        ("y ~ I(age & site)", "conditions"),
        ("y ~ I(g == 1)", "with quotes"),
        ("y ~ I(age == '40')", "its quotes"),
        ("y ~ I(x == None)", "isna"),
        ("y ~ I(g * 2)", "cannot be multiplied"),
        ("y ~ max(x, 0)", "np.maximum"),
        ("y ~ np.log(v, z)", "takes 1 argument"),
        ("y ~ np.log(v, out=z)", "change the data"),
        ("y ~ poly(hit, 2)", "distinct values"),
        ("y ~ poly(x, z)", "one variable"),
        ("y ~ scale(x * 0)", "same in every row"),
        ("y ~ s(x, k=5, k=6)", "twice"),
        ("y ~ I(s(x))", "is a term"),
        ("y ~ s(C(site))", "labels such as"),
        ("y ~ re(site / age)", "is arithmetic"),
        ("y ~ . + x^2", r"I\(x \^ 2\)"),
        ("y ~ . - x:z", "not there"),
        ("y ~ x + z - (z + typo)", "not there"),
        ("y ~ np.where(flag, log(x), 0)", "undefined"),
        ("y ~ log(x.where(z < 0.9))", "undefined"),
        ("y ~ x.pow(0.5)", "undefined"),
        ("y ~ x.apply(np.log)", "undefined"),
        ("y ~ . - agee", "Did you mean 'age'"),
    ],
)
def test_what_would_be_passed_over_or_misread_is_refused(formula, message):
    with pytest.raises(fr.FunregError, match=message):
        fr.gam(formula, DATA).fit()


@pytest.mark.parametrize(
    ("wrong", "hint", "right"),
    [
        ("Y ~ ff(X)", "lf(X)", "Y ~ lf(X, k=5)"),
        ("Y ~ sff(X)", "af(X)", "Y ~ af(X, k=4)"),
        ("Y ~ ffpc(X)", "fpc(X)", "Y ~ fpc(X)"),
        ("Y ~ pcre(site)", "re(id)", "Y ~ re(site)"),
        ("Y ~ lf(X, limits='s<t')", "lf(X, window=(0, None))", "Y ~ lf(X, k=5, window=(0, None))"),
        ("Y ~ concurrent(V):g", "by=", "Y ~ concurrent(V, by=g)"),
        ("y ~ s(g, bs='re')", "re(g)", "y ~ re(g)"),
        ("y ~ s(z, g, bs='fs')", "g + s(x, by=g)", "y ~ g + s(z, by=g)"),
        ("y ~ re(site / g)", "re(site) + re(site:g)", "y ~ re(site) + re(site:g)"),
        ("y ~ factor(site)", "C(g)", "y ~ C(site)"),
        ("y ~ as.factor(site)", "C(g)", "y ~ C(site)"),
        ("y ~ relevel(g, 'b')", "C(g, Treatment('b'))", "y ~ C(g, Treatment('b'))"),
        ("y ~ ns(x, df=4)", "cr(x, df=4, constraints='center')", "y ~ cr(x, df=4, constraints='center')"),
        ("y ~ ifelse(x > 0, x, 0)", "np.where(", "y ~ np.where(x > 0, x, 0)"),
        ("y ~ pmax(x, 0)", "np.maximum(", "y ~ np.maximum(x, 0)"),
        ("y ~ poly(x, 2, raw=TRUE)", "True", "y ~ poly(x, 2, raw=True)"),
        ("y ~ arctan(x)", "np.arctan", "y ~ np.arctan(x)"),
        ("y ~ af(X, Qtransform=True)", "transform='ecdf'", "y ~ af(X, transform='ecdf')"),
    ],
)
@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
def test_rs_spellings_get_a_hint_that_works(wrong, hint, right):
    data = CURVES.sort_values("g", key=lambda g: g != "b")
    with pytest.raises(fr.FunregError) as caught:
        fr.gam(wrong, data).fit()
    assert hint in str(caught.value)
    assert fr.gam(right, data).fit().nobs


def test_a_dot_is_every_other_column():
    def labels(formula, names, model=fr.gam, **options):
        fit = model(formula, CURVES[names.split()], **options).fit()
        return fit.predict(which="terms").columns.tolist()[1:]

    assert labels("y ~ .", "x y g") == ["x", "g"]
    assert labels("y - x ~ .", "x y g z") == ["g", "z"]
    assert labels("y ~ . - x - y", "x y g z") == ["g", "z"]
    assert labels("y ~ .^2", "y x g") == ["x", "g", "x:g"]
    assert labels("y ~ . + I(x**2)", "y x") == ["x", "I(x ** 2)"]
    assert labels("y ~ . + s(z) + offset(log(v))", "y x z v") == ["x", "s(z)"]
    assert labels("y ~ . + s(z, by=g, k=4)", "y z g")[0] == "g"
    assert labels("y ~ .", "y x v X", weights="v") == ["x", "lf(X)"]
    assert labels("y ~ . - X + af(W)", "y x X W") == ["x", "af(W)"]
    for model, formula in ((fr.kernel, "y ~ X"), (fr.fam, "y ~ fpc(X)")):
        assert_allclose(
            model("y ~ .", CURVES[["y", "X"]]).fit().fittedvalues, model(formula, CURVES).fit().fittedvalues
        )


NAMES = ["a b", "1st", "2020", "class", "lambda", "None", "Q", "C", "np", "log(x)", "a:b", "x+1", "it's", 'say "a"',
         "back`tick", "a\\b", "µg", "ﬁt", "x²", "{a}", "a~b", "#", ".", "Sepal.Length", "__x", " x", "Intercept",
         "a\nb", "", "estimate", 7]  # fmt: skip


@pytest.mark.parametrize("name", NAMES)
def test_any_column_name_works_in_backticks(name, tmp_path):
    data = pd.DataFrame({"y": DATA["y"], name: v, "z": z, "g": g})
    quoted = f"`{str(name).replace('`', '``')}`"
    for template in ("y ~ {} * g", "y ~ center(log({})) + s(z, k=4, by={})", "y ~ s({}, k=4)", "{} ~ z"):
        fit = fr.gam(template.replace("{}", quoted), data).fit()
        expected = fr.gam(template.replace("{}", "v"), DATA).fit()
        assert_allclose(fit.params, expected.params)
        assert fit.params.index.is_unique
        assert fit.summary().as_text()
        fit.save(tmp_path / "fit.funreg")
        assert_allclose(fr.load(tmp_path / "fit.funreg").predict(data), expected.fittedvalues)


def test_names_with_dots_need_no_backticks():
    fit = fr.gam("y ~ s(Sepal.Length) + Petal.Width.abs()", DATA.assign(**{"Sepal.Length": z, "Petal.Width": x})).fit()
    assert_allclose(fit.params, fr.gam("y ~ s(z) + abs(x)", DATA).fit().params)


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
@pytest.mark.parametrize(
    "terms",
    [
        "log(v) + `log(v)` + s(log(v), k=4) + s(`log(v)`, k=4)",
        "x:z + `x:z` + g + `g[T.b]` + Intercept",
        "spaced + s(z, by=spaced, k=4)",
        "C(mixed) + s(z, by=C(mixed), k=4) + re(mixed)",
        "lf(X, smooth_by=z, k=(4, 4)) + lf(X, smooth_by=z, k=(5, 4))",
        "re(site) + re(site, k_response=None) + s(z, k=4) + s(z, k=5) + s(z, k=6)",
    ],
)
def test_labels_never_collide(terms):
    extra = dict(zip(["log(v)", "x:z", "g[T.b]", "Intercept"], np.random.default_rng(0).random((4, 120)), strict=True))
    data = CURVES.assign(**extra, spaced=["A 1", "A1"] * 60, mixed=[1, "1", "__a"] * 40)
    fit = fr.gam(f"y ~ {terms}", data).fit()
    parts = fit.predict(which="terms")
    assert fit.params.index.is_unique
    assert_allclose(parts.sum(axis=1), fit.fittedvalues)
    assert fit.edf.sum() == pytest.approx(fit.nobs - fit.df_resid)
    assert all(len(fit.effect(label)) for label in parts)
    assert fit.summary().as_text()


def test_a_boolean_is_a_factor_that_keeps_its_own_name():
    assert fr.gam("y ~ flag * x", DATA).fit().params.index.tolist() == ["Intercept", "flag", "x", "flag:x"]
    fit = fr.gam("y ~ flag:x", DATA).fit()
    assert fit.params.index.tolist() == ["Intercept", "flag[False]:x", "flag[True]:x"]
    assert_allclose(fit.predict(DATA.assign(flag=DATA["flag"] * 1)), fit.fittedvalues)
    assert_allclose(fit.predict(DATA[DATA["flag"]]), fit.fittedvalues[DATA["flag"]])
    with pytest.raises(fr.FunregError, match="True or False"):
        fit.predict(DATA.assign(flag=2))


@pytest.mark.parametrize("term", ["s(month, bs='cc')", "s(month, bs='cp')", "te(month, z, bs=('cc', 'cr'))"])
def test_a_cyclic_basis_over_whole_steps_names_the_period(term):
    data = DATA.assign(month=np.arange(120) % 12 + 1)
    with pytest.warns(fr.FunregWarning, match="joins the last value of month, 12, to the first, 1.*period=12"):
        fr.gam(f"y ~ {term}", data).fit()


def test_other_cyclic_bases_warn_only_if_they_join_two_steps():
    data = DATA.assign(month=np.arange(120) % 12 + 1, hour=np.arange(120) % 48 / 2)
    fr.gam(
        "y ~ s(month, bs='cc', period=12) + s(hour, bs='fourier') + s(z, bs='cc') + lf(X, bs='cp')",
        data.join(CURVES["X"]),
    ).fit()
    with pytest.warns(fr.FunregWarning, match="period=24"):
        fr.gam("y ~ s(hour, bs='cc')", data).fit()
    with pytest.warns(fr.FunregWarning, match="period=12"):
        fr.gam("y ~ s(month, bs='fourier')", data.query("month != 5")).fit()
    with pytest.warns(fr.FunregWarning, match="upper_bound=13"):
        fr.gam("y ~ cc(month, df=4, constraints='center')", data).fit()


FACTORS = ["x", "z", "g", "h", "flag", "other", "I(x > 0)", "C(hit)", "C(g, Sum)", "C(h, Helmert)", "C(g, Poly)",
           "C(g, Diff)", "C(g, Treatment('b'))", "np.log(v)", "I(age**2)", "center(z)", "standardize(v)", "Q('age')",
           "bs(z, df=3)", "cr(v, df=3, constraints='center')"]  # fmt: skip


def _joined(children):
    pairs = st.builds("{} {} {}".format, children, st.sampled_from("+++-*:/"), children)
    return pairs | st.builds("({})".format, pairs) | st.builds("({})**2".format, pairs)


right_sides = st.builds(
    "{}{}{}".format,
    st.sampled_from(["", "", "0 + ", "1 + ", "-1 + "]),
    st.recursive(st.sampled_from(FACTORS), _joined, max_leaves=4),
    st.sampled_from(["", "", " - 1", " + 0", " + 1"]),
)


@given(right_sides)
@settings(max_examples=250)
def test_generated_formulas_give_patsys_columns_or_an_error(terms):
    try:
        fit = fr.gam(f"y ~ {terms}", DATA).fit()
    except fr.FunregError:
        return
    theirs = patsy.dmatrix(terms, DATA)
    assert len(fit.params) == theirs.shape[1]
    assert_spans(fit, theirs / np.abs(theirs).max(axis=0).clip(1e-300))
