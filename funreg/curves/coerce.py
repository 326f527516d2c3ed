"""Turning what users bring into floats: measured values, and positions along a curve."""

import datetime as dt
import decimal
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.errors import FunregError, FunregTypeError

_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]*(Z|[+-]\d\d:?\d\d)?)?\s*")


def as_numbers(values: Any, what: str = "The curves' values") -> Array:
    """`values` as floats with NaN for missing ones. Arrays of float32 or float64 are not copied."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_numbers(values.data, what))
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.SparseDtype):
        values = np.asarray(values.array)
    if isinstance(values, pd.Series) and values.dtype.kind in "biuf" and values.dtype != np.float32:
        return values.to_numpy(dtype=float, na_value=np.nan)
    try:
        array = values if isinstance(values, np.memmap) else np.asarray(values)
    except ValueError:
        raise FunregError(f"{what} have rows of unequal length. Pad them with NaN, or use Curves.from_long.") from None
    if array.dtype in (np.float32, np.float64):
        return array
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if array.dtype.kind not in "OUST":
        raise FunregTypeError(f"{what} must be real numbers, not {array.dtype}.")
    array = np.asarray(values, dtype=object)
    array = np.where(pd.isna(array), np.nan, array)
    odd = [x for x in array.flat if not isinstance(x, numbers.Real | decimal.Decimal | np.bool_)]
    if text := [x for x in odd if isinstance(x, str)]:
        unreadable = pd.to_numeric(pd.Series(text, dtype=object), errors="coerce").isna()
        raise FunregTypeError(
            f"{what} are held as text, such as {str(text[int(unreadable.argmax())])!r}. Convert them with "
            "pd.to_numeric, or read the file with the right decimal=, thousands= and na_values=."
        )
    if odd:
        raise FunregTypeError(f"{what} must be real numbers, not {type(odd[0]).__name__}.")
    return array.astype(float)


def check_finite(values: Array, what: str) -> Array:
    """Return `values` if they hold no infinity."""
    if np.isinf(values).any():
        raise FunregError(f"{what} include an infinite value. Correct it, or replace it by NaN to leave a gap.")
    return values


def as_positions(x: Any, what: str = "The positions") -> Array:
    """Positions along a curve as float64, with NaN for missing ones.

    Dates become days since 1970-01-01 (in UTC if they have a time zone), and time spans and times of day
    become days. Neither depends on the other values, so tables built separately line up.

    Examples
    --------
    >>> as_positions(pd.to_timedelta(["12h", "2D"]))
    array([0.5, 2. ])
    """
    shape = np.shape(x)
    if len(shape) > 1:
        return as_positions(np.ravel(x), what).reshape(shape)
    series = pd.Series(x if shape else [x[()] if isinstance(x, np.ndarray) else x])
    if isinstance(series.dtype, pd.SparseDtype):
        series = pd.Series(np.asarray(series.array))
    if not isinstance(series.dtype, np.dtype) and series.dtype.kind not in "biufmM":
        series = series.astype(object)
    if series.dtype == object:
        series = _read_times(series, what)
    if series.dtype.kind == "M":
        stamps = series.astype(object) if isinstance(series.dtype, pd.ArrowDtype) else series
        series = pd.to_datetime(stamps, utc=True).dt.tz_localize(None) - np.datetime64(0, "s")
    if series.dtype.kind == "m":
        spans = series if isinstance(series.dtype, np.dtype) else pd.to_timedelta(series.astype(object))
        days, rest = np.divmod(spans.fillna(pd.Timedelta(0)).to_numpy(), np.timedelta64(1, "D"))
        series = pd.Series(days + rest / np.timedelta64(1, "D")).mask(spans.isna().to_numpy())
    return check_finite(np.array(as_numbers(series, what), dtype=float), what).reshape(shape)


def _read_times(series: pd.Series, what: str) -> pd.Series:
    """Give a column of Python objects a date or time-span dtype, if that is what it holds."""
    present = series.dropna()

    def all_are(*kinds: type) -> bool:
        return len(present) > 0 and all(isinstance(x, kinds) for x in present)

    if all_are(pd.Period):
        return pd.to_datetime(series.map(lambda period: period.start_time, na_action="ignore"))
    if all_are(dt.date, np.datetime64):
        return pd.to_datetime(series, utc=True)
    if all_are(dt.timedelta, np.timedelta64):
        return pd.to_timedelta(series)
    if all_are(dt.time):
        return pd.to_timedelta(series.map(lambda time: time.isoformat(), na_action="ignore"))
    if all_are(str):
        distinct = present.unique()
        if all(_ISO_DATE.fullmatch(x) for x in distinct):
            try:
                return pd.to_datetime(series.str.strip(), format="ISO8601", utc=True)
            except ValueError:
                raise FunregError(f"{what} include an impossible date. Find it with pd.to_datetime.") from None
        if dated := [x for x in distinct if re.search(r"\d[-/.: ]\w+[-/.:, ]+\d|\d:\d", x)]:
            odd = next((x for x in distinct if not _ISO_DATE.fullmatch(x)), dated[0])
            raise FunregTypeError(
                f"{what} are dates or times held as text, such as {odd!r}. Convert them with "
                "pd.to_datetime(..., format=...) or pd.to_timedelta."
            )
    return series


def sorted_grid(values: Array, grid: Any) -> tuple[Array, Array]:
    """Check a grid against the last axis of `values`, and put both in increasing order."""
    size = values.shape[-1]
    grid = np.linspace(0, 1, size) if grid is None else as_positions(grid, "The grid's positions")
    if grid.shape != (size,):
        raise FunregError(
            f"The grid has shape {grid.shape}, but each curve has {size} values. "
            "Give one row for each curve and one position for each column."
        )
    if np.isnan(grid).any():
        raise FunregError("The grid has a missing position. Drop that column, or give its position.")
    steps = np.diff(grid)
    if not (steps > 0).all():
        order = slice(None, None, -1) if (steps < 0).all() else np.argsort(grid)
        values = values[..., order]
        grid = grid[order].copy()
    if (repeated := grid[1:][np.diff(grid) == 0]).size:
        raise FunregError(
            f"The position {repeated[0]:g} is repeated in the grid. Give each column its own position, "
            "or use Curves.from_long, which averages repeats."
        )
    return values, grid


def tolerance(positions: Array) -> float:
    """The distance below which two positions differ only by rounding."""
    if not positions.size:
        return 0.0
    return float(1e-7 * np.ptp(positions) + 4 * np.spacing(np.abs(positions).max()))


def grid_tolerance(grid: Array) -> float:
    """`tolerance`, kept well below the smallest step of a sorted grid."""
    return min(tolerance(grid), 1e-2 * np.diff(grid).min(initial=np.inf))


def same_grid(a: Array, b: Array) -> bool:
    """Whether two sorted grids agree but for rounding."""
    return a is b or (a.shape == b.shape and bool((np.abs(a - b) <= grid_tolerance(a)).all()))
