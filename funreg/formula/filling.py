"""Predictor curves on the training grid, with their gaps filled."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves
from funreg.curves.coerce import same_grid
from funreg.curves.storage import Ragged, row_blocks
from funreg.decompose import FPCA, fit_fpca
from funreg.decompose.sample import place
from funreg.designs import Partitions
from funreg.errors import FunregError

SPARSE_GRID = 101  # positions at which sparse or irregular curves are reconstructed


class Coverage(NamedTuple):
    """Where curves were observed."""

    grid: Array  # the positions that any has, or an equally spaced stand-in if they are sparse
    is_sparse: bool  # less than half of the curves x positions were observed
    incomplete: int  # the number of curves with a gap

    @classmethod
    def of(cls, parts: Partitions[Curves]) -> Self:
        return cls.merged(parts.collect(Extent.of))

    @classmethod
    def merged(cls, extents: list["Extent"]) -> Self:
        grid, rows = extents[0].positions, sum(extent.rows for extent in extents)
        if not all(same_grid(grid, extent.positions) for extent in extents[1:]):
            grid = np.unique(np.concatenate([extent.positions for extent in extents]))
        is_scattered = any(extent.is_abridged for extent in extents)
        if not is_scattered and 2 * sum(extent.points for extent in extents) >= rows * len(grid):
            return cls(grid, False, rows - sum(e.at_longest for e in extents if e.longest == len(grid)))
        return cls(np.linspace(grid[0], grid[-1], SPARSE_GRID), True, rows)


class Extent(NamedTuple):
    """What `Coverage` needs to know of one block of curves."""

    positions: Array  # that any curve has; only the ends if `is_abridged`
    is_abridged: bool
    domain: tuple[float, float]
    rows: int
    points: int
    longest: int
    at_longest: int  # the number of curves with that many points

    @classmethod
    def of(cls, curves: Curves) -> Self:
        grid, counts = _coverage(curves)
        longest, (low, high) = int(counts.max()), curves.grid[[0, -1]]
        is_abridged = len(grid) > max(20_000, 2 * longest)
        tally = len(curves), int(counts.sum()), longest, int(np.count_nonzero(counts == longest))
        return cls(grid[[0, -1]] if is_abridged else grid, is_abridged, (float(low), float(high)), *tally)


def is_complete(curves: Curves) -> bool:
    """Whether the curves share a grid and every value is finite."""
    if curves._is_ragged:
        return False
    with np.errstate(all="ignore"):
        return bool(np.isfinite(curves.to_matrix() @ np.ones(len(curves.grid), curves.to_matrix().dtype)).all())


def _coverage(curves: Curves) -> tuple[Array, Array]:
    if curves._is_ragged:
        return curves.grid, curves._counts()
    if is_complete(curves):
        return curves.grid, np.full(len(curves), len(curves.grid))
    matrix, is_empty = curves.to_matrix(), np.ones(len(curves.grid), dtype=bool)
    for rows in row_blocks(*matrix.shape):
        is_empty &= np.isnan(matrix[rows]).all(axis=0)
    return curves.grid[~is_empty], curves._counts()


@dataclass(eq=False)
class Filler:
    """Puts curves on `grid`. What was not observed comes from the FPCA of the training curves.

    For complete training curves that FPCA is of a sample, and is computed when first needed, which may be never.
    """

    name: str
    grid: Array
    is_sparse: bool
    incomplete: int
    training: Partitions[Curves] | None

    @classmethod
    def learn(cls, name: str, coverage: Coverage, training: Partitions[Curves], sample: Partitions[Curves]) -> Self:
        filler = cls(name, *coverage, None)
        if len(filler.grid) < 2:
            raise FunregError(f"The curves {name} are observed at a single position. Enter that value as a number.")
        if filler.incomplete:
            filler.fpca = _components(training)
        elif not sample.is_remote:
            filler.training = sample.together(_as_one_part)
        else:  # the cluster may be gone by the time that it is needed
            with suppress(FunregError):
                filler.fpca = sample.together(_components_of_list)
        return filler

    @cached_property
    def fpca(self) -> FPCA:
        if self.training is None:
            raise FunregError(f"The training curves {self.name} do not vary, so they cannot fill gaps in new ones.")
        return _components(self.training)

    def __call__(self, curves: Curves, is_training: bool = False) -> Array:
        if not len(curves):
            return np.empty((0, len(self.grid)))
        is_whole = (is_training and not self.incomplete and not curves._is_ragged) or is_complete(curves)
        if is_whole and not self.is_sparse and same_grid(self.grid, curves.grid):
            return curves.to_matrix()
        if self.is_sparse:
            return self.fpca._fill(curves, self.grid)
        values = self._at_grid(curves)
        gaps = np.isnan(values)
        if len(rows := np.flatnonzero(gaps.any(axis=1))):
            values[rows] = np.where(gaps[rows], self.fpca._fill(curves[rows], self.grid), values[rows])
        return values

    def _at_grid(self, curves: Curves) -> Array:
        """What each curve's own points say at `grid`, however it is stored and whatever is stored with it.

        A curve whose points are all on the grid keeps its gaps. Any other is interpolated between near points.
        """
        if not curves._is_ragged and same_grid(self.grid, curves.grid):
            return np.array(curves.to_matrix(), dtype=float)
        values = place(curves, self.grid)
        is_off_grid = (~np.isnan(values)).sum(axis=1) < curves._counts()
        widest = max(2.5 * np.diff(self.grid).max(), 0.1 * np.ptp(self.grid))
        others = curves[is_off_grid]
        _, times, measured = others._points()
        offsets = np.concatenate([[0], np.cumsum(others._counts())])
        values[is_off_grid] = Ragged(offsets, times, measured).interpolate(self.grid, widest)
        return values

    def note(self) -> list[str]:
        if self.is_sparse:
            return [f"The curves {self.name} are sparse or irregular; each was reconstructed from their FPCA."]
        return [f"Gaps in {self.incomplete:,} of the curves {self.name} were filled from their FPCA."] * (
            self.incomplete > 0
        )


def _components(curves: Partitions[Curves]) -> FPCA:
    return fit_fpca(curves, with_scores=False)


def _as_one_part(parts: list[Curves]) -> Partitions[Curves]:
    return Partitions(parts if len(parts) == 1 else [Curves._concat_same_type(parts)])


def _components_of_list(parts: list[Curves]) -> FPCA:
    return _components(_as_one_part(parts))
