"""The distribution of the training curves at each position, which takes values to quantiles."""

from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.terms.frame import SAMPLE, Frame, Table, Variable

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
        knots = self.knots[position]
        heights = self.heights[position]
        if self.is_smooth:
            return np.interp(x, knots, heights)
        return np.append(0.0, heights)[np.searchsorted(knots, x, side="right")]

    def __call__(self, curves: Array) -> Array:
        result = np.empty(curves.shape)
        for position in range(curves.shape[1]):
            result[:, position] = self._one(position, curves[:, position])
        return result

    def values_at(self, extremes: Array) -> Array:
        """The least and greatest training value at each position, given their quantiles."""
        if not self.is_smooth:
            return self.knots[:, [0, -1]].T
        return np.array([np.interp(*row) for row in zip(extremes.T, self.heights, self.knots, strict=True)]).T

    def at(self, x: Array, t: Array, grid: Array) -> Array:
        """The quantile of each x at its own t, interpolated between the positions in `grid`."""
        place = np.interp(t, grid, np.arange(len(grid)))
        result = np.zeros(len(x))
        for position in range(len(grid)):
            share = 1 - np.abs(place - position)
            result[share > 0] += share[share > 0] * self._one(position, x[share > 0])
        return result


def learn_ecdf(table: Table, X: Variable, smooth: bool) -> Ecdf:
    """The ECDF at each t; or, if `smooth`, mean Φ((x − Xᵢ(t)) / h) with Silverman's bandwidth h.

    With many curves the ECDF steps only at the values of a sample and at the extremes, where it is exact.
    """
    knots = table.frames.map(_candidates, X, table.size).together(_knots, table.size)
    if table.size <= SAMPLE:
        heights = np.tile(np.arange(1, table.size + 1) / table.size, (len(knots), 1))
    else:
        heights = table.average(_counts_up_to, X, knots)
    if smooth:
        rows = [_smoothed(*row, table.size) for row in zip(knots, heights, strict=True)]
        return Ecdf(np.array([x for x, _ in rows]), np.array([height for _, height in rows]), True)
    return Ecdf(knots, heights, False)


def _candidates(frame: Frame, X: Variable, size: int) -> tuple[Array, Array, Array]:
    return frame[X][frame.sampled(size)], frame[X].min(axis=0), frame[X].max(axis=0)


def _knots(parts: list[tuple[Array, Array, Array]], size: int) -> Array:
    rows, lows, highs = zip(*parts, strict=True)
    extremes = [np.min(lows, axis=0), np.max(highs, axis=0)] if size > SAMPLE else []
    return np.sort(np.ascontiguousarray(np.vstack([*rows, *extremes]).T, dtype=float), axis=1)


def _counts_up_to(frame: Frame, X: Variable, knots: Array) -> Array:
    counts = np.empty(knots.shape, dtype=np.uint32)
    for position, column in enumerate(frame[X].T):
        counts[position] = np.searchsorted(np.sort(column), knots[position], side="right")
    return counts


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
