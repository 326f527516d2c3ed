"""The two layouts behind `Curves`. Neither is ever written to, so both can be shared freely."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from funreg._typing import Array
from funreg.curves.coerce import grid_tolerance, same_grid, tolerance
from funreg.curves.ruler import Ruler

Points: TypeAlias = tuple[Array, Array, Array]


def row_blocks(n: int, width: int) -> Iterator[slice]:
    """Slices of rows that hold about a quarter of a million values each."""
    step = max(1, 2**18 // max(width, 1))
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


@dataclass(frozen=True, eq=False)
class Dense:
    """Curves on one grid: an n x J matrix in which NaN marks a gap."""

    values: Array
    grid: Array
    ruler: Ruler = field(default=Ruler())

    is_ragged = False

    def __len__(self) -> int:
        return len(self.values)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.grid.nbytes

    def row(self, i: int) -> tuple[Array, Array]:
        return self.values[i], self.grid

    def select(self, rows: slice | Array) -> "Dense":
        return replace(self, values=self.values[rows])

    def take(self, rows: Array) -> "Dense":
        """The given rows, where -1 stands for an empty curve."""
        if not len(self):
            return replace(self, values=np.full((len(rows), len(self.grid)), np.nan, self.values.dtype))
        values = np.asarray(self.values)[rows]
        values[rows < 0] = np.nan
        return replace(self, values=values)

    def copy(self) -> "Dense":
        """Storage safe from later changes to the user's array. Files and read-only arrays are shared."""
        owner = self.values
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if isinstance(owner, np.memmap) or not owner.flags.writeable:
            return self
        return replace(self, values=self.values.copy())

    def counts(self) -> Array:
        """The number of observed points of each curve."""
        counts = np.empty(len(self), dtype=np.intp)
        for block in row_blocks(*self.values.shape):
            counts[block] = len(self.grid) - np.isnan(self.values[block]).sum(axis=1)
        return counts

    def isna(self) -> Array:
        if not len(self.grid):
            return np.ones(len(self), dtype=bool)
        empty = np.isnan(np.asarray(self.values[:, len(self.grid) // 2]))
        suspects = np.flatnonzero(empty)
        for block in row_blocks(len(suspects), len(self.grid)):
            empty[suspects[block]] = np.isnan(self.values[suspects[block]]).all(axis=1)
        return empty

    def points(self) -> Points:
        """Rows, positions and values of the observed points, sorted by row, then position."""
        observed = ~np.isnan(self.values)
        rows, columns = np.nonzero(observed)
        return rows, self.grid[columns], np.asarray(self.values[observed], dtype=float)

    def matrix(self) -> Array:
        return self.values

    def interpolate(self, grid: Array, max_gap: float | None = None) -> Array:
        """A new n x len(grid) array of linearly interpolated values; NaN beyond the ends and next to a gap."""
        if np.array_equal(grid, self.grid):
            return np.array(self.values, dtype=float, order="C")
        result = np.full((len(self), len(grid)), np.nan)
        if not len(self.grid):
            return result
        slack = grid_tolerance(self.grid)
        left = np.clip(np.searchsorted(self.grid, grid + slack, side="right") - 1, 0, None)
        exact = np.abs(grid - self.grid[left]) <= slack
        right = np.where(exact, left, np.minimum(left + 1, len(self.grid) - 1))
        inside = (grid > self.grid[0]) & (grid < self.grid[-1]) & ~exact
        share = np.where(exact, 0.0, np.nan)
        np.divide(grid - self.grid[left], self.grid[right] - self.grid[left], out=share, where=inside)
        for block in row_blocks(len(self), len(grid)):
            low = self.values[block][:, left].astype(float, copy=False)
            result[block] = low if exact.all() else low + share * (self.values[block][:, right] - low)
        return result


@dataclass(frozen=True, eq=False)
class Ragged:
    """Curves at their own times: curve i is `times` and `values` from `offsets[i]` to `offsets[i + 1]`."""

    offsets: Array
    times: Array
    values: Array
    ruler: Ruler = field(default=Ruler())

    is_ragged = True

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def nbytes(self) -> int:
        return self.offsets.nbytes + self.times.nbytes + self.values.nbytes

    @cached_property
    def grid(self) -> Array:
        return np.unique(self.times)

    def row(self, i: int) -> tuple[Array, Array]:
        part = slice(self.offsets[i], self.offsets[i + 1])
        return self.values[part], self.times[part]

    def select(self, rows: slice | Array) -> "Ragged":
        if isinstance(rows, slice):
            return self.take(np.arange(*rows.indices(len(self))))
        return self.take(np.arange(len(self))[rows])

    def take(self, rows: Array) -> "Ragged":
        """The given rows, where -1 stands for an empty curve."""
        starts = self.offsets[rows]
        counts = np.where(rows < 0, 0, self.offsets[rows + 1] - starts)
        offsets = np.concatenate([[0], np.cumsum(counts)])
        source = np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])
        return Ragged(offsets, self.times[source], self.values[source], self.ruler)

    def copy(self) -> "Ragged":
        return replace(self, values=self.values.copy())

    def counts(self) -> Array:
        return np.diff(self.offsets)

    def isna(self) -> Array:
        return self.counts() == 0

    def points(self) -> Points:
        return np.repeat(np.arange(len(self)), self.counts()), self.times, self.values

    def matrix(self) -> Array:
        rows, times, values = self.points()
        matrix = np.full((len(self), len(self.grid)), np.nan)
        matrix[rows, np.searchsorted(self.grid, times)] = values
        return matrix

    def interpolate(self, grid: Array, max_gap: float | None = None) -> Array:
        """The same; NaN beyond each curve's own ends, and between points that are more than `max_gap` apart."""
        result = np.full((len(self), len(grid)), np.nan)
        order = np.argsort(grid)
        slack = tolerance(self.times)
        for block in row_blocks(len(self), len(grid)):
            if (part := self.select(block)).times.size:
                result[block, order] = part._interpolate_sorted(grid[order], max_gap, slack)
        return result

    def _interpolate_sorted(self, grid: Array, max_gap: float | None, slack: float) -> Array:
        rows, times, values = self.points()
        n = len(self)
        width = len(grid) + 1
        # Counting each curve's observations up to each grid point locates all the brackets at once.
        passed = np.bincount(rows * width + np.searchsorted(grid, times), minlength=n * width)
        after = self.offsets[:-1, None] + passed.reshape(n, width).cumsum(axis=1)[:, :-1]
        left, right = np.maximum(after - 1, 0), np.minimum(after, len(times) - 1)
        behind = np.where(after > self.offsets[:-1, None], grid - times[left], np.nan)
        ahead = np.where(after < self.offsets[1:, None], times[right] - grid, np.nan)
        gap = behind + ahead
        if max_gap is not None:
            gap[gap > max_gap + slack] = np.nan
        result = values[left] + behind / gap * (values[right] - values[left])
        result = np.where(behind <= slack, values[left], result)
        return np.where((ahead <= slack) & ~(behind < ahead), values[right], result)


Storage: TypeAlias = Dense | Ragged


def is_half_filled(n_points: int, n_curves: int, n_positions: int) -> bool:
    """Whether curves count as being on one grid, with gaps. Otherwise they are sparse, or at their own times."""
    return 2 * n_points >= n_curves * n_positions


def from_points(n: int, rows: Any, times: Any, values: Any) -> Storage:
    """Store points sorted by row, then time: dense if they fill half the union of times, else ragged."""
    rows = np.asarray(rows, np.intp)
    times = np.asarray(times, float)
    values = np.asarray(values, float)
    if (gaps := np.isnan(values)).any():
        rows = rows[~gaps]
        times = times[~gaps]
        values = values[~gaps]
    counts = np.bincount(rows, minlength=n)
    ragged = Ragged(np.concatenate([[0], np.cumsum(counts)]), times, values)
    if is_half_filled(len(times), int(np.count_nonzero(counts)), len(ragged.grid)):
        return Dense(ragged.matrix(), ragged.grid)
    return ragged


def concatenate(parts: Sequence[Storage]) -> Storage:
    """Stack curves, keeping the grid if they share one."""
    return replace(_stacked(parts), ruler=Ruler.common(part.ruler for part in parts))


def _stacked(parts: Sequence[Storage]) -> Storage:
    parts = [part for part in parts if len(part)] or parts[:1]
    located = [part for part in parts if isinstance(part, Ragged) or len(part.grid)]
    if located and all(isinstance(part, Dense) and same_grid(located[0].grid, part.grid) for part in located):
        grid = located[0].grid
        dtype = located[0].values.dtype
        blocks = [p.values if len(p.grid) else np.full((len(p), len(grid)), np.nan, dtype) for p in parts]
        return Dense(np.concatenate(blocks), grid)
    if not located:
        return Dense(np.empty((sum(map(len, parts)), 0)), np.empty(0))
    starts = np.cumsum([0, *map(len, parts)])
    rows, times, values = zip(*(part.points() for part in parts), strict=True)
    shifted = [part + start for part, start in zip(rows, starts, strict=False)]
    return from_points(starts[-1], np.concatenate(shifted), np.concatenate(times), np.concatenate(values))
