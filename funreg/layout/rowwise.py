"""Work that gives an answer for each row of a table: in blocks by threads, or lazily on Dask partitions."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves, concatenate_curves, is_dask
from funreg.designs import Partitions, Steps
from funreg.designs.partitions import run_task
from funreg.designs.remote import Remote
from funreg.errors import FunregError, FunregTypeError, FunregWarning, warn
from funreg.layout.layout import Layout
from funreg.layout.source import blocks_of

Answers = dict[Any, Any]  # by column: an array, or curves, with an entry for each row


@dataclass(frozen=True, eq=False)
class RowWork:
    """`function(frame, *args)`, which gives the named columns for the rows of a frame."""

    layout: Layout
    skip: frozenset[str]  # terms whose variables it does without
    function: Callable[..., Answers]
    args: tuple[Any, ...]

    def on_table(self, table: pd.DataFrame) -> tuple[Answers, pd.Index]:
        """The answers for new rows, NaN where one lacks a value, and their index."""
        frame, index = self.layout.read(table, self.skip)
        answers = self.function(frame, *self.args)
        return {name: spread(values, frame.rows, len(index)) for name, values in answers.items()}, index

    def on_training(self, table: pd.DataFrame) -> tuple[Answers, pd.Index]:
        """The answers for those of some training rows that were fitted, and their index."""
        frame = self.layout.reader.frame(table)
        return self.function(frame, *self.args) if len(frame) else {}, table.index[frame.rows]

    def gathered(self, new: Any) -> tuple[Answers, pd.Index]:
        """The answers for any new data, in memory."""
        if is_dask(new):
            parts = Remote.of(self._checked(new)).collect(self.on_table)
            return joined([answers for answers, _ in parts]), parts[0][1].append([index for _, index in parts[1:]])
        reader = self.layout.reader
        table = reader.table_of(new, self.layout.variables(self.skip))
        blocks = blocks_of(table, reader.scope.columns)
        if len(blocks) == 1 or not reader.is_rowwise:
            return self.on_table(table)
        parts = Partitions(blocks, Steps().then(_rows, table)).collect(self.on_table)
        return joined([answers for answers, _ in parts]), table.index

    def lazily(self, data: Any, names: list[Any], is_training: bool = False) -> Any:
        """The named answers for a Dask DataFrame, as another."""
        from dask import delayed

        data = data if is_training else self._checked(data)
        empty = np.empty(0) if self.layout.response.grid is None else Curves(np.empty((0, 0)))
        meta = pd.DataFrame(dict.fromkeys(names, empty), index=data._meta.index)
        # As a task of its own the model travels to each worker once, not with every partition.
        task = _Task(self.on_training if is_training else self.on_table, meta)
        work = delayed(task, f"funreg_model-{uuid.uuid4().hex}", traverse=False)
        return data.map_partitions(_on_partition, work, meta=meta, enforce_metadata=False)

    def _checked(self, new: Any) -> Any:
        if new.ndim != 2:
            raise FunregTypeError("The new data must be a DataFrame, not a Dask Series. Use .to_frame().")
        if not self.layout.reader.is_rowwise:
            raise FunregError(
                "An expression in the formula depends on other rows, so it cannot be worked out for each Dask "
                "partition by itself. Add it to data as a column and fit again."
            )
        self.layout.read(new._meta, self.skip)  # a missing column is reported now, not when computing
        return new


def _rows(rows: slice, table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[rows]


@dataclass(frozen=True, eq=False)
class _Task:
    work: Callable[[pd.DataFrame], tuple[Answers, pd.Index]]
    meta: pd.DataFrame


def _on_partition(table: pd.DataFrame, task: _Task) -> pd.DataFrame:
    (answers, index), messages = run_task(task.work, table)
    for message in dict.fromkeys(messages):
        _warn_client(message)
    return pd.DataFrame(answers, index=index, copy=False) if len(index) else task.meta


def _warn_client(message: str) -> None:
    """Warn where the user sees it, also from a worker."""
    try:
        import distributed

        distributed.get_worker()
    except (ImportError, ValueError):
        warn(message)
    else:
        distributed.warn(message, FunregWarning)


def joined(parts: list[Answers]) -> Answers:
    """The answers for consecutive blocks of rows, as one."""
    return {name: concatenated([part[name] for part in parts]) for name in parts[0]}


def concatenated(values: list[Any]) -> Array | Curves:
    if len(values) == 1:
        return values[0]
    return concatenate_curves(values) if isinstance(values[0], Curves) else np.concatenate(values)


def spread(values: Any, rows: Array, count: int) -> Any:
    """Values for some of `count` rows, with NaN or a missing curve at the others."""
    if len(rows) == count:
        return values
    source = np.full(count, -1)
    source[rows] = np.arange(len(rows))
    if isinstance(values, Curves):
        return values.take(source, allow_fill=True)
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[source]
