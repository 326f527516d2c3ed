"""Polars, Arrow and other data frames, read through narwhals, which is imported only when one turns up."""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from funreg.errors import FunregError, suggest

_MOST_SPARE = 200  # columns of labels that are read in case of need; a table with more holds measurements in them


def is_foreign(data: Any) -> bool:
    """Whether `data` is a data frame of another library than pandas or Dask.

    Examples
    --------
    >>> is_foreign(pd.DataFrame({"x": [1]}))
    False
    """
    if isinstance(data, pd.DataFrame | pd.Series | Mapping | Sequence | np.ndarray) or _library(data) == "dask":
        return False
    if _is_arrow(data, "Table", "RecordBatch"):
        return True
    import narwhals.stable.v2 as nw

    return isinstance(nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame)


def is_foreign_column(values: Any) -> bool:
    """Whether `values` is a Polars Series or an Arrow array."""
    return _is_arrow(values, "Array", "ChunkedArray") or (_library(values) == "polars" and hasattr(values, "dtype"))


def column_names(data: Any) -> list[str]:
    """The names of a foreign frame's columns. No value is read."""
    if _is_arrow(data, "Table", "RecordBatch"):  # narwhals refuses repeated names, even of columns not in use
        return list(data.schema.names)
    import narwhals.stable.v2 as nw

    return list(nw.from_native(data).collect_schema().names())


def collect(data: Any, names: Sequence[str]) -> tuple[dict[str, Any], int]:
    """The named columns of a foreign frame, as Polars Series or Arrow arrays, and its number of rows."""
    import narwhals.stable.v2 as nw

    names = list(dict.fromkeys(names))
    available = column_names(data)
    _check_names(names, available)
    if _is_arrow(data, "Table", "RecordBatch"):
        return {name: data.column(name) for name in names}, data.num_rows
    frame = nw.from_native(data)
    if not names:
        return {}, frame.lazy().select(nw.len()).collect().item()
    if isinstance(frame, nw.LazyFrame):
        # By number, because Polars reads a name such as "*" or "^a$" as a pattern.
        numbers = {name: j for j, name in enumerate(available)}
        frame = frame.select(nw.nth(*(numbers[name] for name in names))).collect()
    columns = {name: frame.get_column(name) for name in names}
    if frame.implementation.is_polars():
        return {name: column.to_native() for name, column in columns.items()}, len(frame)
    return {name: column.to_arrow() for name, column in columns.items()}, len(frame)


def pinned(data: Any, names: Sequence[str]) -> Any:
    """A lazy frame collected with the named columns and all that could label groups; any other frame as it is.

    Each run of a lazy query may order its rows anew, so what a later option names must come from the same run.
    """
    import narwhals.stable.v2 as nw

    if _is_arrow(data, "Table", "RecordBatch") or not isinstance(frame := nw.from_native(data), nw.LazyFrame):
        return data
    labels = (nw.String, nw.Categorical, nw.Enum, nw.Boolean)
    schema = frame.collect_schema()
    needed = [j for j, name in enumerate(schema) if name in names]
    spare = [j for j, dtype in enumerate(schema.dtypes()) if dtype.is_integer() or dtype in labels]
    if needed and 0 < len(set(spare) - set(needed)) <= _MOST_SPARE:
        with suppress(Exception):  # a column that the model does not use must not stop it
            return frame.select(nw.nth(*sorted({*needed, *spare}))).collect().to_native()
    return frame.select(nw.nth(*needed)).collect().to_native() if needed else data


def read_scalars(column: Any) -> pd.Series:
    """A Polars Series or an Arrow array as a pandas Series. A null changes no other value."""
    import narwhals.stable.v2 as nw

    if _is_arrow(column, "Array"):
        column = sys.modules["pyarrow"].chunked_array([column])
    if _is_arrow(column, "ChunkedArray") and (special := _read_arrow_type(column)) is not None:
        return special
    series = nw.from_native(column, series_only=True)
    dtype = series.dtype
    if dtype in (nw.Int128, nw.UInt128) or (dtype == nw.Decimal and _scale(column) == 0):
        return _whole_numbers(series.to_list())
    if dtype == nw.Decimal:
        return pd.Series([np.nan if cell is None else float(cell) for cell in series.to_list()], dtype=float)
    if dtype == nw.Boolean and series.null_count():
        return pd.Series(pd.arrays.BooleanArray(series.fill_null(False).to_numpy(), series.is_null().to_numpy()))
    if dtype.is_integer() and series.null_count():
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy()))
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), list(column.dtype.categories), ordered=True))
    if dtype == nw.Categorical:
        return pd.Series(pd.Categorical(series.to_list()))
    if zone := getattr(dtype, "time_zone", None):
        return pd.Series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    if dtype.is_numeric() or dtype in (nw.Boolean, nw.Date, nw.Datetime, nw.Duration):
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object).infer_objects()


def _read_arrow_type(column: Any) -> pd.Series | None:
    """A column of an Arrow type that narwhals does not describe in full, or else None."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        values = read_scalars(pa.chunked_array([chunk.dictionary_decode() for chunk in column.chunks], kind.value_type))
        if not kind.ordered:
            return values.astype("category")
        levels = read_scalars(pa.chunked_array([chunk.dictionary for chunk in column.chunks], kind.value_type))
        return values.astype(pd.CategoricalDtype(levels.dropna().unique(), ordered=True))
    if pa.types.is_float16(kind):
        return pd.Series(column.to_numpy(), dtype=np.float32)
    if pa.types.is_date64(kind):
        return pd.Series(column.to_numpy())
    return None


def _whole_numbers(cells: list[Any]) -> pd.Series:
    """Whole numbers of any size, exactly: in 64 bits if they fit, or else as Python's."""
    numbers = [None if cell is None else int(cell) for cell in cells]
    if any(abs(number) >= 2**63 for number in numbers if number is not None):
        return pd.Series(numbers, dtype=object)
    return pd.Series(numbers, dtype="Int64" if None in numbers else np.int64)


def _scale(decimals: Any) -> int:
    """The number of digits after the decimal point."""
    return (decimals.type if _library(decimals) == "pyarrow" else decimals.dtype).scale


def _check_names(names: list[str], available: list[str]) -> None:
    counts = Counter(available)
    for name in names:
        if not counts[name]:
            raise FunregError(f"The table has no column {name!r}. {suggest(name, available)}")
        if counts[name] > 1:
            raise FunregError(f"The table has several columns named {name!r}. Rename or drop the others.")


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _is_arrow(value: Any, *classes: str) -> bool:
    pyarrow = sys.modules.get("pyarrow")
    return pyarrow is not None and isinstance(value, tuple(getattr(pyarrow, name) for name in classes))
