"""What must not change a fit, and what must not crash one."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import FUNCTIONAL_ONLY, SCALAR_ONLY, TERMS, make_data, values_of

DATA = make_data()
MODELS = [("y", "gaussian"), ("hit", "binomial"), ("count", "poisson"), ("curve(Ygaps, k=5)", "gaussian")]
DISTINCT = [
    "g",
    "s(z, k=6)",
    "te(x, v, k=3)",
    "re(site)",
    "af(X, k=4)",
    "lf(W, k=6)",
    "fpc(V, n_components=2)",
    "lf(Xsparse, k=5)",
]
models = st.sampled_from(MODELS)
terms = st.lists(st.sampled_from(DISTINCT), min_size=1, max_size=3, unique=True)
factors = st.sampled_from([1e-6, 1e-2, 1.0, 7.0, 1e5])


def fit(model, chosen, data):
    """Predictions and their standard errors, in the order of the row labels."""
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        result = fr.gam(f"{model[0]} ~ {' + '.join(chosen)}", data, model[1]).fit()
        prediction = result.get_prediction(data.sort_index(), which="linear")
    return np.array([prediction.predicted, prediction.se])


def assert_same(got, want):
    assert_allclose(got / want[1].mean(), want / want[1].mean(), atol=2e-3)


@given(models, terms, st.integers(0, 99))
def test_the_order_of_rows_and_terms_does_not_matter(model, chosen, seed):
    assert_same(fit(model, chosen[::-1], DATA.sample(frac=1, random_state=seed)), fit(model, chosen, DATA))


@given(models, terms, factors, factors, factors)
def test_units_do_not_matter(model, chosen, values, positions, response):
    data = DATA.assign(**{name: (DATA[name] + 3) * values for name in "xzv"})
    for name in ("X", "W", "V", "Xsparse", "Ygaps"):
        long = DATA[name].curves.to_long()
        factor = response if name == "Ygaps" else values
        data[name] = fr.Curves.from_long(long.assign(t=(long["t"] + 2) * positions, value=long["value"] * factor))
    data["y"] *= response
    assert_same(fit(model, chosen, data) / (response if model[1] == "gaussian" else 1), fit(model, chosen, DATA))


@given(st.sampled_from(["lf(X)", "af(X)", "fpc(X)"]), st.sampled_from([0.0, 0.1, 0.4, 0.8]), st.integers(0, 99))
@settings(max_examples=12)
def test_wide_and_long_input_agree(term, gaps, seed):
    matrix = DATA["X"].curves.to_matrix()
    wide = pd.DataFrame(np.where(np.random.default_rng(seed).uniform(size=matrix.shape) < gaps, np.nan, matrix))
    long = wide.reset_index().melt("index", var_name="t").dropna().astype({"t": int}).sample(frac=1, random_state=seed)
    from_wide = DATA.assign(X=fr.Curves.from_wide(wide.add_prefix("x_"), "x"))
    from_long = DATA.assign(X=fr.Curves.from_long(long, id="index"))
    rows = from_wide["X"].notna()
    assert_same(fit(MODELS[0], [term], from_long[rows]), fit(MODELS[0], [term], from_wide[rows]))


def damaged(column, how, rng):
    """A column spoiled in one of the ways that real ones are."""
    if column.dtype == "curves":
        changes = {
            "constant": lambda: column.iloc[[0] * len(column)].array,
            "holes": lambda: column.where(rng.uniform(size=len(column)) > 0.3),
            "huge": lambda: column * 1e12,
            "rounded": lambda: np.rint(column),
            "text": lambda: "curve",
        }
    elif column.dtype.kind in "if":
        changes = {
            "constant": lambda: column.iloc[0],
            "holes": lambda: column.where(rng.uniform(size=len(column)) > 0.3),
            "huge": lambda: column * 1e12,
            "rounded": lambda: column.round(),
            "text": lambda: column.astype(str),
        }
    else:
        return column.iloc[0] if how == "constant" else column.where(rng.uniform(size=len(column)) > 0.3)
    return changes[how]()


@given(
    st.sampled_from(
        [
            *MODELS,
            ("cost", "gamma"),
            ("over", "negative_binomial"),
            ("curve(N, k=5)", "poisson"),
            ("curve(Ysparse, k=5)", "gaussian"),
        ]
    ),
    st.lists(st.sampled_from(TERMS + SCALAR_ONLY + FUNCTIONAL_ONLY), min_size=1, max_size=3, unique=True),
    st.sampled_from([1, 2, 5, 15, 40, 40, 120]),
    st.dictionaries(
        st.sampled_from(DATA.columns.tolist()),
        st.sampled_from(["constant", "holes", "huge", "rounded", "text"]),
        max_size=4,
    ),
    st.sampled_from([{}, {"method": "GCV"}, {"method": "ML"}, {"select": True}, {"groups": "site"}]),
)
@settings(max_examples=80)
def test_any_formula_and_table_give_a_finite_fit_or_one_of_our_errors(model, chosen, rows, damage, options):
    rng, data = np.random.default_rng(0), DATA.head(rows)
    data = data.assign(**{name: damaged(data[name], how, rng) for name, how in damage.items()})
    with warnings.catch_warnings(action="ignore", category=fr.FunregWarning):
        try:
            result = fr.gam(f"{model[0]} ~ {' + '.join(chosen)}", data, model[1]).fit(**options)
            text = result.summary().as_text()
        except fr.FunregError:
            return
        fitted = result.fittedvalues
        assert np.isfinite(fitted.curves.to_long()["value"] if fitted.dtype == "curves" else values_of(fitted)).all()
        assert np.isfinite([result.deviance, result.scale, result.edf.sum()]).all()
        assert "nan" not in text
