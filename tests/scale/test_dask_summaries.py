"""Dask's summaries of curves are pandas', or are refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr

dd = pytest.importorskip("dask.dataframe")

VALUES = 10 + np.random.default_rng(0).normal(size=(24, 3))  # simulated
ROWS = np.arange(24)
OTHERS = {"g": ROWS % 2, "c": pd.Categorical(ROWS % 3), "z": 1.0 * ROWS}
COMPLETE = fr.Curves(np.where(ROWS[:, None] < 7, np.nan, VALUES))
GAPPY = fr.Curves(np.where((ROWS[:, None] < 12) & [False, True, False], np.nan, VALUES))
RAGGED = fr.Curves.from_long({"id": ROWS.repeat(3), "t": VALUES.ravel(), "value": VALUES.ravel()}).array
COUNTING = {
    "table": lambda d: d[["X"]].mean(),
    "dict": lambda d: d.groupby("g").agg({"X": "mean", "z": "max"})["X"],
    "list": lambda d: d.groupby("g")["X"].agg(["std", "max"])["std"],
    "named": lambda d: d.groupby("g").agg(v=("X", "var"))["v"],
    "min_count": lambda d: d.groupby("g")["X"].sum(min_count=7),
    "pivot": lambda d: d.pivot_table(index="g", columns="c", values="X", aggfunc="mean")[0],
}
COMBINING = {
    "sum": lambda d: d[["X"]].sum(),
    "min": lambda d: d.groupby("g")["X"].min(),
    "beside a mean": lambda d: d.groupby("g").agg({"X": "max", "z": "mean"})["X"],
}


def tables(curves):
    table = pd.DataFrame({"X": curves, **OTHERS})
    return table, dd.from_pandas(table, npartitions=4)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(  # under pandas 2, Dask makes no pivot table of curves at all
    ("curves", "name"),
    [*((COMPLETE, name) for name in COUNTING | COMBINING if name != "pivot"), *((GAPPY, name) for name in COMBINING)],
)
def test_what_dask_gets_right(curves, name):
    expected, found = map((COUNTING | COMBINING)[name], tables(curves))
    assert_allclose([c.values for c in found.compute().sort_index()], [c.values for c in expected])


@pytest.mark.parametrize(
    ("curves", "name"), [*((GAPPY, name) for name in COUNTING), *((RAGGED, name) for name in COUNTING | COMBINING)]
)
def test_what_it_would_get_wrong(curves, name):
    with pytest.raises(fr.FunregError, match="have gaps" if curves is GAPPY else "share no grid"):
        (COUNTING | COMBINING)[name](tables(curves)[1])


def test_partitions_on_different_grids():
    parts = [tables(fr.Curves(VALUES, [0, middle, 2]))[1] for middle in (1, 1.5)]
    with pytest.raises(fr.FunregError, match="share no grid"):
        dd.concat(parts)[["X"]].mean()


@pytest.mark.filterwarnings("ignore:`meta` is not specified")
def test_the_remedy_and_other_columns_work():
    table, lazy = tables(GAPPY)
    found = lazy.groupby("g")["X"].apply(lambda X: X.mean()).compute().sort_index()
    assert_allclose([c.values for c in found], [c.values for c in table.groupby("g")["X"].mean()])
    assert lazy.groupby("g").agg({"z": "mean"}).compute().equals(table.groupby("g").agg({"z": "mean"}))
