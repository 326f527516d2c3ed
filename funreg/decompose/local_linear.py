"""Local linear smoothers of binned values and raw covariances, with a Gaussian kernel."""

from collections.abc import Callable

import numpy as np

from funreg._typing import Array
from funreg.decompose.binned import Bins
from funreg.decompose.pooled_splines import smoothest_best

RIDGE = 1e-6  # flattens a local line whose points all lie at one place


def _kernels(nodes: Array, bandwidth: float) -> tuple[Array, Array, Array]:
    """K, Kd and Kd², where d is the distance in bandwidths. A floor bridges stretches without data."""
    distance = (nodes - nodes[:, None]) / bandwidth
    kernel = np.exp(-np.minimum(distance**2 / 2, 600)) + 1e-12 / (1 + distance**2) ** 2
    return kernel, kernel * distance, kernel * distance**2


def local_line(nodes: Array, bins: Bins, bandwidth: float) -> Array:
    """The smooth of each fold's values, at the nodes."""
    k0, k1, k2 = _kernels(nodes, bandwidth)
    total = bins.weights @ k0.T
    centre, square = bins.weights @ k1.T / total, bins.weights @ k2.T / total
    level, tilt = bins.sums @ k0.T / total, bins.sums @ k1.T / total
    return level - centre * (tilt - centre * level) / (square - centre**2 + RIDGE)


def local_plane(nodes: Array, bins: Bins, bandwidth: float) -> Array:
    """The smooth of each fold's products, at all pairs of nodes. The kernel is a product, so it acts by axis."""
    k0, k1, k2 = _kernels(nodes, bandwidth)
    weights, sums = np.maximum(bins.weights, 0) @ k0.T, (bins.sums * (bins.weights > 1e-9)) @ k0.T
    scale = 1 / (k0 @ weights)
    level, s = k0 @ sums * scale, k1 @ weights * scale
    t = s.swapaxes(1, 2)
    ss = k2 @ weights * scale - s**2 + RIDGE
    st = k1 @ np.maximum(bins.weights, 0) @ k1.T * scale - s * t
    sy = k1 @ sums * scale - s * level
    tt, ty = ss.swapaxes(1, 2), sy.swapaxes(1, 2)
    shift = s * (tt * sy - st * ty) / (ss * tt - st**2)
    return level - shift - shift.swapaxes(1, 2)


def local_ridge(nodes: Array, bins: Bins, bandwidth: float, where: Array) -> Array:
    """The surface on its diagonal, from a fit that is linear along it and quadratic across it."""
    (weights,), (sums,) = bins.pooled()
    across = (nodes[:, None] - nodes) / bandwidth
    result = np.empty(len(where))
    for i, kernel in enumerate(_kernels(nodes, bandwidth)[0][where]):
        along = (nodes[:, None] + nodes - 2 * nodes[where[i]]) / bandwidth
        design = np.stack([np.ones_like(along), along, across**2]).reshape(3, -1)
        weighted = design * np.outer(kernel, kernel).ravel()
        gram = weighted * weights.ravel() @ design.T
        result[i] = np.linalg.solve(gram + RIDGE * gram[0, 0] * np.diag([0, 1, 1]), weighted @ sums.ravel())[0]
    return result


def choose_bandwidth(smoother: Callable[[Array, Bins, float], Array], nodes: Array, bins: Bins) -> float:
    """The bandwidth that best predicts each fold of curves from the others."""
    bins, width = bins.used(), np.ptp(nodes)
    if len(bins.weights) < 2:
        return float(width / 5)
    others, candidates = bins.others(), np.geomspace(0.6 * width / (len(nodes) - 1), width, 13)
    losses = np.empty(len(candidates))
    for i, bandwidth in enumerate(candidates):
        fitted = smoother(nodes, others, bandwidth)
        losses[i] = np.vdot(fitted, bins.weights * fitted - 2 * bins.sums)
    return float(candidates[smoothest_best(losses)])
