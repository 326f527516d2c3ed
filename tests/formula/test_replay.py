"""What expressions learn, and the rows that they leave without a value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import GRID, make_data

DATA = make_data()
TRAIN, TEST = DATA[:100], DATA[100:]
X = DATA["X"].curves.to_matrix()
x = DATA["x"]
MEAN, SD = x[:100].mean(), x[:100].std()


@pytest.mark.parametrize(
    ("term", "by_hand", "values"),
    [
        ("I(center(x) * center(x) + center(x))", "w", (x - MEAN) ** 2 + x - MEAN),
        ("I(scale(center(x)**2))", "w", (x - MEAN) ** 2),
        ("np.maximum(scale(x), 0)", "w", np.maximum((x - MEAN) / SD, 0)),
        ("I((x - x.mean())**2)", "w", (x - MEAN) ** 2),
        ("I(x > np.quantile(x, 0.7))", "w", x > x[:100].quantile(0.7)),
        ("pd.qcut(x.clip(-1, 1), 2)", "w", x > x[:100].median()),
        ('I(center(g == "b") * x)', "w", ((DATA["g"] == "b") - (TRAIN["g"] == "b").mean()) * x),
        ("lf(center(X)**2)", "lf(w)", fr.Curves((X - X[:100].mean(axis=0)) ** 2)),
        ("lf(scale(X))", "lf(w)", fr.Curves((X - X[:100].mean(axis=0)) / X[:100].std(axis=0, ddof=1))),
        ("lf((X - X.mean())**2)", "lf(w)", fr.Curves((X - X[:100].mean(axis=0)) ** 2)),
        ("lf(X * center(x))", "lf(w)", fr.Curves(X * (x - MEAN).to_numpy()[:, None])),
    ],
)
def test_what_is_learned_is_replayed(term, by_hand, values, tmp_path):
    data = DATA.assign(w=values)
    expected = fr.gam(f"y ~ {by_hand}", data[:100]).fit().predict(data[100:])
    fit = fr.gam(f"y ~ {term}", TRAIN).fit()
    fit.save(tmp_path / "fit.funreg")
    for result in (fit, fr.load(tmp_path / "fit.funreg")):
        assert_allclose(result.predict(TEST), expected, atol=1e-7)
        assert_allclose(result.predict(TEST[:1]), expected[:1], atol=1e-7)


@pytest.mark.filterwarnings("ignore:Some new curves", "ignore:.*aliased")
@pytest.mark.parametrize("curves", ["X", "Xgaps", "Xsparse"])
@pytest.mark.parametrize("call", ["smooth()", "derivative()", "smooth(k=6).curves.derivative(1, k=5)"])
def test_smoothing_is_that_of_the_training_curves(curves, call, tmp_path):
    fit = fr.gam(f"y ~ lf({curves}.curves.{call}, k=5)", TRAIN).fit()
    precomputed = TRAIN.assign(W=eval(f"TRAIN[curves].curves.{call}"))
    assert_allclose(fit.params, fr.gam("y ~ lf(W, k=5)", precomputed).fit().params)
    noisy = fr.Curves(np.random.default_rng(0).normal(size=(5, len(GRID))), GRID)
    batch = pd.concat([TRAIN[:3], TEST[:5].assign(**{curves: noisy})])
    fit.save(tmp_path / "fit.funreg")
    assert_allclose(fr.load(tmp_path / "fit.funreg").predict(batch)[:3], fit.fittedvalues[:3])


def test_sparse_curves_are_centred_on_a_pooled_mean():
    long = DATA["Xsparse"].curves.to_long()
    data = DATA.assign(Xsparse=fr.Curves.from_long(long.assign(value=long["value"] + 50 + 9 * long["t"])))
    centred = fr.gam("center(Xsparse) ~ 1", data).fit().effect("Intercept")["estimate"]
    assert np.abs(centred).max() < 0.2


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("x.where(x > -1)", x.where(x > -1)),
        ("log(x.where(x > 0))", np.log(x.where(x > 0))),
        ("np.where(x > 0, log(x), np.nan)", np.log(x.where(x > 0))),
        ("I(x.where(z > 0.2) > 0)", (x > 0).astype(float).where(DATA["z"] > 0.2)),
        ("np.where(x.where(z > 0.2) > 0, v, 0)", (DATA["v"] * (x > 0)).where(DATA["z"] > 0.2)),
        ("np.digitize(x.where(z > 0.2), [0])", (x > 0).astype(float).where(DATA["z"] > 0.2)),
        ("I((x.where(z > 0.2) > 0).astype(int))", (x > 0).astype(float).where(DATA["z"] > 0.2)),
        ("np.select([x.where(z > 0.2) > 0], [1], 0)", (x > 0).astype(float).where(DATA["z"] > 0.2)),
        ("x.apply(lambda value: value if value > -1 else np.nan)", x.where(x > -1)),
        ("g.map({'a': 1, 'b': 3})", DATA["g"].map({"a": 1, "b": 3})),
        ("C(g.map({'a': 'p', 'b': 'q'}))", DATA["g"].map({"a": 0, "b": 1})),
        ("pd.cut(z, [0, 0.3, 0.8])", (DATA["z"] > 0.3).astype(float).where(DATA["z"] <= 0.8)),
        ("bs(x.where(x > -1), degree=1, df=1)", x.where(x > -1)),
    ],
)
def test_a_missing_value_that_an_expression_makes_drops_its_row(term, values):
    data = DATA.assign(w=values)
    fit = fr.gam(f"y ~ {term} + lf(X, k=5)", data, weights=data["v"].to_numpy()).fit()
    expected = fr.gam("y ~ w + lf(X, k=5)", data, weights="v").fit()
    assert fit.fittedvalues.index.equals(values.dropna().index)
    assert_allclose(fit.get_prediction(data).summary_frame(), expected.get_prediction(data).summary_frame(), rtol=1e-6)
    assert f"Dropped {values.isna().sum()} rows" in fit.summary().as_text()
    with pytest.raises(fr.FunregError, match="missing values"):
        fr.gam(f"y ~ {term}", data, missing="raise")


def test_rows_are_dropped_alike_in_dask():
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.sort_values("x").reset_index(drop=True)
    formula = "y ~ center(x.where(x > 0)) + I(v - v.mean()) + lf(X, k=5)"
    fit = fr.gam(formula, dd.from_pandas(data, npartitions=4)).fit()
    expected = fr.gam(formula, data).fit()
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.fittedvalues.compute(), expected.fittedvalues, rtol=1e-6)


def test_an_expression_that_deals_with_missing_values_keeps_their_rows():
    data = DATA.assign(x=x.mask(DATA.index % 7 == 0))
    by_hand = data.assign(filled=data["x"].fillna(data["x"].mean()), lost=data["x"].isna())
    fit = fr.gam("y ~ x.fillna(x.mean()) + x.isna()", data).fit()
    assert_allclose(fit.params, fr.gam("y ~ filled + lost", by_hand).fit().params)
    assert_allclose(fit.predict(data[:1]), fit.fittedvalues[:1])
    assert fr.gam("y ~ I(x > 0)", data).fit().nobs == data["x"].count()


def test_a_lag_sees_the_rows_that_are_dropped():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 5), x=x.mask(DATA.index == 9))
    with pytest.warns(fr.FunregWarning, match="depends on the other rows"):
        fit = fr.gam("y ~ lag(x) + z", data).fit()
    expected = fr.gam("y ~ before + z", data.assign(before=data["x"].shift())).fit()
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.predict(data), expected.predict(data.assign(before=data["x"].shift())))
    assert "depends on other rows" in fit.summary().as_text()


@pytest.mark.parametrize("term", ["x.rank()", "g.astype('category').cat.codes", "x.groupby(g).transform('mean')"])
def test_what_cannot_be_replayed_warns(term):
    with pytest.warns(fr.FunregWarning, match="depends on the other rows"):
        fr.gam(f"y ~ {term}", DATA).fit()
