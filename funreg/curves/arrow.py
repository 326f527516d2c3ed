"""Curves as Arrow arrays, which is how they get into Parquet files and back.

Dask fixes a file's schema before it has seen any data, so one type serves every layout and precision. It is a
plain struct, which other tools can read. Each row holds its own positions, so it survives any filter or split.

========= ===============================================================================================
grid      for curves on a grid, its positions as JSON: a list, or `from`, `to` and `count` if they are even
t         for curves at their own times, the positions
values    the values, with NaN in the gaps
values32  the same in place of `values`, for curves held as float32
========= ===============================================================================================

The name of the positions, and whether they are dates, is in the metadata of `t`, which not every tool keeps.
"""

import base64
import json
import zlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves.coerce import same_grid
from funreg.curves.lists import Lists
from funreg.curves.ruler import Ruler
from funreg.curves.storage import Dense, Ragged, Storage, concatenate
from funreg.errors import FunregError

FIELDS = ("grid", "t", "values", "values32")


def to_arrow(storage: Storage, type: Any = None) -> Any:
    """The curves as a struct array that shares their values."""
    import pyarrow as pa

    n = len(storage)
    is_dense = isinstance(storage, Dense)
    offsets = storage.offsets if isinstance(storage, Ragged) else np.arange(n + 1) * len(storage.grid)

    def lists(flat: Array | None, kind: Any) -> Any:
        if flat is None:
            return pa.nulls(n, pa.large_list(kind))
        return pa.LargeListArray.from_arrays(offsets, pa.array(np.ravel(flat), kind))

    values = np.asarray(storage.values)
    is_single = storage.values.dtype == np.float32
    fields = {
        "grid": pa.repeat(pa.scalar(_describe(storage.grid) if is_dense else None, pa.large_string()), n),
        "t": lists(storage.times if isinstance(storage, Ragged) else None, pa.float64()),
        "values": lists(None if is_single else values, pa.float64()),
        "values32": lists(values if is_single else None, pa.float32()),
    }
    notes = {key: note for key, note in asdict(storage.ruler).items() if note} if storage.ruler != Ruler() else None
    types = [pa.field(name, one.type, metadata=notes if name == "t" else None) for name, one in fields.items()]
    array = pa.StructArray.from_arrays(list(fields.values()), fields=types)
    return array if type is None or type == array.type else array.cast(type)


def from_arrow(array: Any) -> Storage:
    """The curves in an array, or a chunked one, that `to_arrow` made."""
    import pyarrow as pa

    if not pa.types.is_struct(array.type) or not {field.name for field in array.type}.issuperset(FIELDS):
        raise FunregError(f"An Arrow column of {array.type} does not hold curves written by funreg.")
    runs = []
    for chunk in getattr(array, "chunks", [array]):
        fields = dict(zip((field.name for field in chunk.type), chunk.flatten(), strict=True))
        lists = [Lists.from_arrow(fields[name]) for name in FIELDS[1:]]
        grids = fields["grid"].cast(pa.large_string()).dictionary_encode()
        runs += _read_runs(np.asarray(grids.indices.fill_null(-1)), grids.dictionary.to_pylist(), *lists)
    notes = {key.decode(): note.decode() for key, note in (array.type.field("t").metadata or {}).items()}
    ruler = Ruler(notes.get("name", ""), notes.get("kind", "number"), notes.get("zone"))
    return replace(_stack(runs), ruler=ruler)


def from_polars(series: Any) -> Storage:
    """The curves in the struct as Polars holds it. This needs no pyarrow."""
    lists = [Lists.from_polars(series.struct.field(name)) for name in FIELDS[1:]]
    texts = series.struct.field("grid").cast(str)
    grids = texts.drop_nulls().unique().sort().to_list()
    codes = texts.rank("dense").fill_null(0).to_numpy().astype(np.intp) - 1
    return _stack(_read_runs(codes, grids, *lists))


def from_dicts(cells: Sequence[Any]) -> Storage:
    """The curves in the struct as Python holds it. An empty dict is a missing curve."""
    if not all(isinstance(cell, dict) for cell in cells):
        raise FunregError("A column holds curves written by funreg among other values. Replace those by None.")
    codes, grids = pd.factorize(np.array([cell.get("grid") for cell in cells], dtype=object))
    t = Lists.from_cells([cell.get("t") for cell in cells])
    values = Lists.from_cells([cell.get("values") for cell in cells])
    values32 = Lists.from_cells([cell.get("values32") for cell in cells], np.float32)
    return _stack(_read_runs(codes, list(grids), t, values, values32))


def _stack(runs: list[Storage]) -> Storage:
    return runs[0] if len(runs) == 1 else concatenate(runs)


def _read_runs(codes: Array, grids: list[str], t: Lists, values: Lists, values32: Lists) -> list[Storage]:
    """One storage for each run of rows that share a layout. Row i is on `grids[codes[i]]`, or on none if that is -1."""
    is_single = values32.lengths > 0
    is_null = (codes >= 0) & (values.lengths == 0) & ~is_single  # left by a join or a missing file
    layouts = 2 * np.where(is_null, -1, codes) + is_single
    runs: list[Storage] = []
    for start, stop in pairwise([*np.flatnonzero(np.diff(layouts, prepend=-9)), len(codes)]):
        run = (values32 if is_single[start] else values).rows(start, stop)
        if not run.numbers.size:
            runs.append(Dense(np.empty((stop - start, 0)), np.empty(0)))
        elif codes[start] < 0:
            times = t.rows(start, stop)
            _check_lengths(run, times.lengths)
            runs.append(Ragged(run.offsets, times.numbers, run.numbers))
        else:
            grid = _positions(grids[codes[start]])
            _check_lengths(run, len(grid))
            runs.append(Dense(run.numbers.reshape(-1, len(grid)), grid))
    return runs


def _check_lengths(values: Lists, n_positions: Array | int) -> None:
    if (values.lengths != n_positions).any():
        raise FunregError(
            "A stored curve has more or fewer values than positions. It was changed after it was written."
        )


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
