"""Curves as Arrow arrays, which is how they get into Parquet files and back.

Dask fixes a file's schema before it has seen any data, so one type serves every layout and precision. It is a
plain struct, which other tools can read. Each row holds its own positions, so it survives any filter or split.

========= =================================================================================
grid      the positions as a JSON list, for curves on a grid; stored once for each row group
t         the positions, for curves at their own times
values    the values, with NaN in the gaps
values32  the same in place of `values`, for curves held as float32
========= =================================================================================
"""

import json
from itertools import pairwise
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.curves.storage import Dense, Ragged, Storage, concatenate
from funreg.errors import FunregError


def to_arrow(storage: Storage, type: Any = None) -> Any:
    """The curves as a struct array that shares their values."""
    import pyarrow as pa

    n, is_dense = len(storage), isinstance(storage, Dense)
    offsets = storage.offsets if isinstance(storage, Ragged) else np.arange(n + 1) * len(storage.grid)

    def lists(flat: Array | None, kind: Any) -> Any:
        if flat is None:
            return pa.nulls(n, pa.large_list(kind))
        return pa.LargeListArray.from_arrays(offsets, pa.array(np.ravel(flat), kind))

    values, is_single = np.asarray(storage.values), storage.values.dtype == np.float32
    grid = pa.array([json.dumps(storage.grid.tolist() if is_dense else [])])
    fields = {
        "grid": pa.DictionaryArray.from_arrays(pa.array(np.zeros(n, np.int32), mask=np.full(n, not is_dense)), grid),
        "t": lists(storage.times if isinstance(storage, Ragged) else None, pa.float64()),
        "values": lists(None if is_single else values, pa.float64()),
        "values32": lists(values if is_single else None, pa.float32()),
    }
    array = pa.StructArray.from_arrays(list(fields.values()), list(fields))
    return array if type is None or type == array.type else array.cast(type)


def from_arrow(array: Any) -> Storage:
    """The curves in an array, or a chunked one, that `to_arrow` made."""
    runs = []
    for chunk in getattr(array, "chunks", [array]):
        try:
            fields = dict(zip((field.name for field in chunk.type), chunk.flatten(), strict=True))
            grids, t, values, values32 = (fields[name] for name in ("grid", "t", "values", "values32"))
        except (KeyError, TypeError, AttributeError):
            raise FunregError(f"An Arrow column of {chunk.type} does not hold curves written by funreg.") from None
        grids = grids if hasattr(grids, "dictionary") else grids.dictionary_encode()
        codes = np.asarray(grids.indices.fill_null(-1))
        kinds = 4 * codes + 2 * np.asarray(values32.is_valid()) + np.asarray(values.is_valid())
        for start, stop in pairwise([*np.flatnonzero(np.diff(kinds, prepend=-9)), len(chunk)]):
            own = values32 if values32[start].is_valid else values
            runs.append(_read_run(grids[start].as_py(), t[start:stop], own[start:stop]))
    return runs[0] if len(runs) == 1 else concatenate(runs)


def _read_run(grid: str | None, t: Any, values: Any) -> Storage:
    """Consecutive rows that share a layout."""
    if values.null_count:  # rows that an Arrow join or a missing file left null
        return Dense(np.empty((len(values), 0)), np.empty(0))
    flat = values.flatten().to_numpy(zero_copy_only=False)
    if grid is None:
        offsets = np.asarray(values.offsets, dtype=np.intp)
        return Ragged(offsets - offsets[0], t.flatten().to_numpy(zero_copy_only=False), flat)
    positions = np.array(json.loads(grid), dtype=float)
    return Dense(flat.reshape(len(values), len(positions)), positions)
