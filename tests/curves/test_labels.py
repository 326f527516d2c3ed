"""Column labels that are positions, beside other columns, and in repeated blocks."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import funreg as fr
from funreg import Curves, FunregError, FunregWarning

DAYS = [0, 1, 2, 7, 28, 90]
VALUES = np.random.default_rng(0).integers(-99, 99, (20, 6)) / 8  # simulated
LONG = pd.DataFrame({"id": np.repeat(range(20), 6), "day": DAYS * 20, "a": VALUES.ravel(), "b": -VALUES.ravel()})
PIVOTED = LONG.pivot(index="id", columns="day", values="a")


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def labelled(labels):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(3, len(labels))), columns=labels)


@pytest.mark.parametrize(
    "table",
    [
        PIVOTED,
        PIVOTED.iloc[:, ::-1],
        PIVOTED.add_prefix("day_").sort_index(axis=1),
        through_csv(PIVOTED),
        LONG.set_index(["id", "day"])[["a"]].unstack(),
        PIVOTED.set_axis(pd.to_timedelta(DAYS, "D"), axis=1),
        PIVOTED.set_axis(pd.CategoricalIndex(DAYS), axis=1),
    ],
)
def test_uneven_labels_are_the_positions(table):
    for curves in (Curves(table), Curves.from_wide(table).array):
        assert_array_equal(curves.grid, DAYS)
        assert_array_equal(curves.to_matrix(), VALUES)
    assert_array_equal(Curves(table, range(6)).grid, range(6))


def test_labels_reach_a_model_a_single_curve_and_another_librarys_table():
    data = {"y": VALUES[:, 0] + np.arange(20) % 3, "X": PIVOTED}
    assert fr.gam("y ~ lf(X, k=4)", data).fit().effect("lf(X)")["t"].max() == 90
    assert_array_equal(fr.Curve(PIVOTED.mean()).grid, DAYS)
    assert Curves(PIVOTED).storage.ruler.name == "day"
    assert_array_equal(Curves(pytest.importorskip("polars").from_pandas(through_csv(PIVOTED))).grid, DAYS)


@pytest.mark.parametrize(
    "labels", [[900, 902, 904], ["400", "401", "402"], pd.Index(range(3), name="day"), pd.date_range("2024", periods=3)]
)
def test_even_labels_leave_the_default_grid_with_a_warning(labels):
    with pytest.warns(FunregWarning, match="from_wide"):
        assert_array_equal(Curves(labelled(labels)).grid, [0, 0.5, 1])


@pytest.mark.parametrize("labels", [range(3), [2, 3, 4], ["V1", "V2", "V3"], list("abc"), [0, 0.5, 1]])
def test_labels_that_only_count_or_name_the_columns_are_silent(labels):
    assert_array_equal(Curves(labelled(labels)).grid, [0, 0.5, 1])


def test_one_of_the_values_of_a_pivot():
    both = LONG.pivot(index="id", columns="day")
    curves = Curves.from_wide(both, "b")
    assert_array_equal(curves.curves.to_matrix(), -VALUES)
    assert curves.name == "b" and curves.curves.grid.tolist() == DAYS
    with pytest.raises(FunregError, match="prefix="):
        Curves.from_wide(both)


BLOCKS = {
    "from 0": [*range(12)] * 2,
    "from 1": [*range(1, 4)] * 2,
    "three": [*range(12)] * 3,
    "ten": [*range(3)] * 10,
    "alternating": np.repeat(range(12), 2),
    "a shorter one": [*range(12), 0, 1],
    "halves": [0, 0.5, 1, 1.5] * 2,
    "prefixed": [f"x{j}" for j in range(5)] * 2,
    "dotted": [f"x.{j}" for j in range(5)] * 2,
    "with seconds": [f"08:30:0{j}" for j in range(5)] * 2,
}


@pytest.mark.parametrize("blocks", BLOCKS)
def test_blocks_with_the_same_labels_are_never_interleaved(blocks):
    sheet = through_csv(labelled([f"{label}" for label in BLOCKS[blocks]]))
    for table in (sheet, sheet.assign(id="a")):
        with pytest.raises(FunregError, match="prefix="):
            Curves.from_wide(table)
    assert_array_equal(Curves.from_wide(sheet, grid=range(sheet.shape[1])).curves.to_matrix(), sheet)


def test_repeated_blocks_whose_labels_were_made_numbers():
    sheet = through_csv(labelled(BLOCKS["from 0"])).rename(columns=float)
    with pytest.raises(FunregError, match="repeated column"):
        Curves.from_wide(sheet)
    with pytest.warns(FunregWarning, match="repeated column"):
        assert_array_equal(Curves(sheet).to_matrix(), sheet)


@pytest.mark.parametrize(
    "grid", [np.arange(23) / 10, np.arange(6) / 10, [0, 0.1, 1, 10, 100], [1, 1.1, 1.2, 1.3], [0, 0.1, 0.5, 1, 1.1]]
)
def test_true_decimals_are_no_repeats(grid):
    for labels in (grid, [f"{t:g}" for t in grid], sorted(f"{t:g}" for t in grid)):
        assert_array_equal(Curves.from_wide(labelled(labels)).curves.grid, grid)


@pytest.mark.parametrize("positions", [["900", "902.5", "910"], [900, 902.5, 910], ["900 nm", "902.5 nm", "910 nm"]])
def test_a_spectrum_beside_an_id_and_responses(positions):
    sheet = labelled(["Unnamed: 0", "sample", *positions, "octane", "y2"]).assign(sample=list("abc"))
    for grid in (None, [900, 902.5, 910]):
        curves = Curves.from_wide(sheet, grid=grid)
        assert_array_equal(curves.curves.grid, [900, 902.5, 910])
        assert_array_equal(curves.curves.to_matrix(), sheet[positions])


@pytest.mark.parametrize(
    "labels",
    [
        ["id", "900", "x902", "904"],
        ["id", "900", "9O2", "904"],
        ["baseline", "1", "2"],
        ["900", "902", "x904"],
        ["1", "Unnamed: 1", "3"],
    ],
)
def test_a_column_that_may_belong_to_the_curve_is_not_left_out(labels):
    with pytest.raises(FunregError, match="prefix="):
        Curves.from_wide(labelled(labels))
