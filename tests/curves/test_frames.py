import datetime as dt
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from funreg.curves import Curve, Curves, as_curves
from funreg.curves.foreign import column_names, is_foreign
from funreg.curves.frames import read_column, read_columns, restore_curves
from funreg.errors import FunregError

nan = np.nan
LIBRARIES = {
    "arrow": lambda table: table,
    "chunks": lambda table: pa.concat_tables([table.slice(0, 1), table.slice(1)]),
    "batch": lambda table: table.to_batches()[0],
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
}


@pytest.fixture(params=LIBRARIES)
def frame(request):
    return lambda **columns: LIBRARIES[request.param](pa.table(columns))


def test_what_is_foreign(frame):
    assert is_foreign(frame(a=[1]))
    assert not any(map(is_foreign, [pd.DataFrame(), {"a": [1]}, np.eye(2), None, pl.Series([1]), pa.array([1])]))


@pytest.mark.parametrize(
    ("cells", "kind", "dtype"),
    [
        ([2**62 + 1, 3], pa.int64(), "int64"),
        ([2**62 + 1, None], pa.int64(), "Int64"),
        ([2**64 - 1, None], pa.uint64(), "UInt64"),
        ([True, False], pa.bool_(), "bool"),
        ([True, None], pa.bool_(), "boolean"),
        ([1.5, None], pa.float32(), "float32"),
        (["a", None], pa.string(), None),
        ([None, None], pa.null(), None),
        ([dt.timedelta(hours=3), None], pa.duration("us"), "timedelta64[us]"),
        ([dt.time(6, 30), None], pa.time64("us"), None),
        ([Decimal(10**17 + 1), None], pa.decimal128(20, 0), "Int64"),
        ([Decimal(10**19 + 1), None], pa.decimal128(20, 0), "object"),
        ([Decimal("1.25"), None], pa.decimal128(5, 2), "float64"),
        ([["a"], None], pa.list_(pa.string()), "object"),
    ],
)
def test_a_column_keeps_its_values(frame, cells, kind, dtype):
    column = read_columns(frame(x=pa.array(cells, kind)), ["x"])["x"]
    assert [None if missing else cell for cell, missing in zip(column, column.isna(), strict=True)] == cells
    assert dtype is None or column.dtype == dtype


def test_dates_and_time_zones(frame):
    times = pd.Series(pd.to_datetime(["2024-01-01 03:00", None])).dt.tz_localize("Asia/Tokyo")
    table = read_columns(frame(t=pa.array(times), day=[dt.date(2024, 2, 29), None]), ["t", "day"])
    assert_array_equal(table["t"].dt.hour, [3, nan])
    assert table["t"][0] == times[0]
    assert_array_equal(table["day"].dt.day, [29, nan])


def test_only_ordered_levels_keep_their_order(frame):
    cells, levels = ["mid", None, "low"], ["mid", "low", "high"]
    plain = read_columns(frame(g=pa.array(cells).dictionary_encode()), ["g"])["g"]
    assert plain.cat.categories.tolist() == ["low", "mid"]
    assert plain.cat.codes.tolist() == [1, -1, 0]
    for column in (pl.Series(cells, dtype=pl.Enum(levels)), pa.array(pd.Categorical(cells, levels, ordered=True))):
        assert read_column(column).cat.categories.tolist() == levels
        assert read_column(column).cat.codes.tolist() == [0, -1, 1]


@pytest.mark.parametrize("kind", [pa.list_(pa.int32()), pa.large_list(pa.float64()), pa.list_(pa.float32(), 2)])
def test_lists_of_numbers_are_curves(frame, kind):
    cells = pa.array([[1, None], None, [3, 4]], kind)
    expected = [[1, nan], [nan, nan], [3, 4]]
    assert_array_equal(read_columns(frame(X=cells), ["X"])["X"].curves.to_matrix(), expected)
    assert_array_equal(restore_curves(pd.Series(cells, dtype=pd.ArrowDtype(kind))).curves.to_matrix(), expected)


def test_faults_name_their_column(frame):
    table = frame(X=[[1], [2, 3]])
    with pytest.raises(FunregError, match=r"'X'.*unequal length"):
        read_columns(table, ["X"])
    with pytest.raises(FunregError, match="Did you mean 'X'"):
        read_columns(table, ["x"])


def test_other_columns_are_not_read(frame):
    table = frame(**{"*": [1, 2], "bad": [[1], [2, 3]], "^b.*$": [3, 4]})
    assert column_names(table) == ["*", "bad", "^b.*$"]
    assert read_columns(table, []).shape == (2, 0)
    assert read_columns(frame(a=[1, 2], bad=[[1], [2, 3]]), ["a", "a"]).to_dict("list") == {"a": [1, 2]}


def test_a_lazy_frame_computes_only_what_is_used():
    lazy = pl.LazyFrame({"a": [1], "text": ["x"]}).with_columns(pl.col("text").cast(pl.Int64))
    assert column_names(lazy) == ["a", "text"]
    assert read_columns(lazy, ["a"])["a"].tolist() == [1]


def test_repeated_names_matter_only_if_used():
    table = pa.table([[1], [2], [3]], names=["a", "b", "b"])
    assert read_columns(table, ["a"])["a"].tolist() == [1]
    with pytest.raises(FunregError, match="several columns named 'b'"):
        read_columns(table, ["b"])


STORED = {
    "dense": Curves([[1, 2, nan], [nan] * 3, [4, 5, 6]], [1, 2, 7]),
    "single": Curves(np.arange(9, dtype=np.float32).reshape(3, 3)),
    "ragged": Curves.from_long({"id": [0, 1, 2, 2, 3], "t": range(5), "value": [1, nan, 3, 4, 5]}).array,
}


@pytest.mark.parametrize("layout", STORED)
def test_own_parquet_files_are_read_by_every_route(layout, tmp_path):
    curves, path = STORED[layout], tmp_path / "a.parquet"
    pd.DataFrame({"X": curves}).to_parquet(path)
    struct = pq.read_table(path)["X"]
    for column in (
        struct,
        pl.read_parquet(path)["X"],
        pl.read_parquet(path)["X"].to_arrow(),
        pl.read_parquet(path).to_pandas()["X"],
        pd.Series(struct, dtype=pd.ArrowDtype(struct.type)),
        pd.Series(struct.to_pylist()),
        read_columns(pl.scan_parquet(path), ["X"])["X"],
    ):
        assert pd.Series(as_curves(column)).equals(pd.Series(curves))
        assert_array_equal(as_curves(column).to_matrix(), curves.to_matrix(), strict=True)


def test_mixed_layouts_and_null_rows():
    parts = [pa.array(curves) for curves in STORED.values()]
    struct = pa.concat_arrays(parts).take(pa.array([6, None, 0, 3, 9, None]))
    expected = [STORED["ragged"][0], None, STORED["dense"][0], STORED["single"][0], STORED["ragged"][3], None]
    for column in (struct, pl.from_arrow(struct), pd.Series(struct.to_pylist())):
        assert [cell if isinstance(cell, Curve) else None for cell in as_curves(column)] == expected


def test_empty_and_ordinary_pandas_columns():
    for kind in (pa.array(STORED["dense"]).type, pa.list_(pa.float64())):
        assert restore_curves(pd.Series([], dtype=pd.ArrowDtype(kind))).dtype == "curves"
    for column in (pd.Series([1.0]), pd.Series([None, {"a": 1}]), pd.Series([], dtype=object)):
        assert restore_curves(column) is column


def test_wide_and_long_tables(frame):
    wide = frame(x_2=[1, None], x_1=[3, 4], bad=[[1], [2, 3]])
    assert_array_equal(Curves.from_wide(wide, "x").curves.to_matrix(), [[3, 1], [4, nan]])
    ids = [10**17 + 1, 10**17 + 2, None]
    curves = Curves.from_long(frame(id=ids, t=[dt.date(1970, 1, 3)] * 3, value=[1, 2, None]))
    assert curves.to_dict() == {ids[0]: Curve([1], [2]), ids[1]: Curve([2], [2])}


def test_polars_needs_no_pyarrow(tmp_path):
    pd.DataFrame({"X": STORED["dense"], "n": pd.array([1, None, 3]), "g": pd.Categorical(list("aba"))}).to_parquet(
        tmp_path / "a.parquet"
    )
    code = (
        "import sys; sys.modules['pyarrow'] = None\n"
        "import polars as pl\n"
        "from funreg.curves.frames import read_columns\n"
        "print(*read_columns(pl.scan_parquet(sys.argv[1]), ['X', 'n', 'g']).dtypes)"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "a.parquet"], capture_output=True, encoding="utf-8")
    assert done.stdout.split() == ["curves", "Int64", "category"], done.stderr
