"""Predictor curves on the training grid, with their gaps filled."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves
from funreg.curves.coerce import same_grid
from funreg.curves.storage import row_blocks
from funreg.designs import Partitions
from funreg.errors import FunregError, warn

if TYPE_CHECKING:
    from funreg.decompose import FPCA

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
    def fpca(self) -> "FPCA":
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
        widest = max(2.5 * np.diff(self.grid).max(), 0.1 * np.ptp(self.grid))
        values = curves._interpolate(self.grid, max_gap=widest)
        gaps = np.isnan(values)
        if len(rows := np.flatnonzero(gaps.any(axis=1))):
            values[rows] = np.where(gaps[rows], self.fpca._fill(curves[rows], self.grid), values[rows])
        return values

    def note(self) -> list[str]:
        if self.is_sparse:
            return [f"The curves {self.name} are sparse or irregular; each was reconstructed from their FPCA."]
        return [f"Gaps in {self.incomplete:,} of the curves {self.name} were filled from their FPCA."] * (
            self.incomplete > 0
        )


def _components(curves: Partitions[Curves]) -> "FPCA":
    from funreg.decompose import fit_fpca

    return fit_fpca(curves, with_scores=False)


def _as_one_part(parts: list[Curves]) -> Partitions[Curves]:
    return Partitions(parts if len(parts) == 1 else [Curves._concat_same_type(parts)])


def _components_of_list(parts: list[Curves]) -> "FPCA":
    return _components(_as_one_part(parts))


def check_positions(name: str, curves: Curves, low: float, high: float) -> None:
    """Refuse new curves whose positions are on another scale than the training range [low, high]."""
    if not len(curves):
        return
    t, slack = curves.grid, 0.02 * (high - low)
    is_squeezed = (t[0], t[-1]) == (0, 1) and len(t) > 5 and high - low > 2  # left on the default grid
    if is_squeezed or t[0] > high + slack or t[-1] < low - slack or np.ptp(t) > 3 * (high - low):
        raise FunregError(
            f"The new curves {name} run from {t[0]:g} to {t[-1]:g}, but the training curves from {low:g} to "
            f"{high:g}. Give their positions on the same scale, as in Curves(values, grid)."
        )
    if t[0] < low - slack or t[-1] > high + slack:
        warn(f"The new curves {name} reach beyond the training positions, {low:g} to {high:g}; that part is ignored.")
    elif not is_complete(curves) or np.ptp(t) < 0.6 * (high - low):
        seen, counts = _coverage(curves)
        if np.ptp(seen) < 0.6 * (high - low) and counts.sum() >= 15:  # one sparse curve is often that short
            warn(
                f"The new curves {name} cover only {seen[0]:g} to {seen[-1]:g} of the training positions, {low:g} to "
                f"{high:g}. Check their units. The rest is filled in, which intervals do not allow for."
            )
