"""Reading a sample of curves in blocks, in ways that do not depend on how it is stored."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from funreg._typing import Array
from funreg.bases.splines import suits_equal_knots
from funreg.curves import Coverage, Curves, row_blocks, same_grid
from funreg.decompose.weights import Part, Parts, Weighted, curves_of, weighted
from funreg.errors import FunregError, plural

_CELLS = 4999  # for quantiles of the positions; a prime, so that round positions fall on no edge


@dataclass(frozen=True, eq=False)
class Survey:
    """Where a sample was observed, and the range of its values."""

    coverage: Coverage
    extremes: tuple[float, float]
    size: float  # the effective number of curves
    weight: float  # their total

    @property
    def rounding(self) -> float:
        """The variance below which values differ only by rounding."""
        return (1e-13 * max(map(abs, self.extremes))) ** 2


def survey(parts: Parts) -> Survey:
    """Look the curves over, and refuse those that have no principal components."""
    coverages, lows, highs, weights, squares = zip(*parts.collect(_survey), strict=True)
    coverage = reduce(Coverage.merged, coverages)
    if coverage.n_curves < 2:
        raise FunregError(f"Principal components need at least two observed curves; there is {coverage.n_curves}.")
    extremes = float(np.nanmin(lows)), float(np.nanmax(highs))
    if np.isinf(extremes).any():
        raise FunregError("The curves include an infinite value. Correct it, or replace it by NaN for a gap.")
    if coverage.longest == 1 or len(coverage.positions) < 2:
        raise FunregError(
            f"Each of the {plural(coverage.n_curves, 'curve')} has one point, so their covariance cannot be estimated. "
            "Use the values as a plain variable."
        )
    size = sum(weights) * (sum(weights) / sum(squares))
    if size < 1.5:
        raise FunregError("Nearly all the weight is on one curve, so the rest show no covariance. Check the weights.")
    return Survey(coverage, extremes, size, sum(weights))


def _survey(part: Part) -> tuple[Coverage, float, float, float, float]:
    curves = curves_of(part)
    low, high = (extreme.reduce(curves.storage.values, axis=None, initial=np.nan) for extreme in (np.fmin, np.fmax))
    coverage = Coverage.of(curves)
    weights = part.weights[~curves.isna()] if isinstance(part, Weighted) else np.ones(coverage.n_curves)
    return coverage, low, high, float(weights.sum()), float(weights @ weights)


def stand_in_grid(parts: Parts, coverage: Coverage, size: int) -> Array:
    """The curves' positions. Sparse curves get `size` equally spaced ones, or ones that follow very uneven times."""
    grid = coverage.grid(size)
    if not coverage.is_sparse:
        return grid
    counts = parts.sum(_position_counts, coverage.domain)
    passed = np.append(0, np.minimum(counts, np.sum(counts) / 20).cumsum() + 1e-9 * np.arange(1, _CELLS + 1))
    edges = np.linspace(*coverage.domain, _CELLS + 1)
    if suits_equal_knots(np.interp(np.linspace(0, passed[-1], 201), passed, edges), 10):
        return grid
    from scipy.interpolate import PchipInterpolator

    # Few quantiles, so that the grid does not crowd at each visit of a schedule.
    shares = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
    warped = PchipInterpolator(shares, np.interp(shares * passed[-1], passed, edges))(np.linspace(0, 1, size))
    return np.append(warped[:-1], grid[-1])


def _position_counts(part: Part, domain: tuple[float, float]) -> Array:
    curves = curves_of(part)
    return sum((np.histogram(times, _CELLS, domain)[0] for _, _, times, _ in point_blocks(curves)), np.zeros(_CELLS))


def matrix_blocks(part: Part, grid: Array) -> Iterator[tuple[Array, Array]]:
    """The curves that are not empty, as read-only blocks on a grid that holds all their positions, with weights."""
    curves, weights = weighted(part)
    is_direct = not curves.storage.is_ragged and same_grid(grid, curves.grid)
    for rows in row_blocks(len(curves), len(grid)):
        some = curves[rows]
        block = np.asarray(some.to_matrix()) if is_direct else place(some, grid)
        empty = some.isna()
        if not empty.all():
            yield block[~empty] if empty.any() else block, weights[rows][~empty]


def place(curves: Curves, grid: Array) -> Array:
    """The values observed at the grid's positions, and NaN elsewhere."""
    rows, times, values = curves.storage.points()
    left, share = locate(grid, times)
    on = np.minimum(share, 1 - share) < 1e-6
    on &= (times >= grid[0] - 1e-6 * (grid[1] - grid[0])) & (times <= grid[-1] + 1e-6 * (grid[-1] - grid[-2]))
    matrix = np.full((len(curves), len(grid)), np.nan)
    matrix[rows[on], (left + (share > 0.5))[on]] = values[on]
    return matrix


def point_blocks(curves: Curves, least: int = 1) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Blocks of rows with their points: row within the block, position and value.

    `least` is the number of floats that the caller will hold for each row.
    """
    width = len(curves.storage.values) // max(len(curves), 1) if curves.storage.is_ragged else len(curves.grid)
    for rows in row_blocks(len(curves), max(4 * width, least)):
        within, times, values = curves[rows].storage.points()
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


def row_products(rows: Array, matrices: Array) -> Array:
    """Each row times its own matrix, or times the only one."""
    return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]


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
    is_last = np.diff(rows) > 0
    middles = np.clip((times[1:] + times[:-1]) / 2, low, high)
    return np.append(np.where(is_last, high, middles), high) - np.append(low, np.where(is_last, low, middles))
