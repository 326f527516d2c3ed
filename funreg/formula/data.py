"""The tables that users bring, as a pandas DataFrame with plain column types."""

import decimal
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curve, Curves, CurvesDtype, as_curves, refuse_dask
from funreg.curves.alignment import aligned_with
from funreg.curves.foreign import column_names, is_foreign, is_foreign_column, pinned
from funreg.curves.frames import read_column, read_columns, restore_curves
from funreg.errors import FunregError, FunregTypeError, warn

_NUMBER = re.compile(r"\s*[<>]?\s*[-+−]?[$€£]?\s*(\d[\d.,' \u00a0]*|[.,]\d+)([eE][-+]?\d+)?\s*[%€]?\s*")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")


class UserData:
    """A pandas, Polars or Arrow table or a dict, whose columns are known by their names before any is read."""

    def __init__(self, data: Any, keeps_labels: bool = False) -> None:
        """With `keeps_labels`, the first reading of a lazy table also takes the columns that could label groups."""
        self.foreign = data if is_foreign(data) else None
        self._pandas = None if self.foreign is not None else with_text_names(_as_pandas(data))
        labels = column_names(data) if self._pandas is None else self._pandas.columns
        self.names = dict.fromkeys(label for label in labels if isinstance(label, str))
        self._pinned = None if keeps_labels else self.foreign

    def table(self, wanted: Iterable[Any]) -> pd.DataFrame:
        """A DataFrame with at least those of the wanted columns that exist. Of another library's, it has no more."""
        if self._pandas is not None:
            return self._pandas
        names = [name for name in dict.fromkeys(wanted) if name in self.names]
        if self._pinned is None:
            self._pinned = pinned(self.foreign, names)
        return read_columns(self._pinned if set(names) <= set(column_names(self._pinned)) else self.foreign, names)


def as_table(data: Any) -> pd.DataFrame:
    """All the columns of a table, or of a dict in which a 2-D array is a column of curves."""
    return read_columns(data, column_names(data)) if is_foreign(data) else _as_pandas(data)


def with_text_names(table: Any) -> Any:
    """A table whose numbered columns are named by their text, so that a formula can have them in backticks."""
    numbered = [label for label in table.columns if not isinstance(label, str | tuple)]
    names = {label: str(label) for label in numbered if str(label) not in table.columns}
    return table.rename(columns=names) if names else table


def _as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    refuse_dask(data)
    if not isinstance(data, Mapping):
        hint = " For one row, pass data.iloc[[i]]." * isinstance(data, pd.Series)
        raise FunregTypeError(f"data must be a DataFrame or a dict of columns, not {type(data).__name__}.{hint}")
    columns = {name: as_column(values) for name, values in data.items()}
    lengths = {name: len(values) for name, values in columns.items() if pd.api.types.is_list_like(values)}
    if len(set(lengths.values())) > 1:
        raise FunregError(f"The columns of data differ in length: {lengths}.")
    labelled = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    index = labelled[0] if labelled else pd.RangeIndex(max(lengths.values(), default=1))
    for name, values in columns.items():
        if isinstance(values, pd.Series):
            columns[name] = pd.Series(aligned_with(values, index, name).array, index, dtype=values.dtype, copy=False)
    return pd.DataFrame(columns, index=index, copy=False)


def as_column(values: Any) -> Any:
    """`values` as something that a DataFrame takes for one column."""
    if is_foreign_column(values):
        return read_column(values).array
    if isinstance(values, pd.DataFrame):
        return pd.Series(values.to_numpy()[:, 0] if values.shape[1] == 1 else Curves(values), values.index)
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return values[:, 0] if values.shape[1] == 1 else Curves(values)
    if isinstance(values, list) and pd.api.types.infer_dtype(values) in ("integer", "integer-na"):
        return _plain(pd.Series(values, dtype=object))  # pandas would make floats of them if one were missing
    return values


def by_position(values: Any, index: pd.Index, name: str) -> Any:
    """A new array with one entry for each row. A Series that has the table's labels is aligned by them."""
    if isinstance(values, pd.Series):
        values = aligned_with(values, index, name).array
    values = as_column(values) if is_foreign_column(values) or isinstance(values, list) else values
    if np.ndim(values) != 1 or len(values) != len(index):
        raise FunregError(f"{name} must name a column or hold one value for each of the {len(index):,} rows.")
    return values.copy() if hasattr(values, "copy") else values


def plain_columns(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The named columns as curves, categoricals, text, dates or numbers, indexed by row position.

    Integers and booleans with a missing value are nullable, never floats. Only curves share the table's memory.
    """
    columns = {}
    for name in names:
        if isinstance(column := table[name], pd.DataFrame):
            raise FunregError(f"data has {column.shape[1]} columns named {name!r}. Rename or drop the others.")
        columns[name] = _plain(column)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)


def holds_curves(column: pd.Series) -> bool:
    """Whether a column is curves, in any form that `plain_columns` reads."""
    return isinstance(_plain(column).dtype, CurvesDtype)


def _plain(column: pd.Series) -> Any:
    column = restore_curves(column)
    dtype = column.dtype
    if isinstance(dtype, CurvesDtype):
        return column.array
    if isinstance(dtype, pd.SparseDtype):
        return _plain(pd.Series(np.asarray(column.array)))
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "biuf":
        column = read_column(column.array.__arrow_array__())
        dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype == np.float32:
        return column.array.rename_categories(_as_typed(dtype.categories.to_numpy(dtype=float))).copy()
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype) or dtype.kind in "mM":
        return column.array.copy()
    if dtype.kind == "f":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return _as_typed(values) if dtype.itemsize == 4 else values
    if dtype.kind in "biu":
        is_unsigned = dtype.kind == "u" and dtype.itemsize == 8 and bool((column >= 2**63).any())
        nullable = pd.BooleanDtype() if dtype.kind == "b" else pd.UInt64Dtype() if is_unsigned else pd.Int64Dtype()
        if column.hasnans:
            return column.astype(nullable).array.copy()
        return column.to_numpy(dtype=nullable.numpy_dtype, copy=True)
    return _from_objects(column.to_numpy(dtype=object))


def _as_typed(singles: Array) -> Array:
    """Widened float32 values, where 0.3 is 0.3 again and not 0.30000001, so that it meets a threshold or a level."""
    with np.errstate(all="ignore"):
        powers = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(singles))), 0, 22)
        short = np.round(singles * powers) / powers
    return np.where(short.astype(np.float32) == singles, short, singles)


def _from_objects(cells: Array) -> Any:
    """Python objects as the narrowest kind of column that changes none of them."""
    is_missing = pd.isna(cells)
    present = cells[~is_missing]
    kinds = set(map(type, present))
    if any(issubclass(kind, Curve | np.ndarray | list) for kind in kinds):
        return as_curves(cells)
    if not all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in kinds):
        return pd.Series(np.where(is_missing, np.nan, cells), dtype=object)
    if kinds and kinds <= {bool, np.bool_}:
        return _plain(pd.Series(np.where(is_missing, np.nan, cells), dtype="boolean"))
    if not kinds or not all(map(_is_integer, present)):
        return np.where(is_missing, np.nan, cells).astype(float)
    integers = [None if missing else int(cell) for cell, missing in zip(cells, is_missing, strict=True)]
    if present.min() < -(2**63) or present.max() >= (2**63 if present.min() < 0 else 2**64):
        return pd.Series(integers, dtype=object)
    return _plain(pd.Series(integers, dtype="Int64" if present.max() < 2**63 else "UInt64"))


def _is_integer(cell: Any) -> bool:
    """Databases hand over long ids as decimals with no fractional digits."""
    return isinstance(cell, numbers.Integral) or (isinstance(cell, decimal.Decimal) and cell.as_tuple().exponent == 0)


def without_mask(column: pd.Series) -> pd.Series:
    """Nullable integers or booleans as NumPy's, once none is missing."""
    is_nullable = column.dtype.kind in "biu" and not isinstance(column.dtype, np.dtype)
    return column.astype(column.dtype.numpy_dtype) if is_nullable and not column.hasnans else column


def missing_rows(table: pd.DataFrame, names: Iterable[str]) -> Array:
    """Which rows lack a value or a whole curve in one of the named columns."""
    is_missing = np.zeros(len(table), dtype=bool)
    for name in names:
        is_missing |= np.asarray(table[name].array.isna())
    return is_missing


def refuse_numeric_text(levels: pd.Index, name: str) -> None:
    """Refuse a text column that is about to become a factor although it mostly holds numbers."""
    numeric = [level for level in levels if not isinstance(level, str) or _NUMBER.fullmatch(level)]
    if len(levels) > 10 and all(_DATE.fullmatch(str(level)) for level in levels):
        warn(f"{name} holds dates as text, so each is a level. Convert it with pd.to_datetime, or write C({name}).")
    if 2 * len(numeric) > len(levels):
        odd = levels[pd.isna(pd.to_numeric(levels, errors="coerce"))]
        raise FunregTypeError(
            f"{name} holds numbers as text, such as {(odd if len(odd) else levels)[0]!r}. Convert it with "
            f"pd.to_numeric, or read the file with the right decimal= and na_values=. For a factor, write C({name})."
        )
