"""Other libraries' frames and columns as pandas objects, with their curves as `Curves`."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from funreg.curves import arrow
from funreg.curves.array import Curves
from funreg.curves.foreign import collect, column_names, is_foreign, is_foreign_column, read_scalars
from funreg.curves.lists import Lists
from funreg.curves.storage import Storage
from funreg.curves.tables import is_missing
from funreg.errors import FunregError

__all__ = ["column_names", "is_foreign", "is_foreign_column", "read_column", "read_columns", "restore_curves"]


def read_columns(data: Any, names: Sequence[str]) -> pd.DataFrame:
    """The named columns of a foreign frame, indexed by row number. No other column is collected or converted.

    Examples
    --------
    >>> import pyarrow as pa
    >>> table = pa.table({"id": [7, None], "X": [[1, 2], [3, 4]], "note": ["a", "b"]})
    >>> read_columns(table, ["id", "X"]).dtypes.astype(str).tolist()
    ['Int64', 'curves']
    """
    native, n_rows = collect(data, names)
    columns = {}
    for name, column in native.items():
        try:
            columns[name] = read_column(column)
        except FunregError as error:
            raise type(error)(f"Cannot read column {name!r}. {error}") from None
    return pd.DataFrame(columns, index=pd.RangeIndex(n_rows), copy=False)


def read_column(column: Any) -> pd.Series:
    """A Polars Series or an Arrow array as a pandas Series.

    Lists of numbers become curves on the default grid, and funreg's own struct the curves that were written.

    Examples
    --------
    >>> import pyarrow as pa
    >>> read_column(pa.array([[1, 2], None])).tolist()
    [Curve([1, 2] on 0 to 1), nan]
    """
    storage = _arrow_curves(column) if hasattr(column, "type") else _polars_curves(column)
    return read_scalars(column) if storage is None else pd.Series(Curves(storage), copy=False)


def restore_curves(column: pd.Series) -> pd.Series:
    """A pandas column of funreg's own struct, or of Arrow lists of numbers, as curves. Any other is returned as is.

    Examples
    --------
    >>> import pyarrow as pa
    >>> dicts = pd.Series(pa.array(Curves([[1, 2]], grid=[5, 6])).to_pylist())
    >>> restore_curves(dicts)[0]
    Curve([1, 2] on 5 to 6)
    """
    storage = None
    if isinstance(column.dtype, pd.ArrowDtype):
        storage = _arrow_curves(column.array.__arrow_array__())
    elif column.dtype == object:
        cells = column.to_numpy()
        first = next((cell for cell in cells if not is_missing(cell)), None)
        if isinstance(first, dict) and set(first) == set(arrow.FIELDS):
            storage = arrow.from_dicts([{} if is_missing(cell) else cell for cell in cells])
    if storage is None:
        return column
    return pd.Series(Curves(storage), index=column.index, name=column.name, copy=False)


def _arrow_curves(array: Any) -> Storage | None:
    from pyarrow import types

    kind = array.type
    if types.is_struct(kind) and {field.name for field in kind} == set(arrow.FIELDS):
        return arrow.from_arrow(array)
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    numeric = (types.is_floating, types.is_integer, types.is_decimal, types.is_boolean)
    if is_list and any(is_type(kind.value_type) for is_type in numeric):
        return Lists.from_arrow(array).on_default_grid()
    return None


def _polars_curves(series: Any) -> Storage | None:
    import polars as pl

    kind = series.dtype
    if isinstance(kind, pl.Struct) and {field.name for field in kind.fields} == set(arrow.FIELDS):
        return arrow.from_polars(series)
    if isinstance(kind, pl.List | pl.Array) and (kind.inner.is_numeric() or kind.inner == pl.Boolean):
        return Lists.from_polars(series).on_default_grid()
    return None
