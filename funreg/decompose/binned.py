"""Pooled observations and raw covariances, binned linearly so that smoothing costs the same for any sample.

Each sum is kept apart for ten folds of whole curves. Cross-validating on those allows for the correlation
within a curve, which makes criteria for independent points smooth far too little.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.decompose.sample import locate, point_blocks
from funreg.decompose.weights import Part, weighted

FOLDS = 10


class Bins(NamedTuple):
    """The weight in each bin, and the weighted sum of the values there. The first axis is the fold."""

    weights: Array
    sums: Array

    def pooled(self) -> "Bins":
        return Bins(self.weights.sum(axis=0, keepdims=True), self.sums.sum(axis=0, keepdims=True))

    def used(self) -> "Bins":
        """Without the folds that are empty."""
        kept = self.weights.reshape(len(self.weights), -1).max(axis=1) > 1e-9
        return Bins(self.weights[kept], self.sums[kept])

    def others(self) -> "Bins":
        """For each fold, the sums over the rest."""
        return Bins(*(total - fold for total, fold in zip(self.pooled(), self, strict=True)))


@dataclass(frozen=True, eq=False)
class Binning:
    """Where the bins are, and the range of the values."""

    nodes: Array
    extremes: tuple[float, float]

    def folds(self, n: int, rows: Array, times: Array, values: Array) -> Array:
        """Each curve's fold, from the late digits of its values: the same in any order and any units."""
        low, high = self.extremes
        along = (times - self.nodes[0]) / np.ptp(self.nodes)
        digest = np.bincount(rows, (values - (low + high) / 2) / (high - low) * (np.pi + along), n)
        return (np.abs(digest) * 331 / np.sqrt(np.bincount(rows, minlength=n) + 1) + 0.577).astype(int) % FOLDS

    def spread(self, groups: Array, count: int, left: Array, share: Array, values: Array) -> Array:
        """Sums of the values, each split between its two nodes, as groups x nodes."""
        cells = groups * len(self.nodes) + left
        size = count * len(self.nodes)
        sums = np.bincount(cells, values * (1 - share), size) + np.bincount(cells + 1, values * share, size)
        return sums.reshape(count, -1)


def bin_values(part: Part, binning: Binning, centre: Array, power: int = 1) -> Array:
    """The `Bins` of a power of the observations' distance from `centre`, stacked."""
    curves, weights = weighted(part)
    total = np.zeros((2, FOLDS, len(binning.nodes)))
    for block, rows, times, values in point_blocks(curves):
        n = block.stop - block.start
        place = locate(binning.nodes, times)
        folds = binning.folds(n, rows, times, values)[rows]
        residuals = values - np.interp(times, binning.nodes, centre)
        total[0] += binning.spread(folds, FOLDS, *place, weights[block][rows])
        total[1] += binning.spread(folds, FOLDS, *place, weights[block][rows] * residuals**power)
    return total


def bin_products(part: Part, binning: Binning, mean: Array) -> Array:
    """The `Bins` of the products of two different residuals of one curve, stacked."""
    curves, weights = weighted(part)
    size = len(binning.nodes)
    total = np.zeros((2, FOLDS, size, size))
    node = np.arange(size)
    for block, rows, times, values in point_blocks(curves, size):
        n = block.stop - block.start
        left, share = locate(binning.nodes, times)
        folds = binning.folds(n, rows, times, values)
        residuals = values - np.interp(times, binning.nodes, mean)
        roots = np.sqrt(weights[block][rows])
        for sums, factor in zip(total, (roots, roots * residuals), strict=True):
            binned = binning.spread(rows, n, left, share, factor)
            for fold in range(FOLDS):
                of_fold = binned[folds == fold]
                sums[fold] += of_fold.T @ of_fold
            # Take out each point's product with itself, which holds the noise.
            both = np.bincount(folds[rows] * size + left, factor**2 * share * (1 - share), FOLDS * size)
            both = both.reshape(FOLDS, size)
            alone = binning.spread(folds[rows], FOLDS, left, share, factor**2) - both - np.roll(both, 1, 1)
            sums[:, node, node] -= alone
            sums[:, node[1:], node[:-1]] -= both[:, :-1]
            sums[:, node[:-1], node[1:]] -= both[:, :-1]
    return total
