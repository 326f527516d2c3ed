"""The mean and covariance of curves at any times, from their pooled points (Yao, Müller and Wang 2005)."""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves, quadrature_weights
from funreg.decompose import local_linear, pooled_splines
from funreg.decompose.binned import FOLDS, Binning, Bins, bin_products, bin_values
from funreg.decompose.dense import positive_root
from funreg.decompose.process import Process, noise_deviances
from funreg.decompose.sample import Survey, interpolate, locate, point_blocks
from funreg.designs import Partitions

STEPS = 6


def _binning(sample: Survey, grid: Array, balanced: bool) -> Binning:
    return Binning(grid if len(grid) <= 128 else np.linspace(*sample.domain, 101), sample.extremes, balanced)


def by_splines(parts: Partitions[Curves], sample: Survey, grid: Array, k: int) -> Process:
    """P-splines for the mean and the covariance, then a few steps of the EM algorithm.

    Pooled points waste what each curve says about itself, and raw products leave spurious components. The
    steps raise the Gaussian likelihood in the mean, the noise, and the covariance within its smooth span.
    """
    binning = _binning(sample, grid, balanced=True)
    nodes, middle = binning.nodes, np.full(len(binning.nodes), np.mean(sample.extremes))
    mean = middle + pooled_splines.smooth_line(nodes, Bins(*parts.sum(bin_values, binning, middle)), 2 * k)
    surface = pooled_splines.smooth_surface(nodes, Bins(*parts.sum(bin_products, binning, mean)), k)
    process = _process(nodes, mean, surface, grid)
    process = replace(process, noise=_likeliest_noise(parts, process))
    for _ in range(STEPS if process.size else 0):
        (weights, sums), first, second, squares = parts.sum(_expected_sums, process, binning)
        sums += weights * (np.interp(nodes, grid, process.mean) - middle)
        mean = middle + pooled_splines.smooth_line(nodes, Bins(weights, sums), 2 * k)
        shift = first / sample.n
        covariance = (second - sample.n * np.outer(shift, shift)) / sample.n
        mean = np.interp(grid, nodes, mean) + process.loadings @ shift
        process = Process.of(grid, mean, process.loadings @ positive_root(covariance), squares / sample.points)
    return process


def _expected_sums(curves: Curves, process: Process, binning: Binning) -> tuple[Array, Array, Array, float]:
    """Given the observations: the binned residuals, and the sums of z, of zz' and of the squared noise."""
    bins, nugget = np.zeros((2, FOLDS, len(binning.nodes))), process.nugget
    first, second, squares = np.zeros(process.size), np.zeros((process.size, process.size)), 0.0
    for block, rows, times, values in point_blocks(curves):
        z = np.zeros((block.stop - block.start, process.size))
        for evidence in process.evidence(curves[block]):
            covariance = evidence.covariance(nugget)
            z[evidence.rows] = (covariance @ evidence.cross[..., None])[..., 0] / nugget
            second += covariance.mean(axis=0) * len(evidence.rows)
            squares += np.vdot(covariance, evidence.gram) * len(evidence.rows) / len(covariance)
        mean, loadings = process.at(times)
        residuals = values - mean - np.einsum("ij,ij->i", loadings, z[rows])
        folds, place = binning.folds(len(z), rows, times, values)[rows], locate(binning.nodes, times)
        bins += [binning.spread(folds, FOLDS, *place, value) for value in (np.ones(len(rows)), residuals)]
        first, second, squares = first + z.sum(axis=0), second + z.T @ z, squares + residuals @ residuals
    return bins, first, second, squares


def by_kernels(
    parts: Partitions[Curves], sample: Survey, grid: Array, bandwidth: tuple[float | None, float | None]
) -> tuple[Process, tuple[float, float]]:
    """Local linear smoothers for the mean and the covariance; also the two bandwidths."""
    binning = _binning(sample, grid, balanced=False)
    nodes, middle = binning.nodes, np.full(len(binning.nodes), np.mean(sample.extremes))
    values = Bins(*parts.sum(bin_values, binning, middle))
    first = bandwidth[0] or local_linear.choose_bandwidth(local_linear.local_line, nodes, values)
    mean = middle + local_linear.local_line(nodes, values.pooled(), first)[0]
    products = Bins(*parts.sum(bin_products, binning, mean))
    second = bandwidth[1] or local_linear.choose_bandwidth(local_linear.local_plane, nodes, products)
    process = _process(nodes, mean, local_linear.local_plane(nodes, products.pooled(), second)[0], grid)

    # The noise is what the squares have over the surface's diagonal, in the middle half of the domain.
    distance = np.abs(nodes - np.mean(sample.domain)) / np.ptp(nodes)
    inner = np.flatnonzero(distance <= max(0.2501, distance.min()))
    squares = Bins(*parts.sum(bin_values, binning, mean, 2)).pooled()
    gap = local_linear.local_line(nodes, squares, second)[0, inner]
    gap -= local_linear.local_ridge(nodes, products, second, inner)
    noise = np.average(gap, weights=quadrature_weights(nodes)[inner])
    # That difference can come out near or below zero, which would make the scores wild.
    likeliest = _likeliest_noise(parts, process)
    return replace(process, noise=float(noise if noise > likeliest / 2 else likeliest)), (first, second)


def _process(nodes: Array, mean: Array, surface: Array, grid: Array) -> Process:
    scale = np.sqrt(quadrature_weights(nodes))
    root = positive_root(surface * np.outer(scale, scale)) / scale[:, None]
    process = Process.of(grid, np.interp(grid, nodes, mean), interpolate(nodes, root, grid), 0.0)
    values = process.eigenvalues
    return replace(process, loadings=process.loadings[:, values > 1e-6 * values.sum()])


def _likeliest_noise(parts: Partitions[Curves], process: Process) -> float:
    if not process.size:
        return 0.0
    logs = np.log(process.variance) + np.linspace(-16, 10, 53)
    deviances = parts.sum(noise_deviances, process, np.exp(logs))
    best = int(np.clip(deviances.argmin(), 1, len(logs) - 2))
    before, at, after = deviances[best - 1 : best + 2]
    step = (before - after) / max(2 * (before - 2 * at + after), abs(before - after), 1e-300)
    return float(np.exp(logs[best] + step * (logs[1] - logs[0])))
