"""Several columns of curves, and what a row's curves together say of the scores that they share."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves, as_curves, check_ids, is_dask, refuse_dask, row_blocks
from funreg.curves.alignment import aligned_with
from funreg.curves.frames import column_names, is_foreign, read_columns, restore_curves
from funreg.decompose.process import Process
from funreg.decompose.weights import Part, Weighted
from funreg.errors import FunregError, FunregTypeError


class Columns(NamedTuple):
    """The curves of some rows, and perhaps a weight for each row."""

    curves: list[Curves]
    weights: Array | None = None

    @property
    def row_weights(self) -> Array:
        return np.ones(len(self.curves[0])) if self.weights is None else self.weights

    def column(self, j: int) -> Part:
        """One of them, without the rows of no weight."""
        if self.weights is None:
            return self.curves[j]
        is_used = self.weights > 0
        return Weighted(self.curves[j][is_used], self.weights[is_used])

    def rows_in_both(self) -> tuple[Array, int]:
        """The number of rows that count and have a curve in each pair of columns, and in any column."""
        has_curve = np.array([~curves.isna() & (self.row_weights > 0) for curves in self.curves], dtype=float)
        return has_curve @ has_curve.T, int(has_curve.any(axis=0).sum())


def is_table(data: Any) -> bool:
    if is_dask(data):
        return data.ndim == 2
    return isinstance(data, pd.DataFrame | Mapping) or is_foreign(data)


def read_table(data: Any, names: list[Any] | None = None) -> pd.DataFrame:
    """A table or a dict of curves as a DataFrame: all its columns, or those of `names` that it has."""
    refuse_dask(data)
    if not is_table(data):
        raise FunregTypeError(f"Expected a DataFrame with the columns {names!r}, not {type(data).__name__}.")
    present = column_names(data) if is_foreign(data) else list(data)
    wanted = [name for name in present if names is None or name in names]
    if len(set(wanted)) < len(wanted):
        raise FunregError("Two columns have the same name. Rename or drop one.")
    if is_foreign(data):
        return read_columns(data, wanted)
    if isinstance(data, pd.DataFrame):
        check_ids(data, wanted)
        return pd.DataFrame({name: restore_curves(data[name]).array for name in wanted}, data.index, copy=False)
    labelled = {name: data[name] for name in wanted if isinstance(data[name], pd.Series)}
    index = next(iter(labelled.values())).index if labelled else None
    columns = {name: data[name] for name in wanted}
    columns |= {name: aligned_with(series, index, str(name)) for name, series in labelled.items()}
    columns = {name: as_curves(column) for name, column in columns.items()}
    if len({len(curves) for curves in columns.values()}) > 1:
        raise FunregError("The columns differ in length. Join them in a DataFrame, which matches their rows.")
    return pd.DataFrame(columns, index, copy=False)


def joint_evidence(columns: list[Curves], processes: list[Process]) -> Iterator[tuple[slice, Array, Array]]:
    """Blocks of rows, the precision of their z (for each, or once for all), and E(z); NaN for a row without points."""
    size = processes[0].size
    for rows in row_blocks(len(columns[0]), size**2):
        count = rows.stop - rows.start
        precision = np.eye(size)[None]
        cross = np.zeros((count, size))
        is_seen = np.zeros(count, dtype=bool)
        for curves, process in zip(columns, processes, strict=True):
            for evidence in process.evidence(curves[rows]):
                is_seen[evidence.rows] = True
                cross[evidence.rows] += evidence.cross / process.nugget
                if len(evidence.rows) == count and len(evidence.gram) == 1:
                    precision += evidence.gram / process.nugget
                else:
                    precision = precision if len(precision) == count else np.repeat(precision, count, axis=0)
                    precision[evidence.rows] += evidence.gram / process.nugget
        if len(precision) == 1:
            z = np.linalg.solve(precision[0], cross.T).T
        else:
            z = np.linalg.solve(precision, cross[..., None])[..., 0]
        yield rows, precision, np.where(is_seen[:, None], z, np.nan)


def jointly_expected(columns: list[Curves], processes: list[Process]) -> Array:
    """E(z | all of each row's points)."""
    return np.vstack([np.empty((0, processes[0].size)), *(z for _, _, z in joint_evidence(columns, processes))])
