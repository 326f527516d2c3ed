import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from funreg.curves import Curve, Curves
from funreg.errors import FunregError, FunregWarning

nan = np.nan


def wide(labels):
    """One curve whose value in each column is the column's number."""
    return pd.DataFrame([range(len(labels))], columns=labels)


@pytest.mark.parametrize(
    ("labels", "positions"),
    [
        (["cca_1", "cca_10", "cca_9"], [1, 10, 9]),
        (["cca.1", "cca.10", "cca.2"], [1, 10, 2]),
        (["902 nm", "900 nm", " 904\N{NO-BREAK SPACE}nm"], [902, 900, 904]),
        (["4000 cm-1", "3998 cm-1"], [4000, 3998]),
        (["x@0.5", "x@-1", "x@1e-3", "x@.25", "x@+2"], [0.5, -1, 0.001, 0.25, 2]),
        (["pm2.5_h1", "pm2.5_h3"], [1, 3]),
        (["t-1", "t-2", "t-3"], [1, 2, 3]),
        (["t-3", "t0", "t+3"], [-3, 0, 3]),
        (["t_-3", "t_-2"], [-3, -2]),
        (["t--1", "t-0", "t-1"], [-1, 0, 1]),
        (["-18", "\N{MINUS SIGN}17"], [-18, -17]),
        (["1", "1.1", "1.2"], [1, 1.1, 1.2]),
        ([3, 0.5, "2"], [3, 0.5, 2]),
        ([3, 0.5], [3, 0.5]),
        (["v_1970-02-01", "v_1970-01-02"], [31, 1]),
        (["X1970.01.02", "X1970.01.03"], [1, 2]),
        (["1970-01-02 06:00", "1970-01-02T12:00:00"], [1.25, 1.5]),
        (["1970-01", "1970-02"], [0, 31]),
        (["19700131", "19700201"], [30, 31]),
        (["31/01/1970", "01/02/1970"], [30, 31]),
        (["1/31/1970", "2/1/1970"], [30, 31]),
        (["31 Jan 1970", "Feb 1, 1970"], [30, 31]),
        (pd.to_datetime(["1970-01-02", "1970-01-05"]), [1, 4]),
        (pd.to_timedelta(["6h", "1D"]), [0.25, 1]),
        (["hr 06:00", "hr 12:00", "hr 24:00"], [0.25, 0.5, 1]),
        (["12:00 AM", "6:00 AM", "12:00 PM", "6:00 PM"], [0, 0.25, 0.5, 0.75]),
        ([dt.time(6), dt.time(18)], [0.25, 0.75]),
    ],
)
def test_positions_come_from_labels(labels, positions):
    assert Curves.from_wide(wide(labels))[0] == Curve(range(len(labels)), positions)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["id", "x_1", "x_2"], "'id' names no position"),
        (["Unnamed: 0", "x_1", "x_2"], "'Unnamed: 0' is not labelled like"),
        (["30 min", "1 h", "2 h"], "not labelled like"),
        (["x_0,1", "x_0,25"], "decimal point"),
        (["x_0_5", "x_1_0"], "More than one number"),
        (["x_1", "x_01"], "repeated position"),
        (["900", "902", "902.1", "904"], "pandas' name for a repeated column"),
        (["t-3", "t-2", "t-1"], "minus sign or a hyphen"),
        (["01/02/2024", "01/03/2024"], "just one way"),
        (["2024-02-28", "2024-02-31"], "just one way"),
        (["Jan", "Feb"], "grid="),
    ],
)
def test_doubtful_labels_are_refused(labels, message):
    with pytest.raises(FunregError, match=message):
        Curves.from_wide(wide(labels))


def test_prefix_chooses_the_columns():
    table = wide(["id", "x_2", "x_1", "xray", "x2_1", "x2_2", "t-2", "t-1"]).set_axis(["a"])
    curves = Curves.from_wide(table, "x")
    assert (curves.name, curves["a"]) == ("x", Curve([2, 1], [1, 2]))
    assert Curves.from_wide(table, "x2")["a"] == Curve([4, 5], [1, 2])
    assert Curves.from_wide(table, "t-")["a"] == Curve([7, 6], [1, 2])
    with pytest.raises(FunregError, match="Did you mean 'x_'"):
        Curves.from_wide(table, "X_")
    with pytest.raises(FunregError, match="'x_mean'"):
        Curves.from_wide(table.assign(x_mean=1), "x")


def test_a_given_grid_follows_the_columns():
    assert Curves.from_wide(wide(["Jan", "Feb"]), grid=[15, 45])[0] == Curve([0, 1], [15, 45])
    assert Curves.from_wide(wide(["w9", "w8"]), grid=[1, 2])[0] == Curve([0, 1], [1, 2])
    assert Curves.from_wide(wide(["x1", "x10", "x2"]), grid=[1, 2, 3])[0] == Curve([0, 2, 1], [1, 2, 3])
    with pytest.warns(FunregWarning, match="table's order"):
        assert Curves.from_wide(wide(["m12", "m1", "m2"]), grid=[1, 2, 3])[0] == Curve([0, 1, 2], [1, 2, 3])


def test_a_night_is_not_reordered_in_silence():
    night = wide(["23:00", "00:00", "01:00"])
    with pytest.warns(FunregWarning, match="past midnight"):
        Curves.from_wide(night)
    assert_array_equal(Curves.from_wide(night, grid=[0, 1, 2])[0].values, [0, 1, 2])


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "boolean", "double[pyarrow]", "category", object])
def test_any_numeric_dtype_gives_the_same_curves(dtype):
    table = pd.DataFrame({"x1": [1, None], "x2": [0, 1]}, index=[7, 7]).astype(dtype)
    curves = Curves.from_wide(table)
    assert_array_equal(curves.curves.to_matrix(), [[1, 0], [nan, 1]])
    assert curves.index.tolist() == [7, 7]
    long = pd.DataFrame({"id": [1, 1, 0], "t": [1, 0, 1], "value": [0, 1, None]}).astype(dtype)
    assert_array_equal(Curves.from_long(long).curves.to_matrix(), [[nan, nan], [1, 0]])


@pytest.mark.parametrize(("cell", "message"), [('"1,5"', "text, such as '1,5'"), ("inf", "infinite")])
def test_bad_values_name_their_column(cell, message):
    table = pd.read_csv(io.StringIO(f"x1,x2\n1,2\n3,{cell}"))
    with pytest.raises(FunregError, match=f"'x2'.*{message}"):
        Curves.from_wide(table)
    with pytest.raises(FunregError, match=f"'x2'.*{message}"):
        Curves.from_long(table, "x1", "x1", "x2")
    with pytest.raises(FunregError, match=f"'x2'.*{message}"):
        Curves.from_long(table, "x1", "x2", "x1")


def test_an_excel_sheet_with_dates_and_empty_rows(tmp_path):
    days = pd.to_datetime(["1970-01-02", "1970-01-09"])
    pd.DataFrame([["a", 1, None], [None] * 3, ["b", 3, 4]], columns=["id", *days]).to_excel(tmp_path / "w.xlsx")
    curves = Curves.from_wide(pd.read_excel(tmp_path / "w.xlsx", index_col=0).set_index("id"))
    assert_array_equal(curves.curves.grid, [1, 8])
    assert_array_equal(curves.curves.to_matrix(), [[1, nan], [nan, nan], [3, 4]])


def test_repeats_are_averaged_with_a_warning():
    long = pd.DataFrame({"id": "a", "t": [1, 0.3, 0.1 + 0.2, 1], "value": [5, 1, 2, nan]})
    with pytest.warns(FunregWarning, match="1 repeated measurement .* 'a' at 0.3"):
        assert Curves.from_long(long)["a"] == Curve([1.5, 5], [0.3, 1])


def test_measurements_without_id_or_time_are_reported():
    long = pd.DataFrame({"id": ["a", None, "b", None], "t": [0, 1, nan, nan], "value": [1, 2, 3, nan]})
    with pytest.warns(FunregWarning, match="Left out 2 measurements"):
        curves = Curves.from_long(long)
    assert curves.isna().to_dict() == {"a": False, "b": True}


@pytest.mark.parametrize("twin", ["a ", "A", "a.", "\N{FULLWIDTH LATIN SMALL LETTER A}", 1])
def test_one_id_typed_in_two_ways_is_reported(twin):
    with pytest.warns(FunregWarning, match="count as different curves"):
        assert len(Curves.from_long({"id": ["a", "1", twin], "t": 0, "value": 1})) == 3


def test_several_id_columns_and_index_levels():
    long = pd.DataFrame({"who": list("bbaa"), "visit": [2, 1, 1, 1], "t": [0, 0, 1, 0], "value": range(4)})
    curves = Curves.from_long(long.set_index("who"), id=["who", "visit"])
    assert curves.index.tolist() == [("a", 1), ("b", 1), ("b", 2)]
    assert long.join(curves.rename("X"), on=["who", "visit"])["X"][2] == Curve([3, 2], [0, 1])
    with pytest.raises(FunregError, match="Did you mean 'visit'"):
        Curves.from_long(long, id="vist")


def test_dates_line_up_across_tables_and_doubtful_ones_are_refused():
    long = pd.DataFrame({"id": 1, "t": ["2024-01-01", "2024-01-03"], "value": [1, 2]})
    assert_array_equal(Curves.from_long(long).curves.grid, [19723, 19725])
    assert_array_equal(Curves.from_long(long[1:]).curves.grid, [19725])
    with pytest.raises(FunregError, match=r"pd\.to_datetime"):
        Curves.from_long(long.assign(t=["01/02/2024", "01/03/2024"]))


def test_storage_is_dense_from_half_filled():
    long = pd.DataFrame({"id": range(1000), "t": range(1000), "value": 1})
    assert not Curves.from_long(long[:2]).array.storage.is_ragged
    assert Curves.from_long(long[:3]).array.storage.is_ragged
    assert Curves.from_long(long).array.nbytes < 30 * 1000
    assert len(Curves.from_long(long[:0])) == 0


points = st.dictionaries(
    st.tuples(st.sampled_from("abcdef"), st.integers(-40, 40).map(lambda i: i / 8)),
    st.floats(-1e6, 1e6),
    min_size=1,
)


@given(points)
def test_long_and_wide_tables_round_trip(points):
    long = pd.DataFrame([(*key, value) for key, value in points.items()], columns=["id", "t", "value"])
    curves = Curves.from_long(long)
    pd.testing.assert_frame_equal(curves.curves.to_long(), long.sort_values(["id", "t"], ignore_index=True))
    table = long.pivot(index="id", columns="t", values="value")
    assert_allclose(curves.curves.to_matrix(), table)
    assert (Curves.from_wide(table.iloc[:, ::-1]) == curves).all()
    assert (Curves.from_wide(table.add_prefix("x@"), "x") == curves).all()
    assert_array_equal(curves.array.storage.counts(), table.count(axis=1))


@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_a_file_read_with_the_wrong_separator_is_named(separator):
    table = pd.read_csv(io.StringIO("id;nir_900;nir_910\na;1,5;2,5\n".replace(";", separator)))
    for read in (Curves.from_wide, lambda table: Curves.from_wide(table, "nir"), Curves.from_long):
        with pytest.raises(FunregError, match=r"only one column.*sep="):
            read(table)


def test_only_real_prefixes_and_columns_are_offered():
    with pytest.raises(FunregError, match=r"The columns are 'Report 2024', 'Unnamed: 1', 'Unnamed: 2'\.$"):
        Curves.from_wide(wide(["Report 2024", "Unnamed: 1", "Unnamed: 2"]), "nir")
    with pytest.raises(FunregError, match="leave out prefix="):
        Curves.from_wide(wide(["900 nm", "902 nm"]), "nm")


@pytest.mark.parametrize("stray", ["NIR_2", "\ufeffnir_2", "nir 2"])
def test_a_misspelt_label_is_not_dropped_in_silence(stray):
    with pytest.warns(FunregWarning, match="Left out column"):
        Curves.from_wide(wide(["nir_1", stray, "nir_3"]), "nir_")


def test_a_second_set_of_columns_is_no_misspelling():
    assert Curves.from_wide(wide(["x_1", "x_2", "x_3", "X_1", "X_4"]), "x")[0] == Curve([0, 1, 2], [1, 2, 3])


def test_a_row_of_totals_is_reported():
    table = pd.read_csv(io.StringIO("id,x1,x2\na,0.1,2\nb,0.2,\nc,0.4,5\nSum,0.7,7\n,,"))
    with pytest.warns(FunregWarning, match="Row 3 is the sum"):
        Curves.from_wide(table, "x")
    with pytest.warns(FunregWarning, match="'Total'.*row of totals"):
        Curves.from_long({"id": ["a", "Total"], "t": 0, "value": 1})
    assert len(Curves.from_wide(pd.DataFrame(np.zeros((5, 3))))) == 5


def test_long_ids_that_an_empty_row_made_floats_are_reported():
    text = "id,t,value\n100000000000000001,0,1\n,,\n100000000000000002,1,2"
    with pytest.warns(FunregWarning, match="lose their last digits"):
        Curves.from_long(pd.read_csv(io.StringIO(text)))
    assert len(Curves.from_long(pd.read_csv(io.StringIO(text), dtype={"id": "Int64"}))) == 2
