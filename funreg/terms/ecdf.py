"""The distribution of the training curves at each position, which takes values to quantiles."""

from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.terms.frame import Frame, Table, Variable

MOST_STEPS = 2000  # with more curves than this, an ECDF keeps this many order statistics
SMOOTH_POINTS = 1024


@dataclass(eq=False)
class Ecdf:
    """For each position, a row of increasing `knots` and the distribution function there.

    Between knots it is constant, or linear if `is_smooth`.
    """

    knots: Array
    heights: Array
    is_smooth: bool

    def _one(self, position: int, x: Array) -> Array:
        knots, heights = self.knots[position], self.heights[position]
        if self.is_smooth:
            return np.interp(x, knots, heights)
        return np.append(0.0, heights)[np.searchsorted(knots, x, side="right")]

    def __call__(self, curves: Array) -> Array:
        result = np.empty(curves.shape)
        for position in range(curves.shape[1]):
            result[:, position] = self._one(position, curves[:, position])
        return result

    def at(self, x: Array, t: Array, grid: Array) -> Array:
        """The quantile of each x at its own t, interpolated between the positions in `grid`."""
        place, result = np.interp(t, grid, np.arange(len(grid))), np.zeros(len(x))
        for position in range(len(grid)):
            share = 1 - np.abs(place - position)
            result[share > 0] += share[share > 0] * self._one(position, x[share > 0])
        return result


def learn_ecdf(table: Table, X: Variable, smooth: bool) -> Ecdf:
    """The ECDF at each t; or, if `smooth`, mean Φ((x − Xᵢ(t)) / h) with Silverman's bandwidth h."""
    parts = table.frames.collect(_order_statistics, X)
    knots, counts = parts[0]
    counts = np.broadcast_to(counts, knots.shape)
    for more, more_counts in parts[1:]:
        knots = np.hstack([knots, more])
        order = np.argsort(knots, axis=1)
        knots = np.take_along_axis(knots, order, 1)
        counts = np.take_along_axis(np.hstack([counts, np.broadcast_to(more_counts, more.shape)]), order, 1)
    heights = np.cumsum(counts, axis=1) / table.size
    if smooth:
        rows = [_smoothed(*row, table.size) for row in zip(knots, heights, strict=True)]
        return Ecdf(np.array([x for x, _ in rows]), np.array([height for _, height in rows]), True)
    kept = _ranks(knots.shape[1])
    return Ecdf(knots[:, kept], heights[:, kept], False)


def _ranks(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, MOST_STEPS)).round().astype(int)


def _order_statistics(frame: Frame, X: Variable) -> tuple[Array, Array]:
    """Some order statistics at each t, and how many values each stands for."""
    kept = _ranks(len(frame))
    return np.array([np.sort(column)[kept] for column in frame[X].T], dtype=float), np.diff(kept, prepend=-1)


def _smoothed(knots: Array, heights: Array, count: int) -> tuple[Array, Array]:
    """The kernel estimate on a fine grid, by linear binning and one convolution."""
    from scipy.special import ndtr

    mass = np.diff(heights, prepend=0.0)
    sd = np.sqrt(mass @ (knots - mass @ knots) ** 2 * count / max(count - 1, 1))
    quartiles = np.interp([0.25, 0.75], heights, knots)
    spread = min(sd, (quartiles[1] - quartiles[0]) / 1.34) or sd
    width = 0.9 * spread * count**-0.2 if knots[-1] > knots[0] else 1e-6 * (abs(knots[0]) or 1.0)
    x, step = np.linspace(knots[0] - 6 * width, knots[-1] + 6 * width, SMOOTH_POINTS, retstep=True)
    below, share = np.divmod((knots - x[0]) / step, 1)
    binned = np.bincount(np.append(below, below + 1).astype(int), np.append(mass * (1 - share), mass * share), len(x))
    return x, np.convolve(ndtr(np.arange(1 - len(x), len(x)) * step / width), binned[: len(x)], "valid")
