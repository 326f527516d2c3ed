"""Columns whose cells are lists of numbers, from Arrow, Polars or Python, in one form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.curves.coerce import as_numbers
from funreg.curves.storage import Dense
from funreg.errors import FunregTypeError


@dataclass(frozen=True, eq=False)
class Lists:
    """Each cell's length, which is 0 for a null, and the numbers of all the cells end to end."""

    lengths: Array
    numbers: Array

    @classmethod
    def from_arrow(cls, array: Any) -> "Lists":
        """From an Arrow array or chunked array of lists. Floats are shared where possible."""
        import pyarrow.compute as pc

        if array.null_count == len(array):
            return cls(np.zeros(len(array), np.intp), np.empty(0))
        lengths = np.asarray(pc.list_value_length(array).fill_null(0), dtype=np.intp)
        return cls(lengths, as_numbers(np.asarray(pc.list_flatten(array))))

    @classmethod
    def from_polars(cls, series: Any) -> "Lists":
        """From a Polars Series of type List or Array."""
        import polars as pl

        if series.null_count() == len(series):
            return cls(np.zeros(len(series), np.intp), np.empty(0))
        if isinstance(series.dtype, pl.Array):
            lengths = series.is_not_null().cast(pl.Int64) * series.dtype.size
        else:
            lengths = series.list.len().fill_null(0)
        if not lengths.sum():
            return cls(np.zeros(len(series), np.intp), np.empty(0))
        numbers = series.filter(lengths > 0).explode()
        return cls(lengths.to_numpy().astype(np.intp), as_numbers(numbers.to_numpy()))

    @classmethod
    def from_cells(cls, cells: Sequence[Any], dtype: type = float) -> "Lists":
        """From lists or arrays, and None."""
        arrays: list[Array] = [np.asarray([] if cell is None else cell, dtype) for cell in cells]
        lengths = np.array([len(array) for array in arrays], np.intp)
        return cls(lengths, np.concatenate([np.empty(0, dtype), *arrays]))

    @cached_property
    def offsets(self) -> Array:
        """Where each cell starts among the numbers, and where the last ends."""
        return np.concatenate([[0], np.cumsum(self.lengths)])

    def rows(self, start: int, stop: int) -> "Lists":
        """The cells from `start` up to `stop`."""
        return Lists(self.lengths[start:stop], self.numbers[self.offsets[start] : self.offsets[stop]])

    def on_default_grid(self) -> Dense:
        """The cells as curves on `linspace(0, 1, J)`. An empty cell is a missing curve."""
        is_present = self.lengths > 0
        size = self.lengths.max(initial=0)
        if (self.lengths[is_present] != size).any():
            raise FunregTypeError(
                f"The cells are arrays of unequal length ({self.lengths[is_present].min()} and {size}), so their "
                "positions are unknown. Pad them with NaN, or use Curves.from_long."
            )
        present = Dense(self.numbers.reshape(is_present.sum(), size), np.linspace(0, 1, size))
        return present if is_present.all() else present.take(np.where(is_present, np.cumsum(is_present) - 1, -1))
