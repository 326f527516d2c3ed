"""Where a sample of curves was observed, and whether it shares a grid."""

from typing import NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.curves.array import Curves
from funreg.curves.coerce import same_grid
from funreg.curves.ruler import Ruler
from funreg.curves.storage import is_half_filled


def is_complete(curves: Curves) -> bool:
    """Whether the curves share a grid and every value is finite."""
    if curves.storage.is_ragged:
        return False
    matrix = curves.to_matrix()
    with np.errstate(all="ignore"):
        return bool(np.isfinite(matrix @ np.ones(matrix.shape[1], matrix.dtype)).all())


class Coverage(NamedTuple):
    """The extent of some curves, without the empty ones. Those of blocks of rows can be merged."""

    positions: Array  # that any curve has; only the ends if `is_abridged`
    is_abridged: bool  # because there are far too many for a grid
    n_curves: int
    n_points: int
    longest: int  # the most points of one curve
    n_longest: int  # the number of curves with that many
    ruler: Ruler = Ruler()

    @classmethod
    def of(cls, curves: Curves) -> Self:
        positions = curves.grid
        if is_complete(curves):
            counts = np.full(len(curves), len(positions))
        else:
            counts = curves.storage.counts()
            if not curves.storage.is_ragged:
                positions = positions[~np.isnan(np.fmax.reduce(curves.to_matrix(), axis=0))]
        longest = int(counts.max(initial=0))
        is_abridged = len(positions) > max(20_000, 2 * longest)
        positions = positions[[0, -1]] if is_abridged else positions
        n_longest = int(np.count_nonzero(counts == longest))
        n_curves = int(np.count_nonzero(counts))
        return cls(positions, is_abridged, n_curves, int(counts.sum()), longest, n_longest, curves.storage.ruler)

    def merged(self, other: Self) -> Self:
        is_same = same_grid(self.positions, other.positions)
        longest = max(self.longest, other.longest)
        return type(self)(
            positions=self.positions if is_same else np.union1d(self.positions, other.positions),
            is_abridged=self.is_abridged or other.is_abridged,
            n_curves=self.n_curves + other.n_curves,
            n_points=self.n_points + other.n_points,
            longest=longest,
            n_longest=sum(part.n_longest for part in (self, other) if part.longest == longest),
            ruler=Ruler.common([self.ruler, other.ruler]),
        )

    @property
    def domain(self) -> tuple[float, float]:
        return float(self.positions[0]), float(self.positions[-1])

    @property
    def is_sparse(self) -> bool:
        return self.is_abridged or not is_half_filled(self.n_points, self.n_curves, len(self.positions))

    @property
    def n_incomplete(self) -> int:
        """The number of curves that lack any of the positions."""
        has_complete = not self.is_sparse and self.longest == len(self.positions)
        return self.n_curves - self.n_longest * has_complete

    def grid(self, size: int = 101) -> Array:
        """The positions; for sparse curves, `size` equally spaced ones in their place."""
        return np.linspace(*self.domain, size) if self.is_sparse else self.positions
