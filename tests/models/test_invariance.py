"""For every model and term: a prediction depends on its own row alone, and a table's form changes no fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import CORRELATED, FUNCTIONAL_ONLY, GRID, SCALAR_ONLY, TERMS, make_data, values_of

pytestmark = pytest.mark.filterwarnings("ignore::funreg.FunregWarning")

DATA = make_data(80).assign(flag=lambda data: data["v"] > 2)
NEW = make_data(12, seed=1).assign(flag=lambda data: data["v"] > 2)
LEARNING = ["flag:x + I(scale(z) * center(z))", "lf(center(X)**2, k=5)", "lf(Xgaps.curves.derivative(), k=5)"]
CASES = [
    *((model, f"y ~ {terms}") for model in ("gam", "boost") for terms in TERMS + SCALAR_ONLY + LEARNING),
    *((model, f"curve(Ygaps, k=5) ~ {terms}") for model in ("gam", "boost") for terms in ["g", *FUNCTIONAL_ONLY]),
    *(("gam", formula) for formula in CORRELATED),
    ("gam", "curve(Ysparse, k=5) ~ s(z, k=4) + re(site) + concurrent(Xsparse)"),
    ("fame", "y ~ index(X, x, k=5, k_link=5) + g"),
    ("fame", "y ~ index(Xsparse, k=5, k_link=5, noise=True)"),
    ("fam", "y ~ fpc(Xsparse, n_components=2)"),
    ("fam", "Y ~ fpc(X, n_components=2)"),
    ("kernel", "y ~ X + Xgaps"),
    ("kernel", "Y ~ scale(X)"),
]
seeds = st.integers(0, 10**6)


def fitted(model, formula, data):
    built = getattr(fr, model)(formula, data)
    return built.fit(20) if model == "boost" else built.fit()


@cache
def reference(model, formula):
    return fitted(model, formula, DATA)


def points_of(curve, rng):
    """A curve as it is, with gaps, on part of its grid, or at other positions."""
    grid, values = curve.grid[~np.isnan(curve.values)], curve.values[~np.isnan(curve.values)]
    how = rng.integers(4) if len(grid) > 12 else 0
    if how == 3:
        return fr.Curve(np.interp(GRID[1:] - 0.01, grid, values), GRID[1:] - 0.01)
    is_kept = [np.ones(len(grid), bool), rng.uniform(size=len(grid)) > 0.2, np.arange(len(grid)) % 2 == 0][how]
    return fr.Curve(values[is_kept], grid[is_kept])


def table_of(rows, curves):
    """The rows of NEW, with columns built from just those rows' curves, as a user would build them."""
    columns = {name: pd.array([cells[row] for row in rows], dtype="curves") for name, cells in curves.items()}
    return NEW.iloc[rows].assign(**columns)


@pytest.mark.parametrize(("model", "formula"), CASES)
@given(seeds)
@settings(max_examples=2)
def test_a_prediction_does_not_depend_on_the_other_rows(model, formula, seed):
    rng = np.random.default_rng(seed)
    names = ["X", "Xgaps", "Xsparse", *["V"] * ("offset(V)" not in formula)]
    curves = {name: [points_of(curve, rng) for curve in NEW[name]] for name in names}
    fit = reference(model, formula)
    together = values_of(fit.predict(table_of(np.arange(12), curves)))
    assert np.isfinite(together).all()
    for rows in np.split(rng.permutation(12), [1, 2, 4]):
        assert_allclose(values_of(fit.predict(table_of(rows, curves))), together[rows], atol=1e-8)


def in_polars(data):
    polars, pyarrow = map(pytest.importorskip, ("polars", "pyarrow"))
    return polars.from_arrow(pyarrow.Table.from_pandas(data, preserve_index=False))


INDEXES = [
    lambda data: data,
    lambda data: data.set_axis(["same"] * len(data)),
    lambda data: data.set_index(["hit", "count"]),
]
DTYPES = [
    {"x": "Float64", "site": "Int64", "g": "string", "flag": "boolean"},
    {"z": "double[pyarrow]", "site": "uint8[pyarrow]", "g": "string[pyarrow]", "flag": "bool[pyarrow]"},
    {"v": object, "site": object, "g": object, "flag": object},
    {"site": "int8", "g": "category"},
    {"site": float},
]
LIBRARIES = [
    lambda data: data,
    lambda data: {name: column.array for name, column in data.items()},
    lambda data: pytest.importorskip("pyarrow").Table.from_pandas(data),
    in_polars,
    lambda data: in_polars(data).lazy(),
]


@pytest.mark.parametrize(("model", "formula"), CASES)
@given(seeds)
@settings(max_examples=2)
def test_order_index_dtypes_and_library_change_no_fit(model, formula, seed):
    rng = np.random.default_rng([seed, CASES.index((model, formula))])
    index, dtypes, library = (options[rng.integers(len(options))] for options in (INDEXES, DTYPES, LIBRARIES))
    fit = fitted(model, formula, library(index(DATA.sample(frac=1, random_state=seed).astype(dtypes))))
    expected = values_of(reference(model, formula).predict(NEW))
    assert_allclose(values_of(fit.predict(library(NEW.astype(dtypes)))), expected, atol=1e-5)
