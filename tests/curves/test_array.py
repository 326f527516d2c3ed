import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from funreg.curves import Curve, Curves, as_curves, as_positions, curves_from_points
from funreg.errors import FunregError, FunregTypeError

nan = np.nan


def ragged(n=8, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(n), rng.integers(1, 6, n))
    t = rng.random(len(rows))
    return curves_from_points(n, rows, t[np.lexsort((t, rows))], rng.normal(size=len(rows)))


def gappy(n=8, seed=0):
    rng = np.random.default_rng(seed)
    return Curves(np.where(rng.random((n, 6)) < 0.2, nan, rng.normal(size=(n, 6))))


@pytest.fixture(params=[gappy, ragged])
def curves(request):
    return request.param()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_arrays_are_not_copied(dtype):
    values = np.ones((2000, 500), dtype)
    tracemalloc.start()
    curves = Curves(values)
    frame = pd.DataFrame({"X": curves}, copy=False)
    assert not curves.isna().any()
    part = frame.iloc[10:900]["X"].curves.to_matrix()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert curves.to_matrix() is values
    assert np.shares_memory(part, values)
    assert peak < values.nbytes / 10


def test_a_memory_map_stays_on_disk_and_unwritten(tmp_path):
    np.save(tmp_path / "x.npy", np.ones((6, 4), np.float32))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r+")
    frame = pd.DataFrame({"y": range(6)})
    frame["X"] = Curves(mapped)
    assert np.shares_memory(frame.copy()["X"].curves.to_matrix(), mapped)
    frame.loc[0, "X"] = nan
    assert frame["X"].isna().sum() == 1
    assert (mapped == 1).all()


def test_a_column_is_safe_from_later_changes_to_the_array():
    values, frame = np.ones((2, 3)), pd.DataFrame(index=range(2))
    frame["X"] = Curves(values)
    values[0] = 5
    frame["X"].curves.grid[:] = 0
    assert (frame["X"].curves.to_matrix() == 1).all()
    assert_array_equal(frame["X"].curves.grid, [0, 0.5, 1])


@pytest.mark.parametrize("grid", [[3, 1, 2], [3, 2, 1]])
def test_an_unsorted_grid_is_sorted(grid):
    curves = Curves([np.multiply(grid, 10)], grid)
    assert_array_equal(curves.grid, [1, 2, 3])
    assert_array_equal(curves.to_matrix(), [[10, 20, 30]])


@pytest.mark.parametrize(
    ("values", "grid", "message"),
    [
        ([[1, 2]], [1, 1], "repeated"),
        ([[1, 2]], [1, nan], "missing position"),
        ([[1, 2]], [1, np.inf], "infinite"),
        ([[1, 2]], [1, 2, 3], "each curve has 2 values"),
        ([[1, 2]], ["1", "2"], "text"),
        ([[1, "1,5"]], None, "text, such as '1,5'"),
        ([[1j, 2]], None, "real numbers"),
        ([1, 2], None, "2-D"),
        ([[1, 2], [3]], None, "unequal length"),
    ],
)
def test_bad_input_is_named(values, grid, message):
    with pytest.raises(FunregError, match=message):
        Curves(values, grid)


def test_every_kind_of_missing_value_is_a_gap():
    masked = np.ma.masked_equal([[1, -9], [-9, -9]], -9)
    for values in (masked, [[1, None], [pd.NA, nan]], pd.DataFrame([[1, None], [None, None]], dtype="Int64")):
        assert_array_equal(Curves(values).to_matrix(), [[1, nan], [nan, nan]])
        assert_array_equal(Curves(values).isna(), [False, True])


DATES = pd.to_datetime(["1970-01-03", "2024-01-01", None])


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.as_unit("s"),
        DATES.as_unit("ns").to_numpy(),
        DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        DATES.to_period("D"),
        DATES.date,
        pd.Categorical(DATES),
        pd.Series(DATES).astype("timestamp[ms][pyarrow]"),
        pd.Series(DATES).astype("date32[pyarrow]"),
        ["1970-01-03", "2024-01-01", None],
        DATES - pd.Timestamp(0),
        pd.Series(DATES - pd.Timestamp(0)).astype("duration[s][pyarrow]"),
        pd.array([2, 19723, None], dtype="Int64"),
    ],
)
def test_dates_and_time_spans_become_days(dates):
    assert_array_equal(as_positions(dates), [2, 19723, nan])


def test_a_single_position_and_a_distant_date():
    assert as_positions(pd.Timedelta("36h")) == 1.5
    assert as_positions(np.datetime64("1970-01-02")) == 1
    assert as_positions(np.array(["1500-01-01"], "M8[D]")) == np.datetime64("1500-01-01").astype(int)


def test_curves_survive_pandas_and_scikit_learn(curves):
    from sklearn.model_selection import train_test_split

    frame = pd.DataFrame({"row": range(8), "g": list("abab") * 2, "X": curves}, index=[0, 0, 1, 1] * 2)
    for result in (
        frame.query("g == 'b'"),
        frame.merge(pd.DataFrame({"g": ["b", "a"], "z": [1, 2]}), how="right"),
        frame.groupby("g").first(),
        frame.groupby("g").tail(2),
        frame.sort_values("g"),
        frame.sample(12, replace=True, random_state=0).drop_duplicates(),
        pd.concat([part for _, part in frame.groupby("g")]),
        pickle.loads(pickle.dumps(frame)),
        *train_test_split(frame, random_state=0),
    ):
        assert result["X"].dtype == "curves"
        assert list(result["X"]) == [curves[row] for row in result["row"]]


def test_an_outer_merge_leaves_missing_curves(curves):
    merged = pd.DataFrame({"id": range(8), "X": curves}).merge(pd.DataFrame({"id": [99]}), how="outer")
    assert merged["X"].isna().tolist() == [False] * 8 + [True]
    assert len(merged.dropna()) == 8


def test_group_means_are_curves():
    frame = pd.DataFrame({"g": list("aab"), "X": Curves([[1, 2], [3, nan], [5, 6]], [2, 4])})
    means = frame.groupby("g")["X"].mean()
    assert_array_equal(means.curves.to_matrix(), [[2, 2], [5, 6]])
    assert_array_equal(means.curves.grid, [2, 4])


def test_concat_of_different_grids_keeps_every_point():
    parts = [gappy(), Curves([[1, 2]], [0.3, 7]), ragged(), Curves(np.empty((0, 3)))]
    joined = pd.concat([pd.Series(part) for part in parts])
    assert list(joined) == [curve for part in parts for curve in part]


def test_concat_ignores_rounding_in_the_grid():
    grid = np.linspace(0, 1, 7)
    joined = pd.concat([pd.Series(Curves([grid], g)) for g in (grid, grid.round(10))])
    assert joined.curves.to_matrix().shape == (2, 7)


def test_an_assigned_matrix_takes_the_grid_of_the_column():
    curves = Curves(np.zeros((2, 2)), [900, 902])
    curves[[1]] = np.array([[1.0, 2.0]])
    assert curves[1] == Curve([1, 2], [900, 902])
    with pytest.raises(FunregTypeError, match="only curves"):
        curves[0] = 3.0


def test_hashes_see_every_value():
    hashes = pd.util.hash_pandas_object(pd.Series(Curves([[1, 2, 3, 4], [1, 2, 0, 4]] * 2)), index=False)
    assert hashes[0] == hashes[2] != hashes[1]


def test_representations():
    curves = Curves([[1, 2, 3, 4, 5.5], [nan] * 5, [nan, 1, 2, nan, nan]])
    assert repr(curves).splitlines()[1:4] == ["[1, 2, ..., 5.5] (5)", "NaN", "[1, 2]"]
    assert repr(curves[2]) == "Curve([1, 2] on 0.25 to 0.5)"
    assert "[1, 2, ..., 5.5] (5)" in pd.DataFrame({"X": curves})._repr_html_()
    assert "irregular" in repr(ragged(50))


def test_arithmetic_is_pointwise(curves):
    X, z = pd.Series(curves), pd.Series(np.arange(8.0))
    M, line = curves.to_matrix(), Curve([1, 3], [0, 1])
    for result, expected in [
        (np.log(abs(X) + 1), np.log(abs(M) + 1)),
        (2 - X / 3, 2 - M / 3),
        (X**0, M * 0 + 1),
        (np.fmax(X, 0), np.maximum(M, 0)),
        (z * X, M * z.to_numpy()[:, None]),
        (X - z[::-1], M - z.to_numpy()[:, None]),
        (z.to_numpy() + X, M + z.to_numpy()[:, None]),
        (-X * X, -(M**2)),
        (X - line, M - 1 - 2 * curves.grid),
        (line - X, 1 + 2 * curves.grid - M),
    ]:
        assert_allclose(result.curves.to_matrix(), expected)
    assert (X.head(1) - line)[0] == (X - line)[0]
    before = M.copy()
    X += 1
    assert_array_equal(M, before)


def test_a_missing_operand_gives_a_missing_curve(curves):
    holed = curves.take([-1, *range(1, 8)], allow_fill=True)
    for result in (curves * np.array([nan] + [1] * 7), curves + holed, holed + curves):
        assert result.isna().tolist() == [True] + [False] * 7


def test_float32_stays_float32():
    curves = Curves(np.ones((2, 3), np.float32))
    assert (np.exp(curves) * 2.0 - curves[0]).to_matrix().dtype == np.float32


def test_arithmetic_refuses_what_it_cannot_match(curves):
    with pytest.raises(FunregError, match="different positions"):
        curves + ragged(seed=1)
    with pytest.raises(FunregError, match="reach beyond"):
        curves + Curve([1, 2], [0.5, 2])
    with pytest.raises(FunregError, match="one number for each curve"):
        curves + np.ones(6)
    with pytest.raises(FunregError, match="log is infinite or undefined"):
        np.log(curves)  # the NaN of a negative value must not pass for a gap


@given(st.integers(0, 10**6), st.none() | st.floats(0.05, 0.5))
def test_ragged_interpolation_matches_numpy(seed, max_gap):
    curves = ragged(12, seed).take([0, -1, *range(1, 12), -1], allow_fill=True)
    grid = np.random.default_rng(seed).permutation(np.r_[np.linspace(-0.1, 1.1, 20), curves.grid[::3]])
    for curve, result in zip(curves, curves.storage.interpolate(grid, max_gap), strict=True):
        expected = np.full(len(grid), nan)
        if isinstance(curve, Curve):
            expected = np.interp(grid, curve.grid, curve.values, left=nan, right=nan)
            widths = np.diff(curve.grid, prepend=-9, append=9)[np.searchsorted(curve.grid, grid)]
            expected[(widths > (max_gap or 99)) & ~np.isin(grid, curve.grid)] = nan
        assert_allclose(result, expected, atol=1e-9)


def test_dense_interpolation_keeps_gaps():
    curves = Curves([[0, 2, nan, 8], [1, 1, 3, 7]], [0, 1, 2, 4])
    result = curves.storage.interpolate(np.array([-1, 0.5, 1, 1.5, 3, 4, 5]))
    assert_array_equal(result, [[nan, 1, 2, nan, nan, 8, nan], [nan, 1, 1, 2, 5, 7, nan]])


@pytest.mark.parametrize("shift", [-1e-10, 1e-10])
def test_interpolation_is_exact_within_rounding(curves, shift):
    assert_array_equal(curves.storage.interpolate(curves.grid + shift, max_gap=0), curves.to_matrix())


def test_as_curves_reads_columns_of_arrays():
    import pyarrow as pa

    cells = [[1.0, None], None, [3.0, 4.0]]
    expected = [[1, nan], [nan, nan], [3, 4]]
    arrow = pd.Series(cells, dtype=pd.ArrowDtype(pa.list_(pa.float64())))
    for x in (cells, pd.Series(cells), arrow, pa.array(cells), pa.chunked_array([cells]), np.array(expected)):
        assert_array_equal(as_curves(x).to_matrix(), expected)
        assert_array_equal(as_curves(x).grid, [0, 1])


def test_polars_input():
    pl = pytest.importorskip("polars")
    for dtype in (pl.List(pl.Float64), pl.Array(pl.Float64, 2)):
        column = pl.Series([[1.0, None], None], dtype=dtype)
        assert_array_equal(as_curves(column).to_matrix(), [[1, nan], [nan, nan]])
    assert Curves.from_wide(pl.DataFrame({"x1": [1], "x2": [2]}))[0] == Curve([1, 2], [1, 2])


@pytest.mark.parametrize("x", [3, "abc", [1, 2], [[1], [2, 3]], pd.Series(["a"]), np.ones(3), np.ones((2, 2, 2))])
def test_as_curves_refuses_the_rest(x):
    with pytest.raises(FunregTypeError):
        as_curves(x)
