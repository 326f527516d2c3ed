"""A model's complete rows, indexed by their position in the data: whole, in blocks, or in Dask partitions."""

import zlib
from collections import Counter
from collections.abc import Callable, Collection
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves, CurvesDtype
from funreg.designs import Partitions, Steps, whole
from funreg.designs.partitions import split_rows
from funreg.designs.remote import Remote
from funreg.errors import FunregError, gather_warnings
from funreg.formula import Scope, plain_columns
from funreg.formula.data import missing_rows
from funreg.formula.learning import learn_expressions

_LIGHT_WORK = 0.25  # for a value of a predictor curve on a grid, which is read only a few times, against any other


class Selection(NamedTuple):
    """The rows that have every value."""

    source: Partitions[pd.DataFrame]  # no part is empty
    total: int
    dropped: Array  # positions
    causes: dict[str, int]  # how often each column or expression is missing, if any row was dropped

    @property
    def size(self) -> int:
        return self.total - len(self.dropped)


def blocks_of(table: pd.DataFrame, names: list[str], responses: Collection[str] = ()) -> list[slice]:
    """The blocks of rows in which to work on the named columns; just one if more would cost more than they save."""
    values = work = 0.0
    for name, column in table.items():
        if name not in names:
            continue
        curves = column.array if isinstance(column.dtype, CurvesDtype) else None
        size = len(table) if curves is None else curves.storage.values.size
        is_light = curves is not None and not curves.storage.is_ragged and name not in responses
        values += size
        work += size * (_LIGHT_WORK if is_light else 1)
    return split_rows(len(table), values) if len(split_rows(len(table), work)) > 1 else [slice(0, len(table))]


def select_in_memory(columns: pd.DataFrame, required: list[str], blocks: list[slice]) -> Selection:
    """The rows of some plain columns that lack none of the `required`, in the given blocks if there are several."""
    is_missing = missing_rows(columns, required)
    source: Partitions[pd.DataFrame]
    if len(blocks) > 1:  # too large to copy, so the curves are still the user's, and are watched for edits
        blocks = [rows for rows in blocks if not is_missing[rows].all()]
        checksums = Partitions(blocks, Steps().then(_checksum, columns)).collect(whole)
        source = Partitions(list(zip(blocks, checksums, strict=True)), Steps().then(_block, columns, required))
    else:
        source = Partitions([columns[~is_missing] if is_missing.any() else columns])
    causes = _causes(columns, required) if is_missing.any() else {}
    return Selection(source, len(columns), np.flatnonzero(is_missing), causes)


def _checksum(rows: slice, columns: pd.DataFrame) -> list[int]:
    curves = [column.array[rows] for _, column in columns.items() if isinstance(column.dtype, CurvesDtype)]
    return [zlib.crc32(_digest(one).tobytes()) for one in curves]


def _block(part: tuple[slice, list[int]], columns: pd.DataFrame, required: list[str]) -> pd.DataFrame:
    rows, checksum = part
    if _checksum(rows, columns) != checksum:
        raise FunregError(
            "The array behind the training curves was edited after the model was built. Curves this large are not "
            "copied, so build the model anew, or give it a copy."
        )
    return _complete_rows(columns.iloc[rows], required)


def _complete_rows(table: pd.DataFrame, required: list[str]) -> pd.DataFrame:
    is_missing = missing_rows(table, required)
    return table[~is_missing] if is_missing.any() else table


def _causes(columns: pd.DataFrame, required: list[str]) -> dict[str, int]:
    return {name: int(columns[name].isna().sum()) for name in required}


def with_expressions(
    selection: Selection, scope: Scope, expressions: list[str], columns: pd.DataFrame | None
) -> tuple[Selection, Scope, bool]:
    """Let the expressions learn, and drop the rows that they leave without a value.

    If an expression depends on other rows, which the last answer denies, the one part is all of `columns`, so that
    lag(x) sees every row. The reader then drops the same rows again.
    """
    computed = [expression for expression in expressions if not scope.is_column(expression)]
    scope, is_rowwise = learn_expressions(scope, computed, selection.source)
    source = selection.source
    if not is_rowwise:
        assert columns is not None
        source = Partitions([columns.copy()])
    if not computed:
        return selection, scope, is_rowwise
    found = source.collect(_rows_with_values, scope, computed if is_rowwise else expressions)
    is_kept = np.zeros(selection.total, dtype=bool)
    causes = Counter(selection.causes)
    for rows, made_missing in found:
        is_kept[rows] = True
        causes.update(made_missing)
    if is_rowwise and is_kept.sum() < selection.size:
        plan = [[(j, rows)] for j, (rows, _) in enumerate(found) if len(rows)]
        source = source.regroup(plan, _labelled, itemgetter(0))
        source = source.kept() if len(plan) == 1 and not source.is_remote else source
    return Selection(source, selection.total, np.flatnonzero(~is_kept), dict(causes)), scope, is_rowwise


def _rows_with_values(table: pd.DataFrame, scope: Scope, expressions: list[str]) -> tuple[Array, dict[str, int]]:
    with gather_warnings():  # they come when the rows are read
        rows, _, made_missing = scope.evaluate_all(expressions, table)
    return rows, made_missing


def _labelled(table: pd.DataFrame, rows: Array) -> pd.DataFrame:
    return table if len(rows) == len(table) else table.loc[rows]


class DaskRows:
    """The rows of a Dask DataFrame, in the order in which they first came.

    Curves are read again for each pass, and after a merge or another shuffle Dask may then deliver a partition's
    rows in another order. So the workers keep a hash of each row, by which later readings are put in line.
    """

    def __init__(self, data: Any, names: list[str], required: list[str]) -> None:
        self._names = names
        self._required = required
        self._read = Remote.of(data[names])
        self._seen = self._read.map(_first_reading, names, required).kept()
        counts, self._dropped, self._causes, self._orders = zip(*self._seen.collect(_without_hashes), strict=True)
        self._starts = np.cumsum([0, *counts]).tolist()

    def select(self) -> Selection:
        starts = self._starts
        names = self._names
        used = [j for j, dropped in enumerate(self._dropped) if len(dropped) < starts[j + 1] - starts[j]]
        plan = [[(j, (names, self._required, self._orders[j], starts[j]))] for j in used]
        source = self._read.zip(self._seen).regroup(plan, _numbered, itemgetter(0))
        positions = np.concatenate([rows + start for rows, start in zip(self._dropped, starts, strict=False)])
        causes = {name: sum(part[name] for part in self._causes) for name in self._required}
        return Selection(source, starts[-1], positions, causes)

    def gather(self, data: Any, pick: Callable[[pd.DataFrame], Any], extra: list[str]) -> list[Any]:
        """`pick(partition)` for each partition of `data`, which may have `extra` columns."""
        read = Remote.of(data[list(dict.fromkeys([*self._names, *extra]))])
        if len(read) != len(self._seen):
            raise _changed()
        plan = [[(j, (self._names, order))] for j, order in enumerate(self._orders)]
        return read.zip(self._seen).regroup(plan, _in_line, itemgetter(0)).collect(pick)


def _first_reading(
    table: pd.DataFrame, names: list[str], required: list[str]
) -> tuple[Array, int, Array, dict[str, int]]:
    columns = plain_columns(table, names)
    return row_hashes(columns), len(table), np.flatnonzero(missing_rows(columns, required)), _causes(columns, required)


def _without_hashes(seen: tuple[Any, ...]) -> tuple[Any, ...]:
    return *seen[1:], zlib.crc32(seen[0])


def row_hashes(columns: pd.DataFrame) -> Array:
    """A number for each row of some plain columns, by which two readings of a table can be compared."""
    total = np.zeros(len(columns), dtype=np.uint64)
    for _, column in columns.items():
        values = _digest(column.array) if isinstance(column.dtype, CurvesDtype) else column
        total = total * np.uint64(1_000_003) + pd.util.hash_pandas_object(pd.Series(values), index=False).to_numpy()
    return total


def _digest(curves: Curves) -> Array:
    """The sum of the bits of each curve's values, which no order of addition changes."""
    storage: Any = curves.storage
    bits = np.asarray(storage.values).view(f"u{storage.values.itemsize}")
    if not curves.storage.is_ragged:
        return bits.sum(axis=1, dtype=bits.dtype)
    return np.diff(np.concatenate([np.zeros(1, bits.dtype), bits.cumsum(dtype=bits.dtype)])[storage.offsets])


def _in_line(pair: tuple[pd.DataFrame, Any], known: tuple[list[str], int]) -> pd.DataFrame:
    table, (first, *_) = pair
    names, order = known
    if zlib.crc32(first) != order:  # the hashes were lost with a worker, and made again from other rows
        raise _changed()
    now = row_hashes(plain_columns(table, names))
    if np.array_equal(now, first):
        return table
    if not np.array_equal(np.sort(now), np.sort(first)):
        raise _changed()
    return table.take(np.argsort(now, kind="stable")[np.argsort(np.argsort(first, kind="stable"))])


def _changed() -> FunregError:
    return FunregError(
        "The Dask DataFrame gave other rows when it was read again: its files changed, or a step in it is random. "
        "Call .persist() on it or write it to Parquet, and build the model anew."
    )


def _numbered(pair: tuple[pd.DataFrame, Any], known: tuple[list[str], list[str], int, int]) -> pd.DataFrame:
    names, required, order, start = known
    columns = plain_columns(_in_line(pair, (names, order)), names)
    columns.index = pd.RangeIndex(start, start + len(columns))
    return _complete_rows(columns, required)
