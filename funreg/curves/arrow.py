"""Curves as Arrow arrays, which is how they get into Parquet files and back.

Dask fixes a file's schema before it has seen any data, so one type serves every layout and precision. It is a
plain struct, which other tools can read. Each row holds its own positions, so it survives any filter or split.

========= ===============================================================================================
grid      for curves on a grid, its positions as JSON: a list, or `from`, `to` and `count` if they are even
t         for curves at their own times, the positions
values    the values, with NaN in the gaps
values32  the same in place of `values`, for curves held as float32
========= ===============================================================================================
"""

import base64
import json
import zlib
from itertools import pairwise
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.curves.coerce import same_grid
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
    fields = {
        "grid": pa.repeat(pa.scalar(_describe(storage.grid) if is_dense else None, pa.large_string()), n),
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
        codes = np.asarray(grids.dictionary_encode().indices.fill_null(-1))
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
    positions = _positions(grid)
    return Dense(flat.reshape(len(values), len(positions)), positions)


def _describe(grid: Array) -> str:
    """A grid as short text, since every row repeats it. `rounding` holds the last bits of one that is nearly even."""
    if len(grid) > 2 and same_grid(grid, even := np.linspace(grid[0], grid[-1], len(grid))):
        described: dict[str, Any] = {"from": float(grid[0]), "to": float(grid[-1]), "count": len(grid)}
        if (grid != even).any():
            described["rounding"] = base64.b64encode(zlib.compress((grid - even).astype("<f8").tobytes())).decode()
        if np.array_equal(_positions(text := json.dumps(described)), grid):
            return text
    return json.dumps(grid.tolist())


def _positions(text: str) -> Array:
    described = json.loads(text)
    if isinstance(described, list):
        return np.array(described, dtype=float)
    grid = np.linspace(described["from"], described["to"], described["count"])
    if "rounding" in described:
        grid += np.frombuffer(zlib.decompress(base64.b64decode(described["rounding"])), "<f8")
    return grid
