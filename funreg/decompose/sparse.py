"""The mean and covariance of curves at any times, from their pooled points (Yao, Müller and Wang 2005)."""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.bases import BasisSpec
from funreg.bases.splines import suits_equal_knots
from funreg.curves import quadrature_weights
from funreg.decompose import local_linear
from funreg.decompose.binned import Binning, Bins, bin_products, bin_values
from funreg.decompose.dense import positive_root
from funreg.decompose.mixed import MixedModel, Splines, Subjects
from funreg.decompose.process import Process, noise_deviances
from funreg.decompose.sample import Survey, interpolate
from funreg.decompose.weights import Parts
from funreg.designs import Partitions
from funreg.errors import FunregError, warn

FEWEST_DENSE = 16  # positions, below which even complete curves are treated here
MOST_SPLINES = 40


def _binning(sample: Survey, grid: Array) -> Binning:
    return Binning(grid if len(grid) <= 128 else np.linspace(*sample.coverage.domain, 101), sample.extremes)


def _binned_values(parts: Parts, binning: Binning, centre: Array) -> Bins:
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


def by_splines(
    parts: Partitions[Subjects], sample: Survey, grid: Array, k: int | None, n_covariates: int = 0
) -> MixedModel:
    """The mixed model with k P-splines for the curves, and with three times their knots for the mean."""
    coverage = sample.coverage
    if k is not None and k > MOST_SPLINES:
        raise FunregError(f"k={k} is more than the {MOST_SPLINES} splines that irregular curves can have. Lower k.")
    k = k or int(np.clip(coverage.n_points / coverage.n_curves / 3, 10, 20))
    nodes = grid if not coverage.is_sparse and suits_equal_knots(grid, k) else np.arange(float(len(grid)))
    functions = _p_splines(nodes, k)
    mean_splines = _p_splines(nodes, 3 * k - 6)
    variance = np.ptp(sample.extremes) ** 2 / 50
    first = Process(grid, np.full(len(grid), np.mean(sample.extremes)), functions.values[:, :0], variance / 4)
    smoothest = functions.penalty[functions.penalty > 0].min()
    shares = 1 / np.maximum(functions.penalty / smoothest, 1) / np.mean(functions.values[:, 0] ** 2)
    return MixedModel.start(first, functions, mean_splines, n_covariates, variance * shares / 4).fitted(parts)


def _p_splines(nodes: Array, k: int) -> Splines:
    basis = BasisSpec("ps", default_k=k).build(nodes)
    return Splines(basis(nodes), basis.penalty)


def by_kernels(
    parts: Parts, sample: Survey, grid: Array, bandwidth: tuple[float | None, float | None]
) -> tuple[Process, tuple[float, float]]:
    """Local linear smoothers for the mean and the covariance; also the two bandwidths."""
    binning = _binning(sample, grid)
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


def _likeliest_noise(parts: Parts, process: Process) -> float:
    if not process.size:
        return 0.0
    logs = np.log(process.variance) + np.linspace(-16, 10, 40)
    leading = process.loadings[:, process.eigenvalues > 1e-3 * process.eigenvalues[0]]
    deviances = parts.sum(noise_deviances, replace(process, loadings=leading), np.exp(logs))
    best = int(np.clip(deviances.argmin(), 1, len(logs) - 2))
    before, at, after = deviances[best - 1 : best + 2]
    step = (before - after) / max(2 * (before - 2 * at + after), abs(before - after), 1e-300)
    return float(np.exp(logs[best] + step * (logs[1] - logs[0])))
