"""The mean and covariance of curves on one grid: exact, or by a sandwich smoother."""

from dataclasses import dataclass

import numpy as np

from funreg._typing import Array
from funreg.bases import BasisSpec
from funreg.bases.splines import evenly_spread
from funreg.curves import quadrature_weights
from funreg.decompose.process import Process
from funreg.decompose.sample import batches, matrix_blocks
from funreg.decompose.weights import Part, Parts, Weighted, times_root, weighted
from funreg.engine import best_rung


def pointwise_mean(parts: Parts, grid: Array) -> Array:
    counts, sums = parts.sum(_column_sums, grid)
    return sums / counts


def _column_sums(part: Part, grid: Array) -> tuple[Array, Array]:
    counts, sums = np.zeros(len(grid)), np.zeros(len(grid))
    for block, weights in matrix_blocks(part, grid):
        terms = block if (weights == 1).all() else block * weights[:, None]
        total = terms.sum(axis=0, dtype=float)
        if np.isnan(total).any():
            total = np.nansum(terms, axis=0, dtype=float)
            counts -= weights @ np.isnan(block)
        counts += weights.sum()
        sums += total
    return counts, sums


def pointwise_squares(part: Part, grid: Array, mean: Array) -> float:
    return sum(float(np.nansum((block - mean) ** 2)) for block, _ in matrix_blocks(part, grid))


def white_noise(parts: Parts, n: float, grid: Array, mean: Array) -> tuple[float, float]:
    """The variance of complete curves' white noise, from fourth divided differences, and their whole variance."""
    starts = np.unique(np.linspace(0, len(grid) - 5, 40).round().astype(int))
    index = starts[:, None] + np.arange(5)
    gaps = (grid[index][:, :, None] - grid[index][:, None]) / np.ptp(grid[index], axis=1)[:, None, None]
    stencils = 1 / (gaps + np.eye(5)).prod(axis=2)
    stencils /= np.linalg.norm(stencils, axis=1, keepdims=True)
    rough, total = parts.sum(_rough_sums, grid, mean, index, stencils)
    return rough / (n - 1) / len(starts), total / (n - 1) / len(starts)


def _rough_sums(part: Part, grid: Array, mean: Array, index: Array, stencils: Array) -> Array:
    sums = np.zeros(2)
    for block, weights in matrix_blocks(part, grid):
        windows = times_root(block[:, index] - mean[index], weights)
        sums += np.sum(np.einsum("ijk,jk->ij", windows, stencils) ** 2), np.sum(windows**2) / 5
    return sums


def measurement_noise(curves: Array) -> float:
    """The variance of a matrix's white noise: the roughness that stays the same between points twice as far apart."""
    if len(curves) < 2 or curves.shape[1] < 5:
        return 0.0
    residuals = curves - curves.mean(axis=0)
    near, far = (
        np.mean((residuals[:, 2 * j :] - 2 * residuals[:, j:-j] + residuals[:, : -2 * j]) ** 2) for j in (1, 2)
    )
    return float(np.clip(2 * near - far, 0, near) / 6)


def exact(parts: Parts, n: int, grid: Array, mean: Array, size: float | None = None) -> Process:
    """The sample covariance of n complete curves, from the smaller of their two cross-product matrices.

    Its divisor is one less than `size`, which by default is n.
    """
    scale = np.sqrt(quadrature_weights(grid))
    if n < len(grid):  # the curves are then smaller than their covariance
        rows = np.vstack(parts.collect(_residuals, grid, mean))
        scaled = rows * scale
        values, vectors = np.linalg.eigh(scaled @ scaled.T)
        root = rows.T @ vectors[:, values > 1e-12 * values[-1]]
    else:
        root = positive_root(parts.sum(_cross_products, grid, mean) * np.outer(scale, scale)) / scale[:, None]
    return Process.on_axes(grid, mean, root[:, ::-1] / np.sqrt((size or n) - 1), 0.0)


def gap_ridge(process: Process, n: int) -> float:
    """The nugget with which a sample covariance best predicts gaps in new curves, by GCV over some trial gaps.

    Filling a gap is a regression on the other points, and with no ridge it overfits unless the rank is low.
    """
    ridges = process.variance * np.geomspace(1e-9, 1e3, 73)
    risks = np.zeros(73)
    whole = process.loadings.T @ process.loadings
    for hidden in np.array_split(process.loadings, min(10, len(process.grid))):
        values, vectors = np.linalg.eigh(whole - hidden.T @ hidden)
        shrunk_away = ridges[:, None] / (np.maximum(values, 0) + ridges[:, None])
        freedom = n - 1 - process.size + shrunk_away.sum(axis=1)
        risks += shrunk_away**2 @ ((hidden @ vectors) ** 2).sum(axis=0) / freedom**2
    return float(ridges[best_rung(risks)])


def _residuals(part: Part, grid: Array, mean: Array) -> Array:
    blocks = (times_root(block - mean, weights) for block, weights in matrix_blocks(part, grid))
    return np.vstack([np.empty((0, len(grid))), *blocks])


def _cross_products(part: Part, grid: Array, mean: Array) -> Array:
    total = np.zeros((len(grid), len(grid)))
    curves, weights = weighted(part)
    for start in range(0, len(curves), 1024):
        rows = slice(start, start + 1024)
        residuals = _residuals(Weighted(curves[rows], weights[rows]), grid, mean)
        total += residuals.T @ residuals
    return total


def positive_root(matrix: Array) -> Array:
    """R such that RR' is the positive part of a symmetric matrix, in columns of increasing length."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > max(1e-12 * values[-1], 0)
    return vectors[:, kept] * np.sqrt(values[kept])


def orthogonal_splines(grid: Array, k: int) -> tuple[Array, Array]:
    """k cubic splines that are orthonormal on the grid, and the roughness ∫f''² of each, which adds up."""
    grid = evenly_spread(grid, 20)
    basis = BasisSpec("cr", k).build(grid)
    splines, triangle = np.linalg.qr(basis(grid))
    _, singular, right = np.linalg.svd(np.sqrt(basis.penalty)[:, None] * np.linalg.inv(triangle))
    roughness = np.append([0, 0], singular[-3::-1] ** 2)
    return splines @ right[::-1].T, roughness / roughness[2]


@dataclass(frozen=True, eq=False)
class _Moments:
    """The current fit about the pointwise mean; the covariance is in the coordinates of the splines."""

    shift: Array
    covariance: Array
    noise: float


def sufficient_sandwich(
    parts: Parts, n: float, grid: Array, mean: Array, k: int | None, variances: tuple[float, float], is_complete: bool
) -> Process:
    """With more splines while what they leave is clearly more than the `white_noise`, if that is known."""
    noise, total = variances
    for count in [k] if k else sorted({min(2 * len(grid) // 3, most) for most in (50, 100, 200)}):
        process = sandwich(parts, n, grid, mean, count, is_complete)
        if not total or process.noise < 1.1 * noise + 1e-4 * total:
            break
    return process


def sandwich(parts: Parts, n: float, grid: Array, mean: Array, k: int, is_complete: bool) -> Process:
    """Smooth the covariance along both axes (Xiao, Zipunnikov, Ruppert and Crainiceanu 2016).

    What lies outside the splines' span measures the noise, which is taken off the diagonal first. Gaps start
    as straight lines and are then replaced by their conditional moments, by the EM algorithm.
    """
    splines, roughness = orthogonal_splines(grid, k)
    ladder = 1 / (1 + np.append(0, np.geomspace(1e-2 / roughness[-1], 1e2, 60))[:, None] * roughness)
    fit = None
    for _ in range(1 if is_complete else 12):
        sums, products, squares = parts.sum(_projected_sums, grid, mean, splines, fit)
        shift = sums @ splines / n
        raw = (products - n * np.outer(shift, shift)) / (n - 1)
        residual_variance = (squares - sums @ sums / n) / (n - 1) - np.trace(raw)
        noise = max(residual_variance / (len(grid) - k), 0.0)
        last = fit
        fit = _Moments(sums / n, _smoothed(raw, noise, n, ladder), noise)
        if last and _has_settled(last, fit):
            break
    assert fit is not None
    mean = mean + sums / n
    if noise:
        mean = _smoothed_mean(mean, splines, noise / n, ladder)
    return Process.of(grid, mean, splines @ positive_root(fit.covariance), noise)


def _has_settled(last: _Moments, fit: _Moments) -> bool:
    moved = np.linalg.norm(fit.covariance - last.covariance)
    return moved <= 2e-3 * np.linalg.norm(fit.covariance) and abs(fit.noise - last.noise) <= 0.02 * fit.noise


def _smoothed(raw: Array, noise: float, n: float, ladder: Array) -> Array:
    """The rung of smoothers whose estimated distance to the covariance of the noise-free curves is least."""
    signal = raw - noise * np.eye(len(raw))
    variances = np.maximum(signal.diagonal(), 0)
    variance = noise * (variances[:, None] + variances + noise) * (1 + np.eye(len(raw))) / n
    shrinkage = ladder[:, :, None] * ladder[:, None]
    risks = ((1 - shrinkage) ** 2 * signal**2 + 2 * shrinkage * variance).sum(axis=(1, 2))
    return signal * shrinkage[best_rung(risks)]


def _smoothed_mean(mean: Array, splines: Array, variance: float, ladder: Array) -> Array:
    """Mallows' choice of smoother. Detail too fine for the splines stays in so far as it exceeds the noise."""
    coef = mean @ splines
    rest = mean - splines @ coef
    risks = ((1 - ladder) ** 2 * coef**2 + 2 * ladder * variance).sum(axis=1)
    expected = variance * (len(mean) - len(coef))
    kept = 1 - expected / (rest @ rest) if rest @ rest > 2 * expected else 0.0
    return splines @ (coef * ladder[best_rung(risks)]) + kept * rest


def _projected_sums(
    part: Part, grid: Array, mean: Array, splines: Array, fit: _Moments | None
) -> tuple[Array, Array, float]:
    """The expected sums of r, of zz' and of r'r, for residuals r and their coordinates z."""
    k = splines.shape[1]
    sums = np.zeros(len(grid))
    products = np.zeros((k, k))
    squares = 0.0
    for block, weights in matrix_blocks(part, grid):
        residuals = block - mean
        if np.isnan(np.vdot(residuals, residuals)):
            if fit is None:
                bridge(residuals, grid)
            else:
                spread, unseen = _impute(residuals, weights, splines, fit)
                products = products + spread
                squares = squares + unseen
        sums += weights @ residuals
        residuals = times_root(residuals, weights)
        coordinates = residuals @ splines
        products += coordinates.T @ coordinates
        squares += np.vdot(residuals, residuals)
    return sums, products, squares


def bridge(residuals: Array, grid: Array) -> None:
    """Put straight lines in the gaps."""
    gaps = np.isnan(residuals)
    for row in np.flatnonzero(gaps.any(axis=1)):
        gap = gaps[row]
        residuals[row, gap] = np.interp(grid[gap], grid[~gap], residuals[row, ~gap])


def _impute(residuals: Array, weights: Array, splines: Array, fit: _Moments) -> tuple[Array, float]:
    """Put expectations in the gaps, and return what their variance adds to Σzz' and to Σr'r."""
    root = positive_root(fit.covariance)
    centre = fit.shift
    loadings = splines @ root
    noise = max(fit.noise, 1e-9 * np.sum(root**2) / len(splines), 1e-300)
    rows, columns = np.nonzero(np.isnan(residuals))
    residuals[rows, columns] = centre[columns]
    cross = (residuals - centre) @ loadings
    whole = root.T @ root + noise * np.eye(root.shape[1])
    missed = splines * np.sqrt(np.bincount(columns, weights[rows], len(splines)))[:, None]
    spread = noise * missed.T @ missed
    unseen = noise * weights[rows].sum()
    for members, index in batches(rows, splines.shape[1]):
        at_gaps = loadings[columns[index]]
        gram = at_gaps.transpose(0, 2, 1) @ at_gaps
        inverse = np.linalg.inv(whole - gram)
        residuals[members[:, None], columns[index]] += (at_gaps @ (inverse @ cross[members, :, None]))[..., 0]
        reach = splines[columns[index]].transpose(0, 2, 1) @ at_gaps
        counted = inverse * weights[members, None, None]
        spread += noise * np.tensordot(reach @ counted, reach, ([0, 2], [0, 2]))
        unseen += noise * np.vdot(gram, counted)
    return spread, unseen
