"""Reading a sample of curves in blocks, in ways that do not depend on how it is stored."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves
from funreg.curves.coerce import same_grid
from funreg.curves.storage import row_blocks
from funreg.designs import Partitions
from funreg.errors import FunregError, plural


@dataclass(frozen=True, eq=False)
class Survey:
    """The size and extent of a sample, without its empty curves."""

    n: int
    points: int
    domain: tuple[float, float]
    extremes: tuple[float, float]
    grid: Array | None  # the observed positions, if the curves fill at least half of them

    @property
    def is_complete(self) -> bool:
        return self.grid is not None and self.points == self.n * len(self.grid)

    @property
    def rounding(self) -> float:
        """The variance below which values differ only by rounding."""
        return (1e-13 * max(map(abs, self.extremes))) ** 2


def survey(parts: Partitions[Curves]) -> Survey:
    """Look the curves over, and refuse those that have no principal components."""
    found = [summary for summary in parts.collect(_survey) if summary[0]]
    if (n := sum(summary[0] for summary in found)) < 2:
        raise FunregError(f"Principal components need at least two observed curves; there is {n}.")
    _, counts, lows, highs, grids, abridged = zip(*found, strict=True)
    if np.isinf([lows, highs]).any():
        raise FunregError("The curves include an infinite value. Correct it, or replace it by NaN for a gap.")
    grid, points = np.unique(np.concatenate(grids)), sum(counts)
    if points == n or len(grid) < 2:
        raise FunregError(
            f"Each of the {plural(n, 'curve')} has one point, so their covariance cannot be estimated. "
            "Use the values as a plain variable."
        )
    is_common = not any(abridged) and 2 * points >= n * len(grid)
    return Survey(n, points, (grid[0], grid[-1]), (min(lows), max(highs)), grid if is_common else None)


def _survey(curves: Curves) -> tuple[int, int, float, float, Array, bool]:
    counts, grid = curves._counts(), curves.grid
    if not counts.any():
        return 0, 0, np.nan, np.nan, grid, False
    values = curves._storage.values
    if not curves._is_ragged and counts.max() < len(grid):
        grid = grid[~np.isnan(np.fmax.reduce(values, axis=0))]
    low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
    abridged = len(grid) > max(20_000, 2 * counts.max())
    return (
        int(np.count_nonzero(counts)),
        int(counts.sum()),
        low,
        high,
        grid[[0, -1]] if abridged else grid,
        abridged,
    )


def matrix_blocks(curves: Curves, grid: Array) -> Iterator[Array]:
    """The curves that are not empty, as read-only blocks of rows on a grid that holds all their positions."""
    is_direct = not curves._is_ragged and same_grid(grid, curves.grid)
    for rows in row_blocks(len(curves), len(grid)):
        part = curves[rows]
        block = np.asarray(part.to_matrix()) if is_direct else place(part, grid)
        empty = part.isna()
        if not empty.all():
            yield block[~empty] if empty.any() else block


def place(curves: Curves, grid: Array) -> Array:
    """The values observed at the grid's positions, and NaN elsewhere."""
    rows, times, values = curves._points()
    left, share = locate(grid, times)
    on = np.minimum(share, 1 - share) < 1e-6
    on &= (times > grid[0] - 1e-6 * (grid[1] - grid[0])) & (times < grid[-1] + 1e-6 * (grid[-1] - grid[-2]))
    matrix = np.full((len(curves), len(grid)), np.nan)
    matrix[rows[on], (left + (share > 0.5))[on]] = values[on]
    return matrix


def point_blocks(curves: Curves, least: int = 1) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Blocks of rows with their points: row within the block, position and value.

    `least` is the number of floats that the caller will hold for each row.
    """
    width = len(curves._storage.values) // max(len(curves), 1) if curves._is_ragged else len(curves.grid)
    for rows in row_blocks(len(curves), max(4 * width, least)):
        within, times, values = curves[rows]._points()
        yield rows, within, times, values


def batches(rows: Array, size: int) -> Iterator[tuple[Array, Array]]:
    """Group the sorted rows of points by length: the rows, and a rows x length index into the points.

    `size` is the number of columns that the caller will hold for each point.
    """
    counts = np.bincount(rows)
    starts = np.cumsum(counts) - counts
    for count in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == count)
        for block in row_blocks(len(members), max(count, size) * size):
            yield members[block], starts[members[block], None] + np.arange(count)


def locate(grid: Array, times: Array) -> tuple[Array, Array]:
    """The step of the grid that each time lies in, and how far along it. Times beyond go to the ends."""
    left = np.clip(np.searchsorted(grid, times, side="right") - 1, 0, len(grid) - 2)
    return left, np.clip((times - grid[left]) / np.diff(grid)[left], 0, 1)


def interpolate(grid: Array, columns: Array, times: Array) -> Array:
    """Functions tabulated in columns, read off linearly at other times, and constant beyond the grid."""
    left, share = locate(grid, times)
    return columns[left] + share[..., None] * np.diff(columns, axis=0)[left]


def cell_widths(rows: Array, times: Array, low: float, high: float) -> Array:
    """Integration weights in which each of a curve's points stands for the part of the domain nearest to it."""
    is_last, middles = np.diff(rows) > 0, np.clip((times[1:] + times[:-1]) / 2, low, high)
    return np.append(np.where(is_last, high, middles), high) - np.append(low, np.where(is_last, low, middles))
