"""The mean and covariance of curves at any times, from their pooled points (Yao, Müller and Wang 2005)."""

from dataclasses import replace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves, quadrature_weights
from funreg.decompose import local_linear
from funreg.decompose.binned import FOLDS, Binning, Bins, bin_products, bin_values
from funreg.decompose.dense import positive_root
from funreg.decompose.pooled_splines import p_splines, smooth_line, smooth_surface
from funreg.decompose.process import Process, noise_deviances
from funreg.decompose.sample import Survey, interpolate, locate, point_blocks
from funreg.designs import Partitions
from funreg.errors import warn

STEPS = 4


def _binning(sample: Survey, grid: Array, balanced: bool) -> Binning:
    return Binning(grid if len(grid) <= 128 else np.linspace(*sample.coverage.domain, 101), sample.extremes, balanced)


def _binned_values(parts: Partitions[Curves], binning: Binning, centre: Array) -> Bins:
    bins = Bins(*parts.sum(bin_values, binning, centre))
    nodes = binning.nodes
    passed = bins.weights.sum(axis=0).cumsum()
    low, high = nodes[np.searchsorted(passed, np.array([0.025, 0.975]) * passed[-1])]
    if high - low < np.ptp(nodes) / 10:
        warn(
            f"The curves run from {nodes[0]:g} to {nodes[-1]:g}, but nearly all their points lie between about "
            f"{low:g} and {high:g}, where the principal components are too coarse. Drop the outlying positions."
        )
    return bins


def by_splines(parts: Partitions[Curves], sample: Survey, grid: Array, k: int) -> Process:
    """P-splines for the mean and the covariance, then a few steps towards the Gaussian likelihood's maximum.

    Pooled points waste what each curve says about itself, and raw products leave spurious components. The
    steps move the mean, the noise variance, and the covariance within the span of its smooth estimate.
    """
    binning = _binning(sample, grid, balanced=True)
    nodes = binning.nodes
    middle = np.full(len(binning.nodes), np.mean(sample.extremes))
    for_mean = p_splines(nodes, 2 * k)
    mean = middle + smooth_line(_binned_values(parts, binning, middle), *for_mean)
    surface = smooth_surface(Bins(*parts.sum(bin_products, binning, mean)), *p_splines(nodes, k))
    process = _process(nodes, mean, surface, grid, 1e-6)
    process = replace(process, noise=_likeliest_noise(parts, process))
    for _ in range(STEPS if process.size else 0):
        (weights, sums), first, second, known, information, squares = parts.sum(_expected_sums, process, binning)
        sums += weights * (np.interp(nodes, grid, process.mean) - middle)
        mean = middle + smooth_line(Bins(weights, sums), *for_mean)
        shift = first / sample.coverage.n_curves
        root = _scoring_step(second - np.outer(first, shift) - known, information, process.eigenvalues)
        noise = squares / max(sample.coverage.n_points - np.trace(known), 1)
        process = Process.of(
            grid, np.interp(grid, nodes, mean) + process.loadings @ shift, process.loadings @ root, noise
        )
    return process


def _scoring_step(gradient: Array, information: Array, eigenvalues: Array) -> Array:
    """A root of Var(z) after one step of Fisher's scoring from the identity."""
    size = len(gradient)
    information = information.reshape([size] * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
    step = np.linalg.solve(information + 0.1 * np.eye(size**2), gradient.ravel()).reshape(size, size)
    scale = np.sqrt(eigenvalues)  # so that the nearest valid covariance is nearest as a surface
    root = positive_root((np.eye(size) + step) * np.outer(scale, scale)) / scale[:, None]
    return root if root.size else np.eye(size) / 2


def _expected_sums(curves: Curves, process: Process, binning: Binning) -> list[Any]:
    """The binned residuals, and the sums of z, zz', B, B ⊗ B and the squared residuals.

    Here z is each curve's conditional expectation, and B the part of its variance that the curve reveals.
    """
    size = process.size
    nugget = process.nugget
    bins = np.zeros((2, FOLDS, len(binning.nodes)))
    first = np.zeros(size)
    squares = 0.0
    second = np.zeros((size, size))
    known = np.zeros((size, size))
    information = np.zeros((size**2, size**2))
    for block, rows, times, values in point_blocks(curves):
        z = np.zeros((block.stop - block.start, size))
        for evidence in process.evidence(curves[block]):
            covariance = evidence.covariance(nugget)
            z[evidence.rows] = (covariance @ evidence.cross[..., None])[..., 0] / nugget
            revealed = (np.eye(size) - covariance).reshape(-1, size**2)
            copies = len(evidence.rows) / len(covariance)
            known += copies * revealed.sum(axis=0).reshape(size, size)
            information += copies * (revealed.T @ revealed)
        mean, loadings = process.at(times)
        residuals = values - mean - np.einsum("ij,ij->i", loadings, z[rows])
        folds = binning.folds(len(z), rows, times, values)[rows]
        place = locate(binning.nodes, times)
        bins += [binning.spread(folds, FOLDS, *place, value) for value in (np.ones(len(rows)), residuals)]
        first = first + z.sum(axis=0)
        second = second + z.T @ z
        squares = squares + residuals @ residuals
    return [bins, first, second, known, information, squares]


def by_kernels(
    parts: Partitions[Curves], sample: Survey, grid: Array, bandwidth: tuple[float | None, float | None]
) -> tuple[Process, tuple[float, float]]:
    """Local linear smoothers for the mean and the covariance; also the two bandwidths."""
    binning = _binning(sample, grid, balanced=False)
    nodes = binning.nodes
    middle = np.full(len(binning.nodes), np.mean(sample.extremes))
    values = _binned_values(parts, binning, middle)
    first = bandwidth[0] or local_linear.choose_bandwidth(local_linear.local_line, nodes, values)
    mean = middle + local_linear.local_line(nodes, values.pooled(), first)[0]
    products = Bins(*parts.sum(bin_products, binning, mean))
    second = bandwidth[1] or local_linear.choose_bandwidth(local_linear.local_plane, nodes, products)
    process = _process(nodes, mean, local_linear.local_plane(nodes, products.pooled(), second)[0], grid, 1e-4)

    # The noise is what the squares have over the surface's diagonal, in the middle half of the domain.
    distance = np.abs(nodes - np.mean(sample.coverage.domain)) / np.ptp(nodes)
    inner = np.flatnonzero(distance <= max(0.2501, distance.min()))
    squares = Bins(*parts.sum(bin_values, binning, mean, 2)).pooled()
    gap = local_linear.local_line(nodes, squares, second)[0, inner]
    gap -= local_linear.local_ridge(nodes, products, second, inner)
    noise = np.average(gap, weights=quadrature_weights(nodes)[inner])
    # That difference can come out near or below zero, which would make the scores wild.
    likeliest = _likeliest_noise(parts, process)
    return replace(process, noise=float(noise if noise > likeliest / 2 else likeliest)), (first, second)


def _process(nodes: Array, mean: Array, surface: Array, grid: Array, smallest: float) -> Process:
    """The positive part of a surface, without the components whose share is below `smallest`."""
    scale = np.sqrt(quadrature_weights(nodes))
    root = positive_root(surface * np.outer(scale, scale)) / scale[:, None]
    process = Process.of(grid, np.interp(grid, nodes, mean), interpolate(nodes, root, grid), 0.0)
    values = process.eigenvalues
    return replace(process, loadings=process.loadings[:, values > smallest * values.sum()])


def _likeliest_noise(parts: Partitions[Curves], process: Process) -> float:
    if not process.size:
        return 0.0
    logs = np.log(process.variance) + np.linspace(-16, 10, 40)
    leading = process.loadings[:, process.eigenvalues > 1e-3 * process.eigenvalues[0]]
    deviances = parts.sum(noise_deviances, replace(process, loadings=leading), np.exp(logs))
    best = int(np.clip(deviances.argmin(), 1, len(logs) - 2))
    before, at, after = deviances[best - 1 : best + 2]
    step = (before - after) / max(2 * (before - 2 * at + after), abs(before - after), 1e-300)
    return float(np.exp(logs[best] + step * (logs[1] - logs[0])))
