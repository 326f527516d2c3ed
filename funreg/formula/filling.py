"""Predictor curves on the training grid, with their gaps filled."""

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
        positions, counts = zip(*parts.collect(_coverage), strict=True)
        grid = positions[0]
        if not all(same_grid(grid, other) for other in positions[1:]):
            grid = np.unique(np.concatenate(positions))
        count = np.concatenate(counts)
        if 2 * count.sum() >= len(count) * len(grid):
            return cls(grid, False, int((count < len(grid)).sum()))
        return cls(np.linspace(grid[0], grid[-1], SPARSE_GRID), True, len(count))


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

    That FPCA is computed when first needed, which for complete training curves may be never.
    """

    name: str
    grid: Array
    is_sparse: bool
    incomplete: int
    training: Partitions[Curves] | None

    @classmethod
    def learn(cls, name: str, training: Partitions[Curves]) -> Self:
        filler = cls(name, *Coverage.of(training), training)
        if len(filler.grid) < 2:
            raise FunregError(f"The curves {name} are observed at a single position. Enter that value as a number.")
        if filler.incomplete:
            filler.fpca, filler.training = filler.fpca, None
        return filler

    @cached_property
    def fpca(self) -> "FPCA":
        from funreg.decompose import fit_fpca

        assert self.training is not None
        return fit_fpca(self.training)

    def __call__(self, curves: Curves) -> Array:
        if not len(curves):
            return np.empty((0, len(self.grid)))
        if is_complete(curves) and same_grid(self.grid, curves.grid) and not self.is_sparse:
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
