"""The tables that users bring, as a pandas DataFrame with plain column types."""

import decimal
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from funreg.curves import Curve, Curves, CurvesDtype, as_curves
from funreg.curves.dask_types import refuse_dask
from funreg.errors import FunregError, FunregTypeError

_NUMBER = re.compile(r"\s*[<>]?\s*[-+−]?[$€£]?\s*(\d[\d.,' \u00a0]*|[.,]\d+)([eE][-+]?\d+)?\s*[%€]?\s*")


def as_table(data: Any) -> pd.DataFrame:
    """A DataFrame from a DataFrame, a Polars frame, or a dict in which a 2-D array is a column of curves."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    refuse_dask(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "columns"):
        frame = data.collect() if hasattr(data, "collect") else data
        data = {column.name: _from_polars(column) for column in frame.get_columns()}
    if not isinstance(data, Mapping):
        hint = " For one row, pass data.iloc[[i]]." * isinstance(data, pd.Series)
        raise FunregTypeError(f"data must be a DataFrame or a dict of columns, not {type(data).__name__}.{hint}")
    columns = {name: as_column(values) for name, values in data.items()}
    lengths = {name: len(values) for name, values in columns.items() if pd.api.types.is_list_like(values)}
    if len(set(lengths.values())) > 1:
        raise FunregError(f"The columns of data differ in length: {lengths}.")
    return pd.DataFrame(columns, index=None if lengths else [0], copy=False)


def as_column(values: Any) -> Any:
    """`values` as something that a DataFrame takes for one column."""
    if isinstance(values, pd.DataFrame):
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return values[:, 0] if values.shape[1] == 1 else Curves(values)
    return values


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return column.to_list() if kind in ("List", "Categorical") else column.to_numpy()


def plain_columns(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The named columns as curves, categoricals, text, dates or NumPy numbers, indexed by row position."""
    columns = {}
    for name in names:
        if isinstance(column := table[name], pd.DataFrame):
            raise FunregError(f"data has {column.shape[1]} columns named {name!r}. Rename or drop the others.")
        columns[name] = _plain(column)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)


def _plain(column: pd.Series) -> Any:
    dtype = column.dtype
    if isinstance(dtype, CurvesDtype | pd.CategoricalDtype) or dtype.kind in "mM":
        return column.array
    if dtype.kind == "f" or (dtype.kind in "biu" and not isinstance(dtype, np.dtype) and column.hasnans):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if dtype.kind in "biu":
        return column.to_numpy(dtype=bool if dtype.kind == "b" else np.int64, copy=True)
    cells = column.to_numpy(dtype=object)
    is_missing = pd.isna(cells)
    kinds = set(map(type, cells[~is_missing]))
    if any(issubclass(kind, Curve | np.ndarray | list) for kind in kinds):
        return as_curves(cells)
    cells = np.where(is_missing, np.nan, cells)
    if all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in kinds):
        return cells.astype(float)
    return pd.Series(cells, dtype=object)


def refuse_numeric_text(levels: pd.Index, name: str) -> None:
    """Refuse a text column that is about to become a factor although it mostly holds numbers."""
    numeric = [level for level in levels if not isinstance(level, str) or _NUMBER.fullmatch(level)]
    if 2 * len(numeric) > len(levels):
        odd = levels[pd.isna(pd.to_numeric(levels, errors="coerce"))]
        raise FunregTypeError(
            f"{name} holds numbers as text, such as {(odd if len(odd) else levels)[0]!r}. Convert it with "
            f"pd.to_numeric, or read the file with the right decimal= and na_values=. For a factor, write C({name})."
        )
