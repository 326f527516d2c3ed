"""Reading curves from wide tables, long tables and columns of cells."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like, is_scalar

from funreg._quiet import quiet
from funreg._typing import Array
from funreg.curves import foreign, labels
from funreg.curves.coerce import as_numbers, as_positions, check_finite, sorted_grid
from funreg.curves.curve import Curve
from funreg.curves.ruler import Ruler
from funreg.curves.spelling import near_duplicates
from funreg.curves.storage import Dense, Storage, concatenate, from_points
from funreg.errors import FunregError, FunregTypeError, plural, suggest, warn


def is_missing(cell: Any) -> bool:
    """Whether a cell is one of pandas' missing values."""
    return is_scalar(cell) and bool(pd.isna(cell))


def read_cells(cells: Iterable[Any]) -> Storage:
    """Curves from cells that are each a Curve, a missing value, or an array on the default grid."""
    parts = []
    grid = None
    for cell in cells:
        if isinstance(cell, Curve):
            parts.append(cell.storage)
        elif is_missing(cell) or (is_list_like(cell) and len(cell) == 0):
            parts.append(Dense(np.empty((1, 0)), np.empty(0)))
        elif not is_list_like(cell) or (values := as_numbers(cell)).ndim != 1:
            raise FunregTypeError(
                f"Expected a curve in each cell, not {cell!r:.40}. Build curves with Curves(values, grid), "
                "Curves.from_wide or from_long."
            )
        else:
            grid = np.linspace(0, 1, len(values)) if grid is None else grid
            if len(values) != len(grid):
                raise FunregTypeError(
                    f"The cells are arrays of unequal length ({len(grid)} and {len(values)}), so their "
                    "positions are unknown. Pad them with NaN, or use Curves.from_long."
                )
            parts.append(Dense(values[None], grid))
    return concatenate(parts)


@quiet
def read_wide(df: Any, prefix: str | None, grid: Any) -> tuple[Storage, pd.Index, str | None]:
    """The storage, index and name of the curves in a table with one column for each position."""
    name = prefix
    if foreign.is_foreign(df):
        available = foreign.column_names(df)
        df = _read_foreign(df, [available[j] for j in _chosen(available, prefix, grid)])
    df = _as_frame(df)
    if df.columns.nlevels > 1:
        if prefix in df.columns.get_level_values(0):  # one of the values of a pivot
            df, prefix = df[prefix], None
        df = df.set_axis(labels.plain_labels(df.columns), axis=1)
    chosen = _chosen(list(df.columns), prefix, grid)
    names = [df.columns[j] for j in chosen]
    if grid is None:
        grid, ruler = labels.positions(names, prefix)
        ruler = ruler.named(df.columns.name) if isinstance(df.columns.name, str) else ruler
    else:
        order = labels.order_for_grid(names, prefix, as_positions(grid, "The grid's positions"))
        chosen = [chosen[j] for j in order]
        ruler = Ruler.of(grid)
    dtypes = df.dtypes.iloc[chosen]
    values = np.empty((len(df), len(chosen)), np.float32 if (dtypes == np.float32).all() else float)
    for place, j in enumerate(chosen):
        values[:, place] = _values(df.iloc[:, j], df.columns[j])
    _check_totals(values, df.index)
    return Dense(*sorted_grid(values, grid), ruler), df.index, (name or "").rstrip("_@.-: ") or None


def _chosen(available: list[Any], prefix: str | None, grid: Any) -> list[int]:
    """The numbers of the columns that hold the curves. A grid with a position for every column takes them all."""
    chosen = labels.select(available, prefix)
    return list(range(len(available))) if prefix is None and np.shape(grid) == (len(available),) else chosen


def labelled_grid(values: Any) -> tuple[Array, Ruler] | None:
    """The positions that the column labels of a table imply, if `values` is one."""
    if isinstance(values, pd.DataFrame):
        return labels.implied_grid(values.columns)
    return labels.implied_grid(pd.Index(foreign.column_names(values))) if foreign.is_foreign(values) else None


@quiet
def read_long(df: Any, id: Any, t: Any, value: Any) -> tuple[Storage, pd.Index]:
    """The storage and index of the curves in a table with one row for each measurement."""
    ids = id if isinstance(id, list) else [id]
    if any(is_list_like(name) and not isinstance(name, tuple) for name in [*ids, t, value]):
        raise FunregTypeError("id=, t= and value= take the names of columns, and only id= a list of them.")
    df = _read_foreign(df, [*ids, t, value]) if foreign.is_foreign(df) else _as_frame(df)
    rows, index = _identify([_column(df, name) for name in ids])
    times = as_positions(_column(df, t), f"The positions in column {t!r}")
    values = _values(_column(df, value), value)
    observed = ~np.isnan(values)
    located = (rows >= 0) & ~np.isnan(times)
    if n_unplaced := int((observed & ~located).sum()):
        warn(f"Left out {plural(n_unplaced, 'measurement')} of {value!r} with a missing {id!r} or {t!r}.")
    keep = observed & located
    rows = rows[keep]
    times = _merge_rounding(times[keep])
    values = values[keep]
    order = np.lexsort((times, rows))
    rows = rows[order]
    times = times[order]
    values = values[order].astype(float)
    first = np.ones(len(rows), dtype=bool)
    first[1:] = (np.diff(rows) != 0) | (np.diff(times) != 0)
    if not first.all():
        example = int(first.argmin())
        warn(
            f"Averaged {plural(int((~first).sum()), 'repeated measurement')} of {value!r} with the same "
            f"{id!r} and {t!r}, such as {index.tolist()[rows[example]]!r} at {times[example]:g}. If they "
            "belong to different curves, list more columns in id=."
        )
        group = np.cumsum(first) - 1
        rows = rows[first]
        times = times[first]
        values = np.bincount(group, values) / np.bincount(group)
    return replace(from_points(len(index), rows, times, values), ruler=Ruler.of(_column(df, t))), index


def _as_frame(df: Any) -> pd.DataFrame:
    if isinstance(df, pd.DataFrame):
        return df
    if isinstance(df, Mapping):
        return pd.DataFrame(
            {name: foreign.read_scalars(x).array if foreign.is_foreign_column(x) else x for name, x in df.items()}
        )
    raise FunregTypeError(f"Expected a DataFrame, not {type(df).__name__}. For an array, use Curves(values, grid).")


def _read_foreign(df: Any, names: list[str]) -> pd.DataFrame:
    columns, _ = foreign.collect(df, names)
    return _as_frame(columns)


def _column(df: pd.DataFrame, name: Any) -> pd.Series:
    if name in df.columns:
        if isinstance(column := df[name], pd.DataFrame):
            raise FunregError(f"The table has several columns named {name!r}. Rename or drop the others.")
        return column
    if name is not None and name in df.index.names:
        return df.index.get_level_values(name).to_series()
    labels.refuse_unsplit(list(df.columns))
    raise FunregError(f"The table has no column {name!r}. {suggest(name, df.columns)}")


def _values(column: pd.Series, name: Any) -> Array:
    what = f"The values in column {name!r}"
    return check_finite(as_numbers(column, what), what)


def _identify(keys: list[pd.Series]) -> tuple[Array, pd.Index]:
    """Each row's number among the sorted ids, or -1 if its id is missing, and those ids."""
    codes, levels = zip(*(pd.factorize(key, sort=True) for key in keys), strict=True)
    for key, level in zip(keys, levels, strict=True):
        if level.dtype.kind in "OU":
            _check_spelling(level.tolist(), key.name)
        elif level.dtype.kind == "f":
            _check_precision(level.to_numpy(), key.name)
    if len(keys) == 1:
        return codes[0], pd.Index(levels[0], name=keys[0].name)
    known = np.min(codes, axis=0) >= 0
    distinct, inverse = np.unique(np.transpose(codes)[known], axis=0, return_inverse=True)
    rows = np.full(len(known), -1)
    rows[known] = inverse.ravel()
    return rows, pd.MultiIndex(levels, distinct.T, names=[key.name for key in keys])


def _check_spelling(ids: list[Any], column: Any) -> None:
    """Warn of ids that look like one id typed in two ways."""
    if twins := near_duplicates(ids):
        look_alike = len({unicodedata.normalize("NFC", repr(twin)) for twin in twins}) == 1
        first, second = map(ascii if look_alike else repr, twins)
        warn(
            f"Ids in column {column!r} such as {first} and {second} count as different curves. "
            "If they are the same, clean them first, as with .str.strip().str.lower()."
        )
    if totals := [one for one in ids if str(one).strip().lower() in ("total", "totals", "grand total")]:
        warn(
            f"The id {totals[0]!r} in column {column!r} counts as a curve. If it marks a row of totals, drop that row."
        )


def _check_precision(ids: Array, column: Any) -> None:
    """Warn of ids too long for the floats that hold them, as one empty cell makes pandas read them."""
    if (np.spacing(np.abs(ids)) > 1).any():
        warn(
            f"The ids in column {column!r} are held as floats, which lose their last digits, so different ids may "
            f"have become one. Read the file with dtype={{{column!r}: 'Int64'}}, or as text."
        )


def _check_totals(values: Array, index: pd.Index) -> None:
    """Warn if the last row of a wide table is the sum of the others, as at the foot of a spreadsheet."""
    last = next((row for row in reversed(range(len(values))) if not np.isnan(values[row]).all()), 0)
    sample = values[: last + 1, :20].astype(float)
    if last < 3 or not np.allclose(np.nansum(sample[:-1], axis=0), np.nan_to_num(sample[-1]), rtol=1e-6, atol=0):
        return
    n_addends = np.count_nonzero(np.nan_to_num(sample[:-1]), axis=0)
    if np.count_nonzero(n_addends > 1) > 1:
        warn(f"Row {index.tolist()[last]!r} is the sum of the rows above it. If it is a row of totals, drop it.")


def _merge_rounding(times: Array) -> Array:
    """Make times equal that differ only in their last bits, like 0.1 + 0.2 and 0.3."""
    distinct, inverse = np.unique(times, return_inverse=True)
    first = np.diff(distinct, prepend=-np.inf) > 8 * np.spacing(np.abs(distinct))
    return distinct[first][np.cumsum(first) - 1][inverse]
