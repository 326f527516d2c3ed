"""The Gaussian process that principal components describe, and what it says of each observed curve."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves, quadrature_weights, row_blocks
from funreg.decompose.sample import batches, interpolate, point_blocks, row_products
from funreg.decompose.weights import Part, of_matrices, weighted

MARGIN = 0.05  # observations within this share of the domain beyond its ends count as made at the end
# Components that overlap, as two levels' or several columns' do, need this share of the variance as noise to be stable.
LEAST_SHARED_NOISE = 1e-6


class Evidence(NamedTuple):
    """For some curves with residuals r at equally many times, where the loadings are L: L'L and L'r."""

    rows: Array
    times: Array  # like `loadings` and `gram`, these are given for each row or once for all
    loadings: Array
    gram: Array
    residuals: Array
    cross: Array

    @property
    def squares(self) -> Array:
        return np.einsum("ij,ij->i", self.residuals, self.residuals)

    def less(self, values: Array) -> "Evidence":
        """With these values taken from the residuals."""
        residuals = self.residuals - values
        cross = row_products(residuals, self.loadings)
        return Evidence(self.rows, self.times, self.loadings, self.gram, residuals, cross)

    def precision(self, noise: float) -> Array:
        return self.gram + noise * np.eye(self.gram.shape[-1])

    def expected(self, noise: float) -> Array:
        """E(z | the observations)."""
        if len(self.gram) == 1:
            return self.cross @ np.linalg.inv(self.precision(noise)[0])
        return np.linalg.solve(self.precision(noise), self.cross[..., None])[..., 0]

    def covariance(self, noise: float) -> Array:
        """Var(z | the observations)."""
        return noise * np.linalg.inv(self.precision(noise))


@dataclass(frozen=True, eq=False)
class Process:
    """Observations are mean(t) + loadings(t) z + noise, with z standard normal; all linear between grid points."""

    grid: Array
    mean: Array
    loadings: Array  # positions x components: each eigenfunction times the root of its eigenvalue
    noise: float

    @classmethod
    def of(cls, grid: Array, mean: Array, root: Array, noise: float) -> "Process":
        """The process with covariance root root', turned to its principal axes."""
        scale = np.sqrt(quadrature_weights(grid))[:, None]
        _, singular, right = np.linalg.svd(root * scale, full_matrices=False)
        return cls.on_axes(grid, mean, root @ right[singular > 1e-6 * singular.max(initial=0)].T, noise)

    @classmethod
    def on_axes(cls, grid: Array, mean: Array, loadings: Array, noise: float) -> "Process":
        """The process with these loadings, signed to be positive on the whole."""
        return cls(grid, mean, loadings * np.where(tilted_weights(grid) @ loadings < 0, -1, 1), noise)

    @property
    def size(self) -> int:
        return self.loadings.shape[1]

    @cached_property
    def eigenvalues(self) -> Array:
        return quadrature_weights(self.grid) @ self.loadings**2

    @property
    def variance(self) -> float:
        """The variance of the noise-free curves, averaged over the domain."""
        return float(self.eigenvalues.sum() / np.ptp(self.grid))

    @property
    def nugget(self) -> float:
        """The noise variance, raised to where conditioning on exact curves is stable."""
        return max(self.noise, 1e-9 * self.variance)

    def at(self, times: Array) -> tuple[Array, Array]:
        """The mean and the loadings at any times."""
        return np.interp(times, self.grid, self.mean), interpolate(self.grid, self.loadings, times)

    def covers(self, times: Array) -> Array:
        margin = MARGIN * (self.grid[-1] - self.grid[0])
        return (times >= self.grid[0] - margin) & (times <= self.grid[-1] + margin)

    def evidence(self, curves: Curves) -> Iterator[Evidence]:
        """The normal equations of every curve that has a point in the domain, in batches."""
        if curves.storage.is_ragged or not len(curves.grid) or not self.covers(curves.grid).all():
            yield from self._evidence_by_point(curves, np.arange(len(curves)))
            return
        mean, loadings = self.at(curves.grid)
        gram = (loadings.T @ loadings)[None]
        matrix = np.asarray(curves.to_matrix())
        for block in row_blocks(*matrix.shape):
            residuals = matrix[block] - mean
            rows = np.arange(block.start, block.stop)
            if (gappy := np.isnan(residuals @ np.ones(len(mean)))).any():
                yield from self._evidence_by_point(curves[rows[gappy]], rows[gappy])
                rows = rows[~gappy]
                residuals = residuals[~gappy]
            if len(rows):
                yield Evidence(rows, curves.grid[None], loadings[None], gram, residuals, residuals @ loadings)

    def _evidence_by_point(self, curves: Curves, labels: Array) -> Iterator[Evidence]:
        for block, rows, times, values in point_blocks(curves):
            kept = self.covers(times)
            times = times[kept]
            mean, at_points = self.at(times)
            deviations = values[kept] - mean
            for members, index in batches(rows[kept], self.size):
                loadings = at_points[index]
                residuals = deviations[index]
                gram = loadings.transpose(0, 2, 1) @ loadings
                cross = (residuals[:, None] @ loadings)[:, 0]
                yield Evidence(labels[block][members], times[index], loadings, gram, residuals, cross)

    def expected(self, curves: Curves) -> Array:
        """E(z | each curve's observations); NaN for a curve that has none in the domain."""
        result = np.full((len(curves), self.size), np.nan)
        nugget = self.nugget
        for evidence in self.evidence(curves):
            result[evidence.rows] = evidence.expected(nugget)
        return result


def tilted_weights(grid: Array) -> Array:
    """Those of an integral that gives a function its sign. The tilt decides the ties."""
    along = (grid - grid[0]) / (grid[-1] - grid[0])
    return (1 + 1e-3 / (1.1 - along)) * quadrature_weights(grid)


def sample_overlaps(part: Part, process: Process) -> Array:
    """Σ rr', where r is a one, then the share of each z's variance that a curve reveals."""
    curves, weights = weighted(part)
    total = np.zeros((process.size + 1,) * 2)
    for evidence in process.evidence(curves):
        revealed = 1 - evidence.covariance(process.nugget).diagonal(axis1=1, axis2=2)
        shares = np.column_stack([np.ones(len(revealed)), revealed])
        total += shares.T * of_matrices(weights[evidence.rows], shares) @ shares
    return total


def estimation_variances(overlaps: Array, z: Array) -> Array:
    """What estimating the mean and Var(z) adds to the variance of each curve's prior mean of z.

    The overlaps are about the information on those. The second part counts twice, since a variance that is computed
    from the estimates is too small by as much (Prasad and Rao 1990, JASA 85).
    """
    of_mean = 1 / (overlaps[0, 1:] + 1)
    of_covariance = (1 + np.eye(len(of_mean))) / (overlaps[1:, 1:] + 2)
    return of_mean + 2 * z**2 @ of_covariance


def noise_deviances(part: Part, process: Process, candidates: Array) -> Array:
    """−2 log-likelihood of the curves, for each candidate noise variance."""
    curves, weights = weighted(part)
    total = np.zeros(len(candidates))
    for rows, _, _, gram, residuals, cross in process.evidence(curves):
        values, vectors = np.linalg.eigh(gram)
        spread = np.maximum(values, 0)[..., None] + candidates
        explained = ((cross[:, None] @ vectors).transpose(0, 2, 1) ** 2 / spread).sum(axis=1)
        unexplained = np.sum(residuals**2, axis=1, keepdims=True) - explained
        total += weights[rows] @ (unexplained / candidates + residuals.shape[1] * np.log(candidates))
        total += of_matrices(weights[rows], gram) @ np.log(spread / candidates).sum(axis=1)
    return total


def residual_squares(part: Part, process: Process) -> Array:
    """The sum of squares that the expected curves leave, on 1, 2, ... components."""
    curves, weights = weighted(part)
    total = np.zeros(process.size)
    for evidence in process.evidence(curves):
        z = evidence.expected(process.nugget)
        lower = np.tril(evidence.gram) + np.tril(evidence.gram, -1)
        change = z * ((lower @ z[..., None])[..., 0] - 2 * evidence.cross)
        total += weights[evidence.rows] @ (evidence.squares[:, None] + change.cumsum(axis=1))
    return total
