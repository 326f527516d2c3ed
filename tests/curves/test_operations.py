"""Summaries, edits and comparisons of curves, beside what pandas gives for the wide table of their values."""

import operator
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from funreg.curves import Curve, Curves, as_curves
from funreg.errors import FunregError, FunregTypeError, FunregWarning

nan = np.nan
WIDE = pd.DataFrame([[1.5, nan, 3], [4, 5, 6.25], [nan] * 3, [0, 8, 1], [2, 2, 9.5]], index=list("edcba"))
GROUPS = pd.Series([0, 0, 1, 2, 2], index=WIDE.index)
SUMMARIES = ["mean", "median", "std", "var", "sem", "min", "max"]


@pytest.fixture
def X():
    return pd.Series(Curves(WIDE.to_numpy(copy=True), [0, 1, 5]), index=WIDE.index, name="X")


@pytest.fixture
def irregular():
    long = {"id": list("aabbcc"), "t": [0, 4, 1, 5, 2, 3], "value": [1.25, -9, 3, 4, 5, 6.75]}
    return pd.Series(Curves.from_long(long))


@pytest.mark.parametrize("function", [np.mean, np.nanmean, np.median, np.sum, np.min, np.max, np.std, np.var, np.ptp])
def test_a_reduction_of_one_curve_is_a_number(X, function):
    expected = [function(row.dropna().to_numpy()) if row.count() else nan for _, row in WIDE.iterrows()]
    result = X.dropna().apply(function).reindex(X.index)
    assert result.dtype == float
    assert_allclose(result, expected)


@pytest.mark.parametrize("name", ["mean", "median", "sum", "min", "max", "std", "var"])
def test_the_methods_of_one_curve_are_those_of_a_series(X, name):
    assert getattr(X["e"], name)() == pytest.approx(getattr(WIDE.loc["e"], name)())


@pytest.mark.parametrize("function", [np.argmax, np.cumsum, np.flip, np.size, np.linalg.norm, np.unique])
def test_other_functions_of_one_curve_are_refused(X, function):
    with pytest.raises(FunregTypeError, match=r"curve\.values"):
        function(X["e"])


@pytest.mark.parametrize("name", SUMMARIES)
def test_summaries_across_curves(X, name):
    assert_allclose(getattr(X, name)().values, getattr(WIDE, name)())
    for how in ("agg", "transform"):
        result = getattr(X.groupby(GROUPS), how)(name)
        assert_allclose(result.curves.to_matrix(), getattr(WIDE.groupby(GROUPS), how)(name))


def test_options_of_summaries(X):
    assert_allclose(X.sum(min_count=4).values, WIDE.sum(min_count=4))
    assert_allclose(X.dropna().mean(skipna=False).values, WIDE.drop("c").mean(skipna=False))
    assert_allclose(X.quantile([0.2, 0.9]).curves.to_matrix(), WIDE.quantile([0.2, 0.9]))
    assert_allclose(X.quantile(0.4, "lower").values, WIDE.quantile(0.4, interpolation="lower"))
    assert_allclose(X.groupby(GROUPS).std(ddof=0).curves.to_matrix(), WIDE.groupby(GROUPS).std(ddof=0))
    assert_allclose(X.groupby(GROUPS).sum(min_count=2).curves.to_matrix(), WIDE.groupby(GROUPS).sum(min_count=2))
    for curves in (X, X.array):
        assert_allclose(np.std(curves).values, WIDE.std(ddof=0))
        assert_allclose(np.max(curves).values, WIDE.max())


def test_groups_that_are_missing_or_empty(X):
    groups = pd.Categorical(["b", None, "b", "a", None], categories=list("abc"))
    means = X.groupby(groups, observed=False).mean()
    assert_array_equal(means.curves.to_matrix(), WIDE.groupby(groups, observed=False).mean())
    assert X[:0].groupby(GROUPS).std().empty


def test_summaries_leave_the_warning_filters_alone(X, monkeypatch):
    lone = X[:1].array
    monkeypatch.delattr(warnings, "catch_warnings")
    assert np.isnan(np.std(lone, ddof=1))
    assert np.median(lone) == lone[0]
    monkeypatch.undo()


EDITS = {
    "clip": lambda x: x.clip(2, 5),
    "clip above": lambda x: x.clip(upper=2),
    "clip swapped": lambda x: x.clip(5, 2),
    "clip by row": lambda x: x.clip(3.0 * GROUPS[::-1], axis=0),
    "np.clip": lambda x: np.clip(x, 2, 5),
    "np.maximum": lambda x: np.maximum(x, 3),
    "round": lambda x: x.round(1),
    "np.round": np.round,
    "builtin round": round,
    "abs": lambda x: (x - 3).abs(),
    "fillna": lambda x: x.fillna(-1),
    "replace": lambda x: x.replace(2, nan),
    "replace lists": lambda x: x.replace([4, 5], [5, 4]),
    "replace dict": lambda x: x.replace({nan: 0, 0: 7, 8: nan}),
    "where": lambda x: x.where(x > 2),
    "mask": lambda x: x.mask((x < 2) | (x > 6), -x),
    "mask callable": lambda x: x.mask(lambda v: v >= 5, 0),
    "diff": lambda x: x.diff(),
}


@pytest.mark.parametrize("name", EDITS)
def test_edits_work_value_by_value(X, name):
    result = EDITS[name](X)
    assert_array_equal(result.curves.to_matrix(), EDITS[name](WIDE))
    assert_array_equal(result.curves.grid, [0, 1, 5])
    assert result.index.equals(X.index)
    assert_array_equal(X.curves.to_matrix(), WIDE)


def test_edits_of_irregular_curves_and_of_one_curve(irregular):
    assert irregular.clip(0, 2)["a"] == np.clip(irregular["a"], 0, 2) == Curve([1.25, 0], [0, 4])
    assert irregular.round()["c"] == round(irregular["c"]) == Curve([5, 7], [2, 3])
    assert irregular.replace(-9, nan)["a"] == irregular.where(irregular > 0)["a"] == Curve([1.25], [0])
    assert irregular.clip(upper=Curve([0, 5], [0, 5]))["b"] == Curve([1, 4], [1, 5])
    with pytest.warns(FunregWarning, match="no gaps to fill"):
        assert irregular.fillna(0).equals(irregular)
    with pytest.raises(FunregError, match="share no grid"):
        irregular.reindex(["a", "z"]).fillna(0)


def test_edits_keep_single_precision():
    X = pd.Series(Curves(np.array([[0.1, nan, 3]], np.float32)))
    assert_array_equal(X.replace(0.1, 1).fillna(0).clip(0, 2).curves.to_matrix(), np.float32([[1, 0, 2]]), strict=True)


def test_fillna_sees_gaps_where_no_curve_is_missing(X):
    table = pd.DataFrame({"X": X.dropna()})
    assert table.fillna(0)["X"]["e"] == Curve([1.5, 0, 3], [0, 1, 5])
    assert table.fillna("unknown").equals(table)
    assert not table["X"].hasnans


def test_whole_curves_are_still_cells(X):
    assert X.fillna(X["a"]).tolist() == [X[label] for label in "edaba"]
    assert X.where(GROUPS > 0, X["a"])["e"] == X["a"]
    assert X.mask(GROUPS > 0).isna().tolist() == [False, False, True, True, True]
    assert (X["d"] == X).tolist() == [False, True, False, False, False]
    assert pd.DataFrame({"X": X, "z": -999}).replace(-999, 0)["X"].equals(X)


@pytest.mark.parametrize("compare", [operator.lt, operator.le, operator.gt, operator.ge])
def test_comparisons_give_curves_of_zero_and_one(X, compare):
    values = WIDE.to_numpy()
    for other, numbers in [(2, 2), (X["a"], values[-1]), (GROUPS, GROUPS.to_numpy()[:, None]), (6 - X, 6 - values)]:
        assert_array_equal(compare(X, other).curves.to_matrix(), np.where(WIDE.isna(), nan, compare(values, numbers)))
        assert_array_equal(compare(other, X).curves.to_matrix(), np.where(WIDE.isna(), nan, compare(numbers, values)))


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda X: X.sort_values(), "no order"),
        (lambda X: max(X), "no order"),
        (lambda X: np.median(X), r"X\.median\(\)"),
        (lambda X: bool(X["a"]), r"\.any\(\)"),
        (lambda X: X == 4, r"\(X >= c\) & \(X <= c\)"),
        (lambda X: X.to_frame().replace(4, 0), r"X\.replace\(c, new\)"),
        (lambda X: X.cumsum(), "to_matrix"),
        (lambda X: np.cumsum(X), "to_matrix"),
        (lambda X: X.groupby(GROUPS).cumsum(), "to_matrix"),
        (lambda X: X.interpolate(), "smooth"),
        (lambda X: X.clip(0, 1, inplace=True), r"X = X\.clip"),
        (lambda X: X.fillna(0, limit=1), "limit="),
        (lambda X: X.where(GROUPS > 0, 0), r"0 \* X"),
        (lambda X: np.isnan(X), r"X\.isna\(\)"),
    ],
)
def test_the_rest_is_refused_with_a_remedy(X, call, remedy):
    with pytest.raises(FunregError, match=remedy):
        call(X.dropna())


@pytest.mark.parametrize("name", ["clip", "round", "replace", "where", "mask"])
def test_other_series_keep_the_methods_of_pandas(name):
    assert getattr(pd.Series([1.5]), name).__func__.__module__.startswith("pandas")


def test_an_edit_of_a_curve_reaches_nothing_else():
    values = np.array([1.0, 2.0])
    curve = Curve(values, [0, 1])
    column, doubled = as_curves([curve]), 2 * curve
    curve.values[0] = curve.grid[0] = -5
    assert values[0] == 1
    assert column[0] == Curve([1, 2], [0, 1])
    assert doubled == Curve([2, 4], [0, 1])
    with pytest.raises(ValueError, match="read-only"):
        column[0].values[0] = 0
