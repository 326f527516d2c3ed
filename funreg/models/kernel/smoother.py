"""The distance between curves, and the weighted mean over nearby ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.terms import Frame, Variable

CANDIDATES = 50
_MOST_LEFT_OUT = 1000  # rows that judge a bandwidth


@dataclass(eq=False)
class Metric:
    """Coordinates of a row's curves in which the distance is Euclidean."""

    variables: list[Variable]
    centres: list[Array]
    maps: list[Array]  # a matrix, or the diagonal of one

    def __call__(self, frame: Frame) -> Array:
        parts = zip(self.variables, self.centres, self.maps, strict=True)
        return np.hstack([mapped(frame[X] - centre, matrix) for X, centre, matrix in parts])


def mapped(curves: Array, matrix: Array) -> Array:
    return curves @ matrix if matrix.ndim == 2 else curves * matrix


@dataclass(eq=False)
class Smoother:
    """The training rows. The response is a matrix: one column, one for each label, or one for each position."""

    points: Array
    y: Array  # zero in the gaps
    weights: Array  # like y, and zero in the gaps

    def distances(self, points: Array) -> Iterator[tuple[slice, Array]]:
        """The squared distances to the training rows, for a block of `points` at a time."""
        lengths = (self.points**2).sum(axis=1)
        step = 1 + 1_000_000 // len(self.points)
        for start in range(0, len(points), step):
            part = points[start : start + step]
            squares = (part**2).sum(axis=1)[:, None] + lengths - 2 * part @ self.points.T
            yield slice(start, start + step), np.where(squares > 1e-12 * lengths.mean(), squares, 0)

    def average(self, squares: Array, size: float, is_local: bool) -> tuple[Array, int]:
        """Means within a bandwidth, or over a number of neighbours, and how many rows fell back on their nearest."""
        reach: Any = size**2
        if is_local:  # halfway between the last neighbour and the next curve
            ranks = [int(size) - 1, int(size)]
            reach = np.sqrt(np.partition(squares, ranks, axis=1)[:, ranks]).mean(axis=1, keepdims=True) ** 2
        kernel = np.maximum(1 - squares / np.clip(reach, 1e-200, 1e200), 0)
        lonely = ~kernel.any(axis=1)
        kernel[lonely] = squares[lonely] <= squares[lonely].min(axis=1, keepdims=True) * (1 + 1e-9)
        totals, mass = kernel @ (self.weights * self.y), kernel @ self.weights
        means = totals / np.where(mass > 0, mass, np.nan)
        for column in np.flatnonzero((mass == 0).any(axis=0) & self.weights.any(axis=0)):  # all neighbours have a gap
            rows = mass[:, column] == 0
            seen = self.weights[:, column] > 0
            means[rows, column] = self.y[seen, column][squares[rows][:, seen].argmin(axis=1)]
        return means, int(lonely.sum()) * (not is_local)

    def errors(self, sizes: Array, is_local: bool, groups: Array) -> Array:
        """The root mean squared error of each size when a row's group is left out."""
        rows = np.unique(np.linspace(0, len(self.y) - 1, _MOST_LEFT_OUT).astype(int))
        totals = np.zeros(len(sizes))
        for part, squares in self.distances(self.points[rows]):
            held_out = rows[part]
            squares[groups[held_out, None] == groups] = np.inf
            for j, size in enumerate(sizes):
                totals[j] += np.nansum(
                    self.weights[held_out] * (self.average(squares, size, is_local)[0] - self.y[held_out]) ** 2
                )
        return np.sqrt(totals / self.weights[rows].sum())


def bandwidths(smoother: Smoother) -> Array:
    """From the distance of close neighbours to one at which all weights are nearly equal."""
    _, squares = next(smoother.distances(smoother.points[:: len(smoother.points) // 200 + 1]))
    if not squares.any():
        return np.ones(1)
    nearest = np.where(squares > 0, squares, np.inf).min(axis=1)
    return np.sqrt(np.geomspace(np.quantile(nearest[np.isfinite(nearest)], 0.25), 4 * squares.max(), CANDIDATES))
