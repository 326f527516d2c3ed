"""A model of the covariance along a response curve, for its missing points and for the limits of a new curve.

A curve's Pearson residuals are taken to be Σⱼ zⱼ fⱼ(t) + white noise, with independent zⱼ whose variances are
estimated. fⱼ is close to sd(t) cos(jπu), where u is the share of the positions that lie before t. Cosines nearly
diagonalise the covariance of any stationary or Markov process, so this one form serves smooth, rough and white
residuals, at any times. Each fⱼ lies in the span of the response's basis.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis
from funreg.designs import Partitions
from funreg.designs.loadings import Loadings
from funreg.designs.rows import unit_lengths
from funreg.engine.correlation import linearised
from funreg.engine.estimate import Estimate
from funreg.engine.rows import Chunk
from funreg.families import Family

LEAST_NOISE = 0.02  # as a share of the variance, which keeps smooth curves' covariance far from singular
_BINS = 8  # for sd(t)


@dataclass(frozen=True, eq=False)
class AlongCurves:
    """`scale` (f(s)'f(t) + `noise` δ(s, t)), where f = `functions` includes each zⱼ's standard deviation."""

    scale: float
    positions: Array  # the grid, or quantiles of the curves' own times
    functions: Basis
    noise: float

    @classmethod
    def learn(cls, sample: Partitions[Chunk], fit: Estimate, positions: Array, basis: Basis, level: Array) -> Self:
        """From a fit's residuals. `level` holds its coefficients of the functions that are constant along t."""
        residuals = sample.map(_residuals, fit.family, fit.coef)
        squares, counts = residuals.sum(_binned_squares, positions)
        scale = squares.sum() / counts.sum()
        functions = _cosines(basis, positions, (squares / scale + 1) / (counts + 1))
        evidence = residuals.map(_evidence, cls(scale, positions, functions, 1.0)).kept()

        # MacKay's updates for the likelihood's maximum. Neighbouring high frequencies share a variance.
        frequencies = np.arange(functions.size)
        bands = np.unique(np.floor(4 * np.log1p(frequencies)), return_inverse=True)[1]
        variances = 0.5 / (1 + frequencies) ** 2
        noise = 0.3
        for _ in range(15):
            powers, edf, misfit, n_curves = evidence.sum(_posterior_sums, variances, noise)
            variances = np.maximum(np.bincount(bands, powers) / np.bincount(bands, edf + 1e-12), 1e-8)[bands]
            noise = max(misfit / max(counts.sum() - edf.sum(), 1), LEAST_NOISE)
        df_resid = max(n_curves - fit.edf[level].sum(), n_curves / 4)
        sd = np.sqrt(variances * n_curves / df_resid)
        return cls(scale, positions, functions.combined(np.diag(sd), functions.penalty), noise)

    def loadings(self, chunk: Chunk) -> Loadings:
        """The functions over the noise's standard deviation, at a chunk's points."""
        functions = self.functions(self.positions if chunk.times is None else chunk.times) / np.sqrt(self.noise)
        if chunk.times is None:
            return Loadings.on_grid(functions, chunk.weights > 0)
        return Loadings.at_own_times(functions, chunk.weights > 0, unit_lengths(chunk.design))


def _shares(size: int) -> Array:
    return (np.arange(size) + 0.5) / size


def _cosines(basis: Basis, positions: Array, binned_variances: Array) -> Basis:
    """The functions of the basis that come closest to sd(t) cos(jπu); on a cycle, to sd(t) times whole waves."""
    u = _shares(len(positions))
    variances = np.interp(u, _shares(len(binned_variances)), binned_variances, period=1 if basis.cyclic else None)
    j = np.arange(min(basis.size, len(positions) - 1))
    is_sine = basis.cyclic * (j % 2)
    waves = np.sqrt(0.05 + 0.95 * variances)[:, None] * np.cos(np.pi * (np.outer(u, j + is_sine) - is_sine / 2))
    return basis.combined(np.linalg.lstsq(basis(positions), waves, rcond=1e-6)[0], np.zeros(len(j)))


def _residuals(chunk: Chunk, family: Family, coef: Array) -> Chunk:
    chunk = linearised(chunk, family, coef)
    return replace(chunk, y=np.sqrt(chunk.weights) * (chunk.y - chunk.design.dot(coef)))


def _binned_squares(residuals: Chunk, positions: Array) -> tuple[Array, Array]:
    """The sum of squares and the number of points in equal bins of u."""
    size = min(_BINS, len(positions))
    u = _shares(len(positions))
    bins = (size * (u if residuals.times is None else np.interp(residuals.times, positions, u))).astype(int)
    squares, counts = (x.reshape(-1, len(bins)).sum(axis=0) for x in (residuals.y**2, residuals.weights > 0))
    return np.bincount(bins, squares, size), np.bincount(bins, counts, size)


class _Evidence(NamedTuple):
    """What the likelihood needs of the residuals r, where the functions at a curve's points are F."""

    grams: Array  # the F'F of complete curves, and then each other curve's
    n_complete: int
    products: Array  # Σ F'rr'F over the complete curves
    cross: Array  # F'r of each other curve
    squares: float


def _evidence(residuals: Chunk, covariance: AlongCurves) -> _Evidence:
    loadings = covariance.loadings(residuals)
    standardised = residuals.y / np.sqrt(covariance.scale)
    cross = loadings.design.scores(standardised)
    complete = np.delete(cross, loadings.others, axis=0)
    is_used = loadings.grams.any(axis=(1, 2))
    grams = np.concatenate([loadings.shared[None], loadings.grams[is_used]])
    others = cross[loadings.others[is_used]]
    return _Evidence(grams, len(complete), complete.T @ complete, others, standardised @ standardised)


def _posterior_sums(evidence: _Evidence, variances: Array, noise: float) -> tuple[Array, Array, float, int]:
    """Σ E(zⱼ)², the degrees of freedom of each zⱼ, the sum of squares that they leave, and the number of curves."""
    grams, n_complete, products, cross, squares = evidence
    inverses = np.linalg.inv(grams + np.diag(noise / variances))
    z = (cross[:, None] @ inverses[1:])[:, 0]
    powers = (inverses[0] @ products @ inverses[0]).diagonal() + (z**2).sum(axis=0)
    copies = np.append(n_complete, np.ones(len(z)))
    edf = copies @ (inverses * grams).sum(axis=2)
    misfit = squares - np.sum(inverses[0] * products) - np.sum(z * cross) - noise * np.sum(powers / variances)
    return powers, edf, misfit, n_complete + len(z)
