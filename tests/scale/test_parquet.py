"""Curve columns go to Parquet and back with their positions, in pandas and in Dask."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import funreg as fr
from tests.cases import make_data

pa = pytest.importorskip("pyarrow", reason="Parquet needs pyarrow")
pq = pytest.importorskip("pyarrow.parquet")
dd = pytest.importorskip("dask.dataframe", reason="Dask is not installed")

DATA = make_data(40)[["x", "X", "Xgaps", "Xsparse"]]
DATA["single"] = fr.Curves(DATA["Xgaps"].curves.to_matrix().astype(np.float32), np.geomspace(0.1, 1e5, 25))
DATA.loc[[3, 39], ["X", "Xsparse"]] = np.nan


def assert_same_curves(found, expected):
    assert found.index.tolist() == expected.index.tolist()
    for name in expected.columns.drop("x"):
        ours, theirs = found[name].array, expected[name].array
        assert ours.storage.is_ragged == theirs.storage.is_ragged
        assert_array_equal(ours.grid, theirs.grid)
        assert_array_equal(ours.to_matrix(), theirs.to_matrix(), strict=True)


@pytest.mark.parametrize("row_group_size", [None, 7])
def test_pandas(tmp_path, row_group_size):
    DATA.to_parquet(path := tmp_path / "a.parquet", row_group_size=row_group_size, index=True)
    assert_same_curves(pd.read_parquet(path), DATA)
    assert_same_curves(pd.read_parquet(path, filters=[("x", ">", 0)]), DATA.query("x > 0"))
    assert_same_curves(pq.ParquetFile(path).read().to_pandas(), DATA)


@pytest.mark.parametrize("grid", [np.arange(1440) / 60, 19_000 + np.arange(1440) / 1440, np.arange(-720, 720) * 0.1])
def test_an_even_grid_comes_back_to_the_last_bit_and_takes_little_room(grid):
    table = pa.Table.from_pandas(pd.DataFrame({"X": fr.Curves(np.zeros((50, 1440), np.float32), grid)}))
    assert_array_equal(table.to_pandas()["X"].curves.grid, grid)
    assert table.nbytes < 1.25 * 50 * 1440 * 4


def test_no_rows(tmp_path):
    DATA.iloc[:0].to_parquet(tmp_path / "a.parquet")
    assert pd.read_parquet(tmp_path / "a.parquet")["X"].dtype == "curves"


@pytest.mark.parametrize("split_row_groups", [False, 2])
def test_dask_with_an_empty_partition(tmp_path, split_row_groups):
    data = dd.from_pandas(DATA.assign(x=np.arange(40.0)), npartitions=4).query("x < 10 or x >= 20")
    data.to_parquet(tmp_path, row_group_size=3)
    expected = DATA.drop(range(10, 20))
    assert_same_curves(dd.read_parquet(tmp_path, split_row_groups=split_row_groups).compute(), expected)
    assert_same_curves(pd.read_parquet(tmp_path), expected)


def test_files_on_different_grids_keep_their_own(tmp_path):
    parts = [pd.DataFrame({"X": fr.Curves([[1.0, 2.0], [3.0, 4.0]], grid)}) for grid in ([0, 1], [0, 2])]
    for j, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{j}.parquet")
    assert list(pd.read_parquet(tmp_path)["X"]) == list(pd.concat(parts)["X"])


@given(st.sampled_from(["X", "Xsparse", "single"]), st.integers(0, 39), st.integers(1, 40))
def test_any_slice_of_an_arrow_table(name, start, length):
    found = pa.Table.from_pandas(DATA[[name]]).slice(start, length).to_pandas()[name]
    assert_array_equal(found.curves.to_matrix(), DATA[name].iloc[start : start + length].curves.to_matrix())


def test_a_fresh_process_needs_only_to_import_funreg(tmp_path):
    dd.from_pandas(DATA, npartitions=2).to_parquet(tmp_path)
    script = """
import sys, funreg, pandas as pd
assert not {"dask", "distributed", "pyarrow.parquet"} & set(sys.modules)
first = pd.read_parquet(sys.argv[1])
import dask.dataframe as dd
second = dd.read_parquet(sys.argv[1]).query("x < 99").map_partitions(lambda part: part).compute()
print(*(table["single"].curves.grid[-1] for table in (first, second)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path], capture_output=True, encoding="utf-8", errors="replace", timeout=120
    )
    assert done.stdout.split() == ["100000.0"] * 2, done.stderr
