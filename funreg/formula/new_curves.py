"""Checks of new curves against the training curves: their positions, and the size of their values."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves, same_grid
from funreg.errors import FunregError, warn


@dataclass(eq=False)
class Envelope:
    """The least and the greatest value of some curves at each position; for irregular curves, anywhere."""

    grid: Array
    lows: Array
    highs: Array

    @classmethod
    def of(cls, curves: Curves) -> Self:
        if curves.storage.is_ragged:
            return cls._flat(curves.grid, curves.storage.points()[2])
        lows = np.fmin.reduce(curves.to_matrix(), axis=0).astype(float)
        highs = np.fmax.reduce(curves.to_matrix(), axis=0).astype(float)
        return cls(curves.grid, lows, highs)

    @classmethod
    def _flat(cls, positions: Array, values: Array) -> Self:
        ends = np.unique([positions.min(), positions.max()])
        return cls(ends, np.full(len(ends), np.nanmin(values)), np.full(len(ends), np.nanmax(values)))

    @classmethod
    def merged(cls, parts: list["Envelope"], is_sparse: bool) -> Self:
        """The envelope of several blocks. Sparse curves have too few values at any one position to bound others."""
        lows = [part.lows for part in parts]
        highs = [part.highs for part in parts]
        if is_sparse or not all(same_grid(parts[0].grid, part.grid) for part in parts):
            return cls._flat(np.concatenate([part.grid for part in parts]), np.concatenate(lows + highs))
        is_seen = ~np.isnan(np.fmin.reduce(lows))
        return cls(parts[0].grid[is_seen], np.fmin.reduce(lows)[is_seen], np.fmax.reduce(highs)[is_seen])

    def is_far_from(self, curves: Curves) -> bool:
        """Whether any value lies outside the envelope by more than the envelope's greatest width."""
        if curves.storage.is_ragged:
            _, positions, lows = curves.storage.points()
            highs = lows
        else:
            new = self.of(curves)
            positions = new.grid
            lows = new.lows
            highs = new.highs
        # Between two positions, curves may do anything that their neighbours do.
        after = np.clip(np.searchsorted(self.grid, positions), 0, len(self.grid) - 1)
        before = np.clip(np.searchsorted(self.grid, positions, side="right") - 1, 0, None)
        margin = (self.highs - self.lows).max() + 1e-6 * np.abs([self.lows, self.highs]).max()
        is_low = lows < np.minimum(self.lows[before], self.lows[after]) - margin
        is_high = highs > np.maximum(self.highs[before], self.highs[after]) + margin
        is_inside = (positions >= self.grid[0]) & (positions <= self.grid[-1])
        return bool(((is_low | is_high) & is_inside).any())


def check_positions(name: str, curves: Curves, low: float, high: float) -> None:
    """Refuse new curves whose positions are on another scale than the training range [low, high]."""
    if not len(curves):
        return
    t = curves.grid
    slack = 0.02 * (high - low)
    is_squeezed = (t[0], t[-1]) == (0, 1) and len(t) > 5 and high - low > 2  # left on the default grid
    if is_squeezed or t[0] > high + slack or t[-1] < low - slack or np.ptp(t) > 3 * (high - low):
        raise FunregError(
            f"The new curves {name} run from {t[0]:g} to {t[-1]:g}, but the training curves from {low:g} to "
            f"{high:g}. Give their positions on the same scale, as in Curves(values, grid)."
        )
    if t[0] < low - slack or t[-1] > high + slack:
        warn(f"The new curves {name} reach beyond the training positions, {low:g} to {high:g}; that part is ignored.")
        return
    has_ends = not curves.storage.is_ragged and not np.isnan(curves.to_matrix()[:, [0, -1]]).all(axis=0).any()
    seen = t if has_ends or curves.storage.is_ragged else t[~np.isnan(np.fmax.reduce(curves.to_matrix(), axis=0))]
    is_short = len(seen) and np.ptp(seen) < 0.6 * (high - low)
    if is_short and curves.storage.counts().sum() >= 15:  # one sparse curve often is short
        warn(
            f"The new curves {name} cover only {seen[0]:g} to {seen[-1]:g} of the training positions, {low:g} to "
            f"{high:g}. Check their units. The rest is filled in, which intervals do not allow for."
        )
